//! A scan's place is a key, and clients take a cursor for a number. So the cluster keeps the keys. One that has yet to be
//! upgraded from release 1 cannot, and then each node keeps its own.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use loggos_kv::{Cause, Error, Kv, internal};

use crate::limits::{CURSOR_BYTES, ITEM_BYTES};

pub(crate) struct Cursors {
    own: Mutex<OwnCursors>,
    /// The last key that `RANDOMKEY` has picked from.
    sampled: Mutex<Option<Bytes>>,
}

struct OwnCursors {
    /// The cursor of the first.
    first: u64,
    keys: VecDeque<Bytes>,
    bytes: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cursors {
    /// Its own start at random, so that no others are mistaken for them, and stay exact in a double.
    pub(crate) fn new() -> Self {
        let own = OwnCursors { first: fastrand::u64(1..1 << 50), keys: VecDeque::new(), bytes: 0 };
        Self { own: own.into(), sampled: Mutex::default() }
    }

    /// The cursor for `key`, in a scan that has gone on from the `previous`.
    pub(crate) async fn keep(&self, kv: &Kv, key: Bytes, previous: u64) -> Result<u64, Error> {
        match internal::keep_cursor(kv, key.clone(), previous).await {
            Err(Error::DidNotHappen(Cause::NeedsUpgrade { .. })) => Ok(lock(&self.own).keep(key)),
            kept => kept,
        }
    }

    pub(crate) async fn find(&self, kv: &Kv, cursor: u64) -> Result<Option<Bytes>, Error> {
        if let Some(key) = lock(&self.own).find(cursor) {
            return Ok(Some(key));
        }
        match internal::find_cursor(kv, cursor).await {
            Err(Error::DidNotHappen(Cause::NeedsUpgrade { .. })) => Ok(None),
            found => found,
        }
    }

    pub(crate) fn sampled(&self) -> MutexGuard<'_, Option<Bytes>> {
        lock(&self.sampled)
    }
}

impl OwnCursors {
    fn keep(&mut self, key: Bytes) -> u64 {
        self.bytes += key.len() + ITEM_BYTES;
        self.keys.push_back(key);
        while let Some(oldest) = self.keys.pop_front_if(|_| self.bytes > CURSOR_BYTES) {
            (self.first, self.bytes) = (self.first + 1, self.bytes - oldest.len() - ITEM_BYTES);
        }
        self.first + self.keys.len() as u64 - 1
    }

    fn find(&self, cursor: u64) -> Option<Bytes> {
        self.keys.get(cursor.checked_sub(self.first)?.try_into().ok()?).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_cursor_is_forgotten_and_never_taken_for_another() {
        let mut cursors = Cursors::new().own.into_inner().unwrap();
        let kept = [0, 1, 2].map(|byte| cursors.keep(vec![byte; CURSOR_BYTES / 3].into()));
        assert_eq!(kept.map(|cursor| cursors.find(cursor).map(|key| key[0])), [None, Some(1), Some(2)]);
        assert_eq!(cursors.find(kept[2] + 1), None);
    }
}
