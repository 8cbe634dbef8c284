//! The result of a run, as JSON or as a table.

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use indicatif::HumanCount;
use serde::Serialize;

use crate::{Flags, Testbed, faults::Injected, flags::Workload, load::Measured};

#[derive(Serialize)]
pub(crate) struct Report {
    mode: String,
    ops_per_sec: u64,
    p50_us: u64,
    p99_us: u64,
    p999_us: u64,
    max_us: u64,
    pub(crate) errors: u64,
    pub(crate) first_error: Option<String>,
    ops: u64,
    #[serde(skip_serializing_if = "Injected::is_empty")]
    faults: Injected,
    #[serde(skip_serializing_if = "Option::is_none")]
    linearizable_ops: Option<usize>,
    workload: Workload,
    duration_s: f64,
    in_flight: u32,
    keys: u64,
    value_size: usize,
    nodes: usize,
    groups: usize,
    replicas: usize,
    shards: Option<u16>,
    /// Known only of nodes that this program started.
    #[serde(flatten)]
    tuning: Option<Tuning>,
}

#[derive(Serialize)]
struct Tuning {
    fast_path: bool,
    pipeline: usize,
    max_batch: usize,
    reads: String,
    io: String,
}

impl Report {
    pub(crate) fn new(flags: &Flags, testbed: &Testbed, measured: &Measured) -> Self {
        let (Measured { latencies, .. }, status, node) = (measured, &testbed.status, &flags.node);
        Self {
            mode: status.mode.to_string(),
            ops_per_sec: (latencies.len() as f64 / flags.duration.as_secs_f64()).round() as u64,
            p50_us: latencies.value_at_quantile(0.5),
            p99_us: latencies.value_at_quantile(0.99),
            p999_us: latencies.value_at_quantile(0.999),
            max_us: latencies.max(),
            errors: measured.errors,
            first_error: measured.first_error.clone(),
            ops: latencies.len(),
            faults: measured.faults.clone(),
            linearizable_ops: measured.checked,
            workload: flags.workload,
            duration_s: flags.duration.as_secs_f64(),
            in_flight: flags.in_flight,
            keys: flags.keys,
            value_size: flags.value_size,
            nodes: status.nodes.len(),
            groups: status.groups.len(),
            replicas: status.map_group.wanted.len(),
            shards: status.nodes.iter().find_map(|node| node.shards.clone().ok()),
            tuning: testbed.io().map(|io| Tuning {
                fast_path: node.fast_path,
                pipeline: node.pipeline,
                max_batch: node.max_batch,
                reads: node.reads.to_string(),
                io,
            }),
        }
    }

    fn settings(&self) -> String {
        let Self { nodes, replicas, groups, value_size, .. } = self;
        let (keys, in_flight) = (HumanCount(self.keys), HumanCount(self.in_flight.into()));
        let operation = format!("{:?}", self.workload).to_lowercase();
        let mut text = format!(
            "{operation}: {value_size}-byte values, {keys} keys, {in_flight} in flight, {} s\n",
            self.duration_s
        );
        text += &format!(
            "nodes {nodes}, replicas {replicas}, groups {groups}, shards {}, mutual TLS",
            self.shards.unwrap_or(0)
        );
        if let Some(Tuning { fast_path, reads, io, .. }) = &self.tuning {
            text += &format!(", io {io}, fast path {}, reads {reads}", if *fast_path { "on" } else { "off" });
        }
        text
    }
}

/// The runs side by side, under the settings that they share.
pub(crate) fn table(reports: &[Report]) -> String {
    let mut table = Table::new();
    let mut row = |label: &str, cell: &dyn Fn(&Report) -> String| {
        table.add_row([label.to_owned()].into_iter().chain(reports.iter().map(cell)));
    };
    let milliseconds = |microseconds: u64| format!("{:.2} ms", microseconds as f64 / 1000.0);
    row("", &|report| report.mode.clone());
    row("ops/s", &|report| HumanCount(report.ops_per_sec).to_string());
    row("p50", &|report| milliseconds(report.p50_us));
    row("p99", &|report| milliseconds(report.p99_us));
    row("p99.9", &|report| milliseconds(report.p999_us));
    row("max", &|report| milliseconds(report.max_us));
    row("errors", &|report| HumanCount(report.errors).to_string());
    for kind in std::collections::BTreeSet::from_iter(reports.iter().flat_map(|report| report.faults.keys()))
    {
        row(&format!("{kind:?}s").to_lowercase(), &|report| {
            report.faults.get(kind).unwrap_or(&0).to_string()
        });
    }
    if reports.iter().any(|report| report.linearizable_ops.is_some()) {
        row("linearizable", &|report| {
            format!("all {} calls", HumanCount(report.linearizable_ops.unwrap_or(0) as u64))
        });
    }
    table
        .load_style(NOTHING)
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    format!("{}\n\n{}", reports.first().map(Report::settings).unwrap_or_default(), table.trim_fmt())
}
