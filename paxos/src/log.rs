//! The chosen prefix of a group's log.

use crate::{Batch, Slot, limits::Budget};

/// The batches of slots 1 to [`Log::chosen`], with no gap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Log(Vec<Batch>);

impl Log {
    pub(crate) fn chosen(&self) -> Slot {
        Slot(self.0.len() as u64)
    }

    pub(crate) fn push(&mut self, batch: Batch) {
        self.0.push(batch);
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&Batch> {
        self.onward(slot).first()
    }

    /// The batches from `from` on, as many as fit in `bytes`.
    pub(crate) fn page(&self, from: Slot, bytes: usize) -> Vec<Batch> {
        let mut budget = Budget::new(bytes);
        self.onward(from).iter().take_while(|batch| budget.spend(batch.cost())).cloned().collect()
    }

    fn onward(&self, from: Slot) -> &[Batch] {
        from.0.checked_sub(1).and_then(|index| self.0.get(index as usize..)).unwrap_or_default()
    }
}
