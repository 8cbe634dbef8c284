//! One group's keys and values, with their versions and their times of expiry.

use std::{
    collections::{BTreeSet, VecDeque},
    io::{self, Read},
    thread,
};

use loggos_core::Stamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Version,
    key::Divide,
    table::{Frozen, PAIR_OVERHEAD, PREFETCH, Table},
    value::StoredValue,
};

/// The cost of the keys that expire in one slot. The rest wait for the next.
const EXPIRY_BYTES: u64 = 256 << 10;
/// Removals that are remembered.
const REMOVALS: usize = 1024;
/// Versions leave the top bit to the stored value, and room to count on.
const LATEST: u64 = 1 << 62;

#[derive(Default)]
pub(crate) struct Pairs {
    table: Table,
    past: Past,
    expiries: BTreeSet<(Stamp, Box<[u8]>)>,
    expiry_bytes: u64,
    /// When it last removed keys whose time had come. No snapshot has this, so only reads may depend on it.
    swept: Option<Stamp>,
    /// The longest value that it has held, likewise.
    longest: usize,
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

impl Pairs {
    pub(crate) fn get(&self, key: &[u8]) -> Option<StoredValue<'_>> {
        self.table.get(key).map(stored_value)
    }

    /// The pairs in order, from `key` on.
    pub(crate) fn from(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], StoredValue<'_>)> + use<'_> {
        self.table.from(key).map(|(key, held)| (key, stored_value(held)))
    }

    /// See [`Table::visit_keys`].
    pub(crate) fn visit_keys(&self, prefix: &[u8], visit: impl FnMut(&[u8]) -> bool) {
        self.table.visit_keys(prefix, visit);
    }

    /// No value that it holds is longer.
    pub(crate) fn longest_value(&self) -> usize {
        self.longest
    }

    /// See [`Table::is_about_to_grow`].
    pub(crate) fn is_about_to_grow(&self) -> bool {
        self.table.is_about_to_grow()
    }

    /// See [`Table::is_about_to_shrink`].
    pub(crate) fn is_about_to_shrink(&self) -> bool {
        self.table.is_about_to_shrink()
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
        if self.expiry_bytes > 0
            && let Some(old) = self.get(key).and_then(|held| held.expiry)
        {
            self.expiries.remove(&(old, key.into()));
            self.expiry_bytes -= expiry_cost(key);
        }
        let Some(value) = value else {
            self.past.note_removal(key);
            return self.table.set(key, None);
        };
        if let Some(expiry) = expiry {
            self.note_expiry(expiry, key);
        }
        self.longest = self.longest.max(value.len());
        StoredValue { version: self.version(), expiry, value }
            .with_parts(|parts| self.table.set(key, Some(parts)));
    }

    pub(crate) fn clear(&mut self) {
        let old = std::mem::take(&mut self.table);
        let expiries = std::mem::take(&mut self.expiries);
        self.expiry_bytes = 0;
        if old.count() <= REMOVALS as u64 {
            return old.from(&[]).for_each(|(key, _)| self.past.note_removal(key));
        }
        self.past = Past { version: self.version(), forgotten: self.version(), ..Past::default() };
        // Freeing millions of pairs would cost the shard its leadership.
        let _ = thread::Builder::new().name("clear".into()).spawn(move || drop((old, expiries)));
    }

    /// Takes out the keys that move. Both halves go on from the same version, and know the same past. No key
    /// may be [kept from expiring](Self::set_expiring).
    pub(crate) fn split_off(&mut self, divide: Divide) -> Self {
        let (expiries, kept): (Vec<_>, _) =
            std::mem::take(&mut self.expiries).into_iter().partition(|(_, key)| divide.moves(key));
        let expiry_bytes = expiries.iter().map(|(_, key)| expiry_cost(key)).sum();
        (self.expiries, self.expiry_bytes) = (BTreeSet::from_iter(kept), self.expiry_bytes - expiry_bytes);
        let (table, past, expiries) =
            (self.table.split_off(divide), self.past.clone(), BTreeSet::from_iter(expiries));
        Self { table, past, expiries, expiry_bytes, ..*self }
    }

    /// Stops a key from expiring, or lets it again. One that went while a transaction held it would come
    /// back with that transaction's writes.
    pub(crate) fn set_expiring(&mut self, key: &[u8], is_expiring: bool) {
        if self.expiry_bytes == 0 {
            return;
        }
        match self.get(key).and_then(|held| Some((held.expiry?, key.into()))) {
            Some(entry) if is_expiring => _ = self.expiries.insert(entry),
            Some(entry) => _ = self.expiries.remove(&entry),
            None => {}
        }
    }

    pub(crate) fn next_expiry(&self) -> Option<Stamp> {
        self.expiries.first().map(|&(expiry, _)| expiry)
    }

    /// The first expiry that the last sweep had not reached. The keys that it left over are known to be gone.
    pub(crate) fn next_unswept_expiry(&self) -> Option<Stamp> {
        match (self.next_expiry()?, self.swept) {
            (next, Some(swept)) if next <= swept => {
                let later = (Stamp(swept.0.checked_add(1)?), Box::default());
                self.expiries.range(later..).next().map(|&(expiry, _)| expiry)
            }
            (next, _) => Some(next),
        }
    }

    /// The time of the last sweep, or 0.
    pub(crate) fn swept(&self) -> Stamp {
        self.swept.unwrap_or_default()
    }

    /// Whether the last sweep left `key` over, which holds `held`. Nothing can change it before a later one.
    pub(crate) fn is_left_over(&self, key: &[u8], held: StoredValue<'_>) -> bool {
        held.expiry
            .is_some_and(|expiry| Some(expiry) <= self.swept && self.expiries.contains(&(expiry, key.into())))
    }

    /// Whether one of `keys` is still there after its time, since more fell due than one slot removes.
    pub(crate) fn is_overdue<'a>(&self, time: Stamp, mut keys: impl Iterator<Item = &'a [u8]>) -> bool {
        let is_due = |expiry: Option<Stamp>| expiry.is_some_and(|expiry| expiry <= time);
        is_due(self.next_expiry()) && keys.any(|key| is_due(self.get(key).and_then(|held| held.expiry)))
    }

    /// Removes keys whose time has come, and returns them.
    pub(crate) fn expire(&mut self, time: Stamp) -> Vec<Box<[u8]>> {
        let (mut keys, mut cost) = (Vec::new(), 0);
        while cost < EXPIRY_BYTES && self.next_expiry().is_some_and(|expiry| expiry <= time) {
            let (_, key) = self.expiries.pop_first().expect("one is due");
            cost += expiry_cost(&key);
            keys.push(key);
        }
        for few in keys.chunks(PREFETCH) {
            self.prefetch(few.iter().map(|key| &**key));
            for key in few {
                self.advance(time);
                self.past.note_removal(key);
                self.table.set(key, None);
            }
        }
        (self.expiry_bytes, self.swept) = (self.expiry_bytes - cost, Some(time));
        keys
    }

    pub(crate) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.table.prefetch(keys);
    }

    pub(crate) fn freeze(&mut self) -> (&Past, Frozen) {
        (&self.past, self.table.freeze())
    }

    pub(crate) fn restore(past: Past, table: &mut dyn Read) -> io::Result<Self> {
        if past.version.0 > LATEST + LATEST / 2 {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the version is out of range"));
        }
        let mut pairs = Self { past, ..Self::default() };
        pairs.table = Table::restore(table, |key, held| {
            pairs.longest = pairs.longest.max(held.len());
            if let Some(expiry) = StoredValue::decode(held)?.expiry {
                pairs.note_expiry(expiry, key);
            }
            Some(())
        })?;
        Ok(pairs)
    }

    fn note_expiry(&mut self, expiry: Stamp, key: &[u8]) {
        self.expiries.insert((expiry, key.into()));
        self.expiry_bytes += expiry_cost(key);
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

pub(crate) fn stored_value(bytes: &[u8]) -> StoredValue<'_> {
    StoredValue::decode(bytes).expect("the table holds only stored values")
}

fn expiry_cost(key: &[u8]) -> u64 {
    key.len() as u64 + PAIR_OVERHEAD
}
