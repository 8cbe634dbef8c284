//! What every part of a replica needs at hand: its place in the group, the time, and the outbox.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, NodeId};

use crate::{
    Backoff, Envelope, Epoch, Member, Membership, Message, Outbox, Outgoing, ProtocolLimits, Recipient,
    Record, ReplicaId, Tuning, VoterConfig,
};

/// A replica's place in its group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ReplicaContext {
    /// The group.
    pub group: GroupId,
    /// Who this replica is. If that is not a voter it follows the log, and its votes count for nothing.
    pub me: Member,
    /// The generation of its [`ReplicaId`].
    pub generation: u32,
    /// The epoch that its log has reached.
    pub epoch: Epoch,
    /// Who votes in it.
    pub membership: Membership,
    /// Where the map wants the group's replicas, from the best leader to the worst.
    pub wanted: Box<[NodeId]>,
    /// The read-only nodes, which follow the log too, and are never given a vote.
    pub learners: Box<[NodeId]>,
    /// Whether the log goes on from a slot of the group's parent, so that a blank replica has nothing to go by.
    pub begins_with_split: bool,
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<ProtocolLimits>,
}

impl ReplicaContext {
    /// The context of a replica in a group that is where the map wants it.
    pub fn new(
        group: GroupId,
        me: Member,
        config: &VoterConfig,
        tuning: Tuning,
        limits: Arc<ProtocolLimits>,
    ) -> Self {
        let (epoch, membership) = (config.epoch(), config.voters().clone());
        let wanted = membership.voters().iter().map(|voter| voter.node).collect();
        let (generation, learners, begins_with_split) = Default::default();
        Self { group, me, generation, epoch, membership, wanted, learners, begins_with_split, tuning, limits }
    }

    /// The nodes that follow the log.
    pub fn audience(&self) -> impl Iterator<Item = NodeId> {
        let learners = self.learners.iter().copied().filter(|&node| self.membership.on(node).is_none());
        self.candidates().chain(learners)
    }

    /// Those that vote or are to: the ones that are wanted, in their order, then any other voters'.
    pub fn candidates(&self) -> impl Iterator<Item = NodeId> {
        let voting = self.membership.voters().iter().map(|voter| voter.node);
        self.wanted.iter().copied().chain(voting.filter(|node| !self.wanted.contains(node)))
    }

    /// Whether the map wants a replica on this node.
    pub fn is_wanted(&self) -> bool {
        self.wanted.contains(&self.me.node) || self.is_learner()
    }

    /// Whether that is one which never votes.
    pub fn is_learner(&self) -> bool {
        self.learners.contains(&self.me.node)
    }

    /// The environment for handling one input.
    pub fn env<'a>(&'a self, now: Instant, outbox: &'a mut Outbox) -> Env<'a> {
        Env { context: self, now, outbox }
    }
}

/// The environment in which a replica handles one input.
pub struct Env<'a> {
    pub(crate) context: &'a ReplicaContext,
    pub(crate) now: Instant,
    outbox: &'a mut Outbox,
}

impl Env<'_> {
    pub(crate) fn send(&mut self, node: NodeId, message: Message) {
        self.post(Recipient::Node(node), message);
    }

    pub(crate) fn broadcast(&mut self, message: Message) {
        self.post(Recipient::All, message);
    }

    pub(crate) fn record(&mut self, record: Record) {
        self.outbox
            .record(ReplicaId { group: self.context.group, generation: self.context.generation }, record);
    }

    /// Whether something has gone unanswered for long enough to be sent again.
    pub(crate) fn is_overdue(&self, backoff: &Backoff) -> bool {
        backoff.is_due(self.context.limits.resend, self.now)
    }

    fn post(&mut self, to: Recipient, message: Message) {
        let envelope = Envelope { group: self.context.group, from: self.context.me, message };
        self.outbox.send(Outgoing { to, envelope });
    }
}
