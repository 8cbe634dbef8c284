//! Election on shared disks. The leader's log is its heartbeat, so it takes no majority of nodes, and
//! no message between them.

use crate::{Member, ProtocolLimits, Term, limits::RESTARTS};

/// The looks without a sign of life after which a leader is given up, in units of
/// [`ProtocolLimits::patience_ticks`]. A beat is a synced write, and those stall for longer than datagrams
/// do.
const PATIENCE: u32 = 3;

/// One shard's watch on the leader.
///
/// Silence is counted in looks at a majority of the disks, at most one a tick. So a shard that is
/// stalled, or whose disks are, suspects nobody.
#[derive(Clone, Debug, Default)]
pub struct DiskDetector {
    highest: Term,
    is_resigned: bool,
    silence: u32,
    /// How often it has stood lately. Each time makes it wait longer, so that a duel ends.
    bids: u32,
    ticks_since_bid: u32,
}

impl DiskDetector {
    /// Takes note of a ballot on some disk.
    pub fn handle_ballot(&mut self, term: Term) {
        if term > self.highest {
            (self.highest, self.is_resigned, self.silence) = (term, false, 0);
        }
    }

    /// Takes note that the log of `term` has grown.
    pub fn handle_beat(&mut self, term: Term) {
        if term == self.highest && !self.is_resigned {
            self.silence = 0;
        }
    }

    /// Takes note that the owner of `term` has given it up.
    pub fn handle_resignation(&mut self, term: Term) {
        if term == self.highest && !self.is_resigned {
            (self.is_resigned, self.silence) = (true, 0);
        }
    }

    /// Lets one tick pass. `has_looked` says that a majority of disks has been looked at since it last did.
    pub fn tick(&mut self, has_looked: bool, limits: &ProtocolLimits) {
        self.silence = self.silence.saturating_add(has_looked.into());
        self.ticks_since_bid = (self.ticks_since_bid + 1) % limits.forgive_ticks;
        self.bids -= u32::from(self.bids > 0 && self.ticks_since_bid == 0);
    }

    /// The highest ballot seen.
    pub fn highest(&self) -> Term {
        self.highest
    }

    /// Who leads, for all that it knows.
    pub fn leader(&self, limits: &ProtocolLimits) -> Option<Member> {
        let is_alive = !self.is_vacant() && self.silence < PATIENCE * limits.patience_ticks;
        is_alive.then_some(self.highest.owner)
    }

    /// The term to stand under, if it is time. Those with a lower `rank` get to go first.
    pub fn stand(&mut self, me: Member, rank: u32, limits: &ProtocolLimits) -> Option<Term> {
        let patience = if self.is_vacant() { 0 } else { PATIENCE * limits.patience_ticks };
        if self.silence <= patience + self.bids * limits.patience_ticks + 2 * rank {
            return None;
        }
        (self.bids, self.ticks_since_bid) = ((self.bids + 1).min(RESTARTS), 0);
        self.handle_ballot(Term { round: self.highest.round.checked_add(1)?, owner: me });
        Some(self.highest)
    }

    fn is_vacant(&self) -> bool {
        self.is_resigned || self.highest == Term::default()
    }
}
