//! How a replica comes to lead, keeps its lease, and stops.

use std::time::Duration;

use loggos_core::{Instant, NodeId};

use super::{Leader, Replica};
use crate::{
    Ballot, Member, Message, Outbox,
    consensus::Verdict,
    election::{Detector, ElectionReason, LeaseRequest, Nominations},
};

impl Replica {
    /// Why it leads, or bids to.
    pub fn reason(&self) -> Option<ElectionReason> {
        self.leader.as_ref().map(|leader| leader.reason())
    }

    /// Whether it follows a live leader and lacks nothing, so that a tick changes nothing but its count.
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.leader.is_none() && self.grant.is_live(now) && self.is_level()
    }

    /// Whether it holds all that it knows to be chosen.
    pub(super) fn is_level(&self) -> bool {
        self.catch_up.is_done(self.chosen()) && !self.durable.has_gap()
    }

    /// Lets one tick pass.
    pub fn tick(&mut self, detector: &Detector, now: Instant, outbox: &mut Outbox) {
        self.silence = self.silence.saturating_add(1);
        if self.is_quiet(now) {
            return;
        }
        if self.leader.as_ref().is_some_and(|leader| leader.is_calm(detector)) {
            // The rest would come to nothing again, and is most of what an idle group costs.
            return self.renew_own_lease(now);
        }
        if self.durable.has_gap() {
            // Any node may have the slots, since the voters that it knows of may be those of long ago.
            let peers = detector.peers(self.context.group);
            self.repair.ask(peers, &self.durable, &mut self.context.env(now, outbox));
        }
        self.give_up_needless_catch_up();
        self.catch_up.advance(&mut self.durable, &mut self.context.env(now, outbox));
        self.enter_epoch(now, outbox);
        if self.leader.is_some() && !detector.may_lead(&self.context) {
            // Its lease requests stop with this, so the members that still hear it become free to move on.
            self.resign();
        }
        if self.leading().is_some() && self.catch_up.is_stalled() {
            // The one member known to hold the missing slots is gone. Another majority will know more.
            self.stand(ElectionReason::Stalled, now, outbox);
        }
        let holder = self.snapshot_source().and_then(|node| self.context.membership.on(node));
        if let Some(holder) = holder.filter(|&holder| detector.could_lead(&self.context, holder)) {
            // The group need not wait for this member's snapshot.
            self.hand_over(holder, now, outbox);
        }
        self.renew_own_lease(now);
        if let Some(leader) = &mut self.leader {
            leader.tick(&self.durable, detector, &mut self.context.env(now, outbox));
            if !leader.is_permitted() {
                self.notify_lagging_voters(now, outbox);
            }
        } else if !self.grant.is_live(now)
            && self.silence
                >= detector.patience(self.context.group, self.grant.holder().map(|ballot| ballot.owner))
        {
            self.notify_lagging_voters(now, outbox);
            if let Some(nominee) = detector.nominee(&self.context).filter(|_| self.is_voter()) {
                self.context.env(now, outbox).send(nominee.node, Message::Nominate { highest: self.highest });
            }
        }
    }

    /// The lease to ask `node` for in a heartbeat, if it leads.
    pub fn lease_request(&self, node: NodeId) -> Option<LeaseRequest> {
        Some(LeaseRequest {
            group: self.context.group,
            ballot: self.leading()?,
            voter: self.context.membership.on(node),
        })
    }

    /// Takes note that a lease request, in a heartbeat sent at `sent`, was granted for `length`.
    pub fn handle_granted(&mut self, request: LeaseRequest, sent: Instant, length: Duration) {
        let leader = self.leader.as_mut().filter(|leader| leader.ballot() == request.ballot);
        if let Some((leader, voter)) = leader.zip(request.voter) {
            leader.renew_lease(voter, sent, length);
        }
    }

    /// Takes note of a new link to `node`, which may have restarted and forgotten decisions.
    pub fn handle_link(&mut self, node: NodeId) {
        if let Some(leader) = &mut self.leader {
            leader.handle_link(node);
        }
    }

    pub(super) fn handle_nomination(
        &mut self,
        sender: Member,
        highest: Ballot,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        self.hear_of(highest);
        if self.leader.is_none() && self.nominations.add(sender, now, &self.context) {
            self.stand(ElectionReason::Vacancy, now, outbox);
        }
    }

    pub(super) fn handle_hand_over(&mut self, ballot: Ballot, now: Instant, outbox: &mut Outbox) {
        if ballot >= self.highest {
            self.hear_of(ballot);
            self.stand(ElectionReason::HandOver(ballot), now, outbox);
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        sender: Member,
        message: Message,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let Some(leader) = &mut self.leader else { return };
        match leader.handle(sender, message, &mut self.durable, &mut self.context.env(now, outbox)) {
            Some(Verdict::Permitted(holder)) => {
                let floor = leader.proposed();
                self.catch_up.aim(leader.ballot(), floor, holder);
                self.catch_up.advance(&mut self.durable, &mut self.context.env(now, outbox));
                self.renew_own_lease(now);
            }
            Some(Verdict::Aborted(by)) => {
                let is_backed = leader.holds_lease(now, &self.context);
                self.hear_of(by.unwrap_or_default());
                self.resign();
                if is_backed {
                    // The higher ballot cannot have won, but those who promised it need a higher one still.
                    self.stand(ElectionReason::Outbid, now, outbox);
                }
            }
            _ => {}
        }
    }

    /// Takes note of a ballot that is in use, and gives up any lower one of its own.
    pub(super) fn yield_to(&mut self, ballot: Ballot) {
        self.hear_of(ballot);
        if self.leader.as_ref().is_some_and(|leader| leader.ballot() < ballot) {
            self.resign();
        }
    }

    /// A ballot of a later epoch is no bar: if its owner is gone for good, this epoch must still end.
    fn hear_of(&mut self, ballot: Ballot) {
        if ballot > self.highest && ballot.epoch <= self.context.epoch {
            self.highest = ballot;
        }
    }

    pub(super) fn hand_over(&mut self, successor: Member, now: Instant, outbox: &mut Outbox) {
        let Some(ballot) = self.leading() else { return };
        // First, because the message frees every member from its grant.
        self.resign();
        let (chosen, env) = (self.chosen(), &mut self.context.env(now, outbox));
        env.send(successor.node, Message::Decide { ballot, chosen });
        env.send(successor.node, Message::HandOver { ballot });
    }

    /// Bids for the group under a new ballot, unless this member is bound by a lease.
    pub(super) fn stand(&mut self, reason: ElectionReason, now: Instant, outbox: &mut Outbox) {
        let highest = self.highest.max(self.durable.promised());
        let ballot = Ballot {
            epoch: self.context.epoch,
            round: highest.round.saturating_add(1),
            owner: self.context.me,
        };
        let may_vote = self.is_voter() && !self.durable.has_gap();
        if !may_vote || ballot <= highest || !self.grant.permits(ballot, reason.released(), now) {
            return;
        }
        self.yield_to(ballot);
        self.nominations = Nominations::default();
        let (chosen, env) = (self.chosen(), &mut self.context.env(now, outbox));
        // The prepare waits for this record, so after a crash the next ballot will be higher.
        self.durable.acceptor.promise(ballot, env);
        self.leader = Some(Box::new(Leader::new(ballot, reason, chosen, env)));
    }

    pub(super) fn resign(&mut self) {
        if let Some(leader) = self.leader.take() {
            self.grant.release(leader.ballot());
            self.unproposed.extend(leader.into_unproposed());
        }
    }

    /// A leader is one of the majority behind its own lease.
    fn renew_own_lease(&mut self, now: Instant) {
        if let Some(request) = self.lease_request(self.context.me.node) {
            let length = self.context.limits.lease;
            self.grant.renew(request.ballot, now + length);
            self.silence = 0;
            self.handle_granted(request, now, length);
        }
    }
}
