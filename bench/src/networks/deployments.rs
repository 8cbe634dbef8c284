//! Writes and reads on the three kinds of network that clusters commonly span.

use crate::{
    rig::{Rig, print_table},
    sample::{Sample, whole},
};

/// Each has a name, a network and an election time-out.
const DEPLOYMENTS: [[&str; 3]; 3] = [
    ["a LAN", "rtt=0.2ms,mtu=1500", "100ms"],
    ["three zones", "rtt=2ms,mtu=1500", "300ms"],
    ["three regions", "rtt=150ms,jitter=2ms,loss=0.1%,mtu=1500", "1s"],
];
const MODES: [&str; 2] = ["forced-log", "winter"];
const HEAD: [&str; 9] = [
    "deployment",
    "network",
    "election time-out",
    "mode",
    "median write, ms",
    "writes a second, 4,096 in flight",
    "median read, ms",
    "reads by lease, %",
    "errors, all rounds",
];

/// What one round found.
struct Round {
    /// In the order of the columns.
    figures: [Option<f64>; 4],
    errors: u64,
}

pub(super) async fn run(rig: &Rig) -> anyhow::Result<()> {
    let cases =
        Vec::from_iter(DEPLOYMENTS.iter().flat_map(|&deployment| MODES.map(|mode| (deployment, mode))));
    let round = async |&([_, net, timeout], mode): &([&str; 3], &str)| {
        measure(rig, &format!("--net={net} --election-timeout={timeout} --mode={mode}")).await
    };
    let results = rig.in_turns(&cases, round).await?;
    let rows = cases.iter().zip(&results).map(|(&([name, net, timeout], mode), rounds)| {
        let mut cells = vec![name.into(), format!("`{net}`"), timeout.into(), mode.into()];
        cells.extend((0..4).map(|column| Sample::of(rounds, |round| round.figures[column]).to_string()));
        cells.push(whole(rounds.iter().map(|round| round.errors as f64).sum()));
        cells
    });
    let title = format!(
        "Deployments. Each run is {} after {} of warm-up. Latencies are with 1 in flight.",
        rig.duration, rig.warm_up
    );
    print_table(&title, &HEAD, rows)
}

/// The full load comes last, so that what it leaves to be done does not count in the latencies.
async fn measure(rig: &Rig, cluster: &str) -> anyhow::Result<Round> {
    let mut testbed = rig.open(cluster).await?;
    let mut run = async |load: &str| rig.run_despite_errors(&mut testbed, &format!("{cluster} {load}")).await;
    let write = run("--in-flight=1").await?;
    let read = run("--in-flight=1 --workload=get --keys=1000").await?;
    let full = run("--in-flight=4096").await?;
    let [write_ms, read_ms] =
        [&write, &read].map(|report| (report.ops > 0).then(|| report.p50_us as f64 / 1000.0));
    Ok(Round {
        figures: [
            write_ms,
            Some(full.ops_per_sec as f64),
            read_ms,
            read.lease_share.map(|share| share * 100.0),
        ],
        errors: write.errors + read.errors + full.errors,
    })
}
