//! Walks through the keys a page at a time, for `SCAN`, `RANDOMKEY` and a `KEYS` that one transaction cannot hold.

use bytes::Bytes;
use loggos_kv::{Entry, Kv};

use crate::{
    cursors::Cursors,
    glob,
    limits::UNSENT_BYTES,
    value::{Value, error},
};

/// The keys in one page of a walk through all.
const PAGE: usize = 4096;
/// The keys that `RANDOMKEY` picks from.
const SAMPLE: usize = 64;

#[derive(Clone)]
pub(crate) struct KeyScan {
    pub(crate) pattern: Bytes,
    pub(crate) extent: Extent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    All,
    /// So many keys are looked at, from a cursor on.
    Page {
        cursor: u64,
        count: usize,
    },
    /// One key.
    Any,
}

impl KeyScan {
    /// Whether it walks even if one transaction could hold all keys.
    pub(crate) fn is_scan(&self) -> bool {
        self.extent != Extent::All
    }

    pub(crate) async fn run(self, kv: &Kv, cursors: &Cursors) -> Value {
        let reply = match self.extent {
            Extent::All => self.all_pages(kv).await,
            Extent::Page { cursor, count } => self.one_page(kv, cursors, cursor, count).await,
            Extent::Any => self.sample(kv, cursors).await,
        };
        reply.unwrap_or_else(|failure| failure)
    }

    /// The reply with those of `keys` that match. For `SCAN` it starts with `cursor`.
    pub(crate) fn reply(&self, cursor: u64, keys: impl Iterator<Item = Bytes>) -> Value {
        let keys = Vec::from_iter(keys.filter(|key| glob::matches(&self.pattern, key)).map(Value::Bulk));
        match self.extent {
            Extent::All => Value::Array(keys),
            Extent::Page { .. } => {
                Value::Array(vec![Value::Bulk(cursor.to_string().into()), Value::Array(keys)])
            }
            Extent::Any => fastrand::choice(keys).unwrap_or(Value::Null),
        }
    }

    /// Each call picks from the page after the last one's, so that every key has its chance in turn.
    async fn sample(&self, kv: &Kv, cursors: &Cursors) -> Result<Value, Value> {
        let mut last = cursors.sampled().clone();
        loop {
            let mut scan = last.iter().fold(kv.scan([]), |scan, last| scan.after(last));
            let page = scan.next_page(SAMPLE).await?;
            if !page.is_empty() || last.take().is_none() {
                *cursors.sampled() = page.last().filter(|_| !scan.is_finished()).map(key);
                return Ok(self.reply(0, page.iter().map(key)));
            }
        }
    }

    async fn one_page(&self, kv: &Kv, cursors: &Cursors, cursor: u64, count: usize) -> Result<Value, Value> {
        let mut scan = kv.scan(glob::prefix(&self.pattern));
        if cursor != 0 {
            let unknown = || error("invalid cursor: it is too old, or was never given");
            scan = scan.after(cursors.find(kv, cursor).await?.ok_or_else(unknown)?);
        }
        let page = scan.next_page(count).await?;
        let next = match page.last().filter(|_| !scan.is_finished()) {
            Some(last) => cursors.keep(kv, key(last), cursor).await?,
            None => 0,
        };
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
