//! What the store's logic asks of the table under it, which is in [memory](crate::memory) or on disk.

use std::{
    borrow::Cow,
    io::{self, Read},
};

use loggos_core::Stamp;

use crate::key::Divide;

/// What a pair is taken to cost beyond its bytes: about what it does in memory.
pub(crate) const PAIR_OVERHEAD: u64 = 48;
/// Lookups whose cache misses overlap.
pub(crate) const PREFETCH: usize = 64;

/// Drops what holds so many `pairs`: if they are many, on a thread of its own. Freeing millions would cost the shard its
/// leadership.
pub(crate) fn free(pairs: u64, holder: impl Send + 'static) {
    if pairs > 1024 {
        let _ = std::thread::Builder::new().name("free".into()).spawn(move || drop(holder));
    }
}

/// A key, and the bytes of its [stored value](crate::value::StoredValue).
pub(crate) type Row<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

/// Pairs in the order of their keys, and a queue of keys in the order of their times of expiry.
///
/// A table that cannot read its files goes on as if they were empty. It is up to its owner to say so.
pub(crate) trait Table: Sized + Send + 'static {
    type Frozen: Frozen;

    fn count(&self) -> u64;

    /// The bytes of its pairs, with the [overhead](PAIR_OVERHEAD) of each.
    fn size(&self) -> u64;

    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>>;

    /// The pairs in order, from `key` on.
    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>>;

    /// Shows `visit` the keys that start with `prefix`, in order, for as long as it returns true.
    fn visit_keys(&self, prefix: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        self.rows_from(prefix).all(|(key, _)| key.starts_with(prefix) && visit(&key));
    }

    /// Sets a key to a value that comes in two parts, or removes it. That leaves the queue as it is.
    fn set(&mut self, key: &[u8], value: Option<[&[u8]; 2]>);

    /// May warm a cache for keys that are about to be looked up.
    fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        drop(keys);
    }

    /// Puts an entry into the queue, or takes it out.
    fn set_expiry(&mut self, at: Stamp, key: &[u8], is_queued: bool);

    fn has_expiry(&self, at: Stamp, key: &[u8]) -> bool;

    /// The time of the first entry. It reads no file.
    fn next_expiry(&self) -> Option<Stamp>;

    /// Takes the first entry out, and returns its key.
    fn pop_expiry(&mut self) -> Option<Box<[u8]>>;

    /// The entries in order, from the time `at` on.
    fn expiries_from(&self, at: Stamp) -> impl Iterator<Item = (Stamp, Cow<'_, [u8]>)>;

    fn clear(&mut self);

    /// Takes out the pairs that move, with their entries in the queue.
    fn split_off(&mut self, divide: Divide) -> Self;

    fn freeze(&mut self) -> Self::Frozen;

    /// Replaces all that it holds with an [image](crate::image), and queues each pair that expires.
    fn restore(&mut self, image: &mut dyn Read) -> io::Result<()>;
}

/// A view of a table's pairs that later writes do not change. It reads as an [image](crate::image).
pub(crate) trait Frozen: Read + Send + 'static {
    /// The pairs in order, from `key` on.
    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>>;
}
