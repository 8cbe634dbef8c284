//! The table in memory.

mod layers;
mod order;

use std::{
    borrow::Cow,
    collections::BTreeSet,
    io::{self, Read},
};

use layers::{FrozenLayers, Layers};
use loggos_core::Stamp;

use crate::{
    image::expiry_of,
    key::Divide,
    table::{Frozen, Row, Table, free},
};

#[derive(Default)]
pub(crate) struct MemoryTable {
    pairs: Layers,
    expiries: BTreeSet<(Stamp, Box<[u8]>)>,
    /// The longest value that it has held. No snapshot has this, so no reply may depend on it.
    longest: usize,
}

impl MemoryTable {
    /// No value that it holds is longer.
    pub(crate) fn longest_value(&self) -> usize {
        self.longest
    }

    /// See [`Layers::is_about_to_grow`].
    pub(crate) fn is_about_to_grow(&self) -> bool {
        self.pairs.is_about_to_grow()
    }

    /// See [`Layers::is_about_to_shrink`].
    pub(crate) fn is_about_to_shrink(&self) -> bool {
        self.pairs.is_about_to_shrink()
    }
}

impl Table for MemoryTable {
    type Frozen = FrozenLayers;

    fn count(&self) -> u64 {
        self.pairs.count()
    }

    fn size(&self) -> u64 {
        self.pairs.size()
    }

    #[inline]
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        self.pairs.get(key).map(Cow::Borrowed)
    }

    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>> {
        self.pairs.from(key).map(|(key, value)| (key.into(), value.into()))
    }

    fn visit_keys(&self, prefix: &[u8], visit: impl FnMut(&[u8]) -> bool) {
        self.pairs.visit_keys(prefix, visit);
    }

    #[inline]
    fn set(&mut self, key: &[u8], value: Option<[&[u8]; 2]>) {
        self.longest = self.longest.max(value.map_or(0, |[_, tail]| tail.len()));
        self.pairs.set(key, value);
    }

    fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.pairs.prefetch(keys);
    }

    fn set_expiry(&mut self, at: Stamp, key: &[u8], is_queued: bool) {
        match is_queued {
            true => self.expiries.insert((at, key.into())),
            false => self.expiries.remove(&(at, key.into())),
        };
    }

    fn has_expiry(&self, at: Stamp, key: &[u8]) -> bool {
        self.expiries.contains(&(at, key.into()))
    }

    #[inline]
    fn next_expiry(&self) -> Option<Stamp> {
        self.expiries.first().map(|&(at, _)| at)
    }

    fn pop_expiry(&mut self) -> Option<Box<[u8]>> {
        self.expiries.pop_first().map(|(_, key)| key)
    }

    fn expiries_from(&self, at: Stamp) -> impl Iterator<Item = (Stamp, Cow<'_, [u8]>)> {
        self.expiries.range((at, Box::default())..).map(|(at, key)| (*at, Cow::Borrowed(&**key)))
    }

    fn clear(&mut self) {
        free(self.count(), std::mem::take(self));
    }

    fn split_off(&mut self, divide: Divide) -> Self {
        let (moved, kept): (Vec<_>, _) =
            std::mem::take(&mut self.expiries).into_iter().partition(|(_, key)| divide.moves(key));
        self.expiries = BTreeSet::from_iter(kept);
        Self { pairs: self.pairs.split_off(divide), expiries: BTreeSet::from_iter(moved), ..*self }
    }

    fn freeze(&mut self) -> FrozenLayers {
        self.pairs.freeze()
    }

    fn restore(&mut self, image: &mut dyn Read) -> io::Result<()> {
        // First, or the old pairs and the new would be in memory together.
        *self = Self::default();
        self.pairs = Layers::restore(image, |key, value| {
            self.longest = self.longest.max(value.len());
            self.expiries.extend(expiry_of(value)?.map(|at| (at, key.into())));
            Ok(())
        })?;
        Ok(())
    }
}

impl Frozen for FrozenLayers {
    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>> {
        self.from(key).map(|(key, value)| (key.into(), value.into()))
    }
}
