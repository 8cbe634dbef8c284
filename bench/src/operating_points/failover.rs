//! How long writes take to resume after `kill -9` of a node, as a Redis client of another node sees it.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use loadgen::Resp;
use loggos_core::{GroupId, Routing};
use loggos_server::LocalCluster;
use rustix::process::Signal;

use super::{leaders::Leaders, row::Row};
use crate::{rig::Rig, sample::Sample};

const KILLS: usize = 3;
/// The writers run for so long before a kill, and for at least so long after it.
const MARGIN: Duration = Duration::from_millis(200);
const RESUME_WITHIN: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(5);

pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let round = async || {
        let mut testbed = rig.open("--target=resp").await?;
        let cluster = testbed.cluster().context("the nodes are not this program's own")?;
        let mut seconds = Vec::new();
        for _ in 0..KILLS {
            cluster.start_all().await?;
            seconds.push(kill_the_busiest(cluster).await?.as_secs_f64());
        }
        Ok([Sample::from_iter(seconds).median()])
    };
    let [seconds] = rig.in_rounds(round).await?;
    Ok(vec![Row::new("seconds for the longest write, after kill -9 of the node that leads most", seconds)])
}

/// Returns the longest write. Each group has a writer and connections of its own: a single writer would wait
/// for one group and then for the next, and no one write would show the whole gap.
async fn kill_the_busiest(cluster: &mut LocalCluster) -> anyhow::Result<Duration> {
    let leaders = Leaders::settled(cluster).await?;
    let victim = leaders.most();
    let port = cluster.resp_address(leaders.fewest()).context("a node has no Redis port")?;
    let (routing, kill_at) = (Routing::new(leaders.groups() as u32), Instant::now() + MARGIN);
    let writing = try_join_all(routing.owners().map(|group| write(port, key_in(group, routing), kill_at)));
    let killing = async {
        tokio::time::sleep_until(kill_at.into()).await;
        // Waiting here for it to end would hold the writers up.
        cluster.signal(victim, Signal::KILL);
        Ok(())
    };
    // The kill comes first in each poll, so a write that starts after its time does start after it.
    let ((), longest) = tokio::try_join!(biased; killing, writing)?;
    cluster.kill(victim);
    let longest = longest.into_iter().max().unwrap_or_default();
    eprintln!("{:>9} ms for the longest write: kill -9 of {}", longest.as_millis(), leaders.describe(victim));
    Ok(longest)
}

/// Writes `key` again and again, until a write that started well after the kill is acknowledged. Returns the
/// longest of those that ended after the kill. One that is refused is repeated, and its time runs on.
async fn write(port: SocketAddr, key: [u8; 16], kill_at: Instant) -> anyhow::Result<Duration> {
    let (client, mut longest) = (Resp::connect(&[port]).await?, Duration::ZERO);
    loop {
        let start = Instant::now();
        while let Err(error) = client.call(&[b"SET", &key, &[b'x'; 128]]).await {
            ensure!(start.elapsed() < RESUME_WITHIN, "writes did not resume: {error:#}");
            tokio::time::sleep(RETRY_AFTER).await;
        }
        if Instant::now() > kill_at {
            longest = longest.max(start.elapsed());
        }
        if start > kill_at + MARGIN {
            return Ok(longest);
        }
    }
}

fn key_in(group: GroupId, routing: Routing) -> [u8; 16] {
    let mut keys = (0..).map(loadgen::key);
    keys.find(|key| routing.group_of(loggos_kv::route(key)) == group).expect("the keys do not run out")
}
