//! A shard's links to the shards of other nodes: dialling them, watching them, and sending on them.
//!
//! `handshake` opens a link to the protocol, and `heartbeats` carries the leases and feeds the failure
//! detector.

mod compatibility;
mod handshake;
mod heartbeats;
mod table;

use std::{collections::BTreeSet, sync::Arc};

pub(crate) use compatibility::check_hello;
use loggos_core::{GroupId, Instant, NodeId, StateMachine, Support, Version, shard_of};
use loggos_net::{
    Frame, Role,
    limits::LinkLimits,
    link::{Ending, LinkId},
};
use loggos_paxos::{Envelope, Outgoing, Recipient, election::Detector, map::Map};
use table::{LinkState, PeerTable};

use super::{
    assignment::Assignment, groups::Groups, identity::LocalNode, limits::ShardLimits, output::Output,
};

/// The peer links of one shard, and its opinion of who is alive at their other ends.
pub(crate) struct Peers {
    table: PeerTable,
    detector: Detector,
    limits: Arc<ShardLimits>,
    has_skipped_heartbeat: bool,
}

impl Peers {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        let detector = Detector::new(limits.protocol.clone());
        Self { table: PeerTable::default(), detector, limits, has_skipped_heartbeat: false }
    }

    pub(crate) fn detector(&self) -> &Detector {
        &self.detector
    }

    /// Lets one tick pass for the failure detector. `is_fit` says whether this shard's disk works.
    pub(crate) fn tick(&mut self, is_fit: bool) {
        self.detector.tick(is_fit);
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
    pub(crate) fn link_to(&self, node: NodeId, group: GroupId) -> Option<LinkId> {
        self.table.route(node, group)
    }

    /// The open links, each with its node's name and the versions that it runs.
    pub(crate) fn programs(&self) -> impl Iterator<Item = (LinkId, &str, &Support)> {
        self.table.programs()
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
    pub(crate) fn sender(&mut self, link: LinkId) -> Option<NodeId> {
        let LinkState::Open { contact, is_mutual, .. } = &mut self.table.links.get_mut(&link)?.state else {
            return None;
        };
        *is_mutual = true;
        Some(contact.member.node)
    }

    /// Sends a replica's message to the peers that it is for. Returns it if it is for that replica too.
    pub(crate) fn send<M: StateMachine>(
        &self,
        Outgoing { to, envelope }: Outgoing,
        groups: &Groups<M>,
        output: &mut Output,
        now: Instant,
    ) -> Option<Envelope> {
        let (me, group, frame) = (envelope.from, envelope.group, Frame::Paxos(envelope));
        let is_sent = match to {
            Recipient::Node(node) => output.links().send_all(self.link_to(node, group), &frame),
            Recipient::All => {
                let sender = groups.get(group).expect("the message came from this group");
                let audience = sender.replica().context().audience();
                output.links().send_all(audience.filter_map(|node| self.link_to(node, group)), &frame)
            }
        };
        if !is_sent {
            let warning =
                "the cluster is being upgraded, and a node still runs release 1, which cannot follow";
            output.warn(format!("{warning}. `loggos status` names it"), now);
        }
        let Frame::Paxos(envelope) = frame else { unreachable!("it was made of an envelope") };
        (to == Recipient::All || to == Recipient::Node(me.node)).then_some(envelope)
    }

    /// Dials the links that are missing: one to each shard that shares a group with this one.
    pub(crate) fn dial(&mut self, node: &LocalNode, own: Assignment, output: &mut Output, now: Instant) {
        for address in node.addresses().iter().filter(|address| address.name != node.name()) {
            let shards = self.table.shards_of(&address.name);
            let shared = own.groups().take(shards.into()).map(|group| shard_of(group, shards));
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
        let removed = self.table.links.iter().filter(|(_, peer)| {
            matches!(peer.state, LinkState::Open { contact, .. } if !is_kept(contact.member.node))
        });
        for link in Vec::from_iter(removed.map(|(&link, _)| link)) {
            self.close(link, Ending::Lost("the node was removed".into()), node, output, now);
        }
        self.table.retain_nodes(map);
        self.detector.retain(is_kept);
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
