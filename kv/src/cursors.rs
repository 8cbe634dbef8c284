//! Numbers that stand for keys, so that a scan can go on anywhere from a cursor of 64 bits.
//!
//! Group 0 keeps them, beside its pairs. They need version 2 of the store.

use std::collections::BTreeMap;

use bytes::Bytes;
use loggos_client::{Error, internal::Kind};
use loggos_core::Stamp;
use serde::{Deserialize, Serialize};

use crate::{KEY_BYTES, Version, reply::Reply, value::StoredValue};

/// The first version of the store that has them.
pub(crate) const CURSORS_VERSION: u32 = 2;
/// The first byte of a [`CursorRequest`]. The rest is postcard.
const KIND: u8 = 8;
/// The room for each of the two sorts of cursor, and what one takes beyond its key. They decide what a log means.
const ROOM: usize = 512 << 10;
const CURSOR_BYTES: usize = 32;

/// A command or a query about cursors.
#[derive(Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variant's comment explains its fields")]
pub enum CursorRequest {
    /// Makes a cursor for `key`, for a scan that has gone on from the `previous`.
    Keep { key: Bytes, previous: u64 },
    /// Asks for a cursor's key.
    Find(u64),
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cursors {
    last: u64,
    /// The last of each scan. They have room of their own, so that a quick scan does not push out a slow one's.
    latest: Oldest,
    /// Those that a scan has gone on from. A client that has lost a reply asks for one again.
    used: Oldest,
}

/// Keys by their cursors. When it is full, the oldest goes.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Oldest {
    keys: BTreeMap<u64, Bytes>,
    bytes: usize,
}

impl CursorRequest {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![KIND]).expect("this type always encodes")
    }

    /// The request in `bytes`, if they are one and the store has it in this `version`.
    pub(crate) fn decode(version: u32, bytes: &[u8]) -> Option<Self> {
        let body = bytes.strip_prefix(&[KIND]).filter(|_| version >= CURSORS_VERSION)?;
        match postcard::take_from_bytes(body).ok()? {
            (Self::Keep { key, .. }, _) if key.len() > KEY_BYTES => None,
            (request, rest) => rest.is_empty().then_some(request),
        }
    }

    /// The cursor in the reply to [`Keep`](Self::Keep).
    pub fn kept(reply: &Bytes) -> Result<u64, Error> {
        crate::calls::interpret(reply, Kind::Read, |reply, _| match reply {
            Reply::Number(cursor, _) => Some(cursor as u64),
            _ => None,
        })
    }

    /// The key in the reply to [`Find`](Self::Find), unless that cursor was never made or has been forgotten.
    pub fn found(reply: &Bytes) -> Result<Option<Bytes>, Error> {
        crate::calls::interpret(reply, Kind::Read, crate::calls::value)
    }
}

impl Cursors {
    pub(crate) fn apply(&mut self, request: CursorRequest, time: Stamp, reply: &mut Vec<u8>) {
        let CursorRequest::Keep { key, previous } = request else { return self.query(&request, reply) };
        if let Some(key) = self.latest.remove(previous) {
            self.used.insert(previous, key);
        }
        // By the time, so that another cluster's are not taken for them. That is exact in a double, too.
        self.last = time.0.max(self.last.wrapping_add(1));
        self.latest.insert(self.last, key);
        Reply::Number(self.last as i64, Version(0)).encode(reply);
    }

    pub(crate) fn query(&self, request: &CursorRequest, reply: &mut Vec<u8>) {
        let CursorRequest::Find(cursor) = request else {
            return Reply::Refused("a read cannot make a cursor").encode(reply);
        };
        let key = self.latest.keys.get(cursor).or_else(|| self.used.keys.get(cursor));
        key.map_or(Reply::Absent, |key| {
            Reply::Found(StoredValue { version: Version(0), expiry: None, value: key })
        })
        .encode(reply);
    }
}

impl Oldest {
    fn insert(&mut self, cursor: u64, key: Bytes) {
        self.bytes += key.len() + CURSOR_BYTES;
        self.keys.insert(cursor, key);
        while let Some(&oldest) = self.keys.keys().next().filter(|_| self.bytes > ROOM) {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, cursor: u64) -> Option<Bytes> {
        let key = self.keys.remove(&cursor)?;
        self.bytes = self.bytes.saturating_sub(key.len() + CURSOR_BYTES);
        Some(key)
    }
}
