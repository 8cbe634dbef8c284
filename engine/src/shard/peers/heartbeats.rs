//! Heartbeats between shards. Each asks for the leases of all the groups that its sender leads, and the reply
//! says which are granted. The rules of a lease are in `loggos_paxos`'s `lease` module.

use loggos_core::{Instant, StateMachine};
use loggos_net::{Frame, link::LinkId};
use loggos_paxos::election::{Contact, Heartbeat, HeartbeatReply, LeaseRequests};

use super::{Peers, table::LinkState};
use crate::shard::{groups::Groups, identity::LocalNode, output::Output};

impl Peers {
    /// Sends this tick's heartbeats. An idle shard with many groups sends only every second one.
    pub(crate) fn send_heartbeats<M: StateMachine>(
        &mut self,
        is_idle: bool,
        node: &LocalNode,
        groups: &Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let may_skip = is_idle && groups.all().len() >= self.limits.crowd;
        self.has_skipped_heartbeat = may_skip && !self.has_skipped_heartbeat;
        let Some(map) = node.map().filter(|_| !self.has_skipped_heartbeat) else { return };
        for (&link, peer) in &mut self.table.links {
            let LinkState::Open { contact, requests, .. } = &mut peer.state else { continue };
            let shared = groups.leaders().filter(|replica| contact.runs(replica.context().group));
            let wanted = shared.filter_map(|replica| replica.lease_request(contact.member.node)).collect();
            let heartbeat = requests.heartbeat(now, self.detector.health(*contact), map.epoch, wanted);
            output.links().send(link, &Frame::Heartbeat(heartbeat));
        }
    }

    /// Has each replica grant or refuse the lease that a heartbeat asks for, and replies.
    pub(crate) fn handle_heartbeat<M: StateMachine>(
        &mut self,
        link: LinkId,
        mut heartbeat: Heartbeat,
        node: &LocalNode,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let (contact, requests) = self.open_link(link);
        let reply = requests.answer(&mut heartbeat, |request| groups.handle_lease_request(request, now));
        self.detector.handle_health(contact, heartbeat.health);
        output.links().send(link, &Frame::HeartbeatReply(reply));
        self.send_map(link, Some(heartbeat.map), node, output, now);
    }

    /// Renews the leases that a reply grants. They count from when the heartbeat was sent.
    pub(crate) fn handle_heartbeat_reply<M: StateMachine>(
        &mut self,
        link: LinkId,
        reply: &HeartbeatReply,
        groups: &mut Groups<M>,
    ) {
        let (contact, requests) = self.open_link(link);
        for request in requests.granted(reply) {
            groups.handle_lease_granted(request, reply.sent);
        }
        self.detector.handle_reply(contact);
    }

    fn open_link(&mut self, link: LinkId) -> (Contact, &mut LeaseRequests) {
        match self.table.links.get_mut(&link).map(|peer| &mut peer.state) {
            Some(LinkState::Open { contact, requests, .. }) => (*contact, requests),
            _ => unreachable!("only a link that has a sender is given the protocol's frames"),
        }
    }
}
