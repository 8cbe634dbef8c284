//! Which group owns which route, worked out from the chosen log alone.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot, Split};
use loggos_paxos::{Batch, SplitEntry};

use super::{Promise, Verdict};

#[derive(Default)]
pub(crate) struct Splits {
    first_groups: u32,
    /// The split that made each child, and its slot.
    origins: BTreeMap<GroupId, (Split, Slot)>,
}

impl Splits {
    pub(crate) fn new(first_groups: u32) -> Self {
        Self { first_groups, origins: BTreeMap::new() }
    }

    /// Takes a slot as it is first chosen. Returns its split, unless that has been made before.
    pub(crate) fn note_chosen<'a>(
        &mut self,
        group: GroupId,
        slot: Slot,
        batch: &'a Batch,
    ) -> Option<&'a SplitEntry> {
        let entry = batch.split.as_deref().filter(|entry| !self.origins.contains_key(&entry.child))?;
        self.origins.insert(entry.child, (Split::new(group, entry.child), slot));
        Some(entry)
    }

    /// Forgets the splits that come after the slot which is `kept` of their parent, and of their child.
    pub(crate) fn truncate(&mut self, kept: impl Fn(GroupId) -> Slot) {
        self.origins.retain(|_, (split, slot)| *slot <= kept(split.parent()).max(kept(split.child())));
    }

    /// The groups that have been split off.
    pub(crate) fn children(&self) -> impl Iterator<Item = GroupId> {
        self.origins.keys().copied()
    }

    /// A group's parent and the last slot that the two share, if it was split off.
    pub(crate) fn origin(&self, group: GroupId) -> Option<(GroupId, Slot)> {
        self.origins.get(&group).map(|(split, slot)| (split.parent(), *slot))
    }

    /// A group, its parent, and so on.
    pub(crate) fn lineage(&self, group: GroupId) -> impl Iterator<Item = GroupId> {
        std::iter::successors(Some(group), |&group| Some(self.origin(group)?.0))
    }

    /// The group that owns `route` in `slot`.
    pub(crate) fn owner(&self, route: u64, slot: Slot) -> GroupId {
        let first = GroupId((route % u64::from(self.first_groups)) as u32);
        self.origins.values().fold(first, |owner, (split, last)| {
            if split.parent() == owner && split.moves(route) && *last < slot { split.child() } else { owner }
        })
    }

    /// Takes a command for `route` that a group has applied.
    pub(crate) fn check(&self, group: GroupId, slot: Slot, route: u64) -> Verdict {
        let owner = self.owner(route, slot);
        Promise::Routing
            .require(owner == group, || format!("in slot {slot}, group {group} took a key of group {owner}"))
    }
}
