//! The round-based register (the paper's sections 3.1 and 5.2), one for each slot.
//!
//! A read or a write under a ballot commits unless a higher ballot got there first, and a read
//! that commits sees every write that committed under a lower one. [`Consensus`] needs no more
//! than that, and knows the register only as [`Register`] and [`RegisterOutcome`].
//!
//! [`QuorumRegister`] builds it from a majority of [`Acceptor`]s. Forced-log and winter share it;
//! they differ in whether the [`Outbox`](crate::Outbox) keeps the acceptors' records. Summer builds it
//! from a majority of disks, which run no code: a [`DiskAcceptor`] gets each one's answers out of it.
//!
//! [`Consensus`]: crate::consensus::Consensus

mod acceptor;
mod disk;
mod mirror;
mod quorum;
mod record;

use std::collections::BTreeMap;

pub use acceptor::Acceptor;
pub use disk::{Access, DiskAcceptor, DiskReport, VisitGoals};
use loggos_core::{NodeId, Slot};
pub use mirror::Mirror;
pub use quorum::QuorumRegister;
pub use record::DiskRecord;

use crate::{Ballot, Batch, Env, Span};

/// The registers of one group, as the owner of one ballot sees them.
/// Each operation ends later, in a [`RegisterOutcome`].
pub trait Register {
    /// Starts the paper's `read(k)`.
    fn read(&mut self, from: Slot, span: Span, env: &mut Env<'_>);

    /// Starts the paper's `write(k, v)`. A ballot writes each slot at most once.
    fn write(&mut self, slot: Slot, batch: Batch, env: &mut Env<'_>);
}

/// How an operation on the register ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RegisterOutcome {
    /// A read committed.
    Read(Reading),
    /// The write of this batch to this slot committed.
    Written(Slot, Batch),
    /// This higher ballot is in use. Operations under way may or may not have taken effect.
    Aborted(Ballot),
}

/// What a committed read saw.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reading {
    /// The first slot that was read.
    pub from: Slot,
    /// Whether the later ones were too.
    pub span: Span,
    /// Slots up to this one are chosen already. They are left out of `found`, but are not empty.
    pub chosen: Slot,
    /// A node that holds them.
    pub holder: NodeId,
    /// For each later slot that is not empty, the batch that was written under the highest ballot.
    pub found: BTreeMap<Slot, (Ballot, Batch)>,
}
