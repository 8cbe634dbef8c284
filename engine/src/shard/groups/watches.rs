//! A leader's side of its clients' [sets of watches](loggos_net::watch). Each event is looked at once, however many
//! watches there are.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use loggos_core::{
    Bundle, Instant, Slot, StateMachine,
    limits::{ITEM_BYTES, MIB},
};
use loggos_net::{
    feed::Position,
    watch::{WatchReply, WatchRequest},
    wire::Answer,
};

use super::{
    feed::Feed,
    filters::{Filters, WatchId},
};
use crate::shard::replier::{Caller, Replier};

/// Soft: the cost of one group's watches. A set that would pass it is refused, and its watches poll.
const WATCH_BYTES: usize = 16 * MIB;
/// Soft: bytes of events that are looked through in one turn.
const SCAN_BYTES: usize = 8 * MIB;

pub(super) struct Watches {
    sets: BTreeMap<u128, Set>,
    /// Those that have not fired.
    filters: Filters,
    /// None of those has an event before this.
    scanned: Position,
    calls: Vec<OpenCall>,
    /// No call is to be answered before this.
    next_answer: Instant,
    bytes: usize,
}

#[derive(Default)]
struct Set {
    sequence: u64,
    filters: BTreeMap<u64, Bytes>,
    fired: BTreeMap<u64, Position>,
    heard: Instant,
}

struct OpenCall {
    caller: Caller,
    cost: usize,
    /// For each of its requests: its set and sequence number, unless there was no room for it.
    requests: Vec<Option<(u128, u64)>>,
    until: Instant,
}

impl Watches {
    pub(super) fn new(feed: &Feed) -> Self {
        let (sets, filters, calls, next_answer, bytes) = Default::default();
        Self { sets, filters, scanned: feed.end(), calls, next_answer, bytes }
    }

    /// Takes a valid call, which is answered at `until` at the latest.
    pub(super) fn admit(&mut self, caller: Caller, items: &Bundle, feed: &Feed, until: Instant) {
        let requests = items
            .iter()
            .map(|item| WatchRequest::decode(item).expect("a call is checked before it is admitted"));
        let requests = requests.map(|request| self.apply(request, feed, until)).collect();
        self.calls.push(OpenCall { caller, cost: items.cost(), requests, until });
        self.next_answer = Instant::default();
    }

    fn apply(&mut self, request: WatchRequest<'_>, feed: &Feed, until: Instant) -> Option<(u128, u64)> {
        let WatchRequest { set: id, sequence, base, added, removed } = request;
        let known = self.sets.get(&id).map_or(0, |set| set.sequence);
        if base > known {
            self.remove_set(id);
        } else if !added.is_empty() && self.bytes >= WATCH_BYTES {
            self.remove_set(id);
            return None;
        } else if sequence > known {
            self.bytes += if known == 0 { ITEM_BYTES } else { 0 };
            let set = self.sets.entry(id).or_default();
            (set.sequence, set.heard) = (sequence, until);
            removed.into_iter().for_each(|key| self.remove((id, key)));
            added.into_iter().for_each(|(key, from, filter)| self.add((id, key), from, filter, feed));
        }
        Some((id, sequence))
    }

    fn add(&mut self, id @ (set, key): WatchId, from: Position, filter: &[u8], feed: &Feed) {
        let set = self.sets.get_mut(&set).expect("it was made");
        if set.filters.contains_key(&key) {
            return;
        }
        let filter = Bytes::copy_from_slice(filter);
        self.bytes += ITEM_BYTES + filter.len();
        set.filters.insert(key, filter.clone());
        if from < feed.first() {
            set.fired.insert(key, from);
        } else {
            self.scanned = if self.filters.is_empty() { from } else { self.scanned.min(from) };
            self.filters.insert(filter, id, from);
        }
    }

    fn remove(&mut self, id @ (set, key): WatchId) {
        let set = self.sets.get_mut(&set).expect("it is there");
        if let Some(filter) = set.filters.remove(&key) {
            self.bytes -= ITEM_BYTES + filter.len();
            set.fired.remove(&key);
            self.filters.remove(&filter, id);
        }
    }

    fn remove_set(&mut self, id: u128) {
        let Some(set) = self.sets.get(&id) else { return };
        Vec::from_iter(set.filters.keys().copied()).into_iter().for_each(|key| self.remove((id, key)));
        self.sets.remove(&id);
        self.bytes -= ITEM_BYTES;
    }

    /// Has a watch read from `position`, or from its own start if that is later.
    fn fire(&mut self, id @ (set, key): WatchId, position: Position) {
        let set = self.sets.get_mut(&set).expect("it is there");
        if let Some(from) = self.filters.remove(&set.filters[&key], id) {
            set.fired.insert(key, position.max(from));
            self.next_answer = Instant::default();
        }
    }

    /// Fires the watches for which the feed has news.
    fn scan<M: StateMachine>(&mut self, feed: &Feed) {
        if self.filters.is_empty() {
            self.scanned = feed.end();
        } else if self.scanned < feed.first() {
            let all = self.sets.iter().flat_map(|(&id, set)| set.filters.keys().map(move |&key| (id, key)));
            Vec::from_iter(all).into_iter().for_each(|id| self.fire(id, self.scanned));
        } else if self.scanned < feed.end() {
            let mut found = Vec::new();
            self.scanned = feed.scan(self.scanned, SCAN_BYTES, |(position, _, _, command, reply)| {
                self.filters.find::<M>(position, command, reply, &mut found);
                found.drain(..).for_each(|id| self.fire(id, position));
            });
        }
    }

    /// Answers the calls that have news, have been replaced, or have waited for long enough. Returns their cost.
    pub(super) fn serve<M: StateMachine>(
        &mut self,
        feed: &Feed,
        chosen: Slot,
        replier: &mut Replier<'_>,
    ) -> usize {
        self.scan::<M>(feed);
        let now = replier.now();
        if now < self.next_answer {
            return 0;
        }
        let (sets, progress, mut cost) = (&self.sets, self.scanned, 0);
        let is_quiet = |request: &Option<(u128, u64)>| {
            request.is_some_and(|(id, sequence)| {
                sets.get(&id).is_some_and(|set| set.sequence == sequence && set.fired.is_empty())
            })
        };
        let reply = |request: Option<(u128, u64)>| {
            let Some((id, _)) = request else { return WatchReply::Full };
            sets.get(&id).map_or(WatchReply::Unknown(id), |set| {
                let fired = set.fired.iter().map(|(&key, &position)| (key, position)).collect();
                WatchReply::News { set: id, sequence: set.sequence, progress, fired }
            })
        };
        for call in self.calls.extract_if(.., |call| now >= call.until || !call.requests.iter().all(is_quiet))
        {
            cost += call.cost;
            if replier.has_room(call.caller) {
                // A client has at most two requests under way, and sends again what is left unanswered.
                replier.reply(
                    call.caller,
                    chosen,
                    WatchReply::bundle(call.requests.into_iter().take(2).map(reply)),
                );
            } else {
                replier.answer(call.caller, chosen, Answer::Busy);
            }
        }
        self.next_answer = self.calls.iter().map(|call| call.until).min().unwrap_or(Instant(u64::MAX));
        cost
    }

    /// Forgets the sets whose clients have been silent for `patience`. Says whether anything is left.
    pub(super) fn expire(&mut self, patience: Duration, now: Instant) -> bool {
        let silent = self.sets.iter().filter(|(_, set)| now.since(set.heard) >= patience).map(|(&id, _)| id);
        Vec::from_iter(silent).into_iter().for_each(|id| self.remove_set(id));
        !self.sets.is_empty() || !self.calls.is_empty()
    }

    /// Its open calls, each with its cost.
    pub(super) fn into_calls(self) -> impl Iterator<Item = (Caller, usize)> {
        self.calls.into_iter().map(|call| (call.caller, call.cost))
    }
}
