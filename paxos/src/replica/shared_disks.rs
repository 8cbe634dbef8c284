//! A replica whose voters are shared disks. It has no vote itself, and grants and holds no lease. Its
//! shard decides when it leads, for all groups at once, and tells it what the disks show to be chosen.

use loggos_core::{Instant, NodeId, Slot};

use super::{DiskView, Leader, Replica};
use crate::{Ballot, Outbox, Term, election::ElectionReason};

impl Replica {
    /// Takes its shard's word on which other node leads, and on whether it has all that the disks show.
    pub fn observe_disks(&mut self, leader: Option<NodeId>, is_level: bool) {
        self.disk_view = DiskView { leader, is_level };
    }

    /// Bids for the group, unless that would use a ballot twice, or one that has been overtaken.
    pub fn bid(&mut self, term: Term, now: Instant, outbox: &mut Outbox) {
        let ballot = term.ballot(self.context.epoch);
        if ballot > self.highest {
            let is_same_term = self.highest.term() == ballot.term();
            let reason = if is_same_term { ElectionReason::NewVoters } else { ElectionReason::Vacancy };
            self.yield_to(ballot);
            let (chosen, env) = (self.chosen(), &mut self.context.env(now, outbox));
            self.leader = Some(Box::new(Leader::new(ballot, reason, chosen, env).in_term(term)));
        }
    }

    /// The ballot under which it leads, or bids to.
    pub fn ballot(&self) -> Option<Ballot> {
        self.leader.as_ref().map(|leader| leader.ballot())
    }

    /// Gives that ballot up.
    pub fn step_down(&mut self) {
        self.resign();
    }

    /// Lets one tick pass: repeats what is overdue, and has the last decision written down.
    pub fn tick_on_disks(&mut self, now: Instant, outbox: &mut Outbox) {
        let chosen = self.chosen();
        if let Some(leader) = &mut self.leader {
            leader.tick_on_disks(chosen, &mut self.context.env(now, outbox));
        }
    }

    /// If it leads: how far it must have the log before it can propose.
    pub fn floor(&self) -> Option<Slot> {
        Some(self.leader.as_ref()?.permission()?.floor)
    }

    /// If it leads: the last slot in which anything written so far, under its ballot or a lower one,
    /// can be chosen. A snapshot of that slot makes all of it dispensable, unless the epoch ends first.
    pub fn frontier(&self) -> Option<Slot> {
        self.proposals().map(|(proposed, horizon)| proposed.max(horizon))
    }
}
