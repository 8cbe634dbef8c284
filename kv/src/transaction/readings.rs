//! What a procedure has read from the groups, and what it has needed.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use loggos_client::internal::ClusterTime;
use loggos_core::Stamp;

use super::{Action, Fault, Output, Step, Test, workspace::Base};
use crate::{
    TRANSACTION_BYTES, Version, route,
    value::{Held, StoredValue},
};

/// A guess at the time of each group's log. Only what a procedure sees of its own writes depends on it, since a
/// lifetime counts from the commit.
pub trait Clock: Sync {
    /// The time by the clocks.
    fn now(&self) -> Stamp;
    /// How far the log of the group of `key` is ahead of that.
    fn lead(&self, key: &[u8]) -> Duration;
}

impl Clock for ClusterTime {
    fn now(&self) -> Stamp {
        self.now()
    }

    fn lead(&self, key: &[u8]) -> Duration {
        self.lead(route(key)).unwrap_or_default()
    }
}

/// The part of the store that a procedure reads and writes.
#[derive(Clone, Default)]
pub(super) struct Footprint {
    /// Each key, and whether anything depends on what it holds.
    pub(super) keys: BTreeMap<Bytes, bool>,
    pub(super) prefixes: BTreeSet<Bytes>,
    pub(super) counts: bool,
    pub(super) clears: bool,
}

pub(super) struct Readings<'a> {
    clock: &'a dyn Clock,
    time: Stamp,
    /// What each key held: its value, version and expiry.
    values: BTreeMap<Bytes, Option<(Bytes, Version, Option<u64>)>>,
    prefixes: BTreeSet<Bytes>,
    listed: BTreeSet<Bytes>,
    count: Option<u64>,
    bytes: usize,
}

impl Footprint {
    /// Adds what a step touches, and returns the steps that read what it depends on.
    pub(super) fn add(&mut self, step: &Step) -> Vec<Step> {
        match step.1 {
            Action::Clear => self.clears = true,
            Action::List => {
                self.prefixes.insert(step.0.clone());
                return vec![step.clone()];
            }
            // The count depends on whether each key that is written is new.
            Action::Count if !self.counts => {
                self.counts = true;
                self.keys.values_mut().for_each(|is_read| *is_read = true);
                return self.reads().collect();
            }
            _ => {}
        }
        let is_read = self.counts || !step.is_blind();
        for key in step.keys() {
            *self.keys.entry(key.clone()).or_default() |= is_read;
        }
        step.keys().filter(|_| is_read).map(|key| Step(key.clone(), Action::Get)).collect()
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (key, is_read) in other.keys {
            *self.keys.entry(key).or_default() |= is_read;
        }
        self.prefixes.extend(other.prefixes);
        self.counts |= other.counts;
        self.clears |= other.clears;
    }

    /// Whether it depends on keys that it cannot name, so that no condition could vouch for what it has read.
    pub(super) fn reads_all(&self) -> bool {
        self.counts || !self.prefixes.is_empty()
    }

    /// The steps that read all that it depends on.
    pub(super) fn reads(&self) -> impl Iterator<Item = Step> {
        let gets = self.keys(true).map(|key| Step(key.clone(), Action::Get));
        let lists = self.prefixes.iter().map(|prefix| Step(prefix.clone(), Action::List));
        gets.chain(lists).chain(self.counts.then_some(Step(Bytes::new(), Action::Count)))
    }

    /// Those that are read, or those that are only written.
    pub(super) fn keys(&self, are_read: bool) -> impl Iterator<Item = &Bytes> {
        self.keys.iter().filter(move |(_, is_read)| **is_read == are_read).map(|(key, _)| key)
    }
}

impl<'a> Readings<'a> {
    pub(super) fn new(clock: &'a dyn Clock) -> Self {
        let (values, prefixes, listed, count, bytes) = Default::default();
        Self { clock, time: clock.now(), values, prefixes, listed, count, bytes }
    }

    /// Whether it has the output of a step that reads.
    pub(super) fn has(&self, Step(key, action): &Step) -> bool {
        match action {
            Action::Count => self.count.is_some(),
            Action::List => self.prefixes.contains(key),
            _ => self.values.contains_key(key),
        }
    }

    pub(super) fn learn(&mut self, steps: &[Step], outputs: Vec<Output>) -> Result<(), Fault> {
        for (Step(key, action), output) in steps.iter().zip(outputs) {
            match (action, output) {
                (Action::Get, Output::Found { value, version, expiry }) => {
                    self.bytes += value.len();
                    self.values.insert(key.clone(), Some((value, version, expiry)));
                }
                (Action::Get, _) => _ = self.values.insert(key.clone(), None),
                (Action::Count, Output::Number(count)) => self.count = Some(count as u64),
                (Action::List, Output::Keys(keys)) => {
                    self.bytes += keys.iter().map(Bytes::len).sum::<usize>();
                    self.prefixes.insert(key.clone());
                    self.listed.extend(keys);
                }
                _ => {}
            }
        }
        if self.bytes <= TRANSACTION_BYTES { Ok(()) } else { Err(Fault::TooLarge) }
    }

    /// What holds for as long as a key is as it was read.
    pub(super) fn test(&self, key: &[u8]) -> Test {
        self.get(key).map_or(Test::Absent, |held| Test::Version(held.version))
    }
}

impl Base for Readings<'_> {
    fn get(&self, key: &[u8]) -> Option<Held<'_>> {
        let (value, version, expiry) = self.values.get(key)?.as_ref()?;
        Some(StoredValue { version: *version, expiry: expiry.map(Stamp), value }.into())
    }

    /// No key has expired that its group has shown. If one does before the commit, its condition fails.
    fn present(&self, _: &[u8]) -> (Stamp, Version) {
        (Stamp(0), Version(0))
    }

    fn now(&self, key: &[u8]) -> Stamp {
        self.time + self.clock.lead(key)
    }

    fn count(&self) -> u64 {
        self.count.unwrap_or_default()
    }

    fn visit_keys(&self, prefix: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        let mut from = self.listed.range(Bytes::copy_from_slice(prefix)..);
        from.all(|key| key.starts_with(prefix) && visit(key));
    }
}
