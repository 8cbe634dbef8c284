//! What is known of one connection's client.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use bytes::Bytes;
use loggos_kv::{TRANSACTION_BYTES, Version, internal::Test};

use super::{Door, limits::ITEM_BYTES, value::Protocol};

pub(super) struct Peer {
    pub(super) door: Arc<Door>,
    pub(super) id: u64,
    pub(super) address: SocketAddr,
    pub(super) name: Option<Bytes>,
    pub(super) protocol: Protocol,
    /// Whether it has given the password, or needs none.
    pub(super) is_trusted: bool,
    pub(super) watches: Watches,
}

/// The keys that must not change before the next `EXEC`.
#[derive(Default)]
pub(super) struct Watches {
    marks: BTreeMap<Bytes, Version>,
    bytes: usize,
    /// Whether a `WATCH` has failed. A client that pipelines would otherwise go on unguarded.
    is_spoiled: bool,
}

impl Peer {
    pub(super) fn new(door: Arc<Door>, id: u64, address: SocketAddr) -> Self {
        let (is_trusted, (name, protocol, watches)) = (door.password.is_none(), Default::default());
        Self { door, id, address, name, protocol, is_trusted, watches }
    }
}

impl Watches {
    /// Notes that keys are about to be marked, and says whether there is room for them.
    pub(super) fn expect(&mut self, keys: &[Bytes]) -> bool {
        self.is_spoiled = true;
        self.bytes + keys.iter().map(|key| key.len() + ITEM_BYTES).sum::<usize>() <= TRANSACTION_BYTES
    }

    /// A key keeps its first mark.
    pub(super) fn add(&mut self, marks: impl Iterator<Item = (Bytes, Version)>, is_spoiled: bool) {
        for (key, mark) in marks {
            self.marks.entry(key).or_insert_with_key(|key| {
                self.bytes += key.len() + ITEM_BYTES;
                mark
            });
        }
        self.is_spoiled = is_spoiled;
    }

    pub(super) fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }

    pub(super) fn size(&self) -> usize {
        self.bytes
    }

    pub(super) fn into_conditions(self) -> Vec<(Bytes, Test)> {
        self.marks.into_iter().map(|(key, mark)| (key, Test::Unchanged(mark))).collect()
    }
}
