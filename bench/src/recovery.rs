//! The paper's figure 27: how long a node takes to come back, by the length of its log.

use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::future::try_join_all;
use loadgen::chart::{Axis, Chart, Line};
use loggos_kv::Kv;

use crate::{
    rig::{Rig, cluster_of},
    sample::Sample,
};

/// The longest still fits in the log, so no snapshot cuts it short.
const WRITES: [u32; 5] = [0, 200_000, 400_000, 600_000, 800_000];
const WRITERS: u32 = 4096;
const KEYS: u32 = 100_000;
const UP_WITHIN: Duration = Duration::from_secs(60);

pub(crate) async fn run(rig: &Rig) -> anyhow::Result<Chart> {
    let times = rig.in_turns(&WRITES, async |&writes| restart(rig, writes).await).await?;
    let lines = ["until the log is replayed", "until it answers a read"].into_iter().enumerate().map(
        |(stage, name)| {
            let median = |rounds: &[[Duration; 2]]| {
                Sample::from_iter(rounds.iter().map(|times| times[stage].as_secs_f64() * 1000.0)).median()
            };
            let points = WRITES.iter().zip(&times).map(|(&writes, rounds)| (writes.into(), median(rounds)));
            Line { name: name.into(), points: points.collect() }
        },
    );
    let (x, y) = (Axis::Linear("writes in the log"), Axis::Linear("milliseconds"));
    Ok(Chart { title: "Recovery time against log length", x, y, lines: lines.collect() })
}

/// The node is alone, so all that it knows afterwards has come from its disk.
async fn restart(rig: &Rig, writes: u32) -> anyhow::Result<[Duration; 2]> {
    let mut testbed = rig.open("--nodes=1 --shards=1").await?;
    let cluster = cluster_of(&mut testbed)?;
    let kv = Kv::new(cluster.client()?);
    let write = async |first: u32| {
        for number in (first..writes).step_by(WRITERS as usize) {
            kv.put(loadgen::key((number % KEYS).into()), [7; 128]).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..WRITERS).map(write)).await?;
    kv.put("last", "written").await?;

    cluster.kill(0);
    let start = Instant::now();
    cluster.start(0)?;
    while cluster.log(0).matches(" is up: ").count() < 2 {
        ensure!(start.elapsed() < UP_WITHIN, "the node did not come back");
        cluster.check()?;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let replayed = start.elapsed();
    ensure!(Kv::new(cluster.client()?).get("last").await?.is_some(), "the last write is lost");
    Ok([replayed, start.elapsed()])
}
