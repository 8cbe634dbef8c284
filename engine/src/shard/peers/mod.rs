//! A shard's links to the shards of other nodes: dialling them, watching them, and sending on them.
//!
//! `handshake` opens a link to the protocol, and `heartbeats` carries the leases and feeds the failure
//! detector. `sending` keeps the protocol's messages within each link's window, and `monitoring` judges the
//! links and the [`Clocks`].

mod clocks;
mod compatibility;
mod flow;
mod handshake;
mod heartbeats;
mod monitoring;
mod pace;
mod quality;
mod sending;
mod sightings;
mod slowness;
mod table;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

pub(crate) use clocks::Clocks;
pub(crate) use compatibility::check_hello;
pub(crate) use flow::Flow;
use flow::Receipts;
use loggos_core::{GroupId, Instant, NodeId, Support, Version};
use loggos_net::{
    Role,
    limits::LinkLimits,
    link::{Ending, LinkId},
};
use loggos_paxos::{
    Epoch,
    election::Detector,
    map::{Map, Profile},
};
pub(crate) use sightings::Sightings;
use slowness::Slowness;
use table::{LinkState, PeerTable};

use super::{
    assignment::Assignment, identity::LocalNode, limits::ShardLimits, output::Output, peer_id::PeerId,
};

/// The peer links of one shard, and its opinion of who is alive at their other ends.
pub(crate) struct Peers {
    table: PeerTable,
    detector: Detector,
    slowness: Slowness,
    clocks: Clocks,
    receipts: Receipts,
    sightings: Sightings,
    limits: Arc<ShardLimits>,
    has_skipped_heartbeat: bool,
}

impl Peers {
    pub(crate) fn new(limits: Arc<ShardLimits>, sightings: Sightings, profile: &Profile) -> Self {
        let mut detector = Detector::new(limits.protocol.clone());
        detector.set_read_only(profile.is_read_only);
        let (slowness, (table, receipts, has_skipped_heartbeat)) =
            (Slowness::new(limits.slowness), Default::default());
        let clocks = Clocks::new(limits.clock_tolerance);
        Self { table, detector, slowness, clocks, receipts, sightings, limits, has_skipped_heartbeat }
    }

    pub(crate) fn detector(&self) -> &Detector {
        &self.detector
    }

    pub(crate) fn clocks(&self) -> &Clocks {
        &self.clocks
    }

    pub(crate) fn clocks_mut(&mut self) -> &mut Clocks {
        &mut self.clocks
    }

    pub(crate) fn sightings_mut(&mut self) -> &mut Sightings {
        &mut self.sightings
    }

    /// Makes this shard no choice at all as the leader of these groups.
    pub(crate) fn set_damaged(&mut self, groups: &[GroupId]) {
        self.detector.set_damaged(groups.into());
    }

    /// Whether `node`'s replica of `group` can be asked for events. That of release 1 cannot.
    pub(crate) fn has_history(&self, node: NodeId, group: GroupId) -> bool {
        self.link_to(node, group)
            .and_then(|link| self.table.open_link(link))
            .is_some_and(|open| open.flow.is_some())
    }

    pub(crate) fn election_timeout(&self) -> Duration {
        self.limits.protocol.election_timeout()
    }

    /// Makes this shard the last choice as a leader, or undoes that.
    pub(crate) fn set_draining(&mut self, is_draining: bool) {
        self.detector.set_draining(is_draining);
    }

    /// Has this shard, which has that number, agree to gather the leaders or not.
    pub(crate) fn set_gathering(&mut self, shard: u16, agrees: bool) {
        self.detector.set_gathering(shard, agrees);
    }

    pub(crate) fn has(&self, link: LinkId) -> bool {
        self.table.links.contains_key(&link)
    }

    /// The open link to `node`'s replica of `group`.
    fn link_to(&self, node: NodeId, group: GroupId) -> Option<LinkId> {
        self.table.route(node, group)
    }

    /// The same, with the process at its other end.
    pub(crate) fn find(&self, node: NodeId, group: GroupId) -> Option<(PeerId, LinkId)> {
        let link = self.link_to(node, group)?;
        Some((self.table.open_link(link)?.id(), link))
    }

    /// The open link to a process.
    pub(crate) fn link_of(&self, peer: PeerId) -> Option<LinkId> {
        self.table.open_links().find(|(.., open)| open.id() == peer).map(|(link, ..)| link)
    }

    /// What is on its way over an open link, unless the other end is too old to say what has arrived.
    pub(crate) fn flow_mut(&mut self, link: LinkId) -> Option<&mut Flow> {
        self.table.open_link_mut(link)?.flow.as_mut()
    }

    /// The open links, each with its node's name and the versions that it runs.
    pub(crate) fn programs(&self) -> impl Iterator<Item = (LinkId, &str, &Support)> {
        self.table.open_links().map(|(link, name, open)| (link, name, &open.support))
    }

    /// What the process that runs on `node` says of itself, if this shard has a link to that one's first.
    pub(crate) fn profile(&self, node: NodeId) -> Option<&Profile> {
        Some(&self.table.open_link(self.link_to(node, GroupId::MAP)?)?.profile)
    }

    /// Whether all that it has links to have the map of this epoch.
    pub(crate) fn all_know(&self, map: Epoch) -> bool {
        self.table.open_links().all(|(.., open)| open.map >= map)
    }

    /// Takes note that a frame has come. If the link is a peer's, says whether it is past its first hello.
    pub(crate) fn hear(&mut self, link: LinkId, now: Instant) -> Option<bool> {
        let peer = self.table.links.get_mut(&link)?;
        peer.heard = now;
        Some(!matches!(peer.state, LinkState::Up))
    }

    /// The role that the certificate on a peer's link has shown.
    pub(crate) fn role(&self, link: LinkId) -> Role {
        Role::Node(self.table.links[&link].target.0.clone())
    }

    /// Who sent a frame of the protocol. There is none if the frame overtook its sender's hello.
    pub(crate) fn sender(&mut self, link: LinkId) -> Option<PeerId> {
        let open = self.table.open_link_mut(link)?;
        open.is_mutual = true;
        Some(open.id())
    }

    /// Dials the links that are missing: one to each shard that shares a group with this one.
    pub(crate) fn dial(&mut self, node: &LocalNode, own: Assignment, output: &mut Output, now: Instant) {
        for address in node.addresses().iter().filter(|address| address.name != node.name()) {
            let shared =
                self.table.sharding_of(&address.name).into_iter().flat_map(|it| own.counterparts(it));
            for shard in BTreeSet::from_iter(shared.chain([0])) {
                let target = (address.name.clone(), shard);
                if self.table.is_due(&target, now) {
                    self.table.insert(
                        output.links().dial(address.shard(shard)),
                        target,
                        LinkState::Dialling,
                        now,
                    );
                }
            }
        }
        self.table.end_rests(now);
    }

    pub(crate) fn close_silent(&mut self, node: &mut LocalNode, output: &mut Output, now: Instant) {
        let silent =
            self.table.links.iter().filter(|(_, peer)| now.since(peer.heard) > self.limits.link.silence);
        for link in Vec::from_iter(silent.map(|(&link, _)| link)) {
            self.close(link, Ending::Lost("no answer".into()), node, output, now);
        }
    }

    /// Ends the links of nodes that `map` no longer has. Any that dials again is told why.
    pub(crate) fn close_removed(
        &mut self,
        map: &Map,
        node: &mut LocalNode,
        output: &mut Output,
        now: Instant,
    ) {
        let is_kept = |id| map.nodes.iter().any(|entry| entry.id == id);
        let removed = self.table.open_links().filter(|(.., open)| !is_kept(open.contact.member.node));
        for link in Vec::from_iter(removed.map(|(link, ..)| link)) {
            self.close(link, Ending::Lost("the node was removed".into()), node, output, now);
        }
        self.table.retain_nodes(map);
        self.detector.retain(is_kept);
        self.clocks.retain(is_kept);
        self.sightings.follow(map);
    }

    /// Ends the links of nodes that cannot run the version which the cluster has `reached`.
    pub(crate) fn close_outdated(
        &mut self,
        reached: Version,
        node: &mut LocalNode,
        output: &mut Output,
        now: Instant,
    ) {
        let outdated = self.programs().filter_map(|(link, name, support)| {
            Some((link, format!("{name} {}", support.check_reached(reached).err()?)))
        });
        for (link, reason) in Vec::from_iter(outdated) {
            self.close(link, Ending::Refused(reason), node, output, now);
        }
    }

    pub(crate) fn close_all(&mut self, reason: &str, output: &mut Output) {
        for link in std::mem::take(&mut self.table).links.into_keys() {
            output.links().close(link, Ending::Lost(reason.into()));
        }
    }

    fn close(
        &mut self,
        link: LinkId,
        ending: Ending,
        node: &mut LocalNode,
        output: &mut Output,
        now: Instant,
    ) {
        self.forget(link, &ending, node, output, now);
        output.links().close(link, ending);
    }

    /// Takes note that a link has ended, and says whether it was a peer's.
    pub(crate) fn forget(
        &mut self,
        link: LinkId,
        ending: &Ending,
        node: &mut LocalNode,
        output: &mut Output,
        now: Instant,
    ) -> bool {
        let Some((name, shard)) = self.table.remove(link) else { return false };
        node.handle_peer_lost(&name, shard);
        output.warn(format!("no link to {name}: {}", ending.reason()), now);
        let LinkLimits { silence, redial, .. } = self.limits.link;
        self.table
            .rest((name, shard), now + if matches!(ending, Ending::Refused(_)) { silence } else { redial });
        true
    }
}

#[cfg(test)]
mod tests;
