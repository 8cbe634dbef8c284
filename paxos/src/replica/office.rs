//! How a replica comes to lead, keeps its lease, and stops.

use super::{Leader, Replica};
use crate::{
    Ballot, Instant, Member, Message, NodeId, Outbox,
    consensus::Verdict,
    election::{Claim, Detector, Nominations},
};

/// Why a replica has bid for its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Occasion {
    /// A majority heard no leader, and nominated it. In summer: the disks showed none.
    Vacancy,
    /// The leader under this ballot gave it the group.
    HandOver(Ballot),
    /// It led, and a new set of voters has begun.
    NewVoters,
    /// It led, and a member had promised a higher ballot.
    Outbid,
    /// It led, and the member that has the slots which it lacks went silent.
    Stalled,
}

impl Occasion {
    /// The ballot whose lease no longer binds anyone.
    pub(super) fn released(self) -> Option<Ballot> {
        if let Self::HandOver(ballot) = self { Some(ballot) } else { None }
    }
}

impl Replica {
    /// Why it leads, or bids to.
    pub fn occasion(&self) -> Option<Occasion> {
        self.leader.as_ref().map(|leader| leader.occasion)
    }

    /// Whether it follows a live leader and lacks nothing, so that a tick changes nothing but its count.
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.leader.is_none() && self.grant.is_live(now) && self.catch_up.is_done(self.chosen())
    }

    /// Lets one tick pass.
    pub fn tick(&mut self, detector: &Detector, now: Instant, outbox: &mut Outbox) {
        self.silence = self.silence.saturating_add(1);
        if self.is_quiet(now) {
            return;
        }
        if self
            .leader
            .as_ref()
            .is_some_and(|leader| leader.calm.is_some() && leader.calm == detector.digest())
        {
            // The rest would come to nothing again, and is most of what an idle group costs.
            return self.renew_own_lease(now);
        }
        self.catch_up.advance(&mut self.memory, &mut self.seat.step(now, outbox));
        self.enter_epoch(now, outbox);
        if self.leader.is_some() && !detector.may_lead(&self.seat) {
            // Its claims stop with this, so the members that still hear it become free to move on.
            self.resign();
        }
        if self.leading().is_some() && self.catch_up.is_stalled() {
            // The one member known to hold the missing slots is gone. Another majority will know more.
            self.stand(Occasion::Stalled, now, outbox);
        }
        let holder = self.snapshot_source().and_then(|node| self.seat.membership.on(node));
        if let Some(holder) = holder.filter(|&holder| detector.could_lead(&self.seat, holder)) {
            // The group need not wait for this member's snapshot.
            self.hand_over(holder, now, outbox);
        }
        self.renew_own_lease(now);
        if let Some(leader) = &mut self.leader {
            leader.tick(&self.memory, detector, &mut self.seat.step(now, outbox));
            if !leader.is_permitted() {
                self.call_stragglers(now, outbox);
            }
        } else if !self.grant.is_live(now)
            && self.silence
                >= detector.patience(self.seat.group, self.grant.holder().map(|ballot| ballot.owner))
        {
            self.call_stragglers(now, outbox);
            if let Some(nominee) = detector.nominee(&self.seat).filter(|_| self.is_voter()) {
                self.seat.step(now, outbox).send(nominee.node, Message::Nominate { highest: self.highest });
            }
        }
    }

    /// What to claim from `node` in a heartbeat.
    pub fn claim(&self, node: NodeId) -> Option<Claim> {
        Some(Claim { group: self.seat.group, ballot: self.leading()?, voter: self.seat.membership.on(node) })
    }

    /// Takes note that a claim, in a heartbeat sent at `sent`, was granted.
    pub fn handle_granted(&mut self, claim: Claim, sent: Instant) {
        let leader = self.leader.as_mut().filter(|leader| leader.ballot == claim.ballot);
        if let Some((leader, voter)) = leader.zip(claim.voter) {
            leader.lease.renew(voter, sent);
        }
    }

    /// Takes note of a new link to `node`, which may have restarted and forgotten decisions.
    pub fn handle_link(&mut self, node: NodeId) {
        if let Some(leader) = &mut self.leader {
            leader.forget_follower(node);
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
        if self.leader.is_none() && self.nominations.add(sender, now, &self.seat) {
            self.stand(Occasion::Vacancy, now, outbox);
        }
    }

    pub(super) fn handle_hand_over(&mut self, ballot: Ballot, now: Instant, outbox: &mut Outbox) {
        if ballot >= self.highest {
            self.hear_of(ballot);
            self.stand(Occasion::HandOver(ballot), now, outbox);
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
        match leader.handle(sender, message, &mut self.memory, &mut self.seat.step(now, outbox)) {
            Some(Verdict::Permitted(holder)) => {
                let floor = leader.consensus.proposed();
                self.catch_up.aim(leader.ballot, floor, holder);
                self.catch_up.advance(&mut self.memory, &mut self.seat.step(now, outbox));
                self.renew_own_lease(now);
            }
            Some(Verdict::Aborted(by)) => {
                let is_backed = leader.lease.is_valid(now, &self.seat);
                self.hear_of(by.unwrap_or_default());
                self.resign();
                if is_backed {
                    // The higher ballot cannot have won, but those who promised it need a higher one still.
                    self.stand(Occasion::Outbid, now, outbox);
                }
            }
            _ => {}
        }
    }

    /// Takes note of a ballot that is in use, and gives up any lower one of its own.
    pub(super) fn yield_to(&mut self, ballot: Ballot) {
        self.hear_of(ballot);
        if self.leader.as_ref().is_some_and(|leader| leader.ballot < ballot) {
            self.resign();
        }
    }

    /// A ballot of a later epoch is no bar: if its owner is gone for good, this epoch must still end.
    fn hear_of(&mut self, ballot: Ballot) {
        if ballot > self.highest && ballot.epoch <= self.seat.epoch {
            self.highest = ballot;
        }
    }

    pub(super) fn hand_over(&mut self, successor: Member, now: Instant, outbox: &mut Outbox) {
        let Some(ballot) = self.leading() else { return };
        // First, because the message frees every member from its grant.
        self.resign();
        let (chosen, step) = (self.chosen(), &mut self.seat.step(now, outbox));
        step.send(successor.node, Message::Decide { ballot, chosen });
        step.send(successor.node, Message::HandOver { ballot });
    }

    /// Bids for the group under a new ballot, unless this member is bound by a lease.
    pub(super) fn stand(&mut self, occasion: Occasion, now: Instant, outbox: &mut Outbox) {
        let highest = self.highest.max(self.memory.promised());
        let ballot =
            Ballot { epoch: self.seat.epoch, round: highest.round.saturating_add(1), owner: self.seat.me };
        if !self.is_voter() || ballot <= highest || !self.grant.permits(ballot, occasion.released(), now) {
            return;
        }
        self.yield_to(ballot);
        self.nominations = Nominations::default();
        let (chosen, step) = (self.chosen(), &mut self.seat.step(now, outbox));
        // The prepare waits for this record, so after a crash the next ballot will be higher.
        self.memory.acceptor.promise(ballot, step);
        self.leader = Some(Box::new(Leader::new(ballot, occasion, chosen, step)));
    }

    pub(super) fn resign(&mut self) {
        if let Some(leader) = self.leader.take() {
            self.grant.release(leader.ballot);
            self.unproposed.extend(leader.queue.into_requests());
        }
    }

    /// A leader is one of the majority behind its own lease.
    fn renew_own_lease(&mut self, now: Instant) {
        if let Some(claim) = self.claim(self.seat.me.node) {
            self.grant.renew(claim.ballot, now, &self.seat.limits);
            self.silence = 0;
            self.handle_granted(claim, now);
        }
    }
}
