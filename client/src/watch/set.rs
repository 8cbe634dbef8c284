//! A client's side of its [set of watches](loggos_net::watch) in one group. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use loggos_core::{
    Budget,
    limits::{ITEM_BYTES, MIB},
};
use loggos_net::watch::{WatchReply, WatchRequest};

use crate::Position;

/// Soft: the bytes of the watches that one request adds.
const ADDED_BYTES: usize = MIB;

/// The watches that wait for an event. `T` tells their owner which one has fired.
pub struct WatchSet<T> {
    id: u128,
    last_key: u64,
    /// That of the last request.
    sequence: u64,
    /// The last request that the leader is known to have taken, and how far it has looked since.
    base: u64,
    progress: Position,
    watches: BTreeMap<u64, Entry<T>>,
    /// The keys of those that the leader may not have.
    unconfirmed: BTreeSet<u64>,
    /// The keys that it may still have, each with the first request that removes it.
    removed: Vec<(u64, u64)>,
    has_news: bool,
}

struct Entry<T> {
    from: Position,
    filter: Bytes,
    /// The first request that adds it.
    sent_in: Option<u64>,
    token: T,
}

impl<T> WatchSet<T> {
    /// An empty one. No other may ever have an `id` near this.
    pub fn new(id: u128) -> Self {
        let (last_key, sequence, base, watches, unconfirmed, removed, has_news) = Default::default();
        Self {
            id,
            last_key,
            sequence,
            base,
            progress: Position::FIRST,
            watches,
            unconfirmed,
            removed,
            has_news,
        }
    }

    /// Whether no watch waits.
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    /// Whether the leader must be told of something before it answers the last request.
    pub(crate) fn has_news(&self) -> bool {
        self.has_news
    }

    /// Adds a watch for the events `from` a position on that `filter` selects, and returns its key.
    pub fn add(&mut self, from: Position, filter: Bytes, token: T) -> u64 {
        (self.last_key, self.has_news) = (self.last_key + 1, true);
        self.watches.insert(self.last_key, Entry { from, filter, sent_in: None, token });
        self.unconfirmed.insert(self.last_key);
        self.last_key
    }

    /// Removes one, unless it has fired.
    pub fn remove(&mut self, key: u64) -> Option<T> {
        let entry = self.watches.remove(&key)?;
        self.unconfirmed.remove(&key);
        self.removed.extend(entry.sent_in.map(|_| (key, self.sequence + 1)));
        Some(entry.token)
    }

    /// The position before which a watch is sure to have no event, unless it has fired.
    pub fn position(&self, key: u64) -> Option<Position> {
        let from = self.watches.get(&key)?.from;
        Some(if self.unconfirmed.contains(&key) { from } else { from.max(self.progress) })
    }

    /// The next request.
    pub fn request(&mut self) -> Vec<u8> {
        (self.sequence, self.has_news) = (self.sequence + 1, false);
        let mut budget = Budget::new(ADDED_BYTES);
        // Those that an earlier request had come first, and so fit again.
        let fits = |key: &u64| budget.spend(ITEM_BYTES + self.watches[key].filter.len());
        let keys = Vec::from_iter(self.unconfirmed.iter().copied().take_while(fits));
        for key in &keys {
            self.watches.get_mut(key).expect("it is unconfirmed").sent_in.get_or_insert(self.sequence);
        }
        // The next request takes the place of this one, which is then answered at once.
        self.has_news = keys.len() < self.unconfirmed.len();
        let added =
            keys.iter().map(|key| (*key, self.watches[key].from, &self.watches[key].filter[..])).collect();
        let removed = self.removed.iter().map(|&(key, _)| key).collect();
        WatchRequest { set: self.id, sequence: self.sequence, base: self.base, added, removed }.encode()
    }

    /// Takes the answer to any request, and returns the watches that must now read, each with where from.
    pub fn handle_reply(&mut self, reply: &[u8]) -> Vec<(T, Position)> {
        match WatchReply::decode(reply) {
            Some(WatchReply::News { set, sequence, progress, fired })
                if set == self.id && sequence >= self.base =>
            {
                (self.base, self.progress) = (sequence, progress);
                self.unconfirmed.retain(|key| self.watches[key].sent_in.is_none_or(|sent| sent > sequence));
                self.removed.retain(|&(_, sent)| sent > sequence);
                let fired =
                    Vec::from_iter(fired.into_iter().filter_map(|(key, at)| Some((self.remove(key)?, at))));
                self.has_news |= !fired.is_empty();
                fired
            }
            Some(WatchReply::Unknown(set)) if set == self.id => {
                self.begin_anew();
                Vec::new()
            }
            Some(WatchReply::News { .. } | WatchReply::Unknown(_)) => Vec::new(),
            Some(WatchReply::Full) | None => self.release(),
        }
    }

    /// Gives all watches up, because the leader cannot be asked. Each must then read for itself.
    pub fn release(&mut self) -> Vec<(T, Position)> {
        self.begin_anew();
        self.unconfirmed.clear();
        std::mem::take(&mut self.watches).into_values().map(|entry| (entry.token, entry.from)).collect()
    }

    fn begin_anew(&mut self) {
        for (&key, entry) in &mut self.watches {
            if self.unconfirmed.insert(key) {
                entry.from = entry.from.max(self.progress);
            }
            entry.sent_in = None;
        }
        (self.id, self.base, self.has_news) = (self.id.wrapping_add(1), 0, true);
        self.removed.clear();
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::Slot;

    use super::*;

    fn at(slot: u64) -> Position {
        Slot(slot).into()
    }

    fn news(sequence: u64, progress: u64, fired: &[(u64, Position)]) -> Vec<u8> {
        WatchReply::News { set: 7, sequence, progress: at(progress), fired: fired.into() }.encode()
    }

    fn changes(set: &mut WatchSet<char>) -> (Vec<(u64, Position)>, Vec<u64>) {
        let bytes = set.request();
        let request = WatchRequest::decode(&bytes).unwrap();
        (request.added.iter().map(|&(key, from, _)| (key, from)).collect(), request.removed)
    }

    #[test]
    fn progress_counts_only_for_the_watches_that_the_leader_had() {
        let mut set = WatchSet::new(7);
        let a = set.add(at(1), Bytes::new(), 'a');
        set.request();
        let b = set.add(at(2), Bytes::new(), 'b');
        assert_eq!(changes(&mut set).0, [(a, at(1)), (b, at(2))]);
        set.handle_reply(&news(1, 9, &[]));
        assert_eq!([a, b].map(|key| set.position(key)), [Some(at(9)), Some(at(2))]);
        assert_eq!(set.handle_reply(&news(2, 12, &[(b, at(3))])), [('b', at(3))]);
        assert_eq!(changes(&mut set), (vec![], vec![b]));
        set.handle_reply(&news(3, 13, &[]));
        assert_eq!(changes(&mut set), (vec![], vec![]), "a quiet watch is not sent again");
    }

    #[test]
    fn a_set_that_the_leader_lacks_is_made_anew_from_where_it_was() {
        let mut set = WatchSet::new(7);
        let a = set.add(at(1), Bytes::new(), 'a');
        set.request();
        set.handle_reply(&news(1, 9, &[]));
        set.handle_reply(&WatchReply::Unknown(7).encode());
        set.handle_reply(&news(1, 20, &[]));
        assert_eq!(changes(&mut set).0, [(a, at(9))]);
        assert_eq!(set.handle_reply(&WatchReply::Full.encode()), [('a', at(9))]);
    }
}
