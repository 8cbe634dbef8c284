//! The table of links to other nodes' shards.

use std::collections::BTreeMap;

use loggos_net::link::LinkId;
use loggos_paxos::{
    GroupId, Instant, NodeId,
    election::{Claims, Contact},
    founding::Stage,
};

/// One shard of another node.
pub(super) type Target = (NodeId, u16);

/// At most one link to each target. The node with the earlier name dials.
#[derive(Default)]
pub(super) struct Peers {
    pub(super) links: BTreeMap<LinkId, PeerLink>,
    /// How many shards each node had when it last said hello.
    pub(super) shards: BTreeMap<NodeId, u16>,
    /// Targets that are not to be dialled again just yet.
    pub(super) resting: BTreeMap<Target, Instant>,
    routes: BTreeMap<Target, LinkId>,
}

pub(super) struct PeerLink {
    pub(super) target: Target,
    pub(super) heard: Instant,
    pub(super) state: LinkState,
}

pub(super) enum LinkState {
    Dialling,
    /// Connected, and waiting for the other end's hello.
    Up,
    /// Both have said hello, but one of them is not founded yet.
    Met {
        contact: Contact,
        run: u64,
        stage: Stage,
    },
    /// Both are in the same cluster. `is_mutual` once the other end is known to know that.
    Open {
        contact: Contact,
        claims: Claims,
        is_mutual: bool,
    },
}

impl Peers {
    /// Adds a link, and returns the one that it replaces.
    pub(super) fn insert(
        &mut self,
        link: LinkId,
        target: Target,
        state: LinkState,
        now: Instant,
    ) -> Option<LinkId> {
        self.links.insert(link, PeerLink { target, heard: now, state });
        self.routes.insert(target, link).inspect(|old| drop(self.links.remove(old)))
    }

    pub(super) fn remove(&mut self, link: LinkId) -> Option<Target> {
        let target = self.links.remove(&link)?.target;
        self.routes.remove(&target);
        Some(target)
    }

    /// Whether `target` lacks a link, and may be dialled at `now`.
    pub(super) fn is_due(&self, target: Target, now: Instant) -> bool {
        !self.routes.contains_key(&target) && self.resting.get(&target).is_none_or(|&until| now >= until)
    }

    /// The open links to the replicas of `group` on the nodes that are `wanted`.
    pub(super) fn links_for(
        &self,
        group: GroupId,
        wanted: impl Fn(NodeId) -> bool,
    ) -> impl Iterator<Item = LinkId> {
        let targets = self.shards.iter().filter(move |(node, _)| wanted(**node));
        let links = targets.filter_map(move |(&node, &shards)| self.routes.get(&(node, group.shard(shards))));
        links.copied().filter(|link| matches!(self.links[link].state, LinkState::Open { .. }))
    }
}
