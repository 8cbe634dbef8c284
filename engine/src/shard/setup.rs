//! What a shard is started with.

use std::sync::Arc;

use loggos_net::Cluster;
use loggos_paxos::{Tuning, map::Profile};
use loggos_storage::{Identity, shared::Volume};

use super::{limits::ShardLimits, quota::Quota};

/// What a shard is started with.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The node's identity, as it is on disk.
    pub identity: Identity,
    /// Which of the node's shards this is.
    pub shard: u16,
    /// A random number, new at each start of the node.
    pub run: u64,
    /// The nodes that it was told of. These addresses go before the map's.
    pub cluster: Cluster,
    /// Its zone, and whether it is read-only.
    pub profile: Profile,
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<ShardLimits>,
    /// The node's quota.
    pub quota: Quota,
    /// In summer, the shared disks. The identity is then made of their label, and kept nowhere.
    pub disks: Vec<Volume>,
}
