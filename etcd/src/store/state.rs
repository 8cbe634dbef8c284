//! What the store holds, and the changes that are not part of a transaction.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use loggos::Stamp;
use prost::Message;
use tokio::sync::Notify;

use super::{
    keyspace::{Keyspace, Version},
    leases::Leases,
    wire::{Cut, Import, Summary},
};
use crate::{
    error::Refusal,
    proto::{KeyValue, Member, ResponseHeader},
};

/// About how many bytes of pairs one reply has.
pub(crate) const PAGE_BYTES: usize = 1 << 20;
/// How long compacted revisions are held all the same, in microseconds.
const PURGE_DELAY: u64 = 2_000_000;
/// About how many changes one wake purges, or makes for leases that have expired.
const CHANGES_A_WAKE: usize = 5000;
/// The nodes whose addresses are kept. No cluster has more.
const MEMBERS: usize = 256;

/// etcd's keys and leases: the state machine to start a node with. The cluster must have one group.
pub struct Store {
    pub(super) keys: Keyspace,
    pub(super) leases: Leases,
    /// The place of the next change.
    pub(super) now: Cut,
    pub(super) retention: Retention,
    /// Where each node serves clients, by its name.
    pub(super) members: BTreeMap<String, Member>,
    /// The revision of an import that has not finished.
    pub(super) importing: Option<i64>,
    pub(super) changes: Changes,
}

/// Tells a node's [`Server`](crate::Server) that its replica has a new revision. It is only a hint: a node may have none.
#[derive(Clone, Default)]
pub struct Changes(Arc<Notify>);

#[derive(Clone, Copy, Message)]
pub(crate) struct Retention {
    /// The first revision that clients may read, or -1 before any compaction.
    #[prost(int64, tag = 1)]
    pub(super) compacted: i64,
    /// The first revision whose changes are held.
    #[prost(int64, tag = 2)]
    pub(super) first_kept: i64,
    /// When the history is to be purged, and before which revision.
    #[prost(uint64, optional, tag = 3)]
    purge_at: Option<u64>,
    #[prost(int64, tag = 4)]
    purge_before: i64,
    /// The first revision before which the keys can still be read as they were.
    #[prost(int64, tag = 5)]
    pub(super) first_intact: i64,
}

impl Changes {
    pub(super) fn announce(&self) {
        self.0.notify_one();
    }

    pub(crate) async fn wait(&self) {
        self.0.notified().await;
    }
}

impl Store {
    /// An empty one, at revision 1.
    pub fn new(changes: Changes) -> Self {
        let (keys, leases, members, importing) = Default::default();
        let retention = Retention { compacted: -1, ..Retention::default() };
        Self { keys, leases, now: Cut::after(1), retention, members, importing, changes }
    }

    /// The last revision that has a change, be that still under way.
    pub(super) fn revision(&self) -> i64 {
        self.now.revision - i64::from(self.now.change == 0)
    }

    pub(super) fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: self.revision(), ..ResponseHeader::default() })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.keys.size() + self.leases.size()
    }

    pub(super) fn summary(&self) -> Summary {
        let compacted = self.retention.compacted.max(self.retention.first_kept);
        Summary {
            revision: self.revision(),
            compacted,
            is_importing: self.importing.is_some(),
            first_readable: self.retention.compacted,
            size: self.bytes(),
            members: self.members.values().cloned().collect(),
        }
    }

    /// Makes a change in the revision that is under way, to a key that had the `old_lease`.
    pub(super) fn change(&mut self, kv: KeyValue, old_lease: i64) {
        self.leases.reattach(&kv.key, old_lease, kv.lease);
        self.keys.push(Version { kv, change: self.now.change });
        self.now.change += 1;
    }

    pub(super) fn delete(&mut self, key: Bytes, lease: i64) {
        self.change(KeyValue { key, mod_revision: self.now.revision, ..KeyValue::default() }, lease);
    }

    /// A revision is made only if something has changed.
    pub(super) fn end_revision(&mut self) {
        if self.now.change > 0 {
            self.now = Cut::after(self.now.revision);
            self.changes.announce();
        }
    }

    /// Removes a lease, and its keys in one revision. Returns how many those were.
    pub(super) fn revoke(&mut self, id: i64) -> Result<usize, Refusal> {
        let keys = self.leases.remove(id).ok_or(Refusal::LeaseNotFound)?;
        let count = keys.len();
        keys.into_iter().for_each(|key| self.delete(key, id));
        self.end_revision();
        Ok(count)
    }

    pub(super) fn compact(&mut self, revision: i64, time: Stamp) -> Result<(), Refusal> {
        if revision <= self.retention.compacted {
            return Err(Refusal::Compacted);
        }
        if revision > self.revision() {
            return Err(Refusal::FutureRevision);
        }
        self.retention.compacted = revision;
        self.plan_purge(time);
        Ok(())
    }

    pub(super) fn announce(&mut self, member: Member) {
        self.members.insert(member.name.clone(), member);
        // Nodes that have left are not removed. One that is pushed out and still runs announces itself again.
        if self.members.len() > MEMBERS {
            self.members.pop_first();
        }
    }

    pub(super) fn import(&mut self, part: Import, time: Stamp) -> Result<(), Refusal> {
        if part.is_first && (self.importing.is_some() || (self.revision() == 1 && self.bytes() == 0)) {
            let members = std::mem::take(&mut self.members);
            *self = Self { members, importing: Some(part.revision), ..Self::new(self.changes.clone()) };
        }
        if self.importing != Some(part.revision) {
            return Err(Refusal::NotEmpty);
        }
        self.leases.advance(time);
        for lease in part.leases {
            self.leases.grant(lease.id, lease.ttl)?;
        }
        for kv in part.pairs {
            let is_new = self.keys.get(&kv.key, Cut::after(part.revision)).is_none();
            if !is_new
                || kv.version < 1
                || kv.mod_revision > part.revision
                || (kv.lease != 0 && self.leases.get(kv.lease).is_none())
            {
                return Err(Refusal::Malformed);
            }
            self.leases.reattach(&kv.key, 0, kv.lease);
            self.keys.insert(Version { kv, change: 0 });
        }
        self.now = Cut::after(part.revision);
        let (first_kept, first_intact) = (self.now.revision, self.now.revision);
        self.retention = Retention { compacted: part.revision, first_kept, first_intact, ..self.retention };
        if part.is_last {
            self.importing = None;
            Vec::from_iter(self.leases.from(i64::MIN))
                .into_iter()
                .for_each(|lease| _ = self.leases.renew(lease.id));
        }
        Ok(())
    }

    pub(super) fn next_wake(&self) -> Option<Stamp> {
        let times = [self.leases.alarm(), self.retention.purge_at.map(Stamp)];
        times.into_iter().flatten().min().filter(|_| self.importing.is_none())
    }

    /// Does a bounded part of what is due.
    pub(super) fn tidy(&mut self, time: Stamp) {
        self.leases.advance(time);
        let mut changes = 0;
        while let Some(id) = self.leases.first_expired().filter(|_| changes < CHANGES_A_WAKE) {
            changes += 1 + self.revoke(id).unwrap_or_default();
        }
        let Retention { purge_at, purge_before, first_kept, first_intact, .. } = &mut self.retention;
        if purge_at.is_some_and(|at| at <= time.0) {
            *first_kept = self.keys.purge(*purge_before, CHANGES_A_WAKE).max(*first_kept);
            *first_intact = *first_kept;
            if first_kept >= purge_before {
                // Without this, a store that is full could not be emptied, since it can make no later revision.
                self.keys.purge_replaced(*purge_before);
                (*first_intact, *purge_at) = (*purge_before + 1, None);
            }
            self.plan_purge(time);
        }
    }

    /// A purge that is planned is not put off, or frequent compactions would never free anything.
    fn plan_purge(&mut self, time: Stamp) {
        let retention = &mut self.retention;
        if retention.purge_at.is_none() && retention.first_intact <= retention.compacted {
            (retention.purge_at, retention.purge_before) = (Some(time.0 + PURGE_DELAY), retention.compacted);
        }
    }
}
