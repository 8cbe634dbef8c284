//! The table of links to other nodes' shards.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Instant, NodeId, Support, shard_of};
use loggos_net::{link::LinkId, wire::Hello};
use loggos_paxos::{
    election::{Contact, LeaseRequests},
    map::Map,
};

/// One shard of another node, by name: a node has no number until it has joined.
pub(super) type Target = (String, u16);

/// At most one link to each target. Either end may dial, so that a node that has just started need
/// not wait until the others have given up on its last process.
#[derive(Default)]
pub(super) struct PeerTable {
    pub(super) links: BTreeMap<LinkId, PeerLink>,
    /// How many shards each node had when it last said hello.
    shards: BTreeMap<String, u16>,
    /// Targets that are not to be dialled again just yet.
    resting: BTreeMap<Target, Instant>,
    by_target: BTreeMap<Target, LinkId>,
    /// For each node, by shard: the links that are open.
    routes: BTreeMap<NodeId, Vec<Option<LinkId>>>,
}

pub(super) struct PeerLink {
    pub(super) target: Target,
    pub(super) heard: Instant,
    /// When the other end was last sent the map.
    pub(super) map_sent: Option<Instant>,
    pub(super) state: LinkState,
}

pub(super) enum LinkState {
    Dialling,
    /// Connected, and waiting for the other end's hello.
    Up,
    /// Both have said hello, but one of them is not in the other's map yet.
    Met(Box<Hello>),
    /// Both are in the same cluster. `is_mutual` once the other end is known to know that.
    Open {
        contact: Contact,
        run: u64,
        support: Support,
        requests: LeaseRequests,
        is_mutual: bool,
    },
}

impl PeerTable {
    /// Adds a link to a target that has none.
    pub(super) fn insert(&mut self, link: LinkId, target: Target, state: LinkState, now: Instant) {
        assert!(self.by_target.insert(target.clone(), link).is_none());
        self.links.insert(link, PeerLink { target, heard: now, map_sent: None, state });
    }

    /// Opens a link to the protocol.
    pub(super) fn open(&mut self, link: LinkId, contact: Contact, run: u64, support: Support) {
        let peer = self.links.get_mut(&link).expect("only a peer's link is opened");
        peer.state =
            LinkState::Open { contact, run, support, requests: LeaseRequests::default(), is_mutual: false };
        let routes = self.routes.entry(contact.member.node).or_default();
        routes.resize(contact.shards.into(), None);
        routes[usize::from(contact.shard)] = Some(link);
    }

    pub(super) fn remove(&mut self, link: LinkId) -> Option<Target> {
        let target = self.links.remove(&link)?.target;
        self.by_target.remove(&target);
        self.routes.retain(|_, routes| {
            for route in &mut *routes {
                route.take_if(|route| *route == link);
            }
            routes.iter().any(Option::is_some)
        });
        Some(target)
    }

    /// The open links, each with its node's name and what that can run.
    pub(super) fn programs(&self) -> impl Iterator<Item = (LinkId, &str, &Support)> {
        self.links.iter().filter_map(|(&link, peer)| match &peer.state {
            LinkState::Open { support, .. } => Some((link, &*peer.target.0, support)),
            LinkState::Dialling | LinkState::Up | LinkState::Met(_) => None,
        })
    }

    pub(super) fn find(&self, target: &Target) -> Option<LinkId> {
        self.by_target.get(target).copied()
    }

    /// Whether this end has dialled the process that says `hello`, and got through.
    pub(super) fn has_dialled(&self, hello: &Hello) -> bool {
        let link =
            self.find(&(hello.name.clone(), hello.shard)).filter(|link| matches!(link, LinkId::Dialled(_)));
        link.is_some_and(|link| match &self.links[&link].state {
            LinkState::Dialling => false,
            LinkState::Up => true,
            LinkState::Met(known) => known.run == hello.run,
            LinkState::Open { run, .. } => *run == hello.run,
        })
    }

    /// How many shards a node has, for all that is known. Its first is always dialled, and says how many.
    pub(super) fn shards_of(&self, name: &str) -> u16 {
        self.shards.get(name).copied().unwrap_or(1)
    }

    pub(super) fn set_shards(&mut self, name: String, shards: u16) {
        self.shards.insert(name, shards);
    }

    /// Forgets the nodes that `map` does not have.
    pub(super) fn retain_nodes(&mut self, map: &Map) {
        self.shards.retain(|name, _| map.node(name).is_some());
    }

    /// Has `target` not dialled again before `until`.
    pub(super) fn rest(&mut self, target: Target, until: Instant) {
        self.resting.insert(target, until);
    }

    pub(super) fn end_rests(&mut self, now: Instant) {
        self.resting.retain(|_, &mut until| now < until);
    }

    /// Whether `target` lacks a link, and may be dialled at `now`.
    pub(super) fn is_due(&self, target: &Target, now: Instant) -> bool {
        self.find(target).is_none() && self.resting.get(target).is_none_or(|&until| now >= until)
    }

    /// The open link to `node`'s replica of `group`.
    pub(super) fn route(&self, node: NodeId, group: GroupId) -> Option<LinkId> {
        let routes = self.routes.get(&node)?;
        routes[usize::from(shard_of(group, routes.len() as u16))]
    }
}
