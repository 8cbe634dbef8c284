//! N9: a node loses its data, and must fetch it again over a long link while writes go on.

use std::time::Duration;

use anyhow::bail;
use tokio::time::sleep;

use crate::{
    findings::Findings,
    networks::nodes::relay_of,
    rig::{Rig, cluster_of},
    waiting::{is_level, restart},
};

/// The network while the data is written.
const NEAR: &str = "mtu=1500";
const FAR: [&str; 2] = ["rtt=50ms,mtu=1500", "rtt=50ms,loss=1%,mtu=1500"];
/// The writes go to the keys that are there, so the data keeps its size.
const LOAD: &str = "--rate=2000 --value-size=1000";
const KEYS_PER_MB: u32 = 1000;
/// The load is set to outlast the wait by so much, and is cut short.
const SLACK: Duration = Duration::from_secs(120);

pub(super) async fn measure(
    rig: &Rig,
    data_mb: u32,
    bound: Duration,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let (keys, length) = (data_mb * KEYS_PER_MB, bound.saturating_add(SLACK));
    let words = format!("--net={NEAR} {LOAD} --keys={keys} --duration={}ms", length.as_millis());
    let waits = rig.in_turns(&FAR, async |far| round(rig, &words, far, bound).await).await?;
    let description = format!(
        "{data_mb} MB are written, and then the network is slowed. Under `{LOAD}`, the node that leads fewest is \
         killed, wiped and started again. The wait is given up after {}.",
        humantime::format_duration(bound)
    );
    findings.begin("N9", &description);
    for (far, rounds) in FAR.iter().zip(&waits) {
        findings.wait(&format!("seconds until it is ready, `{far}`"), rounds, bound, |&wait| wait);
    }
    Ok(())
}

async fn round(rig: &Rig, words: &str, far: &str, bound: Duration) -> anyhow::Result<Option<Duration>> {
    let mut testbed = rig.open(words).await?;
    loadgen::write_keys(&testbed, &rig.flags(words)?).await?;
    let (mut visitor, relay, cluster) = (testbed.visitor(), relay_of(&testbed)?, cluster_of(&mut testbed)?);
    // A follower that is still behind would have to catch up over the slow network too.
    cluster.wait_until(is_level).await?;
    relay.set_conditions(far.parse()?);
    let striking = async {
        sleep(*rig.warm_up).await;
        restart(cluster, true, bound).await
    };
    let wait = tokio::select! {
        wait = striking => wait?,
        report = rig.run_despite_errors(&mut visitor, words) => {
            report?;
            bail!("the load ended before the wait did");
        }
    };
    match wait {
        Some(wait) => eprintln!("{:>9} ms until a wiped node was ready: {far}", wait.as_millis()),
        None => eprintln!("{:>9} waiting for a wiped node: {far}", "gave up"),
    }
    Ok(wait)
}
