//! The keys in their order, kept apart from the table so that an overwrite pays nothing for it.
//!
//! Keys stand in leaves of a few dozen, each written as what it adds to the one before. That takes a
//! few bytes a key where a B-tree would take fifty, and a frozen copy costs 24 bytes a leaf.

use std::{ops::Range, sync::Arc};

/// A leaf that has grown beyond this many keys is split.
const LEAF_KEYS: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Order {
    leaves: Vec<Arc<Leaf>>,
    /// The [`head`] of each one's first key, so that a search seldom has to miss the cache for a leaf.
    heads: Vec<u128>,
}

/// At least one entry: the length that it shares with the last key and that of the rest (`u16`
/// each), and that rest.
#[derive(Clone, Default)]
struct Leaf {
    bytes: Vec<u8>,
    count: usize,
}

/// A place in an [`Order`]. It is good only while that does not change.
#[derive(Clone, Default)]
pub(crate) struct Cursor {
    leaf: usize,
    offset: usize,
    key: Vec<u8>,
}

/// One half of an order that is being split.
#[derive(Default)]
struct Half {
    order: Order,
    leaf: Leaf,
    /// What its last key shares with the latest of either half.
    shared: usize,
}

impl Half {
    fn push(&mut self, key: &[u8]) {
        if self.leaf.count >= LEAF_KEYS * 3 / 4 {
            self.close_leaf();
        }
        put_entry(&mut self.leaf.bytes, if self.leaf.count == 0 { 0 } else { self.shared }, key);
        (self.leaf.count, self.shared) = (self.leaf.count + 1, key.len());
    }

    fn close_leaf(&mut self) {
        self.order.add_leaf(self.order.leaves.len(), self.leaf.clone(), self.leaf.first());
        self.leaf.bytes.clear();
        self.leaf.count = 0;
    }

    fn finish(mut self) -> Order {
        if self.leaf.count > 0 {
            self.close_leaf();
        }
        self.order
    }
}

impl Leaf {
    /// Lays its `keys` out in full. `entries` gets the place of each, and what it shares with the one before, which for
    /// the first is `last`.
    fn unpack(&self, last: &[u8], keys: &mut Vec<u8>, entries: &mut Vec<(Range<usize>, usize)>) {
        keys.clear();
        entries.clear();
        let (mut offset, mut before) = (0, 0);
        while let Some((shared, rest, next)) = self.entry(offset) {
            let start = keys.len();
            keys.extend_from_within(before..before + shared);
            keys.extend_from_slice(rest);
            entries.push((start..keys.len(), if offset == 0 { common(rest, last) } else { shared }));
            (offset, before) = (next, start);
        }
    }

    /// The entry at `offset`: how much it shares, its rest, and where the next starts.
    fn entry(&self, offset: usize) -> Option<(usize, &[u8], usize)> {
        let (&[a, b, c, d], rest) = self.bytes[offset..].split_first_chunk()?;
        let (shared, length) = (u16::from_le_bytes([a, b]).into(), u16::from_le_bytes([c, d]).into());
        Some((shared, &rest[..length], offset + 4 + length))
    }

    /// Turns `key` into the one at `offset`, which follows it. Returns where the next starts.
    fn step(&self, offset: usize, key: &mut Vec<u8>) -> Option<usize> {
        let (shared, rest, next) = self.entry(offset)?;
        key.truncate(shared);
        key.extend_from_slice(rest);
        Some(next)
    }

    fn first(&self) -> &[u8] {
        self.entry(0).map_or(&[], |(_, rest, _)| rest)
    }

    /// The offset of the first key that is not below `key`, and how much `key` shares with the one before.
    fn seek(&self, key: &[u8]) -> (usize, usize) {
        let (mut offset, mut matched) = (0, 0);
        // An entry that shares more than `matched` is as far below `key` as the last one was.
        while let Some((shared, rest, next)) = self.entry(offset) {
            if shared < matched || (shared == matched && rest >= &key[matched..]) {
                break;
            }
            matched += if shared == matched { common(rest, &key[matched..]) } else { 0 };
            offset = next;
        }
        (offset, matched)
    }

    /// Replaces the entries in `range` with `keys`, each with how much it shares.
    fn splice(&mut self, range: Range<usize>, keys: &[(usize, &[u8])]) {
        let mut entries = Vec::new();
        keys.iter().for_each(|&(shared, key)| put_entry(&mut entries, shared, key));
        self.bytes.splice(range, entries);
    }
}

fn put_entry(out: &mut Vec<u8>, shared: usize, key: &[u8]) {
    out.extend_from_slice(
        [shared, key.len() - shared].map(|length| (length as u16).to_le_bytes()).as_flattened(),
    );
    out.extend_from_slice(&key[shared..]);
}

fn common(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// A key's first 16 bytes, padded with zeros. Of two keys, the lower never has the higher head.
fn head(key: &[u8]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}

impl Order {
    /// Adds a key that is not there.
    pub(crate) fn insert(&mut self, key: &[u8]) {
        if self.leaves.is_empty() {
            self.add_leaf(0, Leaf::default(), key);
        }
        let index = self.leaf_of(key);
        let leaf = Arc::make_mut(&mut self.leaves[index]);
        let (offset, shared) = leaf.seek(key);
        let mut after = key.to_vec();
        match leaf.step(offset, &mut after) {
            Some(end) => leaf.splice(offset..end, &[(shared, key), (common(key, &after), &after)]),
            None => leaf.splice(offset..offset, &[(shared, key)]),
        }
        leaf.count += 1;
        self.heads[index] = head(leaf.first());
        if leaf.count > LEAF_KEYS {
            self.split(index);
        }
    }

    /// Adds a key that is above all. `last` is the highest so far.
    pub(crate) fn push(&mut self, key: &[u8], last: &[u8]) {
        if self.leaves.last().is_none_or(|leaf| leaf.count >= LEAF_KEYS * 3 / 4) {
            self.add_leaf(self.leaves.len(), Leaf::default(), key);
        }
        let leaf = Arc::make_mut(self.leaves.last_mut().expect("there is a leaf"));
        let shared = if leaf.count == 0 { 0 } else { common(key, last) };
        put_entry(&mut leaf.bytes, shared, key);
        leaf.count += 1;
    }

    pub(crate) fn len(&self) -> usize {
        self.leaves.iter().map(|leaf| leaf.count).sum()
    }

    /// Takes out the keys that `moves` picks.
    pub(crate) fn split_off(&mut self, mut moves: impl FnMut(&[u8]) -> bool) -> Self {
        let (mut halves, mut keys, mut entries, mut last): ([Half; 2], _, _, Vec<u8>) = Default::default();
        // One short loop for each step, so that the processor works on several keys at once.
        for leaf in std::mem::take(self).leaves {
            leaf.unpack(&last, &mut keys, &mut entries);
            let sides = Vec::from_iter(entries.iter().map(|(key, _)| usize::from(moves(&keys[key.clone()]))));
            for ((key, shared), side) in entries.iter().zip(sides) {
                halves.iter_mut().for_each(|half| half.shared = half.shared.min(*shared));
                halves[side].push(&keys[key.clone()]);
            }
            if let Some((key, _)) = entries.last() {
                keys[key.clone()].clone_into(&mut last);
            }
        }
        let [kept, moved] = halves.map(Half::finish);
        *self = kept;
        moved
    }

    /// Removes a key that is there.
    pub(crate) fn remove(&mut self, key: &[u8]) {
        let index = self.leaf_of(key);
        let leaf = Arc::make_mut(&mut self.leaves[index]);
        let ((offset, shared), mut after) = (leaf.seek(key), key.to_vec());
        let next = leaf.step(offset, &mut after).expect("the key is there");
        match leaf.step(next, &mut after) {
            Some(end) => leaf.splice(offset..end, &[(shared.min(common(key, &after)), &after)]),
            None => leaf.bytes.truncate(offset),
        }
        leaf.count -= 1;
        self.heads[index] = head(leaf.first());
        if leaf.bytes.len() < leaf.bytes.capacity() / 4 {
            // A new allocation, since one that shrinks in place would keep its page in use.
            leaf.bytes = leaf.bytes.clone();
        }
        if leaf.count == 0 {
            self.leaves.remove(index);
            self.heads.remove(index);
        }
    }

    /// The place before the first key that is not below `key`.
    pub(crate) fn seek(&self, key: &[u8]) -> Cursor {
        let leaf = self.leaf_of(key);
        Cursor { leaf, offset: self.leaves.get(leaf).map_or(0, |leaf| leaf.seek(key).0), key: key.to_vec() }
    }

    /// The key after `cursor`, which moves past it.
    pub(crate) fn next<'a>(&self, cursor: &'a mut Cursor) -> Option<&'a [u8]> {
        loop {
            match self.leaves.get(cursor.leaf)?.step(cursor.offset, &mut cursor.key) {
                Some(next) => {
                    cursor.offset = next;
                    return Some(&cursor.key);
                }
                None => (cursor.leaf, cursor.offset) = (cursor.leaf + 1, 0),
            }
        }
    }

    fn leaf_of(&self, key: &[u8]) -> usize {
        let wanted = head(key);
        let tied = self.heads.partition_point(|&head| head < wanted)
            ..self.heads.partition_point(|&head| head <= wanted);
        (tied.start + self.leaves[tied].partition_point(|leaf| leaf.first() <= key)).saturating_sub(1)
    }

    fn add_leaf(&mut self, index: usize, leaf: Leaf, first: &[u8]) {
        self.leaves.insert(index, Arc::new(leaf));
        self.heads.insert(index, head(first));
    }

    fn split(&mut self, index: usize) {
        let (left, mut key, mut ends) = (Arc::make_mut(&mut self.leaves[index]), Vec::new(), (0, 0));
        for _ in 0..=LEAF_KEYS / 2 {
            ends = (ends.1, left.step(ends.1, &mut key).expect("the leaf is full"));
        }
        let mut right = Leaf { bytes: left.bytes[ends.1..].to_vec(), count: left.count - LEAF_KEYS / 2 };
        right.splice(0..0, &[(0, &key)]);
        *left = Leaf { bytes: left.bytes[..ends.0].to_vec(), count: LEAF_KEYS / 2 };
        self.add_leaf(index + 1, right, &key);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn from(order: &Order, key: &[u8]) -> Vec<Vec<u8>> {
        let mut cursor = order.seek(key);
        std::iter::from_fn(|| order.next(&mut cursor).map(<[u8]>::to_vec)).collect()
    }

    proptest! {
        #[test]
        fn it_agrees_with_a_b_tree(
            toggled in vec(vec(0..3u8, 0..7), 0..900), starts in vec(vec(0..4u8, 0..7), 8),
            shared in 0..20usize,
        ) {
            // Heads decide all, some or none of the comparisons.
            let [toggled, starts] = [toggled, starts]
                .map(|keys| Vec::from_iter(keys.into_iter().map(|key| [vec![1; shared], key].concat())));
            let (mut order, mut model, mut pushed) = (Order::default(), BTreeSet::new(), Order::default());
            for key in toggled {
                if model.remove(&key) { order.remove(&key) } else { order.insert(&key); model.insert(key); }
            }
            model.iter().fold(&[][..], |last, key| { pushed.push(key, last); key });
            let (mut even, is_odd) = (order.clone(), |key: &[u8]| key.iter().sum::<u8>() % 2 == 1);
            let odd = even.split_off(is_odd);
            for start in starts.into_iter().chain([Vec::new()]) {
                let halves: (Vec<_>, Vec<_>) = model.range(start.clone()..).cloned().partition(|key| is_odd(key));
                prop_assert_eq!((from(&odd, &start), from(&even, &start)), halves);
                let expected = Vec::from_iter(model.range(start.clone()..).cloned());
                prop_assert_eq!((&from(&order, &start), &from(&pushed, &start)), (&expected, &expected));
            }
        }
    }
}
