//! How long writes take to resume after `kill -9` of a node.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use loadgen::Resp;
use loggos_core::{GroupId, Routing};
use loggos_kv::Kv;
use loggos_server::LocalCluster;
use rustix::process::Signal;

use crate::{leaders::Leaders, sample::Sample};

/// The writers run for so long before a kill, and for at least so long after it.
const MARGIN: Duration = Duration::from_millis(200);
const RESUME_WITHIN: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(5);

/// How the writers reach the cluster.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    /// Through the Redis port of a node that is not killed.
    RedisPort,
    /// Through Loggos's own client.
    OwnClient,
}

enum Writer {
    Resp(Resp),
    Kv(Kv),
}

/// The seconds for the longest write, after each of so many `kills` of the node that leads most.
pub(crate) async fn longest_writes(
    cluster: &mut LocalCluster,
    access: Access,
    kills: usize,
) -> anyhow::Result<Sample> {
    let mut seconds = Vec::new();
    for _ in 0..kills {
        cluster.start_all().await?;
        seconds.push(kill_the_busiest(cluster, access).await?.as_secs_f64());
    }
    Ok(Sample::from_iter(seconds))
}

/// Returns the longest write. Each group has a writer and connections of its own: a single writer would wait
/// for one group and then for the next, and no one write would show the whole gap.
async fn kill_the_busiest(cluster: &mut LocalCluster, access: Access) -> anyhow::Result<Duration> {
    let leaders = Leaders::settled(cluster).await?;
    let victim = leaders.most();
    let routing = Routing::new(leaders.groups() as u32);
    let writers =
        try_join_all(routing.owners().map(|_| Writer::connect(cluster, access, leaders.fewest()))).await?;
    let (keys, kill_at) = (routing.owners().map(|group| key_in(group, routing)), Instant::now() + MARGIN);
    let writing = try_join_all(writers.iter().zip(keys).map(|(writer, key)| write(writer, key, kill_at)));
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
async fn write(writer: &Writer, key: [u8; 16], kill_at: Instant) -> anyhow::Result<Duration> {
    let mut longest = Duration::ZERO;
    loop {
        let start = Instant::now();
        while let Err(error) = writer.put(&key, &[b'x'; 128]).await {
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

impl Writer {
    /// Its connections are up when this returns, so that no handshake counts as a write's time.
    async fn connect(cluster: &LocalCluster, access: Access, survivor: usize) -> anyhow::Result<Self> {
        match access {
            Access::RedisPort => {
                let port = cluster.resp_address(survivor).context("a node has no Redis port")?;
                Ok(Self::Resp(Resp::connect(&[port]).await?))
            }
            Access::OwnClient => {
                let kv = Kv::new(cluster.client()?);
                kv.get("any key").await?;
                Ok(Self::Kv(kv))
            }
        }
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Resp(resp) => resp.call(&[b"SET", key, value]).await.map(drop),
            Self::Kv(kv) => Ok(kv.put(key, value).await.map(drop)?),
        }
    }
}

fn key_in(group: GroupId, routing: Routing) -> [u8; 16] {
    let mut keys = (0..).map(loadgen::key);
    keys.find(|key| routing.group_of(loggos_kv::route(key)) == group).expect("the keys do not run out")
}
