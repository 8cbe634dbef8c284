//! Where in a log each group's chosen slots are.

use std::collections::VecDeque;

use foldhash::HashMap;
use loggos_core::{Budget, GroupId, Slot, limits::ITEM_BYTES};
use loggos_paxos::{Record, ReplicaId};

use super::{
    read::{Extent, LogRead, Places},
    summary::Summary,
};

/// The most slots that one read takes.
const READ_SLOTS: usize = 2048;
/// After a jump over more slots than this, the earlier ones are forgotten.
const LONGEST_HOLE: u64 = 1024;

/// The places of the durable batches and replies of a log. It takes 32 bytes for each slot.
#[derive(Debug, Default)]
pub struct SlotIndex {
    shard: u16,
    groups: HashMap<GroupId, GroupIndex>,
}

#[derive(Debug, Default)]
struct GroupIndex {
    generation: u32,
    first: Slot,
    chosen: VecDeque<Places>,
    /// The last batch that was accepted in each undecided slot, in the order of the slots.
    undecided: VecDeque<(Slot, Extent)>,
    /// The last slot whose replies have been written, and the last whose replies have been queued.
    written: Slot,
    queued: Slot,
}

impl SlotIndex {
    pub(super) fn new(shard: u16) -> Self {
        Self { shard, groups: HashMap::default() }
    }

    /// The read of about `bytes` of the slots `from` one on, and `through` another at most, if it has the first.
    pub fn read(
        &self,
        replica: ReplicaId,
        from: Slot,
        through: Slot,
        needs_replies: bool,
        bytes: usize,
    ) -> Option<LogRead> {
        let mut budget = Budget::new(bytes);
        let mut fits = |places: &Places| {
            budget.spend(ITEM_BYTES + (places.batch.length + places.replies.length) as usize)
        };
        let wanted =
            self.places(replica, from).take((through.0 + 1).saturating_sub(from.0) as usize).take(READ_SLOTS);
        let places =
            Vec::from_iter(wanted.take_while(|places| places.is_whole(needs_replies) && fits(places)));
        (!places.is_empty()).then_some(LogRead { shard: self.shard, first: from, places, needs_replies })
    }

    /// Whether it has the batches of all those slots, and they come to no more than `bytes`.
    pub fn has_batches(&self, replica: ReplicaId, from: Slot, through: Slot, bytes: usize) -> bool {
        let (count, mut budget) = ((through.0 + 1).saturating_sub(from.0) as usize, Budget::new(bytes));
        let fits = |places: &Places| places.is_whole(false) && budget.spend(places.batch.length as usize);
        self.places(replica, from).take(count).take_while(fits).count() == count
    }

    /// Whether it has the replies to a slot.
    pub fn has_replies(&self, replica: ReplicaId, slot: Slot) -> bool {
        self.places(replica, slot).next().is_some_and(|places| places.replies.length > 0)
    }

    /// Whether they are on their way to the disk.
    pub fn awaits_replies(&self, replica: ReplicaId, slot: Slot) -> bool {
        self.group(replica).is_some_and(|group| group.written < slot && slot <= group.queued)
    }

    /// The first slot after `slot` of which it has both the batch and the replies.
    pub fn next_whole(&self, replica: ReplicaId, slot: Slot) -> Option<Slot> {
        let from = self.group(replica)?.first.max(slot.next());
        self.places(replica, from).position(|places| places.is_whole(true)).map(|index| from.plus(index))
    }

    fn group(&self, replica: ReplicaId) -> Option<&GroupIndex> {
        self.groups.get(&replica.group).filter(|group| group.generation == replica.generation)
    }

    fn places(&self, replica: ReplicaId, from: Slot) -> impl Iterator<Item = Places> {
        let rest = self.group(replica).and_then(|group| {
            let start = usize::try_from(from.0.checked_sub(group.first.0)?).ok()?;
            Some(group.chosen.range(start.min(group.chosen.len())..))
        });
        rest.into_iter().flatten().copied()
    }

    /// The index of a replica, unless that has been deleted.
    fn group_mut(&mut self, ReplicaId { group, generation }: ReplicaId) -> Option<&mut GroupIndex> {
        let index = self.groups.entry(group).or_default();
        if generation > index.generation {
            *index = GroupIndex { generation, ..GroupIndex::default() };
        }
        (generation == index.generation).then_some(index)
    }

    pub(super) fn note_queued(&mut self, replica: ReplicaId, slot: Slot) {
        if let Some(group) = self.group_mut(replica) {
            group.queued = slot;
        }
    }

    /// Takes the next durable write.
    pub(super) fn add(&mut self, summary: &Summary) {
        let extent = |start: usize, length, check| Extent {
            segment: summary.segment as u32,
            offset: start as u32,
            length,
            check,
        };
        for (entry, start) in summary.placed_records() {
            let Some(group) = self.group_mut(entry.replica) else { continue };
            match (
                &entry.rest,
                entry.batch().map(|(slot, digest)| (slot, extent(start, entry.length, digest.0 as u32))),
            ) {
                (Record::Damaged(_), Some((slot, batch))) => group.accept(slot, batch),
                (_, Some((slot, batch))) => group.choose(slot, Some(batch)),
                (&Record::Chosen(slot), None) => group.choose(slot, None),
                _ => {}
            }
        }
        for (entry, start) in summary.placed_replies() {
            let Some(group) = self.group_mut(entry.replica) else { continue };
            group.written = entry.slot;
            if let Some(places) = group.places_mut(entry.slot) {
                places.replies = extent(start, entry.length, entry.checksum);
            }
        }
    }

    /// Takes note of writes that it will not be shown, and that may have replaced any undecided entry.
    pub(super) fn skip(&mut self) {
        self.groups.values_mut().for_each(|group| group.undecided.clear());
    }

    /// Forgets the oldest slots, as far as they are in segments before this one.
    pub(super) fn trim(&mut self, segment: u64) {
        for group in self.groups.values_mut() {
            while group.chosen.pop_front_if(|places| places.batch.segment < segment as u32).is_some() {
                group.first = group.first.next();
            }
            if group.chosen.len() < group.chosen.capacity() / 4 {
                group.chosen.shrink_to_fit();
            }
        }
    }
}

impl GroupIndex {
    fn accept(&mut self, slot: Slot, batch: Extent) {
        match self.undecided.binary_search_by_key(&slot, |&(slot, _)| slot) {
            Ok(index) => self.undecided[index].1 = batch,
            Err(index) => self.undecided.insert(index, (slot, batch)),
        }
    }

    /// Takes a slot in which `learned` is chosen, or else what was accepted there.
    fn choose(&mut self, slot: Slot, learned: Option<Extent>) {
        let mut accepted = None;
        while let Some((earlier, batch)) = self.undecided.pop_front_if(|(earlier, _)| *earlier <= slot) {
            accepted = (earlier == slot).then_some(batch);
        }
        if let Some((batch, places)) = learned.or(accepted).zip(self.places_mut(slot)) {
            places.batch = batch;
        }
    }

    fn places_mut(&mut self, slot: Slot) -> Option<&mut Places> {
        if self.chosen.is_empty()
            || slot.0.saturating_sub(self.first.plus(self.chosen.len()).0) > LONGEST_HOLE
        {
            (self.first, self.chosen) = (slot, VecDeque::new());
        }
        let index = slot.0.checked_sub(self.first.0)? as usize;
        self.chosen.resize(self.chosen.len().max(index + 1), Places::default());
        self.chosen.get_mut(index)
    }
}
