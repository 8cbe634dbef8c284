//! Keys with all their versions that have not been purged, and the same versions in the order of their revisions.

use std::{collections::VecDeque, ops::Bound, sync::Arc};

use super::{index::Index, wire::Cut};
use crate::proto::KeyValue;

/// What a version takes in memory beyond its key and value, about.
const VERSION_BYTES: usize = 200;

/// A change to one key. A deletion has only the key and its revision.
pub(super) struct Version {
    pub(super) kv: KeyValue,
    /// Its place among the changes of its revision.
    pub(super) change: u64,
}

#[derive(Default)]
pub(super) struct Keyspace {
    /// The oldest come first.
    by_key: Index<VecDeque<Arc<Version>>>,
    /// All from some revision on. Each key may have one more, from before that.
    history: VecDeque<Arc<Version>>,
    bytes: u64,
}

/// The keys that a request means by its `key` and `range_end`.
#[derive(Clone, Copy)]
pub(crate) struct Span<'a>(pub(crate) &'a [u8], pub(crate) &'a [u8]);

impl<'a> Span<'a> {
    pub(crate) fn contains(self, key: &[u8]) -> bool {
        std::ops::RangeBounds::<[u8]>::contains(&self.bounds(), key)
    }

    fn bounds(self) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
        let end = match self.1 {
            [] => Bound::Included(self.0),
            [0] => Bound::Unbounded,
            end => Bound::Excluded(end.max(self.0)),
        };
        (Bound::Included(self.0), end)
    }
}

impl Version {
    pub(super) fn cut(&self) -> Cut {
        Cut { revision: self.kv.mod_revision, change: self.change }
    }

    pub(super) fn is_deletion(&self) -> bool {
        self.kv.version == 0
    }

    fn cost(&self) -> u64 {
        (VERSION_BYTES + self.kv.key.len() + self.kv.value.len()) as u64
    }
}

impl Keyspace {
    pub(super) fn size(&self) -> u64 {
        self.bytes
    }

    pub(super) fn keys(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn get(&self, key: &[u8], at: Cut) -> Option<&KeyValue> {
        held(self.by_key.get(key)?, at)
    }

    pub(super) fn range(&self, span: Span<'_>, at: Cut) -> impl Iterator<Item = &KeyValue> + Clone + use<'_> {
        self.by_key.range(span.bounds()).filter_map(move |versions| held(versions, at))
    }

    pub(super) fn history_from(&self, from: Cut) -> impl Iterator<Item = &Version> {
        self.history
            .range(self.history.partition_point(|version| version.cut() < from)..)
            .map(|version| &**version)
    }

    /// Adds the latest change of all.
    pub(super) fn push(&mut self, version: Version) {
        let version = self.insert(version);
        self.history.push_back(version);
    }

    /// Adds a key's latest change, and leaves the history as it is.
    pub(super) fn insert(&mut self, version: Version) -> Arc<Version> {
        self.bytes += version.cost();
        let version = Arc::new(version);
        match self.by_key.get_mut(&version.kv.key) {
            Some(versions) => versions.push_back(version.clone()),
            None => self.by_key.insert(version.kv.key.clone(), [version.clone()].into()),
        }
        version
    }

    /// Drops the history before a revision, with the versions that it has replaced. It drops whole revisions, and stops
    /// after about `most` changes. Returns the first revision that is left.
    pub(super) fn purge(&mut self, before: i64, most: usize) -> i64 {
        let before = self.history.get(most).map_or(before, |limit| before.min(limit.kv.mod_revision + 1));
        while let Some(purged) = self.history.pop_front_if(|version| version.kv.mod_revision < before) {
            let versions = self.by_key.get_mut(&purged.kv.key).expect("each version has its key");
            let is_obsolete = |version: &mut Arc<Version>| {
                version.cut() < purged.cut() || (version.cut() == purged.cut() && purged.is_deletion())
            };
            while let Some(obsolete) = versions.pop_front_if(is_obsolete) {
                self.bytes -= obsolete.cost();
            }
            if versions.is_empty() {
                self.by_key.remove(&purged.kv.key);
            } else if versions.capacity() > 4 * versions.len() {
                versions.shrink_to_fit();
            }
        }
        if self.history.capacity() > 4 * self.history.len() {
            self.history.shrink_to_fit();
        }
        before
    }

    /// Drops the versions that the first revision of the history has replaced. Nothing before that one can be read then.
    pub(super) fn purge_replaced(&mut self, revision: i64) {
        for change in self.history.iter().take_while(|version| version.kv.mod_revision == revision) {
            let versions = self.by_key.get_mut(&change.kv.key).expect("each version has its key");
            while let Some(replaced) = versions.pop_front_if(|version| version.kv.mod_revision < revision) {
                self.bytes -= replaced.cost();
            }
        }
    }

    /// All versions: those from before the revision at which the history begins, and then the history.
    pub(super) fn versions(&self, first_kept: i64) -> Vec<Arc<Version>> {
        let oldest = self.by_key.range((Bound::Unbounded, Bound::Unbounded)).filter_map(VecDeque::front);
        oldest.filter(|version| version.kv.mod_revision < first_kept).chain(&self.history).cloned().collect()
    }
}

fn held(versions: &VecDeque<Arc<Version>>, at: Cut) -> Option<&KeyValue> {
    let version = match versions.back()? {
        last if last.cut() < at => last,
        _ => &versions[versions.partition_point(|version| version.cut() < at).checked_sub(1)?],
    };
    (!version.is_deletion()).then_some(&version.kv)
}
