//! The network stops passing the large datagrams that path discovery had found it to carry.

use std::time::Duration;

use loadgen::Report;
use tokio::time::sleep;

use crate::{
    findings::Findings,
    leaders::Leaders,
    networks::nodes::relay_of,
    rig::{Rig, cluster_of},
    sample::Sample,
};

/// Each value needs more than the smaller MTU.
const FLAGS: &str = "--net=rtt=0ms --rate=500 --value-size=10000 --keys=1000";
const SHRUNK: &str = "mtu=1500";
/// The run is measured for so long before the change, so that all that follows from it counts.
const LEAD: Duration = Duration::from_secs(1);

pub(super) async fn measure(rig: &Rig, length: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let runs = rig.repeat(async || round(rig, length).await).await?;
    findings.begin("MTU", &format!("`{FLAGS}`. The network has no MTU at first, and then `{SHRUNK}`."));
    findings.count("datagrams dropped as too large", &runs, |run| Some(run.net_traffic?.dropped_by_mtu));
    findings.count("elections, hand-overs included", &runs, |run| run.elections);
    findings.figure("longest write, ms", &Sample::of(&runs, |run| Some(run.max_us as f64 / 1000.0)));
    findings.count("errors", &runs, |run| Some(run.errors));
    Ok(())
}

async fn round(rig: &Rig, length: Duration) -> anyhow::Result<Report> {
    let words = format!("{FLAGS} --duration={}ms", (LEAD + length).as_millis());
    let mut testbed = rig.open(&words).await?;
    Leaders::settled(cluster_of(&mut testbed)?).await?;
    let relay = relay_of(&testbed)?;
    let shrinking = async {
        sleep(*rig.warm_up + LEAD).await;
        relay.set_conditions(SHRUNK.parse()?);
        Ok(())
    };
    let (report, ()) = tokio::try_join!(rig.run_despite_errors(&mut testbed, &words), shrinking)?;
    Ok(report)
}
