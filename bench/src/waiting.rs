//! Waiting for a testbed's nodes.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::Context;
use loggos_client::Status;
use loggos_server::LocalCluster;
use tokio::time::{sleep, timeout_at};

use crate::leaders::Leaders;

const POLL: Duration = Duration::from_millis(100);

/// The time from now until a status of which `holds` is true, if that is within `bound`.
pub(crate) async fn time_until(
    cluster: &mut LocalCluster,
    bound: Duration,
    holds: impl Fn(&Status) -> bool,
) -> anyhow::Result<Option<Duration>> {
    let (start, client) = (Instant::now(), cluster.client()?);
    let watching = async {
        while !client.status().await.is_ok_and(|status| holds(&status)) {
            cluster.check()?;
            sleep(POLL).await;
        }
        Ok(start.elapsed())
    };
    timeout_at((start + bound).into(), watching).await.ok().transpose()
}

/// Whether no replica is behind.
pub(crate) fn is_level(status: &Status) -> bool {
    status.groups.iter().all(|group| group.applied.values().all(|&slot| Some(slot) == group.foremost()))
}

/// Kills the node that leads fewest, and starts it again, with its files or without. Returns the time from that start
/// until it is ready.
pub(crate) async fn restart(
    cluster: &mut LocalCluster,
    wipes: bool,
    bound: Duration,
) -> anyhow::Result<Option<Duration>> {
    let victim = Leaders::settled(cluster).await?.fewest();
    let name = cluster.addresses().nodes()[victim].name.clone();
    cluster.kill(victim);
    if wipes {
        fs::remove_dir_all(cluster.data(victim)).with_context(|| format!("cannot wipe {name}"))?;
    }
    cluster.start(victim)?;
    time_until(cluster, bound, |status| status.node(&name).is_some_and(|node| node.is_ready)).await
}
