//! Runs side by side, as one HTML page that loads nothing else.

use html_escape::encode_text;

use super::{Report, table};
use crate::chart::{Axis, Chart, Line, css_colour};

const STYLE: &str = "body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 760px; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1.5em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .9em; border-bottom: 1px solid #ddd; text-align: right; word-spacing: .2em }
th:first-child { padding-left: 0; text-align: left; font-weight: normal; word-spacing: 0 }
.runs { display: flex; flex-wrap: wrap; gap: 1em }
.runs section { flex: 1 1 14em; padding: .8em 1em; border: 1px solid #ddd; border-radius: 6px }
h2 { margin: 0; font-size: 1.1em }
.rate { margin: 0 } .rate b { font-size: 1.9em }
.bar { height: .7em; min-width: 1px }
dl { display: grid; grid-template-columns: auto auto; gap: .2em .8em; margin: .8em 0 0; font-size: .93em }
dt { color: #555 } dd { margin: 0; text-align: right } .loss { color: #b00020; font-weight: bold }
svg { max-width: 100%; height: auto; margin-top: 1em }";

/// Points on a line of the timeline. A longer run has several seconds in each.
const POINTS: usize = 600;

/// A card for each run, the settings, the table, and charts of throughput and latency.
pub fn page(reports: &[Report]) -> anyhow::Result<String> {
    let settings = reports.first().map(Report::settings).unwrap_or_default();
    let settings = settings.map(|line| encode_text(&line).into_owned()).join("<br>\n");
    let mut body = format!("<div class=\"runs\">\n{}</div>\n<p>{settings}</p>\n<table>\n", cards(reports));
    for (index, row) in table::rows(reports).iter().enumerate() {
        let cell = |(column, text): (usize, &String)| {
            let tag = if index == 0 || column == 0 { "th" } else { "td" };
            format!("<{tag}>{}</{tag}>", encode_text(text))
        };
        body += &format!("<tr>{}</tr>\n", String::from_iter(row.iter().enumerate().map(cell)));
    }
    body += "</table>\n";
    for (mode, error) in
        reports.iter().filter_map(|report| Some((&report.mode, report.first_error.as_ref()?)))
    {
        body += &format!("<p>The first error of {mode}: {}</p>\n", encode_text(error));
    }
    for chart in charts(reports) {
        body += &chart.svg()?;
    }
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>loadgen</title>\n\
         <style>\n{STYLE}\n</style>\n<h1>loadgen</h1>\n{body}</html>\n"
    ))
}

/// What each run gave, and what it risked for that. A bar has the colour of its run's lines in the charts.
fn cards(reports: &[Report]) -> String {
    let fastest = reports.iter().map(|report| report.ops_per_sec).max().unwrap_or(0).max(1);
    let card = |(index, report): (usize, &Report)| {
        let fact = |label: &str, text: &str, is_loss: bool| {
            format!(
                "<dt>{label}</dt><dd{}>{}</dd>\n",
                if is_loss { " class=\"loss\"" } else { "" },
                encode_text(text)
            )
        };
        let latencies = [("median latency", report.p50_us), ("99th percentile", report.p99_us)];
        let latencies = latencies.map(|(label, micros)| fact(label, &table::milliseconds(micros), false));
        let errors = (report.errors > 0).then(|| fact("failed", &table::count(report.errors), true));
        let risks =
            report.settings.risks.iter().flatten().map(|it| fact(it.label, &it.text, it.loses_writes));
        format!(
            "<section>\n<h2>{}</h2>\n<p class=\"rate\"><b>{}</b> a second</p>\n\
             <div class=\"bar\" style=\"width: {}%; background: {}\"></div>\n<dl>\n{}</dl>\n</section>\n",
            encode_text(&report.mode),
            table::count(report.ops_per_sec),
            100 * report.ops_per_sec / fastest,
            css_colour(index),
            String::from_iter(latencies.into_iter().chain(errors).chain(risks))
        )
    };
    reports.iter().enumerate().map(card).collect()
}

fn charts(reports: &[Report]) -> [Chart; 3] {
    let lines = |points: fn(&Report) -> Vec<(f64, f64)>| {
        reports.iter().map(|report| Line { name: report.mode.clone(), points: points(report) }).collect()
    };
    let (time, latency) = (Axis::Linear("seconds after the warm-up"), Axis::Logarithmic("milliseconds"));
    [
        Chart { title: "Throughput", x: time, y: Axis::Linear("operations a second"), lines: lines(rates) },
        Chart { title: "Latency by percentile", x: Axis::Percentiles, y: latency, lines: lines(percentiles) },
        Chart { title: "99th percentile in each second", x: time, y: latency, lines: lines(tails) },
    ]
}

fn stretches(report: &Report) -> impl Iterator<Item = &[crate::totals::Second]> {
    report.timeline.chunks(report.timeline.len().div_ceil(POINTS).max(1))
}

fn rates(report: &Report) -> Vec<(f64, f64)> {
    let points = stretches(report).scan(0.0, |from, seconds| {
        let (until, ops) = (seconds.last()?.until_s, seconds.iter().map(|it| it.acknowledged).sum::<u64>());
        Some((until, ops as f64 / (until - std::mem::replace(from, until))))
    });
    points.collect()
}

fn tails(report: &Report) -> Vec<(f64, f64)> {
    let worst = stretches(report).filter_map(|seconds| seconds.iter().max_by_key(|second| second.tail_us));
    worst.map(|second| (second.until_s, second.tail_us as f64 / 1000.0)).collect()
}

/// Up to the highest percentile that there are enough operations for.
fn percentiles(report: &Report) -> Vec<(f64, f64)> {
    let one_in = (0..).map(|step| 10f64.powf(f64::from(step) / 10.0));
    let point =
        |one_in: f64| (one_in, report.latencies.value_at_quantile(1.0 - 1.0 / one_in) as f64 / 1000.0);
    one_in.take_while(|&one_in| one_in <= report.latencies.len() as f64).map(point).collect()
}
