//! The few slots of a group that are under way.

use std::collections::VecDeque;

use loggos_core::Slot;

/// A map from slots, kept in order in a ring. Slots nearly always come at the back and leave at the front,
/// which takes no search and no allocation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotMap<T>(VecDeque<(Slot, T)>);

/// The most room that an empty map keeps. Catching up can fill one with thousands of slots.
const IDLE_CAPACITY: usize = 16;

impl<T> Default for SlotMap<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> SlotMap<T> {
    pub(crate) fn get(&self, slot: Slot) -> Option<&T> {
        self.find(slot).ok().map(|index| &self.0[index].1)
    }

    pub(crate) fn get_mut(&mut self, slot: Slot) -> Option<&mut T> {
        self.find(slot).ok().map(|index| &mut self.0[index].1)
    }

    /// Returns what the slot held before.
    pub(crate) fn insert(&mut self, slot: Slot, value: T) -> Option<T> {
        match self.find(slot) {
            Ok(index) => return Some(std::mem::replace(&mut self.0[index].1, value)),
            Err(index) if index == self.0.len() => self.0.push_back((slot, value)),
            Err(index) => self.0.insert(index, (slot, value)),
        }
        None
    }

    pub(crate) fn remove(&mut self, slot: Slot) -> Option<T> {
        let (_, value) = match self.find(slot).ok()? {
            0 => self.0.pop_front()?,
            index => self.0.remove(index)?,
        };
        if self.0.is_empty() {
            // This also starts the ring over, at memory that is likely to be in the cache.
            self.0.clear();
            self.0.shrink_to(IDLE_CAPACITY);
        }
        Some(value)
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|(_, value)| keep(value));
    }

    /// The values of `from` and all later slots, in order.
    pub(crate) fn values_from(&self, from: Slot) -> impl Iterator<Item = &T> + Clone {
        let (Ok(start) | Err(start)) = self.find(from);
        self.0.range(start..).map(|(_, value)| value)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (Slot, &mut T)> {
        self.0.iter_mut().map(|(slot, value)| (*slot, value))
    }

    /// Where `slot` is, or else where it belongs.
    fn find(&self, slot: Slot) -> Result<usize, usize> {
        match (self.0.front(), self.0.back()) {
            (Some((first, _)), _) if *first == slot => Ok(0),
            (_, Some((last, _))) if *last < slot => Err(self.0.len()),
            _ => self.0.binary_search_by_key(&slot, |(slot, _)| *slot),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #[test]
        fn it_does_what_a_tree_map_does(steps in vec((any::<bool>(), 0..24u64), 0..200)) {
            let (mut ring, mut tree) = (SlotMap::default(), BTreeMap::new());
            for (value, (is_insert, slot)) in steps.into_iter().enumerate() {
                let slot = Slot(slot);
                prop_assert_eq!(ring.get(slot), tree.get(&slot));
                if is_insert {
                    prop_assert_eq!(ring.insert(slot, value), tree.insert(slot, value));
                } else {
                    prop_assert_eq!(ring.remove(slot), tree.remove(&slot));
                }
                prop_assert!(ring.values_from(slot).eq(tree.range(slot..).map(|(_, value)| value)));
            }
        }
    }
}
