//! Loggos beside etcd, and beside its own defaults.

use std::collections::BTreeMap;

use loadgen::{
    Report,
    chart::{Axis, Chart, Line},
    report::NodeCost,
};

use crate::{
    beside::rate_of,
    rig::{Rig, print_table},
    sample::Sample,
};

const IN_FLIGHT: [u32; 3] = [4096, 64, 1];

/// Each run's reports, by its name.
#[derive(Default)]
struct Runs(BTreeMap<String, Vec<Report>>);

pub(crate) async fn run(rig: &Rig, beside: Option<&str>) -> anyhow::Result<()> {
    let (mut runs, mut other) = (Runs::default(), Vec::new());
    for _ in 0..rig.rounds {
        if let Some(command) = beside {
            other.push(rate_of(command, IN_FLIGHT[0]).await?);
        }
        round(rig, &mut runs).await?;
    }
    let settings = ["loggos 4096", "etcd 4096"].map(|name| runs.0[name][0].settings().join("\n"));
    let head = ["measure", "Loggos", "beside", "its figure", "ratio", "over the rounds"];
    print_table(&settings.join("\n\n"), &head, runs.comparisons(other))?;
    let head = ["run", "CPU µs, all nodes", "busiest", "load", "bytes sent", "to disk", "peak MiB"];
    let costs =
        ["loggos 4096", "loggos 64", "loggos get", "etcd 4096", "etcd batched"].map(|name| runs.cost(name));
    print_table("For each operation. Bytes and memory are the most of any node.", &head, costs)?;
    rig.draw("throughput", &runs.chart("Writes a second", "writes a second", Sample::rate))?;
    rig.draw("latency", &runs.chart("Median latency of a write", "milliseconds", Sample::p50_ms))
}

async fn round(rig: &Rig, runs: &mut Runs) -> anyhow::Result<()> {
    let mut run = async |name: &str, flags: &str| {
        let report = rig.run(flags).await?;
        let rate = report.ops_per_sec;
        runs.0.entry(name.into()).or_default().push(report);
        anyhow::Ok(rate)
    };
    let top = run("loggos 4096", "").await?;
    let their_top = run("etcd 4096", "--target=etcd").await?;
    run("etcd batched", "--target=etcd --etcd-batch=128").await?;
    run("loggos overloaded", &format!("--rate={}", top * 2)).await?;
    run("loggos groups", "--groups=1000").await?;
    run("loggos new keys", "--keys=1000000").await?;
    // Until nearly all keys exist, as they do in the other runs.
    run("loggos keys", &format!("--keys=1000000 --warm-up={}ms", 4 * rig.warm_up.as_millis())).await?;
    run("loggos quorum", "--workload=get --reads=quorum").await?;
    run("etcd batched get", "--target=etcd --workload=get --etcd-batch=128").await?;
    for (target, top) in [("loggos", top), ("etcd", their_top)] {
        run(&format!("{target} get"), &format!("--target={target} --workload=get")).await?;
        run(&format!("{target} half"), &format!("--target={target} --rate={}", top / 2)).await?;
    }
    for count in &IN_FLIGHT[1..] {
        for target in ["loggos", "etcd"] {
            run(&format!("{target} {count}"), &format!("--target={target} --in-flight={count}")).await?;
        }
    }
    Ok(())
}

impl Runs {
    fn comparisons(&self, other: Vec<f64>) -> Vec<Vec<String>> {
        let row = |measure: &str, ours: Sample, beside: &str, theirs: Sample| {
            let ratio = &ours / &theirs;
            vec![
                measure.into(),
                ours.to_string(),
                beside.into(),
                theirs.to_string(),
                ratio.to_string(),
                ratio.spread(),
            ]
        };
        let (rate, top) = (|name: &str| Sample::rate(&self.0[name]), "writes a second, 4,096 in flight");
        let against_etcd = |measure, name: &str, figure: fn(&[Report]) -> Sample| {
            let [ours, theirs] =
                ["loggos", "etcd"].map(|target| figure(&self.0[&format!("{target} {name}")]));
            row(measure, ours, "etcd", theirs)
        };
        let against_top =
            |measure, name| row(measure, rate(name), "our default's writes", rate("loggos 4096"));
        let mut rows = vec![
            against_etcd(top, "4096", Sample::rate),
            row(top, rate("loggos 4096"), "etcd, 128 puts to a transaction", rate("etcd batched")),
            against_etcd("writes a second, 64 in flight", "64", Sample::rate),
            against_etcd("median write in ms, 1 in flight", "1", Sample::p50_ms),
            against_etcd("p99 write in ms, open loop, each at half its own top rate", "half", Sample::p99_ms),
            row("reads a second, confirmed by a majority", rate("loggos quorum"), "etcd", rate("etcd get")),
            row(
                "reads a second, confirmed by a majority",
                rate("loggos quorum"),
                "etcd, 128 gets to a transaction",
                rate("etcd batched get"),
            ),
            against_top("reads a second, under a lease", "loggos get"),
            against_top("writes a second, 1,000 groups", "loggos groups"),
            against_top("writes a second, ten times the keys", "loggos keys"),
            against_top("the same, while many of those keys are new", "loggos new keys"),
            against_top("writes a second, with twice the top rate offered", "loggos overloaded"),
        ];
        if !other.is_empty() {
            rows.insert(2, row(top, rate("loggos 4096"), "the other command", other.into_iter().collect()));
        }
        rows
    }

    fn cost(&self, name: &str) -> Vec<String> {
        let over_nodes = |figure: fn(&NodeCost) -> Option<f64>, join: fn(f64, f64) -> f64| {
            let of_run = |report: &Report| report.node_costs.iter().filter_map(figure).reduce(join);
            Sample::from_iter(self.0[name].iter().map(|report| of_run(report).unwrap_or(f64::NAN)))
        };
        let figures = [
            over_nodes(|node| node.cpu_us_per_op, |one, other| one + other),
            over_nodes(|node| node.cpu_us_per_op, f64::max),
            self.0[name].iter().map(|report| report.generator_cpu_us_per_op.unwrap_or(f64::NAN)).collect(),
            over_nodes(|node| node.sent_bytes_per_op, f64::max),
            over_nodes(|node| node.disk_bytes_per_op, f64::max),
            over_nodes(|node| Some((node.peak_memory_bytes? >> 20) as f64), f64::max),
        ];
        [name.to_owned()].into_iter().chain(figures.iter().map(Sample::to_string)).collect()
    }

    fn chart(&self, title: &'static str, unit: &'static str, figure: fn(&[Report]) -> Sample) -> Chart {
        let line = |name: &str| {
            let point = |count| {
                (f64::from(count), figure(&self.0[&format!("{} {count}", name.to_lowercase())]).median())
            };
            Line { name: name.into(), points: IN_FLIGHT.map(point).into() }
        };
        Chart {
            title,
            x: Axis::Steps("in flight"),
            y: Axis::Logarithmic(unit),
            lines: vec![line("Loggos"), line("etcd")],
        }
    }
}
