//! Runs side by side, for a terminal.

use std::collections::BTreeSet;

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use indicatif::HumanCount;

use super::{NodeCost, Report, risks::Risk};

/// The runs' figures, under the settings that they share.
pub fn table(reports: &[Report]) -> String {
    let settings = reports.first().map(Report::settings).unwrap_or_default();
    let (mut rows, risks) = (rows(reports), risk_rows(reports));
    rows.extend((!risks.is_empty()).then(Vec::new).into_iter().chain(risks));
    format!("{}\n\n{}", settings.join("\n"), lay_out(rows))
}

/// A line for each second of each run.
pub fn timeline(reports: &[Report]) -> String {
    let head = ["", "until", "ops", "errors", "p50", "p99", "max"].map(String::from).into();
    let seconds = reports.iter().flat_map(|report| {
        report.timeline.iter().map(|it| {
            let counts = [it.acknowledged, it.failed].map(count);
            let latencies = [it.median_us, it.tail_us, it.slowest_us].map(milliseconds);
            [&[report.mode.clone(), format!("{} s", it.until_s)][..], &counts, &latencies].concat()
        })
    });
    lay_out([head].into_iter().chain(seconds))
}

/// Each is a label, and a cell for each run. A row that no run has a figure for is left out.
pub(super) fn rows(reports: &[Report]) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    let mut row = |label: &str, cell: &dyn Fn(&Report) -> Option<String>| {
        let cells = Vec::from_iter(reports.iter().map(cell));
        if cells.iter().any(Option::is_some) {
            let cells = cells.into_iter().map(|cell| cell.unwrap_or_else(|| "?".into()));
            rows.push([label.to_owned()].into_iter().chain(cells).collect());
        }
    };
    row("", &|it| Some(it.mode.clone()));
    row("synced", &|it| {
        Some(it.settings.sync.map_or("unknown", |sync| if sync { "yes" } else { "no" }).into())
    });
    row("ops/s", &|it| Some(count(it.ops_per_sec)));
    if let [first, _, ..] = reports {
        let share = |it: &Report| it.ops_per_sec as f64 / first.ops_per_sec as f64;
        row(&format!("times {}", first.mode), &|it| {
            (first.ops_per_sec > 0).then(|| format!("{:.2}", share(it)))
        });
    }
    row("p50", &|it| Some(milliseconds(it.p50_us)));
    row("p99", &|it| Some(milliseconds(it.p99_us)));
    row("p99.9", &|it| Some(milliseconds(it.p999_us)));
    row("max", &|it| Some(milliseconds(it.max_us)));
    row("machine paused", &|it| it.machine_pause_ms.map(|paused| format!("{paused:.2} ms")));
    row("errors", &|it| Some(count(it.errors)));
    if reports.iter().any(|report| report.errors > 0) {
        row("did not happen", &|it| Some(count(it.failures.did_not_happen)));
        row("outcome unknown", &|it| Some(count(it.failures.outcome_unknown)));
        row("refused, p50", &|it| it.refused_p50_us.map(milliseconds));
        row("refused, p99", &|it| it.refused_p99_us.map(milliseconds));
    }
    row("due, never sent", &|it| it.settings.rate.map(|_| count(it.unsent)));
    row("CPU µs/op, load", &|it| it.generator_cpu_us_per_op.map(|micros| format!("{micros:.2}")));
    row("CPU µs/op, nodes", &|it| by_node(it, 2, |node| node.cpu_us_per_op));
    row("disk B/op", &|it| by_node(it, 0, |node| node.disk_bytes_per_op));
    row("sent B/op", &|it| by_node(it, 0, |node| node.sent_bytes_per_op));
    row("datagrams passed", &|it| it.net_traffic.map(|traffic| count(traffic.passed_datagrams)));
    row("datagrams dropped", &|it| it.net_traffic.map(|traffic| count(traffic.dropped())));
    row("peak MiB", &|it| by_node(it, 0, |node| Some((node.peak_memory_bytes? >> 20) as f64)));
    for kind in BTreeSet::from_iter(reports.iter().flat_map(|report| report.faults.keys())) {
        row(&format!("{kind:?}s").to_lowercase(), &|it| Some(it.faults.get(kind).unwrap_or(&0).to_string()));
    }
    row("linearizable", &|it| it.linearizable_ops.map(|calls| format!("all {} calls", count(calls as u64))));
    rows
}

/// What each run's writes would survive, if that is known of all.
fn risk_rows(reports: &[Report]) -> Vec<Vec<String>> {
    let all: Option<Vec<_>> = reports.iter().map(|report| report.settings.risks.as_ref()).collect();
    let Some(all @ [first, ..]) = all.as_deref() else { return Vec::new() };
    let row = |(index, risk): (usize, &Risk)| {
        [risk.label.into()].into_iter().chain(all.iter().map(|risks| risks[index].text.clone())).collect()
    };
    first.iter().enumerate().map(row).collect()
}

fn by_node(report: &Report, digits: usize, figure: fn(&NodeCost) -> Option<f64>) -> Option<String> {
    let figures = report.node_costs.iter().map(figure);
    let cells =
        figures.clone().map(|figure| figure.map_or("?".into(), |figure| format!("{figure:.digits$}")));
    figures.flatten().next().map(|_| Vec::from_iter(cells).join(" "))
}

fn lay_out(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    let columns = table.load_style(NOTHING).add_rows(rows).column_iter_mut();
    columns.skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table.trim_fmt()
}

pub(super) fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

pub(super) fn milliseconds(microseconds: u64) -> String {
    format!("{:.2} ms", microseconds as f64 / 1000.0)
}
