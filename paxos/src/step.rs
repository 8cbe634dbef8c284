//! What every part of a replica needs at hand.

use std::sync::Arc;

use crate::{
    Envelope, Epoch, GroupId, Instant, Limits, Member, Membership, Message, NodeId, Outbox, Outgoing,
    Recipient, Record, Roster, Tenure, Tuning,
};

/// A replica's place in its group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Seat {
    /// The group.
    pub group: GroupId,
    /// Who this replica is. If that is not a voter it follows the log, and its votes count for nothing.
    pub me: Member,
    /// The number of its [`Tenure`].
    pub tenure: u32,
    /// The epoch that its log has reached.
    pub epoch: Epoch,
    /// Who votes in it.
    pub membership: Membership,
    /// Where the map wants the group's replicas, from the best leader to the worst.
    pub wanted: Box<[NodeId]>,
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<Limits>,
}

impl Seat {
    /// A seat in a group that is where the map wants it.
    pub fn new(group: GroupId, me: Member, roster: &Roster, tuning: Tuning, limits: Arc<Limits>) -> Self {
        let (epoch, membership) = (roster.epoch(), roster.voters().clone());
        let wanted = membership.voters().iter().map(|voter| voter.node).collect();
        Self { group, me, tenure: 0, epoch, membership, wanted, tuning, limits }
    }

    /// The nodes that follow the log: those that are wanted, in their order, then any other voters'.
    pub fn audience(&self) -> impl Iterator<Item = NodeId> {
        let voting = self.membership.voters().iter().map(|voter| voter.node);
        self.wanted.iter().copied().chain(voting.filter(|node| !self.wanted.contains(node)))
    }

    /// Whether the map wants a replica on this node.
    pub fn is_wanted(&self) -> bool {
        self.wanted.contains(&self.me.node)
    }

    /// Whether the voters are shared disks.
    pub(crate) fn is_on_disks(&self) -> bool {
        self.membership.voters()[0].is_disk()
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
        self.outbox.record(Tenure { group: self.seat.group, number: self.seat.tenure }, record);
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
