//! A map of keys that has an order, and finds one key without walking a tree.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
};

use bytes::Bytes;
use slab::Slab;

pub(super) struct Index<T> {
    /// It is never iterated, since its order differs between replicas.
    by_hash: HashMap<Bytes, usize>,
    in_order: BTreeMap<Bytes, usize>,
    values: Slab<T>,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { by_hash: HashMap::new(), in_order: BTreeMap::new(), values: Slab::new() }
    }
}

impl<T> Index<T> {
    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&T> {
        self.by_hash.get(key).map(|&place| &self.values[place])
    }

    pub(super) fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        self.by_hash.get(key).map(|&place| &mut self.values[place])
    }

    /// The values, in the order of their keys.
    pub(super) fn range(
        &self,
        bounds: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> impl Iterator<Item = &T> + Clone + use<'_, T> {
        self.in_order.range::<[u8], _>(bounds).map(|(_, &place)| &self.values[place])
    }

    /// Adds a key that it does not have.
    pub(super) fn insert(&mut self, key: Bytes, value: T) {
        let place = self.values.insert(value);
        self.by_hash.insert(key.clone(), place);
        self.in_order.insert(key, place);
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        if let Some(place) = self.by_hash.remove(key) {
            self.in_order.remove(key);
            self.values.remove(place);
        }
    }
}
