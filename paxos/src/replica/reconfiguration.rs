//! How a group's voters change: what a leader proposes, how a replica enters the next epoch, and
//! when one that has left may be deleted.
//!
//! An acceptor promises only within its own epoch, that is, once it holds all earlier slots. So a
//! ballot that has the permission shows that a majority of its voters holds them durably, and that
//! the voters of earlier epochs are no longer needed.

use loggos_core::{Instant, NodeId, Slot};

use super::{CatchUp, Replica};
use crate::{
    Epoch, Membership, Message, NotLeader, Outbox, Record, VoterConfig, election::ElectionReason, map::Map,
};

impl Replica {
    /// Whether its vote counts, for all that it knows.
    pub fn is_voter(&self) -> bool {
        self.context.membership.contains(self.context.me)
            && self.durable.promised().epoch <= self.context.epoch
            && !self.is_unborn()
    }

    /// Whether it is one of the group's copies: a voter, a learner that has been level with a leader, or in summer,
    /// level with the disks.
    pub fn is_copy(&self) -> bool {
        self.is_voter() || self.is_following() || self.disk_view.is_level
    }

    fn is_following(&self) -> bool {
        self.context.is_learner() && self.catch_up.has_been_level() && !self.is_unborn()
    }

    /// Whether it could be counted on at once: it is a copy, is in touch with a leader, and has its log.
    pub fn is_ready(&self, now: Instant) -> bool {
        if !self.is_voter() && !self.is_following() {
            return self.disk_view.is_level && self.leader_hint(now).is_some();
        }
        self.grant.is_live(now) && !self.grant.is_unknown(now) && self.is_level()
    }

    /// Takes all that the map says of the group, but for its [origin](Self::begin_generation).
    pub fn follow_map(&mut self, map: &Map) {
        self.context.learners = map.learners(self.context.group).collect();
        self.context.begins_with_split = map.begins_with_split(self.context.group);
        self.want(map.wanted(self.context.group));
    }

    /// Takes the map's word on where the group's voters should be.
    pub fn want(&mut self, nodes: &[NodeId]) {
        self.context.wanted = nodes.into();
        if let Some(leader) = &mut self.leader {
            leader.wake();
        }
    }

    /// Has `voters` proposed in the next new slot. Left alone, a leader follows the map.
    pub fn propose_voters(&mut self, voters: Membership) -> Result<(), NotLeader> {
        self.leader.as_mut().filter(|leader| leader.is_permitted()).ok_or(NotLeader)?.request_voters(voters);
        Ok(())
    }

    /// Whether it has proposed a change of voters, or knows of one, that is not in effect yet.
    pub fn is_changing(&self) -> bool {
        let is_unsure = self.leader.as_ref().is_some_and(|leader| leader.may_change(self.chosen()));
        is_unsure || self.durable.config().next().is_some()
    }

    /// Whether it holds what the group no longer needs from it, and the map does not want it.
    pub fn is_surplus(&self) -> bool {
        self.is_needless() && !self.durable.is_blank()
    }

    fn is_needless(&self) -> bool {
        self.excluded_in >= Some(self.context.epoch) && !self.context.is_wanted()
    }

    /// A replica that has fetched nothing yet has nothing to delete. But the group may have moved on from its source
    /// too, and it would ask that for ever.
    pub(super) fn give_up_needless_catch_up(&mut self) {
        if self.is_needless() && self.durable.is_blank() && !self.catch_up.is_done(self.chosen()) {
            // As for a deletion, it takes another lease request to do so again.
            (self.catch_up, self.excluded_in) = (CatchUp::default(), None);
        }
    }

    /// Deletes a replica that [`is_surplus`](Self::is_surplus). Its state machine must be made blank.
    pub fn clear(&mut self, now: Instant, outbox: &mut Outbox) {
        assert!(self.is_surplus());
        self.clear_through(self.excluded_in.expect("it is surplus"), now, outbox);
    }

    /// Takes the voter configuration that the cluster's generation began with, which may be a new one. Says
    /// whether the replica was deleted, as it must be if it is to have no say in what the new log holds.
    pub fn begin_generation(&mut self, origin: VoterConfig, now: Instant, outbox: &mut Outbox) -> bool {
        let epoch = origin.epoch();
        let is_left_out = epoch.is_recovery() && !origin.voters().contains(self.context.me);
        if epoch > self.context.epoch {
            self.resign();
            self.catch_up = CatchUp::default();
        }
        self.durable.begin_generation(origin);
        let must_clear = is_left_out && self.durable.promised().epoch < epoch;
        if must_clear {
            self.clear_through(epoch, now, outbox);
        }
        self.enter_epoch(now, outbox);
        must_clear
    }

    fn clear_through(&mut self, epoch: Epoch, now: Instant, outbox: &mut Outbox) {
        self.resign();
        // Each deletion takes a lease request of its own. Without a leader, what it fetches next may be
        // needed.
        (self.context.generation, self.excluded_in) = (self.context.generation + 1, None);
        self.durable.commit(Record::Cleared(epoch), &mut self.context.env(now, outbox));
        self.catch_up = CatchUp::default();
        self.enter_epoch(now, outbox);
    }

    /// Follows the log into another epoch, if it has reached one. A leader bids again, or hands over.
    pub(super) fn enter_epoch(&mut self, now: Instant, outbox: &mut Outbox) {
        let config = self.durable.config();
        if config.epoch() == self.context.epoch {
            return;
        }
        (self.context.epoch, self.context.membership) = (config.epoch(), config.voters().clone());
        let (led, heir) =
            (self.leading(), self.leader.as_ref().and_then(|leader| leader.heir(&self.context)));
        let term = self.leader.as_ref().and_then(|leader| leader.term());
        self.resign();
        if let Some(term) = term {
            self.bid(term, now, outbox);
        }
        if let Some(ballot) = led {
            let (chosen, env) = (self.chosen(), &mut self.context.env(now, outbox));
            env.broadcast(Message::Decide { ballot, chosen });
            match heir {
                Some(heir) if heir == self.context.me => self.stand(ElectionReason::NewVoters, now, outbox),
                Some(heir) => env.send(heir.node, Message::HandOver { ballot }),
                None => {}
            }
        }
        self.handle_early_prepare(now, outbox);
    }

    /// While an epoch has no leader, those who have reached it tell its voters. Some may still be
    /// in the last one, waiting for a majority that will never answer again, or may be unborn.
    pub(super) fn notify_lagging_voters(&mut self, now: Instant, outbox: &mut Outbox) {
        let (epoch, chosen) = (self.context.epoch, self.chosen());
        if epoch.number > 0 || (self.context.begins_with_split && !self.is_unborn()) {
            let env = &mut self.context.env(now, outbox);
            for voter in
                self.context.membership.voters().iter().filter(|voter| voter.node != self.context.me.node)
            {
                env.send(voter.node, Message::Ahead { epoch, chosen });
            }
        }
    }

    pub(super) fn handle_ahead(&mut self, holder: NodeId, chosen: Slot, now: Instant, outbox: &mut Outbox) {
        if self.leading().is_some() {
            self.resign();
        }
        self.catch_up.offer(chosen, holder, self.durable.log.chosen());
        self.catch_up.advance(&mut self.durable, &mut self.context.env(now, outbox));
    }
}
