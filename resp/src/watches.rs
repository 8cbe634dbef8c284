//! What `WATCH` has noted.

use std::collections::BTreeMap;

use bytes::Bytes;
use loggos_kv::{TRANSACTION_BYTES, Version, internal::Test};

use crate::limits::ITEM_BYTES;

/// The keys that must not change before the next `EXEC`.
#[derive(Default)]
pub(crate) struct Watches {
    marks: BTreeMap<Bytes, Version>,
    bytes: usize,
    /// Whether a `WATCH` has failed. A client that pipelines would otherwise go on unguarded.
    has_failed: bool,
}

impl Watches {
    /// Notes that keys are about to be marked, and says whether there is room for them.
    pub(crate) fn expect(&mut self, keys: &[Bytes]) -> bool {
        self.has_failed = true;
        self.bytes + keys.iter().map(|key| key.len() + ITEM_BYTES).sum::<usize>() <= TRANSACTION_BYTES
    }

    /// A key keeps its first mark.
    pub(crate) fn add(&mut self, marks: impl Iterator<Item = (Bytes, Version)>, has_failed: bool) {
        for (key, mark) in marks {
            self.marks.entry(key).or_insert_with_key(|key| {
                self.bytes += key.len() + ITEM_BYTES;
                mark
            });
        }
        self.has_failed = has_failed;
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes
    }

    pub(crate) fn into_conditions(self) -> Vec<(Bytes, Test)> {
        self.marks.into_iter().map(|(key, mark)| (key, Test::Unchanged(mark))).collect()
    }
}
