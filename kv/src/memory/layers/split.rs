//! Splitting a table in two. Pairs change tables where they lie, unless a frozen view still holds them.

use std::sync::Arc;

use super::{Layer, Layers, Pair, own, widen};
use crate::key::Divide;

impl Layers {
    /// Takes out the pairs that move.
    pub(crate) fn split_off(&mut self, divide: Divide) -> Self {
        let order = self.order.split_off(|key| divide.moves(key));
        let (count, mut kept) = (order.len(), self.take_flattened());
        let mut moved = Self { hasher: self.hasher.clone(), order, ..Self::default() };
        let layer = own(&mut moved.layers[0]);
        layer.reserve(count, |pair| widen(pair.hash));
        let moves = |pair: &mut Pair| divide.moves_by(pair.route).unwrap_or_else(|| divide.moves(pair.key()));
        for pair in kept.extract_if(moves) {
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
