//! Reads of large values at a follower that is far from its leader.

use anyhow::Context;

use crate::{findings::Findings, rig::Rig};

/// The first node leads the only group.
const RUN: &str =
    "--net rtt=50ms --groups 1 --workload get --keys 100 --value-size 100000 --in-flight 1 --read-at n2";

pub(super) async fn measure(rig: &Rig, findings: &mut Findings) -> anyhow::Result<()> {
    let round = async || {
        let report = rig.run(RUN).await?;
        let sent = report.net_traffic.context("the run had no relay")?.sent_bytes;
        Ok([report.p50_us as f64 / 1e3, report.p99_us as f64 / 1e3, sent as f64 / report.ops.max(1) as f64])
    };
    let samples = rig.in_rounds(round).await?;
    findings.begin("follower", &format!("`loadgen {RUN}`."));
    let measures =
        ["ms for the median read", "ms at p99", "bytes between the nodes for each read, heartbeats included"];
    measures.iter().zip(&samples).for_each(|(measure, sample)| findings.figure(measure, sample));
    Ok(())
}
