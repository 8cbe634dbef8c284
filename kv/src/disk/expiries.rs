//! The head of the queue of expiries, in memory. Every slot looks at it, and a search of the tree would step over
//! each entry that has been removed and not yet compacted away.

use std::collections::BTreeSet;

use lsm_tree::Slice;

/// The entries that are fetched at a time. It holds at most twice as many.
const FETCHED: usize = 256;

/// The default is that of an empty queue.
#[derive(Default)]
pub(super) struct QueueHead {
    /// All the queue's entries below the horizon.
    entries: BTreeSet<Slice>,
    /// There is none if that is all of them.
    horizon: Option<Slice>,
}

impl QueueHead {
    /// That of a queue which has these entries, in order.
    pub(super) fn of(mut queue: impl Iterator<Item = Slice>) -> Self {
        Self { entries: queue.by_ref().take(FETCHED).collect(), horizon: queue.next() }
    }

    pub(super) fn first(&self) -> Option<&Slice> {
        self.entries.first()
    }

    /// Where the queue goes on, if it must be fetched before [`first`](Self::first) is right again.
    pub(super) fn must_fetch_from(&self) -> Option<&Slice> {
        self.horizon.as_ref().filter(|_| self.entries.is_empty())
    }

    pub(super) fn insert(&mut self, entry: Slice) {
        if self.horizon.as_ref().is_none_or(|horizon| entry < *horizon) {
            self.entries.insert(entry);
        }
        if self.entries.len() > 2 * FETCHED {
            self.horizon = self.entries.pop_last();
        }
    }

    pub(super) fn remove(&mut self, entry: &Slice) {
        self.entries.remove(entry);
    }
}
