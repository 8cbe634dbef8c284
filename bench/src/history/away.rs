//! A consumer that comes back to its cursor after every node has restarted.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, future::ready, stream};
use loggos_kv::{Kv, Watch};
use loggos_server::LocalCluster;
use tokio::time::{Instant, sleep_until, timeout};

use crate::{
    findings::Findings,
    rig::{Rig, cluster_of},
    sample::Sample,
};

const RATE: u32 = 20_000;
const KEYS: u32 = 100_000;
const VALUE_BYTES: usize = 128;
const IN_FLIGHT: usize = 65_536;
/// A watch that is silent for so long has nothing more to tell.
const SILENCE: Duration = Duration::from_secs(5);

struct Round {
    acknowledged: usize,
    /// From the consumer's return to the last change that it was told of.
    reading: Duration,
}

/// A change that is missed or repeated ends the experiment.
pub(super) async fn measure(rig: &Rig, absence: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let rounds = rig.repeat(async || round(rig, absence).await).await?;
    let description = format!(
        "A watch is dropped, and resumed from its cursor after {} of {RATE} writes a second. Meanwhile each node \
         gets `kill -9` in turn, and is started again. No change was missed or repeated.",
        humantime::format_duration(absence)
    );
    findings.begin("away", &description);
    findings.count("writes acknowledged", &rounds, |round| Some(round.acknowledged as u64));
    findings.figure("seconds to read them", &Sample::of(&rounds, |round| Some(round.reading.as_secs_f64())));
    Ok(())
}

async fn round(rig: &Rig, absence: Duration) -> anyhow::Result<Round> {
    let mut testbed = rig.open("").await?;
    let cluster = cluster_of(&mut testbed)?;
    let kv = Kv::new(cluster.client()?);
    let cursor = kv.watch("").await?.cursor();
    let (acknowledged, restarted) = tokio::join!(write(&kv, absence), restart_each(cluster, absence));
    restarted?;
    ensure!(!acknowledged.is_empty(), "no write was acknowledged");
    let (seen, reading) = read(Kv::new(cluster.client()?).watch_from("", cursor).await?).await?;
    let missed = acknowledged.iter().filter(|number| !seen.contains(number)).count();
    ensure!(missed == 0, "the consumer missed {missed} of {} writes", acknowledged.len());
    Ok(Round { acknowledged: acknowledged.len(), reading })
}

/// Each write has its own number as its value. Returns those that were acknowledged.
async fn write(kv: &Kv, length: Duration) -> Vec<u32> {
    let (start, count) = (Instant::now(), (length * RATE).as_secs() as u32);
    let due = stream::iter(0..count).then(|number| async move {
        sleep_until(start + Duration::from_secs(number.into()) / RATE).await;
        number
    });
    let put = |number: u32| async move {
        let value = number.to_le_bytes().repeat(VALUE_BYTES / size_of::<u32>());
        kv.put((number % KEYS).to_string(), value).await.ok().map(|_| number)
    };
    due.map(put).buffer_unordered(IN_FLIGHT).filter_map(ready).collect().await
}

/// Spreads the restarts evenly over `length`.
async fn restart_each(cluster: &mut LocalCluster, length: Duration) -> anyhow::Result<()> {
    let (start, nodes) = (Instant::now(), Vec::from_iter(cluster.running()));
    for (turn, &node) in (1..).zip(&nodes) {
        sleep_until(start + length * turn / (nodes.len() as u32 + 1)).await;
        cluster.kill(node);
        cluster.start_all().await?;
    }
    Ok(())
}

/// Returns the numbers that the watch tells of, and how long it took to the last.
async fn read(mut watch: Watch) -> anyhow::Result<(BTreeSet<u32>, Duration)> {
    let (start, mut seen, mut reading) = (Instant::now(), BTreeSet::new(), Duration::ZERO);
    while let Ok(changes) = timeout(SILENCE, watch.next()).await {
        for change in changes? {
            let number = change.value.and_then(|value| value.first_chunk().copied());
            let number =
                u32::from_le_bytes(number.context("the consumer was told of a change that nobody made")?);
            ensure!(seen.insert(number), "the consumer was told of write {number} twice");
        }
        reading = start.elapsed();
    }
    Ok((seen, reading))
}
