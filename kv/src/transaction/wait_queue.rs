//! The locks that want the same thing, in the order of their places.

use std::collections::BTreeSet;

use super::Id;
use crate::Version;

/// A lock's place, and its transaction.
pub(super) type Waiter = (Version, Id);

/// An ordered set that allocates nothing for a single lock, which is all that most keys ever have.
#[derive(Default)]
pub(super) struct WaitQueue {
    /// `None` only if the rest is empty too.
    first: Option<Waiter>,
    rest: BTreeSet<Waiter>,
}

impl WaitQueue {
    pub(super) fn first(&self) -> Option<&Waiter> {
        self.first.as_ref()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.first.iter().chain(&self.rest)
    }

    pub(super) fn insert(&mut self, waiter: Waiter) {
        let first = self.first.unwrap_or(waiter);
        self.first = Some(first.min(waiter));
        if first != waiter {
            self.rest.insert(first.max(waiter));
        }
    }

    pub(super) fn remove(&mut self, waiter: &Waiter) {
        if self.first() == Some(waiter) {
            self.first = self.rest.pop_first();
        } else {
            self.rest.remove(waiter);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #[test]
        fn it_is_an_ordered_set(changes in vec((any::<bool>(), 0..5u64), 0..40)) {
            let (mut queue, mut model) = (WaitQueue::default(), BTreeSet::new());
            for (inserts, place) in changes {
                let waiter = (Version(place), Id { number: Version(9 - place), coordinator: 0 });
                if inserts {
                    queue.insert(waiter);
                    model.insert(waiter);
                } else {
                    queue.remove(&waiter);
                    model.remove(&waiter);
                }
                prop_assert!(queue.iter().eq(&model) && queue.first() == model.first());
            }
        }
    }
}
