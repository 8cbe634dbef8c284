//! A hash table that can be frozen in constant time.
//!
//! It is a stack of layers, nearly always of one. Freezing shares the layers and starts a new one
//! on top, which takes the writes. Once the frozen view is dropped, each write also moves a few
//! pairs back down, so no step ever costs more than a few lookups.

use std::{
    hash::BuildHasher,
    hint::black_box,
    io::{self, Read},
    sync::Arc,
};

use foldhash::fast::FixedState;
use hashbrown::{HashTable, hash_table::Entry};

use crate::{KEY_BYTES, VALUE_BYTES};

/// What a pair is taken to cost beyond its bytes: about what it does in memory.
pub(crate) const PAIR_OVERHEAD: u64 = 48;
/// Buckets of the top layer that are emptied with each write.
const MERGE_BUCKETS: usize = 32;

type Layer = HashTable<Pair>;

pub(crate) struct Table {
    /// The oldest first. A key's topmost pair is the one that counts.
    layers: Vec<Arc<Layer>>,
    /// The next bucket of the top layer to move down.
    cursor: usize,
    hasher: FixedState,
    pairs: u64,
    bytes: u64,
}

/// A key and its value in one allocation, so that a lookup misses the cache once for both.
struct Pair {
    bytes: Box<[u8]>,
    /// Kept, so that a growing layer need not read every key.
    hash: u32,
    key_length: u16,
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

/// The key and value in one bucket of one layer, if that pair counts.
fn visible(layers: &[Arc<Layer>], layer: usize, bucket: usize) -> Option<(&[u8], &[u8])> {
    let pair = layers[layer].get_bucket(bucket)?;
    find(&layers[layer + 1..], pair.hash, pair.key()).is_none().then_some((pair.key(), pair.value()?))
}

impl Table {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            layers: vec![Arc::default()],
            cursor: 0,
            hasher: FixedState::with_seed(seed),
            pairs: 0,
            bytes: 0,
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.bytes + self.pairs * PAIR_OVERHEAD
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        find(&self.layers, self.hash(key), key)?.value()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let buckets = |(index, layer): (usize, &Arc<Layer>)| {
            (0..layer.num_buckets()).map(move |bucket| (index, bucket))
        };
        self.layers
            .iter()
            .enumerate()
            .flat_map(buckets)
            .filter_map(|(layer, bucket)| visible(&self.layers, layer, bucket))
    }

    pub(crate) fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        let hash = self.hash(key);
        if let ([only], Some(value)) = (&mut self.layers[..], value)
            && let Some(old) = own(only).find_mut(widen(hash), |pair| pair.key() == key)
            && old.bytes.len() == key.len() + value.len()
        {
            return old.bytes[key.len()..].copy_from_slice(value);
        }
        let weigh =
            |value: Option<&[u8]>| value.map_or((0, 0), |value| (1, (key.len() + value.len()) as u64));
        let (old, new) = (weigh(find(&self.layers, hash, key).and_then(Pair::value)), weigh(value));
        (self.pairs, self.bytes) = (self.pairs + new.0 - old.0, self.bytes + new.1 - old.1);
        let bytes = [key, value.unwrap_or_default()].concat().into();
        self.place(Pair { bytes, hash, key_length: key.len() as u16, is_deleted: value.is_none() });
        self.merge(MERGE_BUCKETS);
    }

    /// One short loop for each step of a lookup, so that the processor overlaps the steps' misses.
    pub(crate) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let hashes = Vec::from_iter(keys.map(|key| widen(self.hash(key))));
        let likely = Vec::from_iter(hashes.iter().filter_map(|&hash| self.layers[0].find(hash, |_| true)));
        let pairs = Vec::from_iter(likely.iter().map(|pair| &pair.bytes[..]));
        black_box(
            pairs.iter().flat_map(|bytes| bytes.iter().step_by(64).take(4)).fold(0, |all, byte| all ^ byte),
        );
    }

    /// The table as it is now, as bytes: the number of pairs (`u64`), then for each its key's length
    /// (`u16`), its value's length (`u32`), the key and the value. Integers are little-endian.
    pub(crate) fn freeze(&mut self) -> Frozen {
        self.merge(MERGE_BUCKETS * 128);
        if self.layers.len() == 1 || self.layers.last().is_some_and(|top| !top.is_empty()) {
            self.layers.push(Arc::default());
        }
        let layers = self.layers[..self.layers.len() - 1].to_vec();
        Frozen { layers, layer: 0, bucket: 0, pending: io::Cursor::new(self.pairs.to_le_bytes().into()) }
    }

    /// Replaces the contents with what [`freeze`](Self::freeze) gave.
    pub(crate) fn restore(&mut self, source: &mut dyn Read) -> io::Result<()> {
        let (mut source, mut count, mut lengths) =
            (io::BufReader::with_capacity(1 << 16, source), [0; 8], [0; 6]);
        (self.layers, self.pairs, self.bytes) = (vec![Arc::default()], 0, 0);
        source.read_exact(&mut count)?;
        let count = u64::from_le_bytes(count);
        // Only so far on the word of a count. A larger table grows as it fills.
        own(&mut self.layers[0]).reserve(count.min(1 << 23) as usize, |pair| widen(pair.hash));
        for _ in 0..count {
            source.read_exact(&mut lengths)?;
            let [low, high, value_length @ ..] = lengths;
            let (key_length, value_length) =
                (u16::from_le_bytes([low, high]), u32::from_le_bytes(value_length) as usize);
            if usize::from(key_length) > KEY_BYTES || value_length > VALUE_BYTES {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "a key or a value is over the limit"));
            }
            let mut bytes = vec![0; usize::from(key_length) + value_length].into_boxed_slice();
            source.read_exact(&mut bytes)?;
            (self.pairs, self.bytes) = (self.pairs + 1, self.bytes + bytes.len() as u64);
            let hash = self.hash(&bytes[..key_length.into()]);
            let pair = Pair { bytes, hash, key_length, is_deleted: false };
            own(&mut self.layers[0]).insert_unique(widen(hash), pair, |pair| widen(pair.hash));
        }
        Ok(())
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
            drop(own(layer).find_entry(hash, |old| old.key() == pair.key()).map(|old| old.remove()));
        }
        let entry =
            own(&mut self.layers[lowest]).entry(hash, |old| old.key() == pair.key(), |old| widen(old.hash));
        match (entry, pair.is_deleted && lowest == 0) {
            (entry, false) => drop(entry.insert(pair)),
            (Entry::Occupied(old), true) => drop(old.remove()),
            (Entry::Vacant(_), true) => {}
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

/// A view of a [`Table`] that later writes do not change.
pub(crate) struct Frozen {
    layers: Vec<Arc<Layer>>,
    layer: usize,
    bucket: usize,
    pending: io::Cursor<Vec<u8>>,
}

impl Frozen {
    /// Encodes the next few pairs.
    fn refill(&mut self) {
        self.pending.set_position(0);
        let out = self.pending.get_mut();
        out.clear();
        while out.len() < 1 << 15 && self.layer < self.layers.len() {
            if let Some((key, value)) = visible(&self.layers, self.layer, self.bucket) {
                out.extend_from_slice(&(key.len() as u16).to_le_bytes());
                out.extend_from_slice(&(value.len() as u32).to_le_bytes());
                out.extend_from_slice(key);
                out.extend_from_slice(value);
            }
            self.bucket += 1;
            if self.bucket >= self.layers[self.layer].num_buckets() {
                (self.layer, self.bucket) = (self.layer + 1, 0);
            }
        }
    }
}

impl Read for Frozen {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pending.position() == self.pending.get_ref().len() as u64 {
            self.refill();
        }
        self.pending.read(buffer)
    }
}

impl Drop for Frozen {
    /// From the top down, so that at every moment the shared layers are the bottom ones.
    fn drop(&mut self) {
        while self.layers.pop().is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    type Model = BTreeMap<Vec<u8>, Vec<u8>>;

    fn contents(table: &Table) -> Model {
        let pairs = Vec::from_iter(table.iter().map(|(key, value)| (key.to_vec(), value.to_vec())));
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
            let (mut table, mut model, mut views) = (Table::new(1), Model::new(), Vec::new());
            for (kind, key, length) in steps {
                match kind {
                    0 => views.push((table.freeze(), model.clone())),
                    1 | 2 if !views.is_empty() => {
                        let (mut view, then) = views.remove(usize::from(key) % views.len());
                        let mut restored = Table::new(2);
                        restored.restore(&mut view)?;
                        prop_assert_eq!(contents(&restored), then);
                    }
                    3..10 => {
                        table.set(&[key], None);
                        model.remove(&[key][..]);
                    }
                    _ => {
                        table.set(&[key], Some(&[kind; 2][..length]));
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
