//! The table of links to other nodes' shards.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{GroupId, Instant, NodeId, Sharding, Support};
use loggos_net::{link::LinkId, wire::Hello};
use loggos_paxos::{
    Backoff, Epoch,
    election::{Contact, LeaseRequests},
    map::{Map, Profile},
};

use super::{flow::Flow, pace::Pace, quality::Quality};
use crate::shard::peer_id::PeerId;

/// One shard of another node, by name: a node has no number until it has joined.
pub(super) type Target = (String, u16);

/// At most one link to each target. Either end may dial, so that a node that has just started need
/// not wait until the others have given up on its last process.
#[derive(Default)]
pub(super) struct PeerTable {
    pub(super) links: BTreeMap<LinkId, PeerLink>,
    /// That of each node when it last said hello.
    shardings: BTreeMap<String, Sharding>,
    /// Targets that are not to be dialled again just yet.
    resting: BTreeMap<Target, Instant>,
    by_target: BTreeMap<Target, LinkId>,
    /// For each node: its sharding, and by shard, the links that are open.
    routes: BTreeMap<NodeId, (Sharding, Vec<Option<LinkId>>)>,
}

pub(super) struct PeerLink {
    pub(super) target: Target,
    pub(super) heard: Instant,
    /// The last hello that was sent at a tick, and its repeats.
    pub(super) greeted: Option<(Hello, Backoff)>,
    /// The last map that the other end was sent.
    pub(super) map_sent: Option<(Epoch, Backoff)>,
    pub(super) state: LinkState,
}

pub(super) enum LinkState {
    Dialling,
    /// Connected, and waiting for the other end's hello.
    Up,
    /// Both have said hello, but one of them is not in the other's map yet.
    Met(Box<Hello>),
    /// Both are in the same cluster.
    Open(Box<OpenLink>),
}

pub(super) struct OpenLink {
    pub(super) contact: Contact,
    pub(super) run: u64,
    pub(super) support: Support,
    pub(super) profile: Profile,
    /// The epoch of the map that the other end last said it had.
    pub(super) map: Epoch,
    /// Whether the other end is known to have opened it too.
    pub(super) is_mutual: bool,
    pub(super) requests: LeaseRequests,
    /// The length of the leases that the other end last granted.
    pub(super) lease: Duration,
    /// How long the other end says that it takes to reach a majority.
    pub(super) delay: Option<Duration>,
    /// There is none to a node of release 1.
    pub(super) flow: Option<Flow>,
    pub(super) quality: Quality,
    pub(super) pace: Pace,
}

impl PeerLink {
    fn open(&self) -> Option<&OpenLink> {
        if let LinkState::Open(open) = &self.state { Some(open) } else { None }
    }

    fn open_mut(&mut self) -> Option<&mut OpenLink> {
        if let LinkState::Open(open) = &mut self.state { Some(open) } else { None }
    }
}

impl OpenLink {
    pub(super) fn id(&self) -> PeerId {
        PeerId { node: self.contact.member.node, shard: self.contact.shard, run: self.run }
    }
}

impl PeerTable {
    /// Adds a link to a target that has none.
    pub(super) fn insert(&mut self, link: LinkId, target: Target, state: LinkState, now: Instant) {
        assert!(self.by_target.insert(target.clone(), link).is_none());
        self.links.insert(link, PeerLink { target, heard: now, greeted: None, map_sent: None, state });
    }

    /// Opens a link to the protocol.
    pub(super) fn open(
        &mut self,
        link: LinkId,
        contact: Contact,
        Hello { run, support, profile, .. }: Hello,
        flow: Option<Flow>,
    ) {
        let peer = self.links.get_mut(&link).expect("only a peer's link is opened");
        let (map, is_mutual, requests, lease, delay, quality, pace) = Default::default();
        let open = OpenLink {
            contact,
            run,
            support,
            profile,
            map,
            is_mutual,
            requests,
            lease,
            delay,
            flow,
            quality,
            pace,
        };
        peer.state = LinkState::Open(Box::new(open));
        let (sharding, routes) =
            self.routes.entry(contact.member.node).or_insert((contact.sharding, Vec::new()));
        *sharding = contact.sharding;
        routes.resize(sharding.shards.into(), None);
        routes[usize::from(contact.shard)] = Some(link);
    }

    pub(super) fn remove(&mut self, link: LinkId) -> Option<Target> {
        let target = self.links.remove(&link)?.target;
        self.by_target.remove(&target);
        self.routes.retain(|_, (_, routes)| {
            for route in &mut *routes {
                route.take_if(|route| *route == link);
            }
            routes.iter().any(Option::is_some)
        });
        Some(target)
    }

    /// The open links, each with its node's name.
    pub(super) fn open_links(&self) -> impl Iterator<Item = (LinkId, &str, &OpenLink)> + Clone {
        self.links.iter().filter_map(|(&link, peer)| Some((link, &*peer.target.0, peer.open()?)))
    }

    pub(super) fn open_links_mut(&mut self) -> impl Iterator<Item = (LinkId, &mut OpenLink)> {
        self.links.iter_mut().filter_map(|(&link, peer)| Some((link, peer.open_mut()?)))
    }

    pub(super) fn open_link(&self, link: LinkId) -> Option<&OpenLink> {
        self.links.get(&link)?.open()
    }

    pub(super) fn open_link_mut(&mut self, link: LinkId) -> Option<&mut OpenLink> {
        self.links.get_mut(&link)?.open_mut()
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
            LinkState::Open(open) => open.run == hello.run,
        })
    }

    /// A node's sharding, if it is known. Its first shard is always dialled, and says it.
    pub(super) fn sharding_of(&self, name: &str) -> Option<Sharding> {
        self.shardings.get(name).copied()
    }

    pub(super) fn set_sharding(&mut self, name: String, sharding: Sharding) {
        self.shardings.insert(name, sharding);
    }

    /// Forgets the nodes that `map` does not have.
    pub(super) fn retain_nodes(&mut self, map: &Map) {
        self.shardings.retain(|name, _| map.node(name).is_some());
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
        let (sharding, routes) = self.routes.get(&node)?;
        routes[usize::from(sharding.shard_of(group))]
    }
}
