//! What a process has read on one shared disk, and still has a use for.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot};

use super::DiskRecord;
use crate::{Ballot, Batch, LogEntry, Span};

/// The proposals on one disk that lie beyond the reader's own log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mirror {
    groups: BTreeMap<GroupId, Image>,
    bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Image {
    /// The slot of the disk's snapshot. It can fall, if the leader that listed it had been overtaken.
    saved: Slot,
    /// How far the reader has the log.
    forgotten: Slot,
    /// For each slot, the proposal with the highest ballot.
    entries: BTreeMap<Slot, LogEntry>,
    /// How far each ballot's proposals are chosen.
    decided: BTreeMap<Ballot, Slot>,
}

impl Mirror {
    /// The cost of what it holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The last slot of `group` that the disk shows to be chosen.
    pub fn chosen(&self, group: GroupId) -> Slot {
        let last = |image: &Image| image.decided.values().copied().fold(image.saved, Slot::max);
        self.groups.get(&group).map_or(Slot(0), last)
    }

    /// The batches that the disk shows to be chosen, from `from` up to the first gap.
    pub fn learn(&self, group: GroupId, from: Slot) -> Vec<Batch> {
        let Some(Image { entries, decided, .. }) = self.groups.get(&group) else { return Vec::new() };
        let is_chosen = |entry: &&LogEntry| decided.get(&entry.ballot) >= Some(&entry.slot);
        let chosen = (0..).map_while(|index| entries.get(&from.plus(index)).filter(is_chosen));
        chosen.map(|entry| entry.batch.clone()).collect()
    }

    /// Drops the slots up to `chosen`, which the reader has.
    pub fn forget(&mut self, group: GroupId, chosen: Slot) {
        let image = self.groups.entry(group).or_default();
        image.forgotten = image.forgotten.max(chosen);
        while let Some(first) = image.entries.first_entry().filter(|first| *first.key() <= chosen) {
            self.bytes -= first.remove().batch.cost();
        }
        image.decided.retain(|_, decided| *decided > chosen);
    }

    /// What a promise has to say.
    pub(super) fn report(&self, group: GroupId, from: Slot, span: Span) -> (Slot, Vec<LogEntry>) {
        let Some(Image { saved, forgotten, entries, .. }) = self.groups.get(&group) else {
            return Default::default();
        };
        let last = if span == Span::Single { from } else { Slot(u64::MAX) };
        (*saved.max(forgotten), entries.range(from..=last).map(|(_, entry)| entry.clone()).collect())
    }

    pub(super) fn add(
        &mut self,
        snapshots: Option<Vec<(GroupId, Slot)>>,
        records: Vec<(GroupId, DiskRecord)>,
    ) {
        if let Some(snapshots) = snapshots {
            self.groups.values_mut().for_each(|image| image.saved = Slot(0));
            snapshots
                .into_iter()
                .for_each(|(group, slot)| self.groups.entry(group).or_default().saved = slot);
        }
        for (group, record) in records {
            let Image { forgotten, entries, decided, .. } = self.groups.entry(group).or_default();
            match record {
                DiskRecord::Proposed(entry)
                    if entry.slot > *forgotten
                        && entries.get(&entry.slot).is_none_or(|held| held.ballot < entry.ballot) =>
                {
                    self.bytes += entry.batch.cost();
                    self.bytes -= entries.insert(entry.slot, entry).map_or(0, |old| old.batch.cost());
                }
                DiskRecord::Decided(ballot, slot) if slot > *forgotten => {
                    decided.entry(ballot).and_modify(|known| *known = slot.max(*known)).or_insert(slot);
                }
                _ => {}
            }
        }
    }
}
