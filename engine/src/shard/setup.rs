//! What a shard is started with, and what follows from that.

use std::sync::Arc;

use loggos_core::{GroupId, limits::NODES, shard_of};
use loggos_net::{Cluster, NodeAddress};
use loggos_paxos::{Member, Tuning, map::Map};
use loggos_storage::{Identity, shared::Volume};

use super::Quota;
use crate::shard::ShardLimits;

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
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<ShardLimits>,
    /// The node's quota.
    pub quota: Quota,
    /// In summer, the shared disks. The identity is then made of their label, and kept nowhere.
    pub disks: Vec<Volume>,
}

impl Setup {
    /// The map, once the node belongs to a cluster.
    pub(super) fn map(&self) -> Option<&Arc<Map>> {
        self.identity.founded_map()
    }

    /// The member that its replicas are, from then on.
    pub(super) fn me(&self) -> Option<Member> {
        Some(Member {
            node: self.map()?.node(&self.identity.name)?.id,
            incarnation: self.identity.incarnation,
        })
    }

    /// The nodes to have links with, and this one.
    pub(super) fn addresses(&self) -> Vec<NodeAddress> {
        let entries = self.identity.map.iter().flat_map(|map| &map.nodes);
        let mut nodes = Vec::from_iter(
            entries.map(|entry| self.cluster.node(&entry.name).cloned().unwrap_or_else(|| entry.into())),
        );
        let unmapped = Vec::from_iter(
            self.cluster.nodes().iter().filter(|node| self.map().is_none() && !nodes.contains(node)),
        );
        nodes.extend(unmapped.into_iter().cloned());
        nodes.truncate(NODES);
        nodes
    }

    /// The groups that this shard runs.
    pub(super) fn groups(&self) -> impl Iterator<Item = GroupId> + use<> {
        groups_of(&self.identity, self.shard)
    }

    /// The place of `group` among them.
    pub(super) fn index(&self, group: GroupId) -> Option<usize> {
        let (groups, shards) = (self.identity.terms.groups, u32::from(self.identity.shards));
        let index = if group == GroupId::MAP { groups.div_ceil(shards) } else { group.0 / shards };
        let is_here = (group.0 < groups || group == GroupId::MAP)
            && shard_of(group, self.identity.shards) == self.shard;
        is_here.then_some(index as usize)
    }
}

pub(super) fn groups_of(identity: &Identity, shard: u16) -> impl Iterator<Item = GroupId> + use<> {
    let own = (shard.into()..identity.terms.groups).step_by(identity.shards.into()).map(GroupId);
    own.chain((shard == 0).then_some(GroupId::MAP))
}
