//! What a replica holds while it owns a ballot: as a candidate first, then with the permission.

use std::collections::BTreeMap;

use super::{Memory, Occasion, confirmation::Confirmations, queue::Queue, turnover};
use crate::{
    Ballot, Batch, Change, Member, Membership, Message, NodeId, Seat, Slot, Stamp, Step, Version,
    consensus::{Consensus, Verdict},
    election::Detector,
    lease::Lease,
    register::QuorumRegister,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Leader {
    pub(super) ballot: Ballot,
    pub(super) occasion: Occasion,
    pub(super) consensus: Consensus,
    pub(super) queue: Queue,
    pub(super) lease: Lease,
    pub(super) confirmations: Confirmations,
    /// Who gets the group once the slots under way are chosen. No write is admitted meanwhile.
    pub(super) successor: Option<Member>,
    /// The voters to propose in the next new slot.
    pub(super) next_voters: Option<Membership>,
    /// The version under which it proposes new slots.
    pub(super) version: Version,
    /// Whether to propose a new slot even with nothing in it.
    pub(super) needs_slot: bool,
    /// If its last tick found nothing to do, and nothing has happened since: the detector's digest then.
    pub(super) calm: Option<u64>,
    /// The last slot in which it proposed voters.
    change_slot: Slot,
    /// In summer, the last decision that it had written down on its own.
    announced: Slot,
    register: QuorumRegister,
    /// Decisions that wait for those of earlier slots.
    decided: BTreeMap<Slot, Batch>,
    followers: BTreeMap<NodeId, Progress>,
}

/// A follower's last answer to `Decide`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Progress {
    member: Member,
    chosen: Slot,
    behind: bool,
}

impl Leader {
    pub(super) fn new(ballot: Ballot, occasion: Occasion, chosen: Slot, step: &mut Step<'_>) -> Self {
        let mut register = QuorumRegister::new(ballot, occasion.released());
        Self {
            ballot,
            occasion,
            consensus: Consensus::begin(chosen, &mut register, step),
            queue: Queue::default(),
            lease: Lease::default(),
            confirmations: Confirmations::default(),
            successor: None,
            next_voters: None,
            version: Version::FIRST,
            needs_slot: false,
            calm: None,
            change_slot: Slot(0),
            announced: Slot(0),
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
        self.calm = None;
        match message {
            Message::Confirmed { ballot, round } if ballot == self.ballot => {
                self.confirmations.handle_answer(sender, round, step.seat);
            }
            Message::Learned { ballot, chosen, behind } if ballot == self.ballot => {
                self.followers.insert(sender.node, Progress { member: sender, chosen, behind });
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

    /// Fills the pipeline, as far as the epoch is sure to last. Nothing is proposed until the log has
    /// reached the permission's floor. Once a change is chosen, no-ops hasten the end of the epoch.
    pub(super) fn propose(&mut self, memory: &Memory, stamp: Stamp, step: &mut Step<'_>) {
        let (seat, chosen, roster) = (step.seat, memory.log.chosen(), memory.roster());
        if self.consensus.permission().is_none_or(|permission| chosen < permission.floor) {
            return;
        }
        self.register.announce(chosen);
        while self.consensus.proposed() < chosen.plus(seat.tuning.pipeline).min(roster.reach(chosen)) {
            let slot = self.consensus.proposed().next();
            let fresh = || {
                let change =
                    self.next_voters.take().map(|voters| Box::new(Change { epoch: seat.epoch, voters }));
                self.change_slot = if change.is_some() { slot } else { self.change_slot };
                let is_needed =
                    std::mem::take(&mut self.needs_slot) || change.is_some() || roster.next().is_some();
                let filler = || is_needed.then(|| Batch { stamp, ..Batch::default() });
                let version = self.version;
                self.queue.seal(stamp, seat).or_else(filler).map(|batch| Batch { change, version, ..batch })
            };
            if !self.consensus.propose(fresh, &mut self.register, step) {
                return;
            }
            self.calm = None;
        }
    }

    /// Whether a slot beyond `chosen` may hold a change of voters.
    pub(super) fn may_change(&self, chosen: Slot) -> bool {
        self.consensus.permission().is_none_or(|permission| chosen < permission.horizon.max(self.change_slot))
    }

    /// Who should lead once the epoch has ended, and `seat` is in the next.
    pub(super) fn heir(&self, seat: &Seat) -> Option<Member> {
        let mut voters = seat.audience().filter_map(|node| seat.membership.on(node));
        let other = voters.find(|voter| self.follower(voter.node) == Some(*voter));
        seat.membership.contains(seat.me).then_some(seat.me).or(other)
    }

    /// Whether all that this ballot has taken on is chosen.
    pub(super) fn is_drained(&self, chosen: Slot) -> bool {
        self.queue.is_empty() && chosen == self.consensus.proposed()
    }

    pub(super) fn is_at_rest(&self, memory: &Memory) -> bool {
        let chosen = memory.log.chosen();
        let has_plans =
            self.successor.is_some() || self.next_voters.is_some() || memory.roster().next().is_some();
        !self.may_change(chosen) && self.is_drained(chosen) && !has_plans && !self.needs_slot
    }

    /// Repeats what is overdue, tells the followers of decisions, and looks for a better leader
    /// or better voters.
    pub(super) fn tick(&mut self, memory: &Memory, detector: &Detector, step: &mut Step<'_>) {
        self.register.retransmit(step);
        if !self.is_permitted() {
            return;
        }
        let (seat, chosen, mut is_in_place) =
            (step.seat, memory.log.chosen(), !step.seat.epoch.is_recovery());
        let mut has_sent = false;
        for node in seat.audience() {
            let (progress, voter) = (self.followers.get(&node), seat.membership.on(node));
            if progress.is_none_or(|progress| progress.behind || progress.chosen < chosen)
                && detector.hears(seat.group, node)
            {
                step.send(node, Message::Decide { ballot: self.ballot, chosen });
                has_sent = true;
            }
            is_in_place &=
                seat.wanted.contains(&node) && progress.is_none_or(|progress| voter == Some(progress.member));
        }
        let ready = |node| match self.follower(node) {
            _ if node == seat.me.node => Some(seat.me),
            follower => follower.filter(|&member| detector.is_well(seat.group, member)),
        };
        let is_free = !self.may_change(chosen) && memory.roster().next().is_none();
        let successor =
            detector.successor(seat).filter(|&member| is_free && ready(member.node) == Some(member));
        let may_plan = is_free && !is_in_place && successor.is_none();
        self.next_voters = may_plan.then(|| turnover::next_voters(seat, ready)).flatten();
        self.successor = successor;
        self.calm = detector.digest().filter(|_| !has_sent && self.is_at_rest(memory));
    }

    /// The same where the voters are disks, which have no progress to report.
    pub(super) fn tick_on_disks(&mut self, chosen: Slot, step: &mut Step<'_>) {
        self.register.retransmit(step);
        if self.is_permitted() && std::mem::replace(&mut self.announced, chosen) < chosen {
            step.broadcast(Message::Decide { ballot: self.ballot, chosen });
        }
    }

    /// The member on `node`, if it last said that it keeps up.
    fn follower(&self, node: NodeId) -> Option<Member> {
        self.followers.get(&node).filter(|progress| !progress.behind).map(|progress| progress.member)
    }

    pub(super) fn forget_follower(&mut self, node: NodeId) {
        self.followers.remove(&node);
        self.calm = None;
    }
}
