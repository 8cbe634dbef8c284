//! Splits, as the map has them.
//!
//! The map asks for one split at a time, by listing the child. The parent's leader then proposes it. Once the child
//! has had a leader the split is *settled*, which the next amendment for a split records.

use loggos_core::{GroupId, Routing, Split};

use super::Map;
use crate::Batch;

impl Map {
    /// The routing by the splits that are settled. One more may have been made.
    pub fn routing(&self) -> Routing {
        Routing::new(self.first_groups).grown_to(self.groups() - u32::from(self.is_splitting))
    }

    /// The split that is asked for, and not settled.
    pub fn pending_split(&self) -> Option<Split> {
        self.routing().origin_of(GroupId(self.groups() - 1)).filter(|_| self.is_splitting)
    }

    /// The split that a group must make next, if it has had only so many `splits`.
    pub fn split_due(&self, group: GroupId, splits: u8) -> Option<Split> {
        let is_possible = group != GroupId::MAP && self.groups() > self.first_groups;
        let next = is_possible.then(|| self.routing().next_split(group, splits))?;
        next.filter(|split| split.child().0 < self.groups())
    }

    /// Whether it lists the child of any split in `batch`. Until a node's map does, that slot must not be applied
    /// there, since the child's state would have nowhere to go.
    pub fn has_groups_for(&self, batch: &Batch) -> bool {
        batch.split.as_ref().is_none_or(|split| split.child.0 < self.groups())
    }

    /// Whether the log of `group` goes on from a slot of its parent's.
    pub fn begins_with_split(&self, group: GroupId) -> bool {
        group != GroupId::MAP && (group.0 as usize >= self.origins.len() - 1 || self.awaited.contains(&group))
    }

    /// The splits whose children may have no state anywhere yet: the pending one, and those that a recovery has left to
    /// be made again.
    pub fn open_splits(&self) -> impl Iterator<Item = Split> {
        self.awaited.iter().filter_map(|&child| self.routing().origin_of(child)).chain(self.pending_split())
    }

    /// The next map, which settles any pending split and asks for another. The child is to be where its parent is.
    pub fn splitting(&self) -> Self {
        let split = self.routing().origin_of(GroupId(self.groups())).expect("there is room for a group");
        let mut next = Self { epoch: self.epoch.next(), is_splitting: true, ..self.clone() };
        next.placement.insert(self.groups() as usize, self.wanted(split.parent()).to_vec());
        next
    }

    /// The next map, which settles the pending split and spreads the groups evenly.
    pub fn settled(&self) -> Self {
        Self { is_splitting: false, ..self.clone() }.rebalanced()
    }
}
