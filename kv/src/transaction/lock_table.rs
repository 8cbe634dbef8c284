//! The locks that transactions hold, or wait for, on one group's keys.
//!
//! Each key has a queue of locks, and only a lock that is at the front of all its queues can *prepare*. From
//! then on it blocks every other use of its keys, and their expiry. A lock that still waits blocks only later
//! locks, so that plain commands slip through between transactions, and form no convoy behind them.

use std::collections::BTreeMap;

use bytes::Bytes;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Id, program::Scope, wait_queue::WaitQueue};
use crate::Version;

/// What a lock, and each of its keys, is taken to cost beyond the key's bytes.
const ITEM_BYTES: u64 = 128;
/// How far down a queue its length is counted.
const COUNTED: usize = 64;
/// The keys for which a table keeps memory, however few locks it has.
const SPARE_KEYS: usize = 64;

#[derive(Default)]
pub(super) struct LockTable {
    by_id: BTreeMap<Id, KeyLock>,
    /// It is never iterated, since its order differs between replicas.
    by_key: HashMap<Bytes, WaitQueue>,
    /// Those on the whole group.
    on_group: WaitQueue,
    all: WaitQueue,
    bytes: u64,
}

/// One transaction's lock on some keys, or on all of them.
#[derive(Serialize, Deserialize)]
pub(crate) struct KeyLock {
    /// The version at which it was made.
    pub(super) place: Version,
    /// The version at which it voted yes.
    pub(super) prepared: Option<Version>,
    pub(super) scope: Scope,
}

impl KeyLock {
    /// The keys that it has named, once it has prepared.
    pub(super) fn held_keys(&self) -> impl Iterator<Item = &Bytes> {
        let keys =
            if let (Scope::Keys(keys), Some(_)) = (&self.scope, self.prepared) { Some(keys) } else { None };
        keys.into_iter().flatten()
    }

    /// The same lock on those of its keys that `is_kept` picks, if there are any.
    pub(super) fn share(&self, is_kept: impl Fn(&[u8]) -> bool) -> Option<Self> {
        let scope = match &self.scope {
            Scope::Group => Scope::Group,
            Scope::Keys(keys) => {
                let kept = Vec::from_iter(keys.iter().filter(|key| is_kept(key)).cloned());
                Scope::Keys(Some(kept).filter(|kept| !kept.is_empty())?)
            }
        };
        Some(Self { scope, ..*self })
    }
}

impl LockTable {
    pub(super) fn get(&self, id: Id) -> Option<&KeyLock> {
        self.by_id.get(&id)
    }

    pub(super) fn by_id(&self) -> &BTreeMap<Id, KeyLock> {
        &self.by_id
    }

    pub(super) fn into_by_id(self) -> BTreeMap<Id, KeyLock> {
        self.by_id
    }

    pub(super) fn oldest_first(&self) -> impl Iterator<Item = Id> {
        self.all.iter().map(|&(_, id)| id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes
    }

    pub(super) fn insert(&mut self, id: Id, lock: KeyLock) {
        let entry = (lock.place, id);
        match &lock.scope {
            Scope::Keys(keys) => {
                for key in keys {
                    self.by_key.entry(key.clone()).or_default().insert(entry);
                }
            }
            Scope::Group => self.on_group.insert(entry),
        }
        self.all.insert(entry);
        self.bytes += cost(&lock.scope);
        self.by_id.insert(id, lock);
    }

    pub(super) fn prepare(&mut self, id: Id, version: Version) {
        if let Some(lock) = self.by_id.get_mut(&id) {
            lock.prepared.get_or_insert(version);
        }
    }

    pub(super) fn remove(&mut self, id: Id) -> Option<KeyLock> {
        let lock = self.by_id.remove(&id)?;
        let entry = (lock.place, id);
        if let Scope::Keys(keys) = &lock.scope {
            for key in keys {
                if let Some((key, mut queue)) = self.by_key.remove_entry(key) {
                    queue.remove(&entry);
                    if queue.first().is_some() {
                        self.by_key.insert(key, queue);
                    }
                }
            }
        }
        if self.by_key.capacity() > 8 * self.by_key.len().max(SPARE_KEYS) {
            self.by_key.shrink_to(2 * self.by_key.len().max(SPARE_KEYS));
        }
        self.on_group.remove(&entry);
        self.all.remove(&entry);
        self.bytes -= cost(&lock.scope);
        Some(lock)
    }

    /// The place of the foremost lock that comes before `place` in some queue of `scope`, and about how many
    /// do.
    pub(super) fn ahead(&self, scope: &Scope, place: Version) -> Option<(Version, u32)> {
        let ahead = |queue: &WaitQueue| {
            let mut earlier = queue.iter().map(|&(other, _)| other).take_while(|&other| other < place);
            Some((earlier.next()?, 1 + earlier.take(COUNTED).count() as u32))
        };
        let Scope::Keys(keys) = scope else { return ahead(&self.all) };
        let queues = keys.iter().filter_map(|key| self.by_key.get(key)).chain([&self.on_group]);
        queues.filter_map(ahead).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// The place of a lock that prepared by `horizon`, and holds one of `keys`.
    pub(super) fn holder<'a>(
        &self,
        keys: impl Iterator<Item = &'a [u8]>,
        horizon: Version,
    ) -> Option<Version> {
        let queues = keys.filter_map(|key| self.by_key.get(key)).chain([&self.on_group]);
        let mut fronts = queues.filter_map(WaitQueue::first);
        fronts
            .find(|(_, id)| self.by_id[id].prepared.is_some_and(|at| at <= horizon))
            .map(|&(place, _)| place)
    }

    /// The same for the keys from `start` on, and below `end`. The holder of the lowest comes first.
    pub(super) fn holder_within(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
        horizon: Version,
    ) -> Option<Version> {
        let lowest = self.by_id.values().filter_map(|lock| match &lock.scope {
            Scope::Keys(keys) if lock.prepared.is_some_and(|at| at <= horizon) => {
                keys.get(keys.partition_point(|key| &key[..] < start)).map(|key| &key[..])
            }
            _ => None,
        });
        self.holder(lowest.min().filter(|&key| end.is_none_or(|end| key < end)).into_iter(), horizon)
    }
}

fn cost(scope: &Scope) -> u64 {
    match scope {
        Scope::Keys(keys) => keys.iter().map(|key| key.len() as u64 + ITEM_BYTES).sum::<u64>() + ITEM_BYTES,
        Scope::Group => ITEM_BYTES,
    }
}
