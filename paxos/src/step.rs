//! What every part of a replica needs at hand.

use std::sync::Arc;

use crate::{
    Envelope, GroupId, Instant, Limits, Member, Membership, Message, NodeId, Outbox, Outgoing, Recipient,
    Record, Tuning,
};

/// A replica's place in its group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Seat {
    /// The group.
    pub group: GroupId,
    /// Who this replica is. If that is not a voter it follows the log, and its votes count for nothing.
    pub me: Member,
    /// Who votes.
    pub membership: Membership,
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<Limits>,
}

impl Seat {
    /// Whether this replica's votes count.
    pub fn is_voter(&self) -> bool {
        self.membership.contains(self.me)
    }

    /// The surroundings for handling one input.
    pub fn step<'a>(&'a self, now: Instant, outbox: &'a mut Outbox) -> Step<'a> {
        Step { seat: self, now, outbox }
    }
}

/// The surroundings in which a replica handles one input.
pub struct Step<'a> {
    pub(crate) seat: &'a Seat,
    pub(crate) now: Instant,
    outbox: &'a mut Outbox,
}

impl Step<'_> {
    pub(crate) fn send(&mut self, node: NodeId, message: Message) {
        self.post(Recipient::Node(node), message);
    }

    pub(crate) fn broadcast(&mut self, message: Message) {
        self.post(Recipient::All, message);
    }

    pub(crate) fn record(&mut self, record: Record) {
        self.outbox.record(self.seat.group, record);
    }

    /// Whether something sent at `sent` has gone unanswered for long enough to be sent again.
    pub(crate) fn is_overdue(&self, sent: Instant) -> bool {
        self.now >= sent + self.seat.limits.resend
    }

    fn post(&mut self, to: Recipient, message: Message) {
        let envelope = Envelope { group: self.seat.group, from: self.seat.me, message };
        self.outbox.send(Outgoing { to, envelope });
    }
}
