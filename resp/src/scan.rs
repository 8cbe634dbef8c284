//! Walks through the keys a page at a time, for `SCAN` and for a `KEYS` that one transaction cannot hold.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use loggos_kv::{Entry, Kv};

use crate::{
    glob,
    limits::{CURSOR_BYTES, ITEM_BYTES, UNSENT_BYTES},
    value::{Value, error},
};

/// The keys in one page of a walk through all.
const PAGE: usize = 4096;

#[derive(Clone)]
pub(crate) struct KeyScan {
    pub(crate) pattern: Bytes,
    /// For `SCAN`: its cursor, and how many keys to look at.
    pub(crate) page: Option<(u64, usize)>,
}

/// A scan's place is a key, and clients take a cursor for a number. So the node keeps the keys.
pub(crate) struct Cursors(Mutex<Places>);

struct Places {
    /// The cursor of the first.
    first: u64,
    keys: VecDeque<Bytes>,
    bytes: usize,
}

impl KeyScan {
    pub(crate) fn is_scan(&self) -> bool {
        self.page.is_some()
    }

    pub(crate) async fn run(self, kv: &Kv, cursors: &Cursors) -> Value {
        let reply = match self.page {
            Some((cursor, count)) => self.one_page(kv, cursors, cursor, count).await,
            None => self.all_pages(kv).await,
        };
        reply.unwrap_or_else(|failure| failure)
    }

    /// The reply with those of `keys` that match. For `SCAN` it starts with `cursor`.
    pub(crate) fn reply(&self, cursor: u64, keys: impl Iterator<Item = Bytes>) -> Value {
        let keys =
            Value::Array(keys.filter(|key| glob::matches(&self.pattern, key)).map(Value::Bulk).collect());
        if self.is_scan() { Value::Array(vec![Value::Bulk(cursor.to_string().into()), keys]) } else { keys }
    }

    async fn one_page(&self, kv: &Kv, cursors: &Cursors, cursor: u64, count: usize) -> Result<Value, Value> {
        let mut scan = kv.scan(glob::prefix(&self.pattern));
        if cursor != 0 {
            let unknown = || error("invalid cursor: it is too old, or another node gave it");
            scan = scan.after(cursors.find(cursor).ok_or_else(unknown)?);
        }
        let page = scan.next_page(count).await?;
        let next = page.last().filter(|_| !scan.is_finished()).map_or(0, |last| cursors.keep(key(last)));
        Ok(self.reply(next, page.iter().map(key)))
    }

    async fn all_pages(&self, kv: &Kv) -> Result<Value, Value> {
        let (mut scan, mut keys, mut bytes) = (kv.scan(glob::prefix(&self.pattern)), Vec::new(), 0);
        while !scan.is_finished() {
            for entry in
                scan.next_page(PAGE).await?.iter().filter(|entry| glob::matches(&self.pattern, &entry.key))
            {
                bytes += entry.key.len() + size_of::<Value>();
                keys.push(Value::Bulk(key(entry)));
            }
            if bytes > UNSENT_BYTES {
                return Err(error(format!(
                    "the keys that match take more than {UNSENT_BYTES} bytes: use SCAN"
                )));
            }
        }
        Ok(Value::Array(keys))
    }
}

/// A copy, which does not pin the values of its page.
fn key(entry: &Entry) -> Bytes {
    Bytes::copy_from_slice(&entry.key)
}

impl Cursors {
    /// They start at random, so that another node's are not mistaken for them, and stay exact in a double.
    pub(crate) fn new() -> Self {
        let first = 1 + (RandomState::new().hash_one(0) >> 12);
        Self(Mutex::new(Places { first, keys: VecDeque::new(), bytes: 0 }))
    }

    fn keep(&self, key: Bytes) -> u64 {
        let places = &mut *self.places();
        places.bytes += key.len() + ITEM_BYTES;
        places.keys.push_back(key);
        while let Some(oldest) = places.keys.pop_front_if(|_| places.bytes > CURSOR_BYTES) {
            (places.first, places.bytes) = (places.first + 1, places.bytes - oldest.len() - ITEM_BYTES);
        }
        places.first + places.keys.len() as u64 - 1
    }

    fn find(&self, cursor: u64) -> Option<Bytes> {
        let places = self.places();
        places.keys.get(cursor.checked_sub(places.first)?.try_into().ok()?).cloned()
    }

    fn places(&self) -> MutexGuard<'_, Places> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_cursor_is_forgotten_and_never_taken_for_another() {
        let cursors = Cursors::new();
        let kept = [0, 1, 2].map(|byte| cursors.keep(vec![byte; CURSOR_BYTES / 3].into()));
        assert_eq!(kept.map(|cursor| cursors.find(cursor).map(|key| key[0])), [None, Some(1), Some(2)]);
        assert_eq!(cursors.find(kept[2] + 1), None);
    }
}
