//! What the election time-out buys and costs, at both ends of its use.

use std::time::Duration;

use indicatif::HumanCount;
use loadgen::Report;

use crate::{
    failover::{Access, longest_writes},
    findings::Findings,
    leaders::Leaders,
    rig::{Rig, cluster_of},
    sample::Sample,
};

const SHORT: &str = "--election-timeout=100ms";
const KILLS: usize = 10;
const FAR: &str = "--net=rtt=300ms,mtu=1500 --election-timeout=1s --workload=b --keys=1000 --rate=1000";

pub(super) async fn run(rig: &Rig, soak: Duration, length: Duration) -> anyhow::Result<()> {
    let mut findings = Findings::default();
    let measuring = async {
        failover(rig, &mut findings).await?;
        steady_load(rig, soak, &mut findings).await?;
        far_apart(rig, length, &mut findings).await
    };
    let ended = measuring.await;
    let title =
        "Election time-outs. Elections are the times that a node came to lead a group, hand-overs included.";
    findings.print(title).and(ended)
}

async fn failover(rig: &Rig, findings: &mut Findings) -> anyhow::Result<()> {
    let seconds = longest_writes(cluster_of(&mut rig.open(SHORT).await?)?, Access::OwnClient, KILLS).await?;
    let description =
        format!("`{SHORT}`, and Loggos's own client. {KILLS} times `kill -9` of the node that leads most.");
    findings.begin("failover", &description);
    findings.figure("seconds until writes resume in all groups", &seconds);
    Ok(())
}

/// It is long, and so it is made once.
async fn steady_load(rig: &Rig, soak: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let full = rig.run_despite_errors(&mut rig.open(SHORT).await?, SHORT).await?.ops_per_sec;
    let rate = full.div_ceil(10);
    let runs = [run_settled(rig, &format!("{SHORT} --rate={rate}"), soak).await?];
    let (rate, soak) = (HumanCount(rate), humantime::format_duration(soak));
    findings.begin(
        "steady",
        &format!("`{SHORT}`. One run of {soak} at {rate} writes a second, a tenth of full load."),
    );
    findings.count("elections", &runs, |run| run.elections);
    findings.figure("longest write, ms", &Sample::of(&runs, |run| Some(run.max_us as f64 / 1000.0)));
    findings.errors(&runs, |run| run);
    Ok(())
}

async fn far_apart(rig: &Rig, length: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let runs = rig.repeat(async || run_settled(rig, FAR, length).await).await?;
    findings.begin("far apart", &format!("`{FAR}`, for {}.", humantime::format_duration(length)));
    findings.figure("reads by lease, %", &Sample::of(&runs, |run| Some(run.lease_share? * 100.0)));
    findings.count("elections", &runs, |run| run.elections);
    findings.errors(&runs, |run| run);
    Ok(())
}

/// A run on a fresh cluster, whose first elections are over.
async fn run_settled(rig: &Rig, words: &str, length: Duration) -> anyhow::Result<Report> {
    let words = format!("{words} --duration={}ms", length.as_millis());
    let mut testbed = rig.open(&words).await?;
    Leaders::settled(cluster_of(&mut testbed)?).await?;
    rig.run_despite_errors(&mut testbed, &words).await
}
