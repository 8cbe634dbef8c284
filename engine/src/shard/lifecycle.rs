//! The rare events that reach all components at once: a new identity or map, an upgrade, and the stop.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, StateMachine};
use loggos_net::{Frame, wire::Greeting};
use loggos_paxos::{Replica, map::Map};
use loggos_storage::Identity;

use super::{Shard, admin, identity::Objection, shutdown::STOPPING};
use crate::{Error, background::log};

impl<M: StateMachine> Shard<M> {
    /// On the first shard: a new identity to pass to the others, once, when it has become durable.
    pub fn poll_identity(&mut self) -> Option<Identity> {
        self.node.poll_announcement()
    }

    /// Takes the node's next identity, which is durable.
    pub fn handle_identity(&mut self, identity: Identity) {
        self.node.handle_durable(identity);
    }

    /// Takes a map that was chosen, or that begins a generation. Fails if it is another cluster's.
    pub(super) fn handle_map(&mut self, map: Arc<Map>, now: Instant) -> Result<(), String> {
        match self.node.handle_map(map, &mut self.output, now) {
            Ok(()) => {}
            Err(Objection::Refuse(reason)) => return Err(reason),
            Err(Objection::Expel(error)) => self.expel(error),
        }
        Ok(())
    }

    /// Looks whether the map's own group has chosen a new one.
    pub(super) fn read_map(&mut self, now: Instant) {
        let chosen = self.groups.get(GroupId::MAP).and_then(|group| group.delivery()?.machine().map());
        if let Some(map) = chosen.filter(|map| self.node.is_news(map)).cloned()
            && let Err(reason) = self.handle_map(map, now)
        {
            self.output.warn(format!("a map was chosen that cannot be used: {reason}"), now);
        }
    }

    /// Adopts the identity that has become durable, and has the next one stored.
    pub(super) fn advance_identity(&mut self, now: Instant) {
        loop {
            if self.node.must_change_cluster() {
                // A snapshot from before a recovery must not land after it.
                if !self.receiver.give_up(&mut self.jobs) {
                    return;
                }
                // Nor may one leave, or any slot that the recovery may have dropped.
                self.sender.clear();
                self.log_sender.clear(&mut self.jobs);
                self.close_links("the cluster was recovered, and has a new id");
            }
            if self.node.must_adopt() {
                let routing = self.node.map().map(|map| map.routing());
                let next_map = self.node.adopt(self.backend.founding_caveat(), now);
                self.follow_map(now);
                if let Some((before, map)) = routing.zip(self.node.map())
                    && before != map.routing()
                    && map.routing().has_had(map.routing().groups())
                {
                    self.announce_groups(now);
                }
                self.peers.greet(&mut self.node, &mut self.groups, &mut self.output, now);
                if let Some(map) = next_map {
                    let _ = self.handle_map(map, now);
                }
            }
            let Some(next) = self.node.next_identity(now) else { return };
            let Some(durable) = self.backend.store_identity(next) else { return };
            self.node.handle_durable(durable);
        }
    }

    /// Tells all clients that the groups have been doubled. They would otherwise find out only from calls.
    fn announce_groups(&mut self, now: Instant) {
        let welcome = Frame::Welcome(self.welcome(Greeting::PLAIN, now));
        self.output.links().send_all(self.clients.greeted(), &welcome);
    }

    /// Proposes what the map asks of its groups, and what the nodes have to add to the map.
    pub(super) fn advance_shape(&mut self, now: Instant) {
        let Some(map) = self.node.map().cloned() else { return };
        // A replica cannot apply a split until its node has the map, and the group's calls would wait meanwhile.
        if self.peers.all_know(map.epoch) || self.node.map_age(now) >= self.limits.link.silence {
            self.groups.propose_splits(self.backend.saving());
        }
        admin::record_profiles(&map, &self.node, &self.peers, &mut self.groups);
    }

    /// Brings the links and the groups into line with the identity's map.
    pub(super) fn follow_map(&mut self, now: Instant) {
        let Some(map) = self.node.map().cloned() else { return };
        self.peers.close_removed(&map, &mut self.node, &mut self.output, now);
        for deleted in self.groups.follow_map(&map, self.node.me(), now) {
            self.backend.mark_stale(deleted);
        }
    }

    /// Once one of its groups has been raised to a later version, has the others follow, and ends the links
    /// of nodes that cannot.
    pub(super) fn follow_upgrade(&mut self, now: Instant) {
        if !self.groups.update_reached() {
            return;
        }
        let reached = self.groups.reached();
        if self.node.shard() == 0 {
            log!(INFO, "the cluster is at {reached}");
        }
        self.groups.for_each_replica(|_, _| {});
        self.peers.close_outdated(reached, &mut self.node, &mut self.output, now);
    }

    /// Hands its groups over, closes all links and seals the log. Take turns until
    /// [`is_stopped`](Self::is_stopped).
    pub fn stop(&mut self, now: Instant) {
        if self.shutdown.request(now + self.limits.drain) {
            self.next_tick = now;
        }
    }

    /// Whether a stop is complete.
    pub fn is_stopped(&self) -> bool {
        self.shutdown.is_closing() && self.backend.is_settled()
    }

    /// Why it stopped, if nobody asked it to.
    pub fn take_expulsion(&mut self) -> Option<Error> {
        self.shutdown.take_expulsion()
    }

    /// A shard that is to stop goes on voting until each group that could have another leader has one.
    pub(super) fn advance_stop(&mut self, now: Instant) {
        if !self.shutdown.is_requested() {
            return;
        }
        let detector = self.peers.detector();
        let waits = |replica: &Replica| {
            replica.is_voter()
                && (replica.leading().is_some() || replica.leader_hint(now).is_none())
                && detector.successor(replica.context()).is_some()
        };
        let is_relieved = !self.groups.replicas().any(waits) && self.backend.has_stepped_down(now);
        if detector.is_draining() && (self.shutdown.is_overdue(now) || is_relieved) {
            self.close();
        }
        self.peers.set_draining(true);
    }

    pub(super) fn expel(&mut self, reason: Error) {
        self.shutdown.set_expulsion(reason);
        self.close();
    }

    fn close(&mut self) {
        self.shutdown.close();
        self.close_links(STOPPING);
    }

    fn close_links(&mut self, reason: &str) {
        self.peers.close_all(reason, &mut self.output);
        self.clients.close_all(reason, &mut self.output);
    }
}
