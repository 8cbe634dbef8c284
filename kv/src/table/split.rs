//! Splitting a table in two. Pairs change tables where they lie, unless a frozen view still holds them.

use std::{hash::BuildHasher, sync::Arc};

use super::{Layer, Pair, Table, own, widen};

/// Which way the keys go, by their hashes. Reading a pair's key misses the cache, and this spares most of that.
///
/// It has a cell of two bits for each value of a hash's low bits: whether any such key stays, and whether any moves.
struct Sides(Vec<u8>);

impl Sides {
    /// With eight cells or more for each of so many `keys`, few hold keys of both kinds.
    fn new(keys: usize) -> Self {
        Self(vec![0; (2 * keys).next_power_of_two()])
    }

    /// The byte of a hash's cell, and its first bit there.
    fn cell(&self, hash: u32) -> (usize, u32) {
        ((hash as usize / 4) & (self.0.len() - 1), hash % 4 * 2)
    }

    fn note(&mut self, hash: u32, is_moving: bool) {
        let (byte, bit) = self.cell(hash);
        self.0[byte] |= 1 << (bit + u32::from(is_moving));
    }

    /// Whether a key that has been noted moves, unless that cannot be told from its hash.
    fn is_moving(&self, hash: u32) -> Option<bool> {
        let (byte, bit) = self.cell(hash);
        Some(self.0[byte] >> bit & 0b11).filter(|&sides| sides != 0b11).map(|sides| sides == 0b10)
    }
}

impl Table {
    /// Takes out the pairs whose keys `moves` picks.
    pub(crate) fn split_off(&mut self, moves: impl Fn(&[u8]) -> bool) -> Self {
        let (mut sides, mut count) = (Sides::new(self.pairs as usize), 0);
        let order = self.order.split_off(|key| {
            let is_moving = moves(key);
            sides.note(self.hasher.hash_one(key) as u32, is_moving);
            count += usize::from(is_moving);
            is_moving
        });
        let mut moved = Self { hasher: self.hasher.clone(), order, ..Self::default() };
        let (mut kept, layer) = (self.take_flattened(), own(&mut moved.layers[0]));
        layer.reserve(count, |pair| widen(pair.hash));
        for pair in kept.extract_if(|pair| sides.is_moving(pair.hash).unwrap_or_else(|| moves(pair.key()))) {
            (moved.pairs, moved.bytes) = (moved.pairs + 1, moved.bytes + pair.bytes.len() as u64);
            layer.insert_unique(widen(pair.hash), pair, |pair| widen(pair.hash));
        }
        (self.pairs, self.bytes, self.peak) = (self.pairs - moved.pairs, self.bytes - moved.bytes, 0);
        self.layers.push(Arc::new(kept));
        moved
    }

    /// Takes all its layers, as one that no view holds.
    fn take_flattened(&mut self) -> Layer {
        let mut layers = std::mem::take(&mut self.layers).into_iter().map(Arc::unwrap_or_clone);
        let mut flat = layers.next().expect("a table has a layer");
        for pair in layers.flatten() {
            let is_same = |old: &Pair| old.key() == pair.key();
            if let Ok(old) = flat.find_entry(widen(pair.hash), is_same) {
                old.remove();
            }
            if !pair.is_deleted {
                flat.insert_unique(widen(pair.hash), pair, |pair| widen(pair.hash));
            }
        }
        flat
    }
}
