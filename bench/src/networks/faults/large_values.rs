//! N6: large values fill a slow link, while a second client makes small writes.

use std::time::Duration;

use loadgen::Report;

use crate::{findings::Findings, rig::Rig, sample::Sample};

const VALUE_BYTES: u64 = 1_000_000;
/// So few that their bytes do not count beside those of the large ones.
const SMALL: &str = "--rate=20 --value-size=128";

struct Round {
    large: Report,
    small: Report,
}

pub(super) async fn measure(rig: &Rig, length: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let loads = [4, 32].map(|in_flight| {
        let flags =
            format!("--net=rate=100Mbit --value-size={VALUE_BYTES} --keys=100 --in-flight={in_flight}");
        (in_flight, flags)
    });
    let results = rig.in_turns(&loads, async |(_, flags)| round(rig, flags, length).await).await?;
    for ((in_flight, flags), rounds) in loads.iter().zip(&results) {
        findings.begin(
            &format!("N6, {in_flight} in flight"),
            &format!("`{flags}`, and a second client with `{SMALL}`."),
        );
        let rate = Sample::of(rounds, |it| Some(it.large.ops as f64 / length.as_secs_f64()));
        findings.figure("large writes a second", &rate);
        findings.errors(rounds, |it| &it.large);
        findings.figure(
            "bytes between nodes for each byte written; 2 are needed",
            &Sample::of(rounds, sent_per_byte),
        );
        findings.figure(
            "small writes: median, ms",
            &Sample::of(rounds, |it| Some(it.small.p50_us as f64 / 1000.0)),
        );
        findings.figure(
            "small writes: longest, ms",
            &Sample::of(rounds, |it| Some(it.small.max_us as f64 / 1000.0)),
        );
        findings.count("small writes: errors", rounds, |it| Some(it.small.errors));
    }
    Ok(())
}

async fn round(rig: &Rig, flags: &str, length: Duration) -> anyhow::Result<Round> {
    let [large, small] = [flags, SMALL].map(|load| format!("{load} --duration={}ms", length.as_millis()));
    let mut testbed = rig.open(&large).await?;
    let mut visitor = testbed.visitor();
    let (large, small) = tokio::try_join!(
        rig.run_despite_errors(&mut testbed, &large),
        rig.run_despite_errors(&mut visitor, &small)
    )?;
    Ok(Round { large, small })
}

fn sent_per_byte(Round { large, .. }: &Round) -> Option<f64> {
    Some(large.net_traffic?.sent_bytes as f64 / (large.ops * VALUE_BYTES) as f64)
}
