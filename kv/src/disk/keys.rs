//! The keys of a tree. Each starts with a byte that says what it is.

use loggos_core::Stamp;
use lsm_tree::Slice;

use crate::KEY_BYTES;

/// The one key under which a commit stores all that is in no other. Every run has it, so it sorts last: a run of keys that
/// rise, as a restore's do, then overlaps only the last of the older files, and the others need not be written again.
pub(super) const COMMIT: &[u8] = b"z";
/// Then a time (`u64`, big-endian) and a key. The value is empty.
pub(super) const EXPIRY: u8 = b'e';
/// Then a key. The value is its stored value.
pub(super) const PAIR: u8 = b'p';

/// A scan may start at a key of any length, and `lsm-tree` panics at a long one. Cut like this, it still has the same
/// place among all keys that there can be.
pub(super) fn of_pair(key: &[u8]) -> Slice {
    joined([&[PAIR], &key[..key.len().min(KEY_BYTES + 1)]])
}

pub(super) fn of_expiry(at: Stamp, key: &[u8]) -> Slice {
    let mut head = [EXPIRY; 9];
    head[1..].copy_from_slice(&at.0.to_be_bytes());
    joined([&head, key])
}

/// Undoes [`of_expiry`].
pub(super) fn expiry(entry: &[u8]) -> (Stamp, &[u8]) {
    let (at, key) = entry[1..].split_first_chunk().expect("an entry of the queue has a time");
    (Stamp(u64::from_be_bytes(*at)), key)
}

pub(super) fn joined([head, tail]: [&[u8]; 2]) -> Slice {
    // Short ones lie within a `Slice` itself, and then nothing is allocated.
    let mut short = [0; 32];
    let Some(bytes) = short.get_mut(..head.len() + tail.len()) else { return [head, tail].concat().into() };
    let (front, back) = bytes.split_at_mut(head.len());
    front.copy_from_slice(head);
    back.copy_from_slice(tail);
    Slice::new(bytes)
}
