//! A checkpoint: snapshots of all a shard's groups on one disk, which make its earlier logs dispensable.
//!
//! Whenever a leader begins a log on a disk, it goes on to save each group there that has moved since its
//! last snapshot. A log is begun when the last has reached its budget, and with each new term. So the one
//! mechanism compacts, clears up after earlier leaders, mends a disk that was away, and fills a new one.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot, StateMachine};
use loggos_paxos::Ballot;
use loggos_storage::shared::{LogId, Saved};

use crate::shard::groups::Group;

pub(super) struct Checkpoint {
    log: LogId,
    /// The place of the next group among the shard's.
    next: usize,
    /// The slot that its snapshot must cover, for as long as it leads under this ballot.
    goal: Option<(Ballot, Slot)>,
    saved: BTreeMap<GroupId, Saved>,
    is_complete: bool,
    is_being_listed: bool,
}

impl Checkpoint {
    pub(super) fn new(log: LogId) -> Self {
        Self { log, next: 0, goal: None, saved: BTreeMap::new(), is_complete: false, is_being_listed: false }
    }

    /// The log that it follows.
    pub(super) fn log(&self) -> LogId {
        self.log
    }

    /// Passes over the groups that the disk's snapshots cover, and returns the first that must be saved.
    /// `held` says how far the disk's snapshot of a group goes. Returns none while that group has yet to
    /// apply all that earlier logs may hold.
    pub(super) fn next_to_save<M: StateMachine>(
        &mut self,
        groups: &[Group<M>],
        held: impl Fn(GroupId) -> Slot,
    ) -> Option<GroupId> {
        loop {
            let next = groups.get(self.next);
            self.is_complete = next.is_none();
            let (group, replica) = (next?, next?.replica());
            let ballot = replica.leading()?;
            let goal =
                self.goal.filter(|&(known, _)| known == ballot).unwrap_or((ballot, replica.frontier()?));
            let (_, slot) = *self.goal.insert(goal);
            if group.summary().applied < slot {
                return None;
            }
            if held(group.id()) < slot {
                return Some(group.id());
            }
            (self.next, self.goal) = (self.next + 1, None);
        }
    }

    /// Takes note that this group is saved.
    pub(super) fn handle_saved(&mut self, group: GroupId, saved: Saved) {
        self.saved.insert(group, saved);
        (self.next, self.goal) = (self.next + 1, None);
    }

    /// Its snapshots, once it has all, for the next visit to put in the manifest.
    pub(super) fn take_for_listing(&mut self) -> Option<BTreeMap<GroupId, Saved>> {
        self.is_being_listed = self.is_complete;
        self.is_complete.then(|| std::mem::take(&mut self.saved))
    }

    /// Whether the visit under way does that.
    pub(super) fn is_being_listed(&self) -> bool {
        self.is_being_listed
    }
}
