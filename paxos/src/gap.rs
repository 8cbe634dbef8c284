//! The chosen slots that a replica cannot use yet, because its disk has lost one that comes before them.

use std::collections::BTreeMap;

use loggos_core::Slot;

use crate::{Batch, Digest, LostSlots, Record};

/// The slots from the first that is lost to the last that is chosen.
///
/// Those that are intact must be kept: the other replicas may have lost just these.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Gap {
    end: Slot,
    intact: BTreeMap<Slot, Batch>,
    /// Of the lost ones, where it is known.
    digests: BTreeMap<Slot, Digest>,
}

impl Gap {
    /// The last slot that is chosen.
    pub(crate) fn end(&self) -> Slot {
        self.end
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&Batch> {
        self.intact.get(&slot)
    }

    /// Whether `slot` is lost, and may have held `batch`.
    pub(crate) fn lacks(&self, slot: Slot, batch: &Batch) -> bool {
        let is_lost = slot <= self.end && !self.intact.contains_key(&slot);
        is_lost && self.digests.get(&slot).is_none_or(|&digest| digest == batch.digest())
    }

    pub(crate) fn insert(&mut self, slot: Slot, batch: Batch) {
        self.end = self.end.max(slot);
        self.digests.remove(&slot);
        self.intact.insert(slot, batch);
    }

    /// Extends it over slots that are lost. `digest` is that of the last.
    pub(crate) fn lose(&mut self, through: Slot, digest: Option<Digest>) {
        assert!(through > self.end);
        self.end = through;
        self.digests.extend(digest.map(|digest| (through, digest)));
    }

    /// Makes it reach at least as far as `slot`.
    pub(crate) fn extend_to(&mut self, slot: Slot) {
        self.end = self.end.max(slot);
    }

    /// Gives up a slot that is moving into the log.
    pub(crate) fn take(&mut self, slot: Slot) -> Option<Batch> {
        self.intact.remove(&slot)
    }

    /// Gives up the slots that a snapshot covers.
    pub(crate) fn discard(&mut self, through: Slot) {
        self.intact = self.intact.split_off(&through.next());
        self.digests = self.digests.split_off(&through.next());
    }

    /// The runs that are lost beyond `slot`, in order.
    pub(crate) fn lost_after(&self, slot: Slot) -> impl Iterator<Item = LostSlots> {
        let mut from = slot.next();
        std::iter::from_fn(move || {
            while self.intact.contains_key(&from) {
                from = from.next();
            }
            let run = (from <= self.end).then(|| self.run_at(from))?;
            from = run.through.next();
            Some(run)
        })
    }

    /// The records that describe it beyond `slot`.
    pub(crate) fn records_after(&self, slot: Slot) -> impl Iterator<Item = Record> {
        let lost = self.lost_after(slot).map(|run| (run.through, Record::Lost(run.through, run.digest)));
        let intact = self.intact.range(slot.next()..);
        let intact = intact.map(|(&slot, batch)| (slot, Record::Learned(slot, batch.clone())));
        BTreeMap::from_iter(lost.chain(intact)).into_values()
    }

    fn run_at(&self, from: Slot) -> LostSlots {
        if let Some(&digest) = self.digests.get(&from) {
            return LostSlots { from, through: from, digest: Some(digest) };
        }
        let next_intact = self.intact.range(from..).next().map(|(&slot, _)| slot);
        let next_named = self.digests.range(from..).next().map(|(&slot, _)| slot);
        let after = next_intact.into_iter().chain(next_named).fold(self.end.next(), Slot::min);
        LostSlots { from, through: Slot(after.0 - 1), digest: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_with_a_digest_is_a_run_of_its_own() {
        let mut gap = Gap::default();
        gap.lose(Slot(5), None);
        gap.lose(Slot(6), Some(Digest(1)));
        gap.insert(Slot(7), Batch::default());
        gap.lose(Slot(8), Some(Digest(2)));
        gap.insert(Slot(3), Batch::default());
        let runs = gap.lost_after(Slot(0)).map(|run| (run.from.0, run.through.0, run.digest.map(|it| it.0)));
        assert_eq!(Vec::from_iter(runs), [(1, 2, None), (4, 5, None), (6, 6, Some(1)), (8, 8, Some(2))]);
    }

    #[test]
    fn a_slot_with_a_digest_lacks_only_the_batch_that_has_it() {
        let (mut gap, batch) = (Gap::default(), Batch::default());
        gap.lose(Slot(1), None);
        gap.lose(Slot(2), Some(batch.digest()));
        gap.lose(Slot(3), Some(Digest(batch.digest().0 ^ 1)));
        gap.insert(Slot(4), batch.clone());
        assert_eq!(
            [1, 2, 3, 4, 5].map(|slot| gap.lacks(Slot(slot), &batch)),
            [true, true, false, false, false]
        );
    }
}
