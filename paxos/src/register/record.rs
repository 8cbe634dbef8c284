//! The records of a log on a shared disk.

use loggos_core::{Slot, limits::ITEM_BYTES};

use crate::{Ballot, LogEntry, Term};

/// What a process writes to its log on a disk.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DiskRecord {
    /// A proposal. It is a vote only if no higher ballot was on the disk afterwards.
    Proposed(LogEntry),
    /// Whatever was proposed under this ballot, up to this slot, is chosen.
    Decided(Ballot, Slot),
    /// The term is over, and nobody need wait for its owner.
    Resigned(Term),
}

impl DiskRecord {
    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        if let Self::Proposed(entry) = self { entry.batch.cost() } else { ITEM_BYTES }
    }
}
