//! The promise about versions, worked out from the chosen log and from what the nodes really run.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot, Version};
use loggos_paxos::Batch;

use super::{Promise, Violation};

#[derive(Default)]
pub(crate) struct Versions {
    /// The one that the cluster was founded with.
    first: Version,
    /// The highest that all nodes ran at a moment when an upgrade was requested.
    common: Version,
    groups: BTreeMap<GroupId, Version>,
}

impl Versions {
    pub(crate) fn note_founding(&mut self, version: Version) {
        self.first = version;
    }

    /// Takes a request to upgrade, at a moment when all nodes run `common`.
    pub(crate) fn note_request(&mut self, common: Version) {
        self.common = self.common.join(common);
    }

    pub(crate) fn note_split(&mut self, parent: GroupId, child: GroupId) {
        self.groups.insert(child, self.of(parent));
    }

    /// The version of a group's log.
    pub(crate) fn of(&self, group: GroupId) -> Version {
        self.groups.get(&group).copied().unwrap_or_default().join(self.first)
    }

    /// The highest version of any group's log.
    pub(crate) fn reached(&self) -> Version {
        self.groups.values().copied().fold(self.first, Version::join)
    }

    /// The highest that any may yet reach without a further request.
    pub(crate) fn allowed(&self) -> Version {
        self.first.join(self.common)
    }

    /// Takes a slot as it is first chosen, and says whether it raises its group's version.
    pub(crate) fn check(&mut self, group: GroupId, slot: Slot, batch: &Batch) -> Result<bool, Violation> {
        let (before, allowed) = (self.of(group), self.allowed());
        let version = before.join(batch.version);
        self.groups.insert(group, version);
        let needed = batch.requests.iter().map(|request| request.version).max().unwrap_or(1);
        Promise::Versions.require(allowed.covers(version), || {
            format!("slot {slot} of group {group} is of {version}, and all nodes have run only {allowed}")
        })?;
        Promise::Versions.require(needed <= batch.version.machine, || {
            format!(
                "slot {slot} of group {group} is of {}, and has a command of version {needed}",
                batch.version
            )
        })?;
        Ok(version != before)
    }
}
