//! N7: writes are offered at a steady rate over a long link that loses packets.

use std::time::Duration;

use loadgen::Report;

use crate::{findings::Findings, rig::Rig, sample::Sample};

const FLAGS: &str = "--net=rtt=50ms,loss=1%,mtu=1500 --rate=2000 --value-size=1000";

pub(super) async fn measure(rig: &Rig, length: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let words = format!("{FLAGS} --duration={}ms", length.as_millis());
    let runs =
        rig.repeat(async || rig.run_despite_errors(&mut rig.open(&words).await?, &words).await).await?;
    findings.begin("N7", &format!("`{FLAGS}`."));
    findings.figure("writes a second", &Sample::rate(&runs));
    findings.count("writes in the worst second", &runs, Report::worst_second);
    findings.figure("median write, ms", &Sample::p50_ms(&runs));
    findings.errors(&runs, |run| run);
    Ok(())
}
