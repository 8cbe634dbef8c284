//! How a replica answers the other members.

use std::time::Duration;

use loggos_core::{Instant, NodeId, Slot};

use super::Replica;
use crate::{Ballot, LostSlots, Member, Message, Outbox, Span, VoterConfig, election::LeaseRequest};

impl Replica {
    /// Takes a message from a replica of this group, which may be this one.
    pub fn handle(&mut self, sender: Member, message: Message, now: Instant, outbox: &mut Outbox) {
        match message {
            Message::Prepare { .. } | Message::Accept { .. } if self.durable.has_gap() => {}
            Message::Chosen { from, batches } if self.durable.has_gap() => {
                self.repair.handle_page(from, batches, &mut self.durable, &mut self.context.env(now, outbox));
            }
            Message::Compacted { through } if self.durable.has_gap() => {
                self.repair.handle_compacted(sender.node, through);
            }
            Message::Prepare { ballot, .. } if ballot.epoch > self.context.epoch || self.is_unborn() => {
                self.early_prepare = Some(Box::new((sender, message)));
            }
            // Its sender will hear of this epoch if it has a vote in it, and must not disturb it otherwise.
            Message::Prepare { ballot, .. } if ballot.epoch < self.context.epoch => {}
            Message::Prepare { ballot, from, span, released } => {
                self.handle_prepare(ballot, from, span, released, now, outbox);
            }
            Message::Accept { entry, chosen: announced } => {
                let ballot = entry.ballot;
                if self.follow(ballot, now, outbox) {
                    self.learn(ballot, announced, now, outbox);
                    // After a recovery its parent may be split again, in another slot, and this would follow that.
                    if self.is_unborn() {
                        return;
                    }
                    // Beyond a gap, decided slots only pile up. Catch-up will bring them, and the leader
                    // repeats the rest. The undecided ones are no more than its pipeline.
                    let (chosen, acceptor) = (self.chosen(), &mut self.durable.acceptor);
                    if chosen >= announced || !acceptor.holds(self.context.limits.gap_bytes, announced) {
                        acceptor.handle_accept(entry, chosen, &mut self.context.env(now, outbox));
                    }
                }
            }
            Message::Decide { ballot, chosen: announced } => {
                if self.follow(ballot, now, outbox) {
                    self.learn(ballot, announced, now, outbox);
                    let behind =
                        self.chosen() < announced || self.durable.has_gap() || self.grant.is_unknown(now);
                    let learned = Message::Learned { ballot, chosen: self.chosen(), behind };
                    self.context.env(now, outbox).send(sender.node, learned);
                }
            }
            Message::Confirm { ballot, round } => {
                if self.follow(ballot, now, outbox) {
                    self.context.env(now, outbox).send(sender.node, Message::Confirmed { ballot, round });
                }
            }
            Message::Fetch { from } | Message::Repair(LostSlots { from, .. })
                if from <= self.durable.compacted() =>
            {
                self.context
                    .env(now, outbox)
                    .send(sender.node, Message::Compacted { through: self.durable.compacted() });
            }
            Message::Compacted { through } => self.catch_up.handle_compacted(sender.node, through),
            Message::Fetch { from } => {
                let batches =
                    Vec::from_iter(self.durable.log.page(from, self.context.limits.page_bytes).cloned());
                if !batches.is_empty() {
                    self.context.env(now, outbox).send(sender.node, Message::Chosen { from, batches });
                }
            }
            Message::Repair(lost) => {
                let batches = self.durable.copies_of(lost, self.context.limits.page_bytes);
                if !batches.is_empty() {
                    self.context
                        .env(now, outbox)
                        .send(sender.node, Message::Chosen { from: lost.from, batches });
                }
            }
            Message::Chosen { batches, .. } if batches.is_empty() => self.catch_up.handle_delay(sender.node),
            Message::Chosen { from, batches } => {
                let limit = self.learning_limit();
                let env = &mut self.context.env(now, outbox);
                self.catch_up.handle_page(from, batches, limit, &mut self.durable, env);
                self.catch_up.advance(&mut self.durable, env);
            }
            Message::Nominate { highest } => self.handle_nomination(sender, highest, now, outbox),
            Message::HandOver { ballot } => self.handle_hand_over(ballot, now, outbox),
            Message::Ahead { epoch, .. } if epoch <= self.context.epoch && !self.is_unborn() => {}
            Message::Ahead { chosen, .. } => self.handle_ahead(sender.node, chosen, now, outbox),
            Message::Promise { .. }
            | Message::Accepted { .. }
            | Message::Rejected { .. }
            | Message::Learned { .. }
            | Message::Confirmed { .. } => self.handle_answer(sender, message, now, outbox),
        }
        self.enter_epoch(now, outbox);
    }

    /// The node to get a snapshot from, if that is the only way to catch up.
    pub fn snapshot_source(&self) -> Option<NodeId> {
        match self.durable.has_gap() {
            true => self.repair.snapshot_source(self.chosen()),
            false => self.catch_up.snapshot_source(self.chosen()),
        }
    }

    /// Asks at once for the slots that it lacks, if any.
    pub fn fetch(&mut self, now: Instant, outbox: &mut Outbox) {
        self.catch_up.restart();
        self.repair.restart();
        self.catch_up.advance(&mut self.durable, &mut self.context.env(now, outbox));
        self.enter_epoch(now, outbox);
    }

    /// Goes on after another replica's snapshot of `slot`, which lies beyond all that this one has
    /// chosen. In forced-log mode the snapshot must be on disk, with its
    /// [`residue`](crate::DurableState::residue).
    pub fn install(&mut self, slot: Slot, config: VoterConfig, now: Instant, outbox: &mut Outbox) {
        if slot > self.learning_limit() {
            self.resign();
        }
        self.durable.skip_to(slot, config);
        self.fetch(now, outbox);
        self.handle_early_prepare(now, outbox);
    }

    /// Takes the `Prepare` again that came too soon, if one did.
    pub(super) fn handle_early_prepare(&mut self, now: Instant, outbox: &mut Outbox) {
        if let Some((sender, prepare)) = self.early_prepare.take().map(|early| *early) {
            self.handle(sender, prepare, now, outbox);
        }
    }

    /// Beyond its floor, a leader learns only from its own votes. If it took a higher ballot's
    /// batch there and announced the slot, followers would choose its own instead.
    fn learning_limit(&self) -> Slot {
        let permission = self.leader.as_ref().and_then(|leader| leader.permission());
        permission.map_or(Slot(u64::MAX), |permission| permission.floor)
    }

    /// Takes a leader's lease request from a heartbeat, and says whether its lease is renewed for `length`.
    pub fn handle_lease_request(
        &mut self,
        request: LeaseRequest,
        length: Duration,
        now: Instant,
        outbox: &mut Outbox,
    ) -> bool {
        if !self.follow(request.ballot, now, outbox) {
            return false;
        }
        self.grant.renew(request.ballot, now + length);
        self.silence = 0;
        self.excluded_in = request.voter.is_none().then_some(request.ballot.epoch);
        request.voter.is_none_or(|voter| voter == self.context.me)
    }

    fn handle_prepare(
        &mut self,
        ballot: Ballot,
        from: Slot,
        span: Span,
        released: Option<Ballot>,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        if ballot > self.durable.acceptor.promised() {
            if !self.grant.permits(ballot, released, now) {
                return;
            }
            self.yield_to(ballot);
        }
        let chosen = self.chosen();
        self.durable.acceptor.handle_prepare(ballot, from, span, chosen, &mut self.context.env(now, outbox));
    }

    /// Takes note that `ballot` has the permission. If it is out of date, says so and tells its owner.
    pub(super) fn follow(&mut self, ballot: Ballot, now: Instant, outbox: &mut Outbox) -> bool {
        let by = self.durable.acceptor.promised().max(self.grant.holder().unwrap_or_default());
        if ballot < by {
            self.context.env(now, outbox).send(ballot.owner.node, Message::Rejected { ballot, by });
            return false;
        }
        self.yield_to(ballot);
        true
    }

    pub(super) fn learn(&mut self, ballot: Ballot, announced: Slot, now: Instant, outbox: &mut Outbox) {
        if ballot.owner != self.context.me {
            self.catch_up.aim(ballot, announced, ballot.owner.node);
            self.catch_up.advance(&mut self.durable, &mut self.context.env(now, outbox));
        }
    }
}
