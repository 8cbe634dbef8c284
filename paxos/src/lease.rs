//! Leases: while a majority promises nothing to anyone else, a leader may read without asking.
//!
//! A higher ballot needs a promise from a majority, and so from one member that granted the lease.
//! That member either promised first, and then grants nothing, or waits until its grant runs out.
//! Only reads depend on any of this. Writes are safe whatever the clocks do.
//!
//! Nodes may differ in how long their leases are. Each member says for how long it is bound, and the leader
//! goes by that.

use std::time::Duration;

use loggos_core::Instant;

use crate::{Ballot, Member, ProtocolLimits, ReplicaContext, limits::DRIFT_PERCENT};

/// An acceptor's side: to whom it is bound, and until when.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Grant {
    holder: Option<Ballot>,
    until: Instant,
    /// Grants are not logged, so a replica that starts must assume that it gave one just now.
    /// No later grant replaces that one, which may have gone to a higher ballot.
    forgotten_until: Instant,
}

impl Grant {
    pub(crate) fn at_start(now: Instant, limits: &ProtocolLimits) -> Self {
        Self { holder: None, until: Instant::default(), forgotten_until: now + limits.forgotten_lease() }
    }

    /// The last ballot that was granted a lease.
    pub(crate) fn holder(&self) -> Option<Ballot> {
        self.holder
    }

    pub(crate) fn is_live(&self, now: Instant) -> bool {
        now < self.until
    }

    /// Replaces any earlier grant. `ballot` has won a majority, so no lower one still has a lease.
    pub(crate) fn renew(&mut self, ballot: Ballot, until: Instant) {
        (self.holder, self.until) = (Some(ballot), until);
    }

    /// Ends a grant to `ballot`, whose owner has stopped reading under it.
    pub(crate) fn release(&mut self, ballot: Ballot) {
        if self.holder == Some(ballot) {
            self.until = Instant::default();
        }
    }

    /// Whether a grant from before the start may still run.
    pub(crate) fn is_unknown(&self, now: Instant) -> bool {
        now < self.forgotten_until
    }

    /// Whether `ballot` may be promised. A member that bids again has let go of its old ballot.
    pub(crate) fn permits(&self, ballot: Ballot, released: Option<Ballot>, now: Instant) -> bool {
        let let_go = |holder: Ballot| holder.owner == ballot.owner || Some(holder) <= released;
        !self.is_unknown(now) && (!self.is_live(now) || self.holder.is_some_and(let_go))
    }
}

/// A leader's side: for each member, until when it is sure to be bound.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lease(Vec<(Member, Instant)>);

impl Lease {
    /// Counts a grant of this `length` from when it was asked for. The member's own count began later than
    /// that, however long the messages took.
    pub(crate) fn renew(&mut self, member: Member, sent: Instant, length: Duration) {
        let until = sent + length / 100 * (100 - DRIFT_PERCENT);
        match self.0.iter_mut().find(|(known, _)| *known == member) {
            Some((_, latest)) => *latest = until.max(*latest),
            None => self.0.push((member, until)),
        }
    }

    pub(crate) fn is_valid(&self, now: Instant, context: &ReplicaContext) -> bool {
        context
            .membership
            .has_majority(|voter| self.0.iter().any(|&(member, until)| member == voter && now < until))
    }
}
