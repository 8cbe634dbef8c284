//! The router's links: which are usable, and when to give one up.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use loggos_core::{
    ClusterId, GroupId, Instant, Routing, Sharding, Version,
    limits::{DEFAULT_ELECTION_TIMEOUT, ELECTION_TIMEOUTS, GROUPS, NODES},
};
use loggos_net::{
    Cluster, Frame, LinkActions, NodeAddress,
    link::{Ending, LinkAction, LinkEvent, LinkId},
    wire::{Greeting, Welcome},
};
use loggos_paxos::Epoch;

use super::ClientLimits;
use crate::Cause;

pub(super) struct Nodes {
    actions: LinkActions,
    /// The most commands in a request, as the last node to speak wanted it.
    max_batch: usize,
    /// That node's election time-out, if it named one.
    election_timeout: Option<Duration>,
    limits: Arc<ClientLimits>,
    /// The first cluster seen. A winter cluster that lost all its nodes is not the same store.
    cluster: Option<ClusterId>,
    /// The highest version that any node has said the cluster to have reached.
    reached: Version,
    /// The epoch of the map that `nodes` follows.
    epoch: Option<Epoch>,
    nodes: Vec<Node>,
    links: BTreeMap<LinkId, Link>,
}

struct Node {
    address: NodeAddress,
    /// Others that it may have, which are tried in turn.
    alternatives: VecDeque<NodeAddress>,
    /// Whether the map no longer has it. Its place is then free for another.
    is_removed: bool,
    sharding: Sharding,
    /// The shard to which a link is kept even if no call needs it.
    known_shard: u16,
    links: BTreeMap<u16, LinkId>,
    /// Why its last link ended, until one works again.
    last_error: Option<Ending>,
    /// A reason of its own for not serving this client.
    rejection: Option<Cause>,
    redial_at: Instant,
}

struct Link {
    node: usize,
    shard: u16,
    /// That of the process at its other end.
    sharding: Sharding,
    state: State,
    /// Since when something has been expected of it, and nothing has come.
    silent_since: Instant,
    greeted: Instant,
    patience: Duration,
    /// The least time in which its greeting, or any call since, was answered.
    round_trip: Duration,
    unanswered: usize,
    /// Whether a call was given up, and nothing has come since. Its silence goes on counting.
    is_suspect: bool,
}

impl Link {
    fn is_awaited(&self) -> bool {
        self.unanswered > 0 || self.is_suspect
    }

    /// Takes a better measure of the round trip. That can only lower its patience, down to `least`.
    fn set_round_trip(&mut self, round_trip: Duration, least: Duration) {
        (self.round_trip, self.patience) = (round_trip, least.max(self.patience.min(round_trip * 4)));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Dialling,
    Greeting,
    Ready,
}

/// Checks the figures that a client computes with.
pub(crate) fn check_welcome(welcome: &Welcome) -> Result<(), String> {
    let is_sane = (1..=GROUPS).contains(&welcome.groups)
        && welcome.shard < welcome.shards
        && welcome.sharding().is_sound()
        && welcome.first_and_dealt_groups.is_none_or(|(first, _)| (1..=welcome.groups).contains(&first))
        && welcome.max_batch > 0
        && welcome.support.is_sound()
        && welcome.nodes.len() <= 2 * NODES
        && welcome.map.as_ref().is_none_or(|map| map.check().is_ok() && map.routing() == welcome.routing());
    is_sane.then_some(()).ok_or_else(|| "its welcome is out of bounds".into())
}

impl Nodes {
    pub(super) fn new(cluster: &Cluster, limits: Arc<ClientLimits>) -> Self {
        let nodes = cluster.nodes().iter().cloned().map(Node::new).collect();
        Self {
            actions: LinkActions::default(),
            max_batch: 1,
            election_timeout: None,
            limits,
            cluster: None,
            reached: Version::FIRST,
            epoch: None,
            nodes,
            links: BTreeMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn set_known_shard(&mut self, node: usize, shard: u16, sharding: Sharding) {
        (self.nodes[node].known_shard, self.nodes[node].sharding) = (shard, sharding);
    }

    pub(super) fn max_batch(&self) -> usize {
        self.max_batch
    }

    /// How long a link may be silent, unless it is a slow one. By then the other nodes give up on a leader too.
    pub(super) fn patience(&self) -> Duration {
        self.election_timeout.unwrap_or(self.limits.patience)
    }

    /// The longest pause between tries. It is shorter where a new leader is there sooner.
    pub(super) fn backoff(&self) -> Duration {
        let share = self.election_timeout.map_or(1.0, |it| it.div_duration_f64(DEFAULT_ELECTION_TIMEOUT));
        self.limits.backoff.mul_f64(share.min(1.0))
    }

    /// How long a write on this link should take at most. It stays below its node's own target.
    pub(super) fn write_target(&self, link: LinkId) -> Duration {
        let at_node = self.limits.window.target.max(self.election_timeout.unwrap_or_default() * 4 / 5);
        at_node + self.links.get(&link).map_or(Duration::ZERO, |link| link.round_trip)
    }

    pub(super) fn cluster(&self) -> Option<ClusterId> {
        self.cluster
    }

    pub(super) fn reached(&self) -> Version {
        self.reached
    }

    /// Must see each event before it is handled.
    pub(super) fn observe(&mut self, event: &LinkEvent) {
        self.actions.observe(event);
    }

    pub(super) fn poll_link(&mut self) -> Option<LinkAction> {
        self.actions.poll()
    }

    /// The node to try after `node`.
    pub(super) fn after(&self, node: usize) -> usize {
        let mut others = (1..self.len()).map(|offset| (node + offset) % self.len());
        others.find(|&other| !self.nodes[other].is_removed).unwrap_or(node)
    }

    /// Of the nodes that answer and that are `eligible`: `home`, or else the one with the shortest round trip.
    pub(super) fn nearest(&self, home: Option<usize>, eligible: impl Fn(usize) -> bool) -> Option<usize> {
        let usable = self.links.values().filter(|link| link.state == State::Ready && eligible(link.node));
        usable.min_by_key(|link| (Some(link.node) != home, link.round_trip)).map(|link| link.node)
    }

    /// The first node from `preferred` on that has a usable link for `group`, and that link.
    /// Dials the links that it finds missing on the way.
    pub(super) fn route(
        &mut self,
        group: GroupId,
        preferred: usize,
        now: Instant,
    ) -> Option<(usize, LinkId)> {
        (0..self.len()).find_map(|offset| {
            let node = (preferred + offset) % self.len();
            let link = self.dial(node, self.nodes[node].sharding.shard_of(group), now)?;
            let Link { state: State::Ready, shard, sharding, .. } = self.links[&link] else { return None };
            // The node may have restarted with another number, and a late welcome brought back the old.
            self.nodes[node].sharding = sharding;
            (sharding.shard_of(group) == shard).then_some((node, link))
        })
    }

    /// What a node's hint at the leader comes to: the obstacle, and the node to try next. A name that
    /// is new calls for the map, which the node on `link` is asked for.
    pub(super) fn follow(&mut self, hint: Option<String>, link: LinkId) -> (Cause, Option<usize>) {
        let next =
            self.nodes.iter().position(|node| !node.is_removed && Some(&node.address.name) == hint.as_ref());
        if hint.is_some() && next.is_none_or(|next| self.nodes[next].last_error.is_some()) {
            self.actions.send(link, &GREETING);
        }
        (
            next.and_then(|next| self.nodes[next].describe_error())
                .map_or(Cause::NoLeader, Cause::Unreachable),
            next,
        )
    }

    /// Why no node can be used, if none can.
    pub(super) fn obstacle(&self) -> Option<Cause> {
        if self.links.values().any(|link| link.state == State::Ready) {
            return None;
        }
        let unreachable = || {
            let describe_error =
                |node: &Node| node.describe_error().unwrap_or(format!("{} (no answer)", node.address));
            Cause::Unreachable(Vec::from_iter(self.present().map(describe_error)).join(", "))
        };
        Some(self.present().find_map(|node| node.rejection.clone()).unwrap_or_else(unreachable))
    }

    /// Whether every node has refused this client, or been refused by it.
    pub(super) fn is_hopeless(&self) -> bool {
        self.present()
            .all(|node| node.links.is_empty() && matches!(node.last_error, Some(Ending::Refused(_))))
    }

    /// Sends a call, unless the node is too old to read it. Says whether it did.
    pub(super) fn call(&mut self, id: LinkId, frame: &Frame, now: Instant) -> bool {
        if !self.actions.send(id, frame) {
            return false;
        }
        let link = self.links.get_mut(&id).expect("the link was routed to just now");
        if !link.is_awaited() {
            link.silent_since = now;
        }
        link.unanswered += 1;
        true
    }

    /// Takes a reply to a call that was `sent` then, unless that was given up.
    pub(super) fn handle_reply(&mut self, id: LinkId, sent: Option<Instant>, now: Instant) {
        let patience = self.patience();
        let Some(link) = self.links.get_mut(&id) else { return };
        (link.silent_since, link.is_suspect) = (now, false);
        if let Some(sent) = sent {
            link.unanswered = link.unanswered.saturating_sub(1);
            // The greeting may have waited behind the handshakes of a crowd of clients.
            if now.since(sent) < link.round_trip {
                link.set_round_trip(now.since(sent), patience);
            }
        }
    }

    pub(super) fn handle_abandoned(&mut self, id: LinkId) {
        if let Some(link) = self.links.get_mut(&id) {
            (link.unanswered, link.is_suspect) = (link.unanswered.saturating_sub(1), true);
        }
    }

    pub(super) fn handle_up(&mut self, id: LinkId, now: Instant) {
        if let Some(link) = self.links.get_mut(&id) {
            // The handshake's time is a first guide to how slow this link is.
            link.patience = self.limits.patience.max(now.since(link.silent_since) * 4);
            (link.state, link.silent_since, link.greeted) = (State::Greeting, now, now);
            self.actions.send(id, &GREETING);
        }
    }

    /// Returns the routing if the link is usable, and fails if it never will be.
    pub(super) fn handle_welcome(
        &mut self,
        id: LinkId,
        welcome: Welcome,
        now: Instant,
    ) -> Result<Option<Routing>, String> {
        check_welcome(&welcome)?;
        let (least, most) = ELECTION_TIMEOUTS.into_inner();
        self.election_timeout = welcome.election_timeout.map(|timeout| timeout.clamp(least, most));
        let patience = self.patience();
        let Some(link) = self.links.get_mut(&id) else { return Ok(None) };
        if welcome.shard != link.shard {
            return Err(format!("expected shard {}, found shard {}", link.shard, welcome.shard));
        }
        if link.state == State::Greeting {
            // A handshake that began before the node did has taken far longer than a round trip.
            link.set_round_trip(now.since(link.silent_since), patience);
        }
        (link.silent_since, link.is_suspect) = (now, false);
        let node = &mut self.nodes[link.node];
        let Some(found) = welcome.cluster else {
            (node.last_error, node.rejection) = (None, Some(Cause::NotFounded(welcome.absent)));
            return Ok(None);
        };
        let expected = *self.cluster.get_or_insert(found);
        if expected != found {
            return Err(node.rejection.insert(Cause::ClusterChanged(expected, found)).to_string());
        }
        self.reached = self.reached.join(welcome.reached);
        let routing = welcome.routing();
        (link.state, link.sharding) = (State::Ready, welcome.sharding());
        (node.sharding, self.max_batch) = (welcome.sharding(), welcome.max_batch as usize);
        (node.last_error, node.rejection) = (None, None);
        if self.epoch < Some(welcome.epoch) && !welcome.nodes.is_empty() {
            self.epoch = Some(welcome.epoch);
            self.follow_map(welcome.nodes);
            // An idle client too, or it could be left with only nodes that are gone.
            for node in 0..self.len() {
                self.dial(node, self.nodes[node].known_shard, now);
            }
        }
        Ok(Some(routing))
    }

    /// Takes the nodes of a later map. An address is kept while it works: it may be the only way there.
    fn follow_map(&mut self, listed: Vec<NodeAddress>) {
        for node in &mut self.nodes {
            node.is_removed = listed.iter().all(|address| address.name != node.address.name);
        }
        for address in listed {
            let is_free = |node: &Node| node.is_removed && node.links.is_empty();
            let known = self.nodes.iter().position(|node| node.address.name == address.name);
            match known.or_else(|| self.nodes.iter().position(is_free)).map(|index| &mut self.nodes[index]) {
                Some(node) if node.is_removed => *node = Node::new(address),
                Some(node) if node.address == address || node.alternatives.contains(&address) => {}
                Some(node) => {
                    node.alternatives.push_front(address);
                    node.alternatives.truncate(2);
                }
                None => self.nodes.push(Node::new(address)),
            }
        }
    }

    fn present(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !node.is_removed)
    }

    pub(super) fn handle_down(&mut self, id: LinkId, ending: Ending, now: Instant) {
        let Some(link) = self.links.remove(&id) else { return };
        let node = &mut self.nodes[link.node];
        node.links.remove(&link.shard);
        if matches!(ending, Ending::Lost(_)) {
            node.rejection = None;
        }
        if link.state == State::Dialling
            && let Some(next) = node.alternatives.pop_front()
        {
            node.alternatives.push_back(std::mem::replace(&mut node.address, next));
        }
        (node.last_error, node.redial_at) = (Some(ending), now + self.limits.link.redial);
        // If the process is gone, so are its other links, and what they said of it may no longer hold.
        for sibling in node.links.values() {
            if let Some(link) = self.links.get_mut(sibling).filter(|link| link.state == State::Ready) {
                (link.state, link.silent_since, link.greeted) = (State::Greeting, now, now);
                self.actions.send(*sibling, &GREETING);
            }
        }
        // It may have been removed, and then another has a later map.
        let other = self.links.iter().find(|(_, other)| other.state == State::Ready);
        if let Some((&other, _)) = other.filter(|_| link.state == State::Ready) {
            self.actions.send(other, &GREETING);
        }
    }

    pub(super) fn close(&mut self, id: LinkId, ending: Ending, now: Instant) {
        self.actions.close(id, ending.clone());
        self.handle_down(id, ending, now);
    }

    /// Keeps a link to each node, prods the quiet links, and returns the dead ones.
    /// A slow request is told from a dead node by whether a greeting still gets its answer.
    pub(super) fn tick(&mut self, now: Instant) -> Vec<LinkId> {
        let mut dead = Vec::new();
        for (&id, link) in
            self.links.iter_mut().filter(|(_, link)| link.state != State::Ready || link.is_awaited())
        {
            let is_quiet = now.since(link.silent_since.max(link.greeted)) >= link.patience / 4;
            // After a stall of the client's own, the link must get a greeting's chance first.
            let was_asked = link.state == State::Dialling || link.greeted > link.silent_since;
            if now.since(link.silent_since) >= link.patience && was_asked && is_quiet {
                dead.push(id);
            } else if is_quiet && link.state != State::Dialling {
                link.greeted = now;
                self.actions.send(id, &GREETING);
            }
        }
        for &id in &dead {
            self.close(id, Ending::Lost("no answer".into()), now);
        }
        for node in 0..self.len() {
            self.dial(node, self.nodes[node].known_shard, now);
        }
        dead
    }

    /// The link to a shard, which is dialled if there is none and it is not too soon to dial the node again.
    fn dial(&mut self, index: usize, shard: u16, now: Instant) -> Option<LinkId> {
        let node = &mut self.nodes[index];
        if !node.is_removed && !node.links.contains_key(&shard) && now >= node.redial_at {
            let id = self.actions.dial(node.address.shard(shard));
            let (state, patience) = (State::Dialling, self.limits.link.silence);
            node.links.insert(shard, id);
            self.links.insert(
                id,
                Link {
                    node: index,
                    shard,
                    sharding: Sharding::unsplit(1),
                    state,
                    silent_since: now,
                    greeted: now,
                    patience,
                    round_trip: Duration::ZERO,
                    unanswered: 0,
                    is_suspect: false,
                },
            );
        }
        node.links.get(&shard).copied()
    }
}

const GREETING: Frame = Frame::Greeting(Greeting::PLAIN);

impl Node {
    fn new(address: NodeAddress) -> Self {
        let redial_at = Instant::default();
        Self {
            address,
            alternatives: VecDeque::new(),
            is_removed: false,
            sharding: Sharding::unsplit(1),
            known_shard: 0,
            links: BTreeMap::new(),
            last_error: None,
            rejection: None,
            redial_at,
        }
    }

    fn describe_error(&self) -> Option<String> {
        self.last_error.as_ref().map(|ending| format!("{} ({})", self.address, ending.reason()))
    }
}
