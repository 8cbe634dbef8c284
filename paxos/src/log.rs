//! The chosen slots that a replica still holds.

use std::collections::VecDeque;

use loggos_core::{Budget, Slot};

use crate::Batch;

/// The batches after [`Log::compacted`] and up to [`Log::chosen`], with no gap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Log {
    compacted: Slot,
    batches: VecDeque<Batch>,
    bytes: usize,
}

impl Log {
    /// Slots up to this one are chosen, but live on only in the state that they made.
    pub(crate) fn compacted(&self) -> Slot {
        self.compacted
    }

    pub(crate) fn chosen(&self) -> Slot {
        self.compacted.plus(self.batches.len())
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn push(&mut self, batch: Batch) {
        self.bytes += batch.cost();
        self.batches.push_back(batch);
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&Batch> {
        self.batches.get(slot.0.checked_sub(self.compacted.next().0)? as usize)
    }

    /// The batches from `from` on, as many as fit in `bytes`.
    pub(crate) fn page(&self, from: Slot, bytes: usize) -> impl Iterator<Item = &Batch> {
        let (mut budget, batches) =
            (Budget::new(bytes), (0..).map_while(move |index| self.get(from.plus(index))));
        batches.take_while(move |batch| budget.spend(batch.cost()))
    }

    /// Drops the oldest batches until at most `bytes` are left, but none beyond `through`.
    pub(crate) fn trim(&mut self, bytes: usize, through: Slot) {
        while self.bytes > bytes
            && self.compacted < through
            && let Some(batch) = self.batches.pop_front()
        {
            (self.compacted, self.bytes) = (self.compacted.next(), self.bytes - batch.cost());
        }
    }

    /// Goes on after `slot`, which lies beyond all that it holds.
    pub(crate) fn skip_to(&mut self, slot: Slot) {
        assert!(slot >= self.chosen());
        *self = Self { compacted: slot, ..Self::default() };
    }
}
