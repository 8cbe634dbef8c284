//! The promises about what is chosen.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{ClientId, GroupId, Incarnation, Slot};
use loggos_paxos::{Batch, LogEntry, Membership, Record, ReplicaId, Request};

use super::{Promise, Verdict, Violation, digest};

/// The first batch that anyone chose in each slot.
#[derive(Default)]
pub(crate) struct Agreement(BTreeMap<(GroupId, Slot), Batch>);

impl Agreement {
    /// Takes a replica's choice, and says whether it is the first for its slot.
    pub(crate) fn check(&mut self, group: GroupId, slot: Slot, batch: &Batch) -> Result<bool, Violation> {
        let Some(first) = self.0.get(&(group, slot)) else {
            self.0.insert((group, slot), batch.clone());
            return Ok(true);
        };
        Promise::Agreement
            .require(first == batch, || format!("group {group} chose two batches in slot {slot}"))?;
        Ok(false)
    }

    /// Takes that the log of `child` goes on from `slot`.
    pub(crate) fn note_split(&mut self, child: GroupId, slot: Slot) {
        self.0.insert((child, slot), Batch::default());
    }

    /// Forgets the slots of each group that come after the one which is `kept`.
    pub(crate) fn truncate(&mut self, kept: impl Fn(GroupId) -> Slot) {
        self.0.retain(|&(group, slot), _| slot <= kept(group));
    }

    /// The last slot that anyone has chosen.
    pub(crate) fn chosen(&self, group: GroupId) -> Slot {
        self.0
            .range((group, Slot(0))..=(group, Slot(u64::MAX)))
            .next_back()
            .map_or(Slot(0), |((_, slot), _)| *slot)
    }

    /// What the slots of `group` after `slot` count for against a bound on bytes.
    pub(crate) fn costs_after(&self, group: GroupId, slot: Slot) -> impl Iterator<Item = usize> {
        self.0.range((group, slot.next())..=(group, Slot(u64::MAX))).map(|(_, batch)| batch.cost())
    }
}

/// The requests that clients have sent, and those that were chosen.
#[derive(Default)]
pub(crate) struct Validity {
    sent: BTreeSet<(GroupId, u64)>,
    chosen: BTreeSet<(GroupId, ClientId, u64)>,
}

impl Validity {
    pub(crate) fn note_sent(&mut self, group: GroupId, request: &Request) {
        self.sent.insert((group, digest(request)));
    }

    /// Takes a request that is chosen, and says whether it has been before.
    pub(crate) fn check(&mut self, group: GroupId, request: &Request) -> Result<bool, Violation> {
        let was_sent = self.sent.contains(&(group, digest(request)));
        Promise::Validity
            .require(was_sent, || format!("group {group} chose {request:?}, which no client sent"))?;
        Ok(!self.chosen.insert((group, request.client, request.sequence)))
    }
}

/// Which nodes or shared disks have had each batch written whole.
#[derive(Default)]
pub(crate) struct Durability(BTreeMap<(GroupId, Slot, u64), BTreeSet<Incarnation>>);

impl Durability {
    pub(crate) fn note_written(&mut self, node: Incarnation, records: &[(ReplicaId, Record)]) {
        for (ReplicaId { group, .. }, record) in records {
            if let Record::Accepted(LogEntry { slot, batch, .. }) = record {
                self.0.entry((*group, *slot, digest(batch))).or_default().insert(node);
            }
        }
    }

    /// Whether `node` is known to have written this entry's batch.
    pub(crate) fn has(&self, node: Incarnation, group: GroupId, entry: &LogEntry) -> bool {
        self.0.get(&(group, entry.slot, digest(&entry.batch))).is_some_and(|copies| copies.contains(&node))
    }

    /// Takes a batch at the moment that it is first chosen.
    pub(crate) fn check(&self, group: GroupId, slot: Slot, batch: &Batch, voters: &Membership) -> Verdict {
        let copies = self.0.get(&(group, slot, digest(batch)));
        let is_held =
            voters.has_majority(|voter| copies.is_some_and(|copies| copies.contains(&voter.incarnation)));
        Promise::Durability.require(is_held, || {
            format!("slot {slot} of group {group} was chosen while on {copies:?} of {voters:?}")
        })
    }
}
