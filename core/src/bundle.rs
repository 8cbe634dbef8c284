//! A list of byte strings in one buffer.

use bytes::Bytes;
use rkyv::{
    Archive, Deserialize, Place, Serialize,
    rancor::{Fallible, Source, Strategy},
    ser::{Writer, WriterExt},
    util::AlignedVec,
    vec::{ArchivedVec, VecResolver},
};
use smallvec::SmallVec;

use crate::limits::ITEM_BYTES;

const ALIGN: usize = 8;
const WORD: usize = size_of::<u32>();

/// The commands of one request, or their replies, in one shared buffer.
///
/// The client lays it out once, and the same bytes go into the accept, the log and `apply`:
/// each item padded to 8 bytes, then each item's length, then their count, as little-endian `u32`s.
/// Every item starts on an 8-byte boundary in memory, so it can be an rkyv archive itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bundle(Bytes);

/// The lengths at the end of a bundle do not add up to its size.
#[derive(Debug, thiserror::Error)]
#[error("the lengths in a bundle do not add up to its size")]
pub struct MalformedBundle;

impl Bundle {
    /// Checks the layout. Copies only if `bytes` is not aligned.
    pub fn parse(bytes: Bytes) -> Result<Self, MalformedBundle> {
        let (items, lengths) = split(&bytes).ok_or(MalformedBundle)?;
        let padded = lengths.iter().map(|&length| u64::from(u32::from_le_bytes(length)).next_multiple_of(8));
        if padded.sum::<u64>() != items.len() as u64 {
            return Err(MalformedBundle);
        }
        if bytes.as_ptr().addr().is_multiple_of(ALIGN) {
            return Ok(Self(bytes));
        }
        let mut aligned = AlignedVec::<ALIGN>::with_capacity(bytes.len());
        aligned.extend_from_slice(&bytes);
        Ok(Self(Bytes::from_owner(aligned)))
    }

    /// The encoded form.
    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }

    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        ITEM_BYTES + self.0.len()
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.iter().len()
    }

    /// Whether there is no item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The items, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let (mut items, lengths) = split(&self.0).expect("a bundle is checked when it is made");
        lengths.iter().map(move |&length| {
            let length = u32::from_le_bytes(length) as usize;
            let (item, rest) = items.split_at(length.next_multiple_of(ALIGN));
            items = rest;
            &item[..length]
        })
    }
}

fn split(bytes: &[u8]) -> Option<(&[u8], &[[u8; WORD]])> {
    let (rest, count) = bytes.split_last_chunk::<WORD>()?;
    let table = (u32::from_le_bytes(*count) as usize).checked_mul(WORD)?;
    let (items, lengths) = rest.split_at(rest.len().checked_sub(table)?);
    Some((items, lengths.as_chunks().0))
}

impl<T: AsRef<[u8]>> FromIterator<T> for Bundle {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut builder = BundleBuilder::default();
        for item in items {
            builder.push(item.as_ref());
        }
        builder.finish()
    }
}

/// Lays out a [`Bundle`].
#[derive(Default)]
pub struct BundleBuilder {
    items: AlignedVec<ALIGN>,
    lengths: SmallVec<[[u8; WORD]; 16]>,
}

impl BundleBuilder {
    /// A builder with room for `count` items that cost `bytes` in all.
    pub fn with_capacity(count: usize, bytes: usize) -> Self {
        Self { items: AlignedVec::with_capacity(bytes + WORD), lengths: SmallVec::with_capacity(count) }
    }

    /// The bytes that `item` adds to a bundle.
    pub fn cost(item: &[u8]) -> usize {
        item.len().next_multiple_of(ALIGN) + WORD
    }

    /// Appends an item, which must be under 4 GiB.
    pub fn push(&mut self, item: &[u8]) {
        self.lengths.push(u32::try_from(item.len()).expect("an item is under 4 GiB").to_le_bytes());
        self.items.extend_from_slice(item);
        self.items.resize(self.items.len().next_multiple_of(ALIGN), 0);
    }

    /// The cost of the items so far.
    pub fn bytes(&self) -> usize {
        self.items.len() + self.lengths.len() * WORD
    }

    /// The bundle.
    pub fn finish(mut self) -> Bundle {
        self.items.reserve_exact((self.lengths.len() + 1) * WORD);
        self.items.extend_from_slice(self.lengths.as_flattened());
        self.items.extend_from_slice(&(self.lengths.len() as u32).to_le_bytes());
        Bundle(Bytes::from_owner(self.items))
    }
}

/// An rkyv deserializer, which says what becomes of a [`Bundle`]'s bytes.
#[derive(Clone, Copy)]
pub enum Unarchiver<'a> {
    /// They stay where they are, in this buffer.
    InPlace(&'a Bytes),
    /// Each gets a buffer of its own.
    Copying,
}

impl Archive for Bundle {
    type Archived = ArchivedVec<u8>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_len(self.0.len(), resolver, out);
    }
}

impl<S: Fallible + Writer + ?Sized> Serialize<S> for Bundle {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        let position = serializer.align(ALIGN)?;
        serializer.write(&self.0)?;
        Ok(VecResolver::from_pos(position))
    }
}

impl<E: Source> Deserialize<Bundle, Strategy<Unarchiver<'_>, E>> for ArchivedVec<u8> {
    fn deserialize(&self, unarchiver: &mut Strategy<Unarchiver<'_>, E>) -> Result<Bundle, E> {
        let bytes = match **unarchiver {
            Unarchiver::InPlace(buffer) => buffer.slice_ref(self),
            Unarchiver::Copying => Bytes::copy_from_slice(self),
        };
        Bundle::parse(bytes).map_err(E::new)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn layout_is_pinned() {
        let bundle = Bundle::from_iter(["abc", ""]);
        assert_eq!(&bundle.as_bytes()[..], b"abc\0\0\0\0\0\x03\0\0\0\0\0\0\0\x02\0\0\0");
    }

    proptest! {
        #[test]
        fn items_come_back_aligned(items in vec(vec(any::<u8>(), 0..40), 0..20), shift in 0..8usize) {
            let shifted = [&vec![0; shift], &Bundle::from_iter(&items).as_bytes()[..]].concat();
            let bundle = Bundle::parse(Bytes::from(shifted).slice(shift..))?;
            prop_assert_eq!(bundle.iter().collect::<Vec<_>>(), items);
            prop_assert!(bundle.iter().all(|item| item.as_ptr().addr().is_multiple_of(ALIGN)));
        }

        #[test]
        fn whatever_parses_can_be_walked(words in vec(0..9u32, 0..8)) {
            let bytes: Bytes = words.iter().flat_map(|word| word.to_le_bytes()).collect();
            if let Ok(bundle) = Bundle::parse(bytes.clone()) {
                prop_assert_eq!(bundle.iter().map(BundleBuilder::cost).sum::<usize>() + WORD, bytes.len());
            }
        }
    }
}
