//! A hash table that knows the order of its keys, and can be frozen at almost no cost.
//!
//! It is a stack of layers, nearly always of one. Freezing shares the layers and starts a new one
//! on top, which takes the writes. Once the frozen view is dropped, each write also moves a few
//! pairs back down, so no step ever costs more than a few lookups.
//!
//! After many deletes the pairs that are left lie scattered, and each keeps a page of the allocator's in use. So once
//! the table has lost half its size, each delete also moves a few pairs to new memory, where they lie together.

mod split;

use std::{
    hash::BuildHasher,
    hint::black_box,
    io::{self, Read},
    sync::Arc,
};

use arrayvec::ArrayVec;
use foldhash::fast::RandomState;
use hashbrown::{HashTable, hash_table};

use super::order::{Cursor, Order};
use crate::{
    image::{ImageReader, put_pair},
    route,
    table::{PAIR_OVERHEAD, PREFETCH},
};

/// Buckets of the top layer that are emptied with each write.
const MERGE_BUCKETS: usize = 32;
/// Bytes of pairs that are moved for each byte that is deleted.
const COMPACTION: usize = 2;
/// The most buckets that one delete looks through for those.
const COMPACTION_BUCKETS: usize = 64;
/// A layer gives its buckets back once it has room for so many times its pairs.
const SPARSE: usize = 8;

/// The pairs from which on it takes a layer milliseconds to grow.
const LARGE_LAYER: usize = 1 << 17;
/// More keys than a shard adds in one turn.
const FEW_KEYS: usize = 1 << 14;

type Layer = HashTable<Pair>;

pub(crate) struct Layers {
    /// The oldest first. A key's topmost pair is the one that counts.
    layers: Vec<Arc<Layer>>,
    /// The next bucket of the top layer to move down.
    cursor: usize,
    /// The next bucket of the bottom layer to move to new memory.
    compacted: usize,
    /// The most that its size has been since it was last empty.
    peak: u64,
    hasher: RandomState,
    order: Order,
    pairs: u64,
    bytes: u64,
}

/// A key and its value in one allocation, so that a lookup misses the cache once for both.
#[derive(Clone)]
struct Pair {
    bytes: Box<[u8]>,
    /// Kept, so that a growing layer need not read every key.
    hash: u32,
    key_length: u16,
    /// The low byte of the key's route, so that a split need not read every key either.
    route: u8,
    /// Whether it only hides a pair in a lower layer.
    is_deleted: bool,
}

impl Pair {
    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length.into()]
    }

    fn value(&self) -> Option<&[u8]> {
        (!self.is_deleted).then(|| &self.bytes[self.key_length.into()..])
    }
}

/// Spreads a kept hash over the 64 bits that the table looks at.
fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn find<'a>(layers: &'a [Arc<Layer>], hash: u32, key: &[u8]) -> Option<&'a Pair> {
    layers.iter().rev().find_map(|layer| layer.find(widen(hash), |pair| pair.key() == key))
}

/// Brings the first few pairs into the cache. It has one short loop for each step of a lookup, so that the
/// processor overlaps the steps' misses.
fn prefetch(layer: &Layer, hashes: impl Iterator<Item = u32>) {
    type Few<T> = ArrayVec<T, PREFETCH>;
    let hashes = Few::from_iter(hashes.take(PREFETCH).map(widen));
    let likely = Few::from_iter(hashes.iter().filter_map(|&hash| layer.find(hash, |_| true)));
    let pairs = Few::from_iter(likely.iter().map(|pair| &pair.bytes[..]));
    // A byte from each of the first cache lines, with no branch, so that many loads fit in flight.
    let touch = |bytes: &[u8]| {
        let last = bytes.len().saturating_sub(1);
        [0, 64, 128, 192].iter().fold(0, |all, &at| all ^ bytes.get(last.min(at)).unwrap_or(&0))
    };
    black_box(pairs.iter().fold(0, |all, bytes| all ^ touch(bytes)));
}

impl Default for Layers {
    fn default() -> Self {
        let (cursor, compacted, peak, hasher, order, pairs, bytes) = Default::default();
        Self { layers: vec![Arc::default()], cursor, compacted, peak, hasher, order, pairs, bytes }
    }
}

/// The next key in order, with its value.
fn next<'a>(
    layers: &'a [Arc<Layer>],
    hasher: &RandomState,
    order: &Order,
    cursor: &mut Cursor,
) -> Option<(&'a [u8], &'a [u8])> {
    let key = order.next(cursor)?;
    let pair =
        find(layers, hasher.hash_one(key) as u32, key).and_then(|pair| Some((pair.key(), pair.value()?)));
    Some(pair.expect("the order has only the table's keys"))
}

impl Layers {
    pub(crate) fn size(&self) -> u64 {
        self.bytes + self.pairs * PAIR_OVERHEAD
    }

    pub(crate) fn count(&self) -> u64 {
        self.pairs
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        find(&self.layers, self.hash(key), key)?.value()
    }

    /// The pairs in order, from `key` on.
    pub(crate) fn from(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> + use<'_> {
        let mut cursor = self.order.seek(key);
        std::iter::from_fn(move || next(&self.layers, &self.hasher, &self.order, &mut cursor))
    }

    /// Shows `visit` the keys that start with `prefix`, in order, for as long as it returns true. It is far
    /// quicker than [`from`](Self::from), which looks each key up.
    pub(crate) fn visit_keys(&self, prefix: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        let mut cursor = self.order.seek(prefix);
        while self.order.next(&mut cursor).is_some_and(|key| key.starts_with(prefix) && visit(key)) {}
    }

    /// Whether a few more keys could have a large layer grow, which moves all its pairs at once.
    pub(crate) fn is_about_to_grow(&self) -> bool {
        self.layers
            .iter()
            .any(|layer| layer.len() >= LARGE_LAYER && layer.capacity() - layer.len() < FEW_KEYS)
    }

    /// Whether a few deletes could have a large layer shrink, which does that too.
    pub(crate) fn is_about_to_shrink(&self) -> bool {
        let bottom = &self.layers[0];
        bottom.len() >= LARGE_LAYER / 2 && bottom.len() < bottom.num_buckets() / SPARSE + FEW_KEYS
    }

    /// Sets a key to a value that comes in two parts, or removes it.
    pub(crate) fn set(&mut self, key: &[u8], value: Option<[&[u8]; 2]>) {
        let (hash, [head, tail]) = (self.hash(key), value.unwrap_or_default());
        let length = key.len() + head.len() + tail.len();
        if let ([only], Some(_)) = (&mut self.layers[..], value)
            && let Some(old) = own(only).find_mut(widen(hash), |pair| pair.key() == key)
            && old.bytes.len() == length
        {
            let (old_head, old_tail) = old.bytes[key.len()..].split_at_mut(head.len());
            old_head.copy_from_slice(head);
            return old_tail.copy_from_slice(tail);
        }
        let old = find(&self.layers, hash, key).filter(|pair| !pair.is_deleted).map(|pair| pair.bytes.len());
        match (old, value) {
            (None, Some(_)) => self.order.insert(key),
            (Some(_), None) => self.order.remove(key),
            _ => {}
        }
        self.peak = if self.pairs == 0 { 0 } else { self.peak.max(self.size()) };
        self.pairs = self.pairs + u64::from(value.is_some()) - u64::from(old.is_some());
        self.bytes = self.bytes + value.map_or(0, |_| length as u64) - old.unwrap_or(0) as u64;
        let bytes = [key, head, tail].concat().into();
        self.place(Pair {
            bytes,
            hash,
            key_length: key.len() as u16,
            route: route(key) as u8,
            is_deleted: value.is_none(),
        });
        self.merge(MERGE_BUCKETS);
        if let Some(deleted) = old.filter(|_| value.is_none() && self.size() < self.peak / 2) {
            self.compact(deleted * COMPACTION);
        }
    }

    /// Moves about `bytes` of pairs to new memory, and gives back buckets that it has no use for.
    fn compact(&mut self, mut bytes: usize) {
        let Some(layer) = Arc::get_mut(&mut self.layers[0]) else { return };
        if layer.len() < layer.num_buckets() / SPARSE {
            layer.shrink_to(layer.len() * 2, |pair| widen(pair.hash));
        }
        for _ in 0..COMPACTION_BUCKETS {
            self.compacted = (self.compacted + 1) % layer.num_buckets();
            if let Some(pair) = layer.get_bucket_mut(self.compacted) {
                pair.bytes = pair.bytes.clone();
                bytes = bytes.saturating_sub(pair.bytes.len());
            }
            if bytes == 0 {
                return;
            }
        }
    }

    pub(crate) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        prefetch(&self.layers[0], keys.map(|key| self.hash(key)));
    }

    /// The table as it is now, which reads as an [image](crate::image).
    pub(crate) fn freeze(&mut self) -> FrozenLayers {
        self.merge(MERGE_BUCKETS * 128);
        if self.layers.len() == 1 || self.layers.last().is_some_and(|top| !top.is_empty()) {
            self.layers.push(Arc::default());
        }
        let layers = self.layers[..self.layers.len() - 1].to_vec();
        let (hasher, order) = (self.hasher.clone(), self.order.clone());
        FrozenLayers {
            layers,
            hasher,
            order,
            cursor: Cursor::default(),
            pending: io::Cursor::new(self.pairs.to_le_bytes().into()),
        }
    }

    /// The table that [`freeze`](Self::freeze) gave. `check` sees each pair, and may find it malformed.
    pub(crate) fn restore(
        source: &mut dyn Read,
        mut check: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (mut table, mut image) = (Self::default(), ImageReader::new(source)?);
        // Only so far on the word of a count. A larger table grows as it fills.
        own(&mut table.layers[0]).reserve(image.left().min(1 << 23) as usize, |pair| widen(pair.hash));
        while let Some((bytes, key_length)) = image.next()? {
            let (key, value) = bytes.split_at(key_length.into());
            check(key, value)?;
            table.order.push(key, image.previous_key());
            (table.pairs, table.bytes) = (table.pairs + 1, table.bytes + bytes.len() as u64);
            let pair =
                Pair { hash: table.hash(key), route: route(key) as u8, bytes, key_length, is_deleted: false };
            own(&mut table.layers[0]).insert_unique(widen(pair.hash), pair, |pair| widen(pair.hash));
        }
        Ok(table)
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    /// The lowest layer that no frozen view holds. A view holds the bottom of the stack, never its top.
    fn lowest_own(&self) -> usize {
        self.layers.iter().rposition(|layer| Arc::strong_count(layer) > 1).map_or(0, |shared| shared + 1)
    }

    /// Puts a pair as low as it can go, and removes its key from the layers above.
    fn place(&mut self, pair: Pair) {
        let (hash, lowest) = (widen(pair.hash), self.lowest_own());
        for layer in &mut self.layers[lowest + 1..] {
            if let Ok(old) = own(layer).find_entry(hash, |old| old.key() == pair.key()) {
                old.remove();
            }
        }
        let entry =
            own(&mut self.layers[lowest]).entry(hash, |old| old.key() == pair.key(), |old| widen(old.hash));
        match (entry, pair.is_deleted && lowest == 0) {
            (entry, false) => {
                entry.insert(pair);
            }
            (hash_table::Entry::Occupied(old), true) => {
                old.remove();
            }
            (hash_table::Entry::Vacant(_), true) => {}
        }
    }

    fn merge(&mut self, buckets: usize) {
        for _ in 0..buckets {
            let top = self.layers.len() - 1;
            if self.lowest_own() == top {
                return;
            }
            let layer = own(&mut self.layers[top]);
            if layer.is_empty() {
                self.layers.pop();
                continue;
            }
            self.cursor = (self.cursor + 1) % layer.num_buckets();
            if let Ok((pair, _)) = layer.get_bucket_entry(self.cursor).map(|entry| entry.remove()) {
                self.place(pair);
            }
        }
    }
}

fn own(layer: &mut Arc<Layer>) -> &mut Layer {
    Arc::get_mut(layer).expect("no frozen view holds this layer")
}

/// A view of a [`Layers`] that later writes do not change.
pub(crate) struct FrozenLayers {
    layers: Vec<Arc<Layer>>,
    hasher: RandomState,
    order: Order,
    cursor: Cursor,
    pending: io::Cursor<Vec<u8>>,
}

impl FrozenLayers {
    /// The pairs in order, from `key` on.
    pub(crate) fn from(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> + use<'_> {
        let mut cursor = self.order.seek(key);
        std::iter::from_fn(move || next(&self.layers, &self.hasher, &self.order, &mut cursor))
    }

    /// Encodes the next few pairs.
    fn refill(&mut self) {
        self.pending.set_position(0);
        let out = self.pending.get_mut();
        out.clear();
        let mut ahead = self.cursor.clone();
        let hash_ahead = || Some(self.hasher.hash_one(self.order.next(&mut ahead)?) as u32);
        prefetch(&self.layers[0], std::iter::from_fn(hash_ahead));
        for _ in 0..PREFETCH {
            let pair = next(&self.layers, &self.hasher, &self.order, &mut self.cursor);
            let Some((key, value)) = pair else { return };
            put_pair(out, key, value);
            if out.len() >= 1 << 15 {
                return;
            }
        }
    }
}

impl Read for FrozenLayers {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pending.position() == self.pending.get_ref().len() as u64 {
            self.refill();
        }
        self.pending.read(buffer)
    }
}

impl Drop for FrozenLayers {
    /// From the top down, so that at every moment the shared layers are the bottom ones.
    fn drop(&mut self) {
        while self.layers.pop().is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use loggos_core::{GroupId, Split};
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::key::Divide;

    type Model = BTreeMap<Vec<u8>, Vec<u8>>;

    fn contents(table: &Layers) -> Model {
        let pairs = Vec::from_iter(table.from(&[]).map(|(key, value)| (key.to_vec(), value.to_vec())));
        let size: u64 =
            pairs.iter().map(|(key, value)| (key.len() + value.len()) as u64 + PAIR_OVERHEAD).sum();
        assert_eq!(table.size(), size);
        pairs.into_iter().collect()
    }

    proptest! {
        #[test]
        fn each_frozen_view_keeps_its_moment_and_the_layers_merge_again(
            steps in vec((0..30u8, 0..200u8, 0..3usize), 0..1500),
        ) {
            let (mut table, mut model, mut views) = (Layers::default(), Model::new(), Vec::new());
            for (kind, key, length) in steps {
                match kind {
                    0 => views.push((table.freeze(), model.clone())),
                    1 | 2 if !views.is_empty() => {
                        let (mut view, then) = views.remove(usize::from(key) % views.len());
                        let restored = Layers::restore(&mut view, |_, _| Ok(()))?;
                        prop_assert_eq!(contents(&restored), then);
                    }
                    3 if key < 20 => {
                        let divide = Divide::new(&Split::new(GroupId(0), GroupId(1 << (key % 12))));
                        let moved = Model::from_iter(model.extract_if(.., |key, _| divide.moves(key)));
                        prop_assert_eq!(contents(&table.split_off(divide)), moved);
                    }
                    3..10 => {
                        table.set(&[key], None);
                        model.remove(&[key][..]);
                    }
                    _ => {
                        table.set(&[key], Some([&[], &[kind; 2][..length]]));
                        model.insert(vec![key], vec![kind; length]);
                    }
                }
                prop_assert_eq!(table.get(&[key]), model.get(&[key][..]).map(Vec::as_slice));
            }
            views.clear();
            (0..500).for_each(|_| table.set(b"absent", None));
            prop_assert_eq!((contents(&table), table.layers.len()), (model, 1));
        }
    }
}
