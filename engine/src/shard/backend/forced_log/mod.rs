//! Forced-log mode: each promise and vote is synced to the shard's write-ahead log before it leaves.
//!
//! Snapshots keep that log short. A group is saved once the log has grown by its budget since that group's
//! oldest needed record. The budget is at least half the shard's state, so snapshots write at most two bytes
//! for each byte logged, and a group that logs nothing is never saved again.

mod log_writer;
mod recovery;
mod reshard;

use std::{collections::BTreeSet, sync::Arc};

use log_writer::LogWriter;
use loggos_core::{GroupId, Instant, StateMachine};
use loggos_paxos::Outbox;
use loggos_storage::{DiskRequest, Identity, SnapshotPoint, Wal, snapshot::Label};
pub(crate) use recovery::Log;
pub(crate) use reshard::reshard;

use super::Backend;
use crate::shard::{
    groups::{Group, Groups, RecoveredGroups},
    jobs::{Jobs, Task},
    limits::ShardLimits,
    meter::Meter,
};

/// The back end of a node with a disk of its own.
pub(super) struct ForcedLog {
    log: LogWriter,
    limits: Arc<ShardLimits>,
    saving: Option<GroupId>,
    /// Groups whose replica was deleted, or whose machine has taken a snapshot into its own files.
    /// Saving them as they are now frees the disk.
    stale: BTreeSet<GroupId>,
}

impl ForcedLog {
    pub(super) fn new<M>(wal: Wal, groups: &RecoveredGroups<M>, limits: Arc<ShardLimits>) -> Self {
        let stale = groups.iter().filter(|(_, group)| group.is_stale).map(|(&id, _)| id).collect();
        Self { log: LogWriter::new(wal, limits.clone()), limits, saving: None, stale }
    }
}

impl<M: StateMachine> Backend<M> for ForcedLog {
    fn new_outbox(&self) -> Outbox {
        Outbox::with_log()
    }

    fn has_own_disk(&self) -> bool {
        true
    }

    fn flush(&mut self, groups: &mut Groups<M>, _: bool, now: Instant) {
        self.log.collect(groups.outbox(), now);
    }

    fn store_identity(&mut self, identity: Identity) -> Option<Identity> {
        self.log.store(identity);
        None
    }

    fn poll_disk(&mut self, is_closing: bool, now: Instant) -> Option<Arc<DiskRequest>> {
        self.log.poll(is_closing, now)
    }

    fn handle_disk_done(&mut self, outbox: &mut Outbox, meter: &mut Meter, now: Instant) -> Option<Identity> {
        self.log.handle_done(outbox, meter, now)
    }

    fn handle_disk_full(&mut self, now: Instant) {
        self.log.handle_disk_full(now);
    }

    fn housekeep(&mut self, groups: &Groups<M>, jobs: &mut Jobs<M>, now: Instant) {
        self.log.tick(groups.all().len(), groups.state_bytes_in_memory(), now);
        if let Some(blank) = self.log.poll_blank() {
            jobs.push(Task::Blank(blank));
        }
    }

    fn handle_blank(&mut self, is_filled: bool) {
        self.log.handle_blank(is_filled);
    }

    fn is_settled(&self) -> bool {
        self.log.is_settled()
    }

    fn is_writing(&self, now: Instant) -> bool {
        self.log.is_writing(now)
    }

    fn is_fit(&self, now: Instant) -> bool {
        self.log.is_fit(now)
    }

    fn is_overfull(&self) -> bool {
        self.log.is_overfull()
    }

    fn is_backlogged(&self) -> bool {
        self.log.is_backlogged()
    }

    fn queued_bytes(&self) -> usize {
        self.log.backlog()
    }

    /// Freezes the group that holds the most of the log back, if that is more than the budget, or else one
    /// that is stale.
    fn start_saving(&mut self, groups: &mut Groups<M>, receiving: Option<GroupId>, jobs: &mut Jobs<M>) {
        if self.saving.is_some() {
            return;
        }
        self.stale.retain(|&group| self.log.snapshot_serial(group) > 0 || groups.host().is_durable());
        let due = self.log.overdue().chain(self.stale.iter().map(|&group| (0, group)));
        let is_free = |id| receiving != Some(id) && groups.get(id).is_some_and(Group::has_state);
        let Some((_, id)) = due.filter(|&(_, id)| is_free(id)).max() else { return };
        let group = groups.get_mut(id).expect("it has a state");
        let Some(frozen) = group.freeze_for_saving() else { return };
        let label = group.snapshot_label(self.log.snapshot_serial(id) + 1);
        self.saving = Some(id);
        self.stale.remove(&id);
        jobs.push(Task::save(label, frozen, Some(self.log.snapshot_point(id)), &self.limits));
    }

    fn saving(&self) -> Option<GroupId> {
        self.saving
    }

    fn end_saving(&mut self) {
        self.saving = None;
    }

    fn mark_stale(&mut self, group: GroupId) {
        self.stale.insert(group);
    }

    fn snapshot_serial(&self, group: GroupId) -> u64 {
        self.log.snapshot_serial(group)
    }

    fn snapshot_point(&self, group: GroupId) -> Option<SnapshotPoint> {
        Some(self.log.snapshot_point(group))
    }

    fn handle_snapshot(&mut self, label: Label, point: Option<SnapshotPoint>) {
        self.log.handle_snapshot(point.expect("this back end gave the point"), label.serial);
    }
}

#[cfg(test)]
mod tests;
