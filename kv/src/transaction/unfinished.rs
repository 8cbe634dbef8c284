//! Transactions whose callers have had their reply, and whose groups have yet to finish them.
//!
//! A transaction is decided at its commit, and each of its keys stays locked until its group has made the
//! writes. Any call that starts after the commit therefore waits for those writes, or finds them made. So a
//! caller that lives on may go ahead at the commit. Nothing here is needed for safety: it bounds the work
//! that is left behind, and saves a caller from polling for its own locks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use foldhash::HashSet;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use xxhash_rust::xxh3::xxh3_64;

use super::{Program, Writes};

/// What a key is taken to cost beyond its bytes and those of its new value.
const ITEM_BYTES: usize = 128;
/// The keys for which a caller keeps memory while it has no unfinished transaction.
const SPARE_KEYS: usize = 64;

/// The bound on the unfinished transactions of many callers. Beyond it, a reply waits for the finish.
#[derive(Clone)]
pub struct Backlog {
    room: Arc<Semaphore>,
    bytes: u32,
}

/// One caller's unfinished transactions.
#[derive(Clone)]
pub struct Unfinished(Arc<Caller>);

struct Caller {
    backlog: Backlog,
    /// The hashes of the keys that they hold.
    held: Mutex<HashSet<u64>>,
    freed: Notify,
}

/// Lists one transaction's keys as held, until it is dropped.
pub(super) struct HeldKeys {
    caller: Unfinished,
    hashes: Vec<u64>,
}

impl Backlog {
    /// One for transactions whose keys and values take so many bytes together.
    pub fn new(bytes: u32) -> Self {
        Self { room: Arc::new(Semaphore::new(bytes as usize)), bytes }
    }

    /// Waits until all its transactions have been finished and forgotten, or left to a sweep.
    pub async fn drained(&self) {
        let _all = self.room.acquire_many(self.bytes).await;
    }
}

impl Unfinished {
    /// Those of a new caller.
    pub fn new(backlog: Backlog) -> Self {
        Self(Arc::new(Caller { backlog, held: Mutex::default(), freed: Notify::new() }))
    }

    /// Takes a committed transaction and gives it a place in the backlog, if there is room. One that holds
    /// whole groups has no keys to list, and is not taken.
    pub(super) fn admit(
        &self,
        program: &Program,
        writes: &[Writes],
    ) -> Option<(HeldKeys, OwnedSemaphorePermit)> {
        if program.is_about_all() {
            return None;
        }
        let values = writes.iter().flat_map(|writes| &writes.pairs).filter_map(|write| write.value.as_ref());
        let bytes = program.keys().map(|key| ITEM_BYTES + key.len()).chain(values.map(Bytes::len));
        let bytes = bytes.sum::<usize>().try_into().ok()?;
        let place = self.0.backlog.room.clone().try_acquire_many_owned(bytes).ok()?;
        let hashes = Vec::from_iter(program.keys().map(|key| xxh3_64(key)));
        self.held().extend(&hashes);
        Some((HeldKeys { caller: self.clone(), hashes }, place))
    }

    /// If they hold any of `keys`, a wait until they have freed those.
    pub(crate) fn holding<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Option<Freeing<'_>> {
        let held = Some(self.held()).filter(|held| !held.is_empty())?;
        self.freeing(keys.map(xxh3_64).filter(|hash| held.contains(hash)).collect())
    }

    /// The same for all the keys that `program` needs.
    pub(super) fn in_the_way_of(&self, program: &Program) -> Option<Freeing<'_>> {
        match program.is_about_all() {
            true => self.freeing(self.held().iter().copied().collect()),
            false => self.holding(program.keys().map(|key| &key[..])),
        }
    }

    fn freeing(&self, hashes: Vec<u64>) -> Option<Freeing<'_>> {
        (!hashes.is_empty()).then_some(Freeing { caller: self, hashes })
    }

    fn held(&self) -> MutexGuard<'_, HashSet<u64>> {
        self.0.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keys that a caller needs, and that its own unfinished transactions hold.
pub(crate) struct Freeing<'a> {
    caller: &'a Unfinished,
    hashes: Vec<u64>,
}

impl Freeing<'_> {
    pub(super) async fn wait(self) {
        for hash in &self.hashes {
            loop {
                // First, or a finish between the look and the wait would be missed.
                let freed = self.caller.0.freed.notified();
                if !self.caller.held().contains(hash) {
                    break;
                }
                freed.await;
            }
        }
    }
}

impl Drop for HeldKeys {
    fn drop(&mut self) {
        let mut held = self.caller.held();
        for hash in &self.hashes {
            held.remove(hash);
        }
        if held.is_empty() {
            held.shrink_to(SPARE_KEYS);
        }
        drop(held);
        self.caller.0.freed.notify_waiters();
    }
}
