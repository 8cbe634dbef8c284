//! Splitting a table in two. Pairs change tables where they lie, unless a frozen view still holds them.

use std::sync::Arc;

use super::{Layer, Pair, Table, own, widen};

impl Table {
    /// Takes out the pairs whose keys `moves` picks.
    pub(crate) fn split_off(&mut self, moves: impl Fn(&[u8]) -> bool) -> Self {
        let mut moved =
            Self { hasher: self.hasher.clone(), order: self.order.split_off(&moves), ..Self::default() };
        let mut kept = self.take_flattened();
        let layer = own(&mut moved.layers[0]);
        layer.reserve(kept.len() / 2, |pair| widen(pair.hash));
        // One short loop for each step, so that the processor overlaps the cache misses.
        for start in (0..kept.num_buckets()).step_by(u64::BITS as usize) {
            let buckets = start..start + u64::BITS as usize;
            let touched = buckets.clone().filter_map(|index| kept.get_bucket(index)?.bytes.first());
            std::hint::black_box(touched.fold(0, |all, byte| all ^ byte));
            for index in buckets {
                if let Some(entry) =
                    kept.get_bucket_entry(index).ok().filter(|entry| moves(entry.get().key()))
                {
                    let (pair, _) = entry.remove();
                    (moved.pairs, moved.bytes) = (moved.pairs + 1, moved.bytes + pair.bytes.len() as u64);
                    layer.insert_unique(widen(pair.hash), pair, |pair| widen(pair.hash));
                }
            }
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
