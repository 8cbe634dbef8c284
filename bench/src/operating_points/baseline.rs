//! This program's nodes and client, beside those of an older release's loadgen.

use std::{path::Path, process::Command};

use anyhow::Context;
use serde_json::Value;

use super::row::Row;
use crate::{child::Child, rig::Rig};

/// A figure, and the run that gives it. Both use only what every release has.
struct Measure {
    name: &'static str,
    flags: &'static str,
    /// Reads it from loadgen's JSON.
    figure: fn(&Value) -> Option<f64>,
}

const MEASURES: [Measure; 3] = [
    Measure {
        name: "median write in ms, 1 in flight",
        flags: "--in-flight=1",
        figure: |run| Some(run["p50_us"].as_f64()? / 1000.0),
    },
    Measure {
        name: "reads a second, under a lease",
        flags: "--workload=get",
        figure: |run| run["ops_per_sec"].as_f64(),
    },
    Measure { name: "peak MiB of any node, 4,096 in flight", flags: "", figure: peak_mebibytes },
];

/// Fails unless it runs.
pub(super) async fn check_program(program: &Path) -> anyhow::Result<()> {
    let name = format!("the baseline {}", program.display());
    Child::start(&name, Command::new(program).arg("--version"))?.output().await.map(drop)
}

pub(super) async fn measure(rig: &Rig, program: &Path) -> anyhow::Result<Vec<Row>> {
    let mut rows = Vec::new();
    for Measure { name, flags, figure } in MEASURES {
        let round = async || {
            let ours = serde_json::to_value(rig.run(flags).await?)?;
            let theirs = run(rig, program, flags).await?;
            Ok([
                figure(&ours).with_context(|| format!("a run has no figure for the {name}"))?,
                figure(&theirs).with_context(|| format!("the baseline has no figure for the {name}"))?,
            ])
        };
        let [ours, theirs] = rig.in_rounds(round).await?;
        rows.push(Row::new(name, ours).beside("the baseline", theirs));
    }
    Ok(rows)
}

async fn run(rig: &Rig, program: &Path, words: &str) -> anyhow::Result<Value> {
    // A folder of ours around its own, so that its files go however it ends.
    let (dir, mut command) = (loadgen::scratch(&rig.flags("")?, true)?, Command::new(program));
    command.args(rig.arguments(words)).args(["--json", "--dir"]).arg(dir.path());
    let said = Child::start("the baseline", &mut command)?.output().await?;
    let run: Value = serde_json::from_str(&said).context("the baseline printed no JSON")?;
    let [rate, median] = ["ops_per_sec", "p50_us"].map(|field| run[field].to_string());
    eprintln!("{rate:>9} a second, p50 {median:>7} µs: {} {words}", program.display());
    Ok(run)
}

fn peak_mebibytes(run: &Value) -> Option<f64> {
    let peaks = run["node_costs"].as_array()?.iter().filter_map(|node| node["peak_memory_bytes"].as_f64());
    Some(peaks.reduce(f64::max)? / f64::from(1 << 20))
}
