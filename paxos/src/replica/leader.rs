//! What a replica holds while it owns a ballot: as a candidate first, then with the permission.

use std::collections::BTreeMap;

use super::{Memory, confirmation::Confirmations, queue::Queue};
use crate::{
    Ballot, Batch, Member, Message, NodeId, Slot, Stamp, Step,
    consensus::{Consensus, Verdict},
    election::Detector,
    lease::Lease,
    register::QuorumRegister,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Leader {
    pub(super) ballot: Ballot,
    pub(super) consensus: Consensus,
    pub(super) queue: Queue,
    pub(super) lease: Lease,
    pub(super) confirmations: Confirmations,
    /// Who gets the group once the slots under way are chosen. No write is admitted meanwhile.
    pub(super) successor: Option<Member>,
    register: QuorumRegister,
    /// Decisions that wait for those of earlier slots.
    decided: BTreeMap<Slot, Batch>,
    followers: BTreeMap<NodeId, Progress>,
}

/// A follower's last answer to `Decide`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Progress {
    chosen: Slot,
    behind: bool,
}

impl Leader {
    pub(super) fn new(ballot: Ballot, released: Option<Ballot>, chosen: Slot, step: &mut Step<'_>) -> Self {
        let mut register = QuorumRegister::new(ballot, released);
        Self {
            ballot,
            consensus: Consensus::begin(chosen, &mut register, step),
            queue: Queue::default(),
            lease: Lease::default(),
            confirmations: Confirmations::default(),
            successor: None,
            register,
            decided: BTreeMap::new(),
            followers: BTreeMap::new(),
        }
    }

    pub(super) fn is_permitted(&self) -> bool {
        self.consensus.permission().is_some()
    }

    /// Takes an answer to one of this ballot's messages. Returns the verdicts that change its role.
    pub(super) fn handle(
        &mut self,
        sender: Member,
        message: Message,
        memory: &mut Memory,
        step: &mut Step<'_>,
    ) -> Option<Verdict> {
        match message {
            Message::Confirmed { ballot, round } if ballot == self.ballot => {
                self.confirmations.handle_answer(sender, round, step.seat);
            }
            Message::Learned { ballot, chosen, behind } if ballot == self.ballot => {
                self.followers.insert(sender.node, Progress { chosen, behind });
            }
            message => {
                let outcome = self.register.handle(sender, message, step)?;
                self.consensus.skip_to(memory.log.chosen());
                match self.consensus.handle(outcome, &mut self.register, step)? {
                    Verdict::Decided(slot, batch) => self.decide(slot, batch, memory, step),
                    Verdict::Displaced(batch) => {
                        batch.requests.into_iter().for_each(|request| self.queue.push(request))
                    }
                    verdict @ (Verdict::Permitted(_) | Verdict::Aborted(_)) => return Some(verdict),
                }
            }
        }
        None
    }

    fn decide(&mut self, slot: Slot, batch: Batch, memory: &mut Memory, step: &mut Step<'_>) {
        self.decided.insert(slot, batch);
        loop {
            let next = memory.log.chosen().next();
            let Some(batch) = self.decided.remove(&next) else { return };
            memory.choose_accepted(self.ballot, next, step);
            if memory.log.chosen() < next {
                memory.learn(batch, step);
            }
        }
    }

    /// Fills the pipeline. Nothing is proposed until the log has reached the permission's floor.
    pub(super) fn propose(&mut self, chosen: Slot, stamp: Stamp, step: &mut Step<'_>) {
        if self.consensus.permission().is_none_or(|permission| chosen < permission.floor) {
            return;
        }
        let seat = step.seat;
        self.register.announce(chosen);
        while self.consensus.proposed() < chosen.plus(seat.tuning.pipeline)
            && self.consensus.propose(|| self.queue.seal(stamp, seat), &mut self.register, step)
        {}
    }

    /// Whether all that this ballot has taken on is chosen.
    pub(super) fn is_drained(&self, chosen: Slot) -> bool {
        self.queue.is_empty() && chosen == self.consensus.proposed()
    }

    pub(super) fn is_at_rest(&self, chosen: Slot) -> bool {
        let has_inherited_all =
            self.consensus.permission().is_some_and(|permission| chosen >= permission.horizon);
        has_inherited_all && self.is_drained(chosen) && self.successor.is_none()
    }

    /// Repeats what is overdue, tells the followers of decisions, and looks for a better leader.
    pub(super) fn tick(&mut self, chosen: Slot, detector: &Detector, step: &mut Step<'_>) {
        self.register.retransmit(step);
        let Some(permission) = self.consensus.permission() else { return };
        let seat = step.seat;
        for voter in seat.membership.voters().iter().filter(|voter| detector.hears(seat.group, voter.node)) {
            if self.followers.get(&voter.node).is_none_or(|progress| progress.chosen < chosen) {
                step.send(voter.node, Message::Decide { ballot: self.ballot, chosen });
            }
        }
        let keeps_up =
            |member: &Member| self.followers.get(&member.node).is_some_and(|progress| !progress.behind);
        self.successor = detector.successor(seat).filter(keeps_up).filter(|_| chosen >= permission.horizon);
    }

    pub(super) fn forget_follower(&mut self, node: NodeId) {
        self.followers.remove(&node);
    }
}
