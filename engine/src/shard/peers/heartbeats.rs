//! Heartbeats between shards. Each asks for the leases of all the groups that its sender leads, and the reply
//! says which are granted. The rules of a lease are in `loggos_paxos`'s `lease` module.

use loggos_core::{Instant, StateMachine};
use loggos_net::{Frame, link::LinkId};
use loggos_paxos::{
    election::{Heartbeat, HeartbeatReply, LeaseRequest},
    progress::{Progress, Sighting},
};

use super::{Peers, table::OpenLink};
use crate::shard::{groups::Groups, identity::LocalNode, output::Output};

const OPEN: &str = "only a link that has a sender is given the protocol's frames";
/// The ticks that a peer's leases must last for, if every second heartbeat is to be enough.
const SKIPPING_TICKS: u32 = 5;

impl Peers {
    /// Sends this tick's heartbeats. An idle shard with many groups sends only every second one.
    pub(crate) fn send_heartbeats<M: StateMachine>(
        &mut self,
        is_idle: bool,
        progress: Option<Progress>,
        node: &LocalNode,
        groups: &Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let is_patient =
            |(.., open): (_, _, &OpenLink)| open.lease >= self.limits.protocol.tick * SKIPPING_TICKS;
        let may_skip =
            is_idle && groups.all().len() >= self.limits.crowd && self.table.open_links().all(is_patient);
        self.has_skipped_heartbeat = may_skip && !self.has_skipped_heartbeat;
        let Some(map) = node.map().filter(|_| !self.has_skipped_heartbeat) else { return };
        for (link, OpenLink { contact, requests, pace, .. }) in self.table.open_links_mut() {
            if !pace.tick(&self.limits.protocol) {
                continue;
            }
            let shared = groups.leaders().filter(|replica| contact.runs(replica.context().group));
            let wanted = shared.filter_map(|replica| replica.lease_request(contact.member.node)).collect();
            let mut heartbeat = requests.heartbeat(
                now,
                self.detector.health(*contact),
                self.slowness.delay(),
                map.epoch,
                wanted,
            );
            (heartbeat.log_times, heartbeat.progress) = (groups.log_times_for(*contact, now), progress);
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
        let (lease, open) =
            (heartbeat.lease(&self.limits.protocol), self.table.open_link_mut(link).expect(OPEN));
        let times = std::mem::take(&mut heartbeat.log_times);
        let grant = |request: LeaseRequest| {
            let is_granted = groups.handle_lease_request(request, lease, now);
            if is_granted {
                groups.follow_time(request.group, &times, now);
            }
            is_granted
        };
        let reply = HeartbeatReply {
            clock: self.clocks.own(now),
            ..open.requests.answer(&mut heartbeat, lease, grant)
        };
        (open.delay, open.map) = (heartbeat.delay, heartbeat.map);
        if let Some(progress) = heartbeat.progress {
            self.sightings.note(Sighting {
                member: open.contact.member,
                shard: open.contact.shard,
                progress,
            });
        }
        self.detector.handle_health(open.contact, heartbeat.health);
        output.links().send(link, &Frame::HeartbeatReply(reply));
        self.send_map(link, Some(heartbeat.map), node, output, now);
    }

    /// Renews the leases that a reply grants. They count from when the heartbeat was sent.
    pub(crate) fn handle_heartbeat_reply<M: StateMachine>(
        &mut self,
        link: LinkId,
        reply: &HeartbeatReply,
        groups: &mut Groups<M>,
        now: Instant,
    ) {
        let open = self.table.open_link_mut(link).expect(OPEN);
        open.lease = reply.lease(&self.limits.protocol);
        for request in open.requests.granted(reply) {
            groups.handle_lease_granted(request, reply.sent, open.lease);
        }
        let round_trip = now.since(reply.sent);
        open.quality.note_round_trip(round_trip);
        open.pace.note_answer(round_trip - open.quality.base_round_trip());
        self.detector.handle_reply(open.contact);
        if let Some(wall) = reply.clock {
            self.clocks.handle_reading(open.contact.member.node, wall, reply.sent, now);
        }
    }
}
