//! Has all replicas of each group hash their states at one slot, and compares.
//!
//! The slot must lie ahead of every replica when it hears of it. So it is first guessed, and guessed further
//! ahead if one has passed it. Only once all wait for it does the leader fill the log up to there.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot, limits::AUDIT_AHEAD};
use loggos_net::wire::{AdminRequest, Audit, Finding};

use crate::{GroupStatus, NodeAddress, Status, random::random_id};

/// Groups that are audited at once. Each has its state frozen until that is hashed.
const WIDTH: usize = 64;

/// A comparison of the replicas that is under way, or done. [`Admin::verify`](super::Admin::verify) takes
/// its steps.
#[derive(Clone, Debug)]
pub struct Verification {
    /// Of the last audit.
    number: u64,
    attempts: BTreeMap<GroupId, Attempt>,
    comparisons: BTreeMap<GroupId, Comparison>,
    groups: Option<usize>,
    is_moving: bool,
    awaited: Option<String>,
}

#[derive(Clone, Copy, Debug)]
struct Attempt {
    audit: Audit,
    /// How far its slot was beyond the foremost replica.
    margin: u64,
}

/// What one group's replicas held at one slot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Comparison {
    /// The group.
    pub group: GroupId,
    /// The slot.
    pub slot: Slot,
    /// The nodes, in one list for each state that was found. The longest is first.
    pub factions: Vec<Vec<String>>,
    /// The nodes that should hold the group, and were not up.
    pub absent: Vec<String>,
}

impl Comparison {
    /// Whether all that were compared are equal.
    pub fn is_unanimous(&self) -> bool {
        self.factions.len() == 1
    }

    /// Whether there was nothing to compare, because all replicas but one were down.
    pub fn is_void(&self) -> bool {
        self.factions.iter().map(Vec::len).sum::<usize>() == 1 && !self.absent.is_empty()
    }
}

impl Default for Verification {
    /// # Panics
    /// If the system has no source of randomness.
    fn default() -> Self {
        Self::numbered(random_id() as u64)
    }
}

impl Verification {
    /// One whose audits are numbered from here.
    pub(crate) fn numbered(number: u64) -> Self {
        let (attempts, comparisons, groups, is_moving, awaited) = Default::default();
        Self { number, attempts, comparisons, groups, is_moving, awaited }
    }

    /// Whether every group has been compared.
    pub fn is_done(&self) -> bool {
        self.groups == Some(self.comparisons.len())
    }

    /// The groups that have been, in order.
    pub fn comparisons(&self) -> impl ExactSizeIterator<Item = &Comparison> {
        self.comparisons.values()
    }

    /// What it waits for, in words, unless it is making progress that needs only time.
    pub fn obstacle(&self) -> Option<&str> {
        self.awaited.as_deref().filter(|_| !self.is_moving)
    }

    /// Takes the cluster's status, and returns what shards must be told.
    pub(crate) fn advance(&mut self, status: &Status) -> Vec<(NodeAddress, AdminRequest)> {
        (self.groups, self.is_moving, self.awaited) = (Some(status.groups.len()), false, None);
        let mut requests = BTreeMap::<_, Vec<_>>::new();
        let open = status.groups.iter().filter(|group| !self.comparisons.contains_key(&group.id));
        for group in Vec::from_iter(open.take(WIDTH)) {
            for (name, audit) in self.advance_group(group) {
                let node = status.nodes.iter().position(|node| node.address.name == *name);
                let shard =
                    node.and_then(|node| Some((node, status.nodes[node].sharding?.shard_of(audit.group))));
                if let Some(shard) = shard {
                    requests.entry(shard).or_default().push(audit);
                }
            }
        }
        let address = |(node, shard): (usize, u16)| status.nodes[node].address.shard(shard);
        requests.into_iter().map(|(shard, audits)| (address(shard), AdminRequest::Audit(audits))).collect()
    }

    fn advance_group<'a>(&mut self, group: &'a GroupStatus) -> Vec<(&'a String, Audit)> {
        let Some(Slot(foremost)) = group.foremost() else {
            self.awaited = Some(format!("no replica of group {} is up", group.id));
            return Vec::new();
        };
        // Replicas that have all lost the same slot would agree on the state before it.
        if let Some(name) = group.damaged.first() {
            self.awaited =
                Some(format!("{name}'s replica of group {} is damaged, and waits for a good copy", group.id));
            return Vec::new();
        }
        let finding = |name: &String, audit: Audit| {
            group.audits.get(name).filter(|(number, _)| *number == audit.number).map(|&(_, finding)| finding)
        };
        let is_missed =
            |audit| group.applied.keys().any(|name| finding(name, audit) == Some(Finding::Missed));
        let last = self.attempts.get(&group.id).copied();
        let Attempt { audit, margin } = last.filter(|last| !is_missed(last.audit)).unwrap_or_else(|| {
            // An idle group needs no margin, and then no leader either.
            let margin = last.map_or(0, |Attempt { audit, margin }| {
                let progress = (foremost + margin).saturating_sub(audit.slot.0);
                let wider = (margin.max(progress) * 3).clamp(16, AUDIT_AHEAD);
                self.is_moving |= wider > margin;
                wider
            });
            self.number = self.number.wrapping_add(1);
            let (group, slot) = (group.id, Slot(foremost + margin));
            Attempt { audit: Audit { group, number: self.number, slot, is_urgent: false }, margin }
        });
        self.attempts.insert(group.id, Attempt { audit, margin });

        let report = Vec::from_iter(group.applied.keys().map(|name| (name, finding(name, audit))));
        let with = |wanted| report.iter().filter(move |(_, found)| *found == wanted).map(|&(name, _)| name);
        self.is_moving |= with(Some(Finding::Hashing)).next().is_some();
        if let Some(name) = with(None).chain(with(Some(Finding::Waiting))).next() {
            self.awaited = Some(format!("{name} does not get to slot {} of group {}", audit.slot, group.id));
        }
        if let Some(name) = with(Some(Finding::Unreadable)).next() {
            self.awaited = Some(format!("{name} cannot read its state of group {}, and logs why", group.id));
        }
        if let Some(comparison) = compare(group, audit.slot, &report) {
            self.comparisons.insert(group.id, comparison);
        }
        match Vec::from_iter(with(None).map(|name| (name, audit))) {
            untold if untold.is_empty() => {
                with(Some(Finding::Waiting)).map(|name| (name, Audit { is_urgent: true, ..audit })).collect()
            }
            untold => untold,
        }
    }
}

/// The comparison, once every replica has its hash.
fn compare(group: &GroupStatus, slot: Slot, report: &[(&String, Option<Finding>)]) -> Option<Comparison> {
    let mut by_hash = BTreeMap::<_, Vec<_>>::new();
    for &(name, finding) in report {
        let Some(Finding::Hashed(hash)) = finding else { return None };
        by_hash.entry(hash).or_default().push(name.clone());
    }
    let mut factions = Vec::from_iter(by_hash.into_values());
    factions.sort_by(|a, b| (b.len(), a).cmp(&(a.len(), b)));
    let absent = group.wanted.iter().filter(|name| !group.applied.contains_key(*name)).cloned().collect();
    Some(Comparison { group: group.id, slot, factions, absent })
}
