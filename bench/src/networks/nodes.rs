//! Getting at the network between a testbed's nodes, and waiting for them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use loadgen::{Relay, Testbed};
use loggos_client::Status;
use loggos_server::LocalCluster;
use tokio::time::{sleep, timeout_at};

const POLL: Duration = Duration::from_millis(100);

pub(super) fn relay_of(testbed: &Testbed) -> anyhow::Result<Arc<Relay>> {
    testbed.relay().context("the nodes have no relay between them")
}

/// The time from now until a status of which `holds` is true, if that is within `bound`.
pub(super) async fn time_until(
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
