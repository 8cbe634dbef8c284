//! Leases, on a clock of their own.
//!
//! That clock follows the log's time, but stands still while the group commits nothing, since no client could have kept
//! its lease alive then. To notice that, the store has itself woken every [`TICK`]: a wake that comes late shows a gap.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use loggos::Stamp;
use prost::Message;

use crate::error::Refusal;

// All times are in microseconds.
const SECOND: u64 = 1_000_000;
const TICK: u64 = SECOND / 2;
/// The lateness that counts as a gap.
const GAP: u64 = SECOND / 10;
/// After a gap of a second or more, clients get so much longer to find their way back.
const GRACE: u64 = 2 * SECOND;
/// In seconds, as in etcd with its default time-outs.
const SHORTEST: i64 = 2;
const LONGEST: i64 = 9_000_000_000;
const LEASE_BYTES: u64 = 200;

#[derive(Default)]
pub(super) struct Leases {
    by_id: BTreeMap<i64, (Lease, BTreeSet<Bytes>)>,
    by_end: BTreeSet<(u64, i64)>,
    pub(super) clock: LeaseClock,
}

#[derive(Clone, Copy, Message)]
pub(super) struct Lease {
    #[prost(int64, tag = 1)]
    pub(super) id: i64,
    /// In seconds.
    #[prost(int64, tag = 2)]
    pub(super) ttl: i64,
    #[prost(uint64, tag = 3)]
    end: u64,
}

#[derive(Clone, Copy, Message)]
pub(super) struct LeaseClock {
    /// The log's time when it was last read.
    #[prost(uint64, tag = 1)]
    read_at: u64,
    /// How far it is behind the log.
    #[prost(uint64, tag = 2)]
    behind: u64,
    #[prost(int64, tag = 3)]
    last_id: i64,
    /// No grace is given before it reads this, or a cluster that keeps stalling would let no lease end.
    #[prost(uint64, tag = 4)]
    next_grace: u64,
}

impl Leases {
    pub(super) fn size(&self) -> u64 {
        self.by_id.len() as u64 * LEASE_BYTES
    }

    pub(super) fn get(&self, id: i64) -> Option<&(Lease, BTreeSet<Bytes>)> {
        self.by_id.get(&id)
    }

    pub(super) fn from(&self, id: i64) -> impl Iterator<Item = Lease> {
        self.by_id.range(id..).map(|(_, (lease, _))| *lease)
    }

    /// The whole seconds that one has left.
    pub(super) fn remaining(&self, lease: &Lease) -> i64 {
        ((lease.end.saturating_sub(self.now() + 1) / SECOND) as i64).min(lease.ttl - 1)
    }

    /// Moves the clock on. It must come before any change.
    pub(super) fn advance(&mut self, time: Stamp) {
        let late = self.alarm().map_or(0, |alarm| time.0.saturating_sub(alarm.0.max(self.clock.read_at)));
        let has_grace = late >= SECOND && self.now() >= self.clock.next_grace;
        if has_grace {
            self.clock.next_grace = self.now() + GRACE;
        }
        self.clock.behind += if late < GAP { 0 } else { late + u64::from(has_grace) * GRACE };
        self.clock.read_at = time.0;
    }

    /// With an `id` of 0, it picks one.
    pub(super) fn grant(&mut self, mut id: i64, ttl: i64) -> Result<Lease, Refusal> {
        if ttl > LONGEST {
            return Err(Refusal::LeaseTooLong);
        }
        if id == 0 {
            // By the time, so that a client's old id names no lease of a new cluster.
            id = (self.clock.last_id + 1).max(self.clock.read_at as i64);
            id = (id..).find(|id| !self.by_id.contains_key(id)).expect("some id is free");
            self.clock.last_id = id;
        } else if self.by_id.contains_key(&id) {
            return Err(Refusal::LeaseExists);
        }
        self.insert(Lease { id, ttl: ttl.max(SHORTEST), end: 0 });
        Ok(self.renew(id).expect("it is there"))
    }

    pub(super) fn insert(&mut self, lease: Lease) {
        self.by_end.insert((lease.end, lease.id));
        self.by_id.insert(lease.id, (lease, BTreeSet::new()));
    }

    pub(super) fn renew(&mut self, id: i64) -> Option<Lease> {
        let now = self.now();
        let (lease, _) = self.by_id.get_mut(&id)?;
        self.by_end.remove(&(lease.end, id));
        lease.end = now.saturating_add((lease.ttl as u64).saturating_mul(SECOND));
        self.by_end.insert((lease.end, id));
        Some(*lease)
    }

    /// Returns its keys.
    pub(super) fn remove(&mut self, id: i64) -> Option<BTreeSet<Bytes>> {
        let (lease, keys) = self.by_id.remove(&id)?;
        self.by_end.remove(&(lease.end, id));
        Some(keys)
    }

    /// Moves a key between two leases, where 0 is none.
    pub(super) fn reattach(&mut self, key: &Bytes, from: i64, to: i64) {
        if let Some((_, keys)) = self.by_id.get_mut(&from) {
            keys.remove(key);
        }
        if let Some((_, keys)) = self.by_id.get_mut(&to) {
            keys.insert(key.clone());
        }
    }

    pub(super) fn first_expired(&self) -> Option<i64> {
        self.by_end.first().filter(|(end, _)| *end <= self.now()).map(|&(_, id)| id)
    }

    /// When the first one ends, by the log's time.
    pub(super) fn next_end(&self) -> Option<Stamp> {
        self.by_end.first().map(|(end, _)| Stamp(end.saturating_add(self.clock.behind)))
    }

    pub(super) fn alarm(&self) -> Option<Stamp> {
        self.next_end().map(|end| end.min(Stamp(self.clock.read_at + TICK)))
    }

    fn now(&self) -> u64 {
        self.clock.read_at.saturating_sub(self.clock.behind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time for which a group runs until a lease of 3 s ends, if it stands still for `gap` after each `run`.
    fn lifetime(run: u64, gap: u64) -> u64 {
        let (mut leases, mut time, mut ran) = (Leases::default(), 1000 * SECOND, 0);
        leases.advance(Stamp(time));
        leases.grant(1, 3).unwrap();
        while leases.first_expired().is_none() && ran < 100 * SECOND {
            ran += TICK;
            time += TICK + if ran % run == 0 { gap } else { 0 };
            leases.advance(Stamp(time));
        }
        ran
    }

    #[test]
    fn a_gap_does_not_count_and_many_do_not_keep_a_lease_for_ever() {
        assert_eq!([0, SECOND / 2, 60 * SECOND].map(|gap| lifetime(2 * SECOND, gap) / SECOND), [3, 3, 5]);
        assert!(lifetime(SECOND, 2 * SECOND) < 10 * SECOND);
    }
}
