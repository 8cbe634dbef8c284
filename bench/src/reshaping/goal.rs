//! Changing a cluster as its operator would.

use std::time::Duration;

use loggos_client::admin::{Admin, Goal};
use loggos_server::LocalCluster;

/// Only a hang takes this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);

pub(super) async fn reach(cluster: &LocalCluster, goal: Goal) -> anyhow::Result<()> {
    Ok(Admin::connect(cluster.addresses().clone(), cluster.certs())?.reach(&goal, PATIENCE, |_| ()).await?)
}
