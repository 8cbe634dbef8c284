//! One group's keys and values, with their versions and their times of expiry.

use std::{
    borrow::Cow,
    collections::VecDeque,
    io::{self, Read},
};

use loggos_core::Stamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Version,
    image::invalid,
    key::Divide,
    table::{PAIR_OVERHEAD, PREFETCH, Table},
    value::{Held, StoredValue},
};

/// The cost of the keys that expire in one slot. The rest wait for the next.
const EXPIRY_BYTES: u64 = 256 << 10;
/// Removals that are remembered.
const REMOVALS: usize = 1024;
/// Versions leave the top bit to the stored value, and room to count on.
const LATEST: u64 = 1 << 62;

#[derive(Default)]
pub(crate) struct Pairs<T> {
    table: T,
    past: Past,
    /// What the keys that expire cost beyond their pairs, be they in the queue or kept from expiring.
    expiry_bytes: u64,
    /// When it last removed keys whose time had come. No snapshot has this, so only reads may depend on it.
    swept: Option<Stamp>,
    /// No key in the queue expires between then and this. Finding that out later could mean reading a file.
    unswept: Option<Stamp>,
}

/// What is known of earlier changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Past {
    /// The last version given.
    version: Version,
    /// Any key may have been removed up to this version.
    forgotten: Version,
    /// The removals since, each with the hash of its key.
    removals: VecDeque<(Version, u64)>,
}

impl<T: Table> Pairs<T> {
    /// Those of a table that has outlived its process, with what was kept beside that.
    #[cfg(feature = "disk")]
    pub(crate) fn resume(table: T, past: Past, expiry_bytes: u64) -> Self {
        Self { table, past, expiry_bytes, swept: None, unswept: None }
    }

    pub(crate) fn table(&self) -> &T {
        &self.table
    }

    #[cfg(feature = "disk")]
    pub(crate) fn table_mut(&mut self) -> &mut T {
        &mut self.table
    }

    pub(crate) fn past(&self) -> &Past {
        &self.past
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<Held<'_>> {
        self.table.get(key).map(Held::of)
    }

    /// The pairs in order, from `key` on.
    pub(crate) fn from(&self, key: &[u8]) -> impl Iterator<Item = (Cow<'_, [u8]>, Held<'_>)> {
        self.table.rows_from(key).map(|(key, held)| (key, Held::of(held)))
    }

    /// See [`Table::visit_keys`].
    pub(crate) fn visit_keys(&self, prefix: &[u8], visit: impl FnMut(&[u8]) -> bool) {
        self.table.visit_keys(prefix, visit);
    }

    pub(crate) fn count(&self) -> u64 {
        self.table.count()
    }

    pub(crate) fn size(&self) -> u64 {
        self.table.size() + self.expiry_bytes
    }

    pub(crate) fn version(&self) -> Version {
        self.past.version
    }

    /// Whether `key` has certainly not changed after the version `since`.
    pub(crate) fn is_unchanged(&self, key: &[u8], since: Version) -> bool {
        if let Some(held) = self.get(key) {
            return held.version <= since;
        }
        let later = self.past.removals.iter().rev().take_while(|(version, _)| *version > since);
        let hash = xxh3_64(key);
        self.past.forgotten <= since && later.into_iter().all(|(_, removed)| *removed != hash)
    }

    /// Begins a new version, which all changes get until the next. Versions keep up with the time, so
    /// that they go on rising even in a cluster that lost its data.
    pub(crate) fn advance(&mut self, time: Stamp) -> Version {
        self.past.version = Version((self.past.version.0 + 1).max(time.0.min(LATEST)));
        self.past.version
    }

    pub(crate) fn set(&mut self, key: &[u8], value: Option<&[u8]>, expiry: Option<Stamp>) {
        if let Some(old) = self.expiry_of(key) {
            self.queue(old, key, false);
            self.expiry_bytes -= expiry_cost(key);
        }
        let Some(value) = value else {
            self.past.note_removal(key);
            return self.table.set(key, None);
        };
        if let Some(expiry) = expiry {
            self.queue(expiry, key, true);
            self.expiry_bytes += expiry_cost(key);
        }
        StoredValue { version: self.version(), expiry, value }
            .with_parts(|parts| self.table.set(key, Some(parts)));
    }

    pub(crate) fn clear(&mut self) {
        if self.count() <= REMOVALS as u64 {
            self.table.rows_from(&[]).for_each(|(key, _)| self.past.note_removal(&key));
        } else {
            self.past = Past { version: self.version(), forgotten: self.version(), ..Past::default() };
        }
        self.table.clear();
        self.expiry_bytes = 0;
    }

    /// Takes out the keys that move. Both halves go on from the same version, and know the same past. No key
    /// may be [kept from expiring](Self::set_expiring).
    pub(crate) fn split_off(&mut self, divide: Divide) -> Self {
        let table = self.table.split_off(divide);
        let expiry_bytes = queued_bytes(&table);
        self.expiry_bytes -= expiry_bytes;
        Self { table, past: self.past.clone(), expiry_bytes, swept: self.swept, unswept: self.unswept }
    }

    /// Stops a key from expiring, or lets it again. One that went while a transaction held it would come
    /// back with that transaction's writes.
    pub(crate) fn set_expiring(&mut self, key: &[u8], is_expiring: bool) {
        if let Some(expiry) = self.expiry_of(key) {
            self.queue(expiry, key, is_expiring);
        }
    }

    pub(crate) fn next_expiry(&self) -> Option<Stamp> {
        self.table.next_expiry()
    }

    /// No later than the first expiry that the last sweep had not reached. The keys that it left over are known to
    /// be gone.
    pub(crate) fn next_unswept_expiry(&self) -> Option<Stamp> {
        let next = self.next_expiry()?;
        if Some(next) <= self.swept { self.unswept } else { Some(next) }
    }

    /// The time of the last sweep, or 0.
    pub(crate) fn swept(&self) -> Stamp {
        self.swept.unwrap_or_default()
    }

    /// Whether the last sweep left `key` over, which has this `expiry`. Nothing can change it before a later one.
    pub(crate) fn is_left_over(&self, key: &[u8], expiry: Option<Stamp>) -> bool {
        expiry.is_some_and(|expiry| Some(expiry) <= self.swept && self.table.has_expiry(expiry, key))
    }

    /// Whether one of `keys` is still there after its time, since more fell due than one slot removes.
    pub(crate) fn is_overdue<'a>(&self, time: Stamp, mut keys: impl Iterator<Item = &'a [u8]>) -> bool {
        let is_due = |expiry: Option<Stamp>| expiry.is_some_and(|expiry| expiry <= time);
        is_due(self.next_expiry()) && keys.any(|key| is_due(self.expiry_of(key)))
    }

    /// Removes keys whose time has come, and returns them.
    pub(crate) fn expire(&mut self, time: Stamp) -> Vec<Box<[u8]>> {
        let (mut keys, mut cost) = (Vec::new(), 0);
        while cost < EXPIRY_BYTES && self.next_expiry().is_some_and(|expiry| expiry <= time) {
            let key = self.table.pop_expiry().expect("one is due");
            cost += expiry_cost(&key);
            keys.push(key);
        }
        for few in keys.chunks(PREFETCH) {
            self.table.prefetch(few.iter().map(|key| &**key));
            for key in few {
                self.advance(time);
                self.past.note_removal(key);
                self.table.set(key, None);
            }
        }
        let later = |after: u64| self.table.expiries_from(Stamp(after)).next().map(|(expiry, _)| expiry);
        self.unswept = match self.next_expiry() {
            Some(next) if next <= time => time.0.checked_add(1).and_then(later),
            next => next,
        };
        (self.expiry_bytes, self.swept) = (self.expiry_bytes - cost, Some(time));
        keys
    }

    pub(crate) fn freeze(&mut self) -> T::Frozen {
        self.table.freeze()
    }

    pub(crate) fn restore(&mut self, past: Past, image: &mut dyn Read) -> io::Result<()> {
        if past.version.0 > LATEST + LATEST / 2 {
            return Err(invalid("the version is out of range"));
        }
        self.table.restore(image)?;
        (self.past, self.expiry_bytes, self.swept, self.unswept) =
            (past, queued_bytes(&self.table), None, None);
        Ok(())
    }

    fn expiry_of(&self, key: &[u8]) -> Option<Stamp> {
        if self.expiry_bytes == 0 { None } else { self.get(key)?.expiry }
    }

    fn queue(&mut self, expiry: Stamp, key: &[u8], is_queued: bool) {
        if is_queued && Some(expiry) > self.swept {
            self.unswept = Some(self.unswept.map_or(expiry, |unswept| unswept.min(expiry)));
        }
        self.table.set_expiry(expiry, key, is_queued);
    }
}

impl Past {
    fn note_removal(&mut self, key: &[u8]) {
        if self.removals.len() >= REMOVALS
            && let Some((version, _)) = self.removals.pop_front()
        {
            self.forgotten = version;
        }
        self.removals.push_back((self.version, xxh3_64(key)));
    }
}

fn queued_bytes(table: &impl Table) -> u64 {
    table.expiries_from(Stamp(0)).map(|(_, key)| expiry_cost(&key)).sum()
}

fn expiry_cost(key: &[u8]) -> u64 {
    key.len() as u64 + PAIR_OVERHEAD
}
