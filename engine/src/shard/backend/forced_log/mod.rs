//! Forced-log mode: each promise and vote is synced to the shard's write-ahead log before it leaves.
//!
//! Snapshots keep that log short. A group is saved once the log has grown by its budget since that group's
//! oldest needed record. The budget is at least half the shard's state, so snapshots write at most two bytes
//! for each byte logged, and a group that logs nothing is never saved again. Groups are also saved to be rid of
//! damaged files, as soon as they are split off, and to give the disk back once the state has shrunk.

mod log_writer;
mod recovery;
mod reshard;
mod scrubber;

use std::{collections::BTreeSet, sync::Arc};

use log_writer::LogWriter;
use loggos_core::{GroupId, Instant, Stamp, StateMachine};
use loggos_paxos::{Outbox, progress::Sighting};
use loggos_storage::{
    DiskRequest, Error, Identity, Scrub, SlotIndex, SnapshotPoint, Target,
    snapshot::{Draft, Label},
};
pub(crate) use recovery::Log;
use recovery::OpenLog;
pub(crate) use reshard::reshard;
use scrubber::Scrubber;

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
    /// Groups whose snapshot is damaged or of an older format, whose replica was deleted, or whose machine has taken
    /// a snapshot into its own files. They are saved as they are now.
    stale: BTreeSet<GroupId>,
    /// The largest that the state has been since the files were last made to fit it.
    peak_bytes: usize,
    scrubber: Scrubber,
}

impl ForcedLog {
    pub(super) fn new<M>(log: OpenLog<M>, limits: Arc<ShardLimits>) -> (Self, RecoveredGroups<M>) {
        let OpenLog { wal, groups, stale, saved_bytes: peak_bytes } = log;
        let (log, scrubber) = (LogWriter::new(wal, limits.clone()), Scrubber::new(limits.clone()));
        (Self { log, limits, saving: None, stale, peak_bytes, scrubber }, groups)
    }

    fn collect_replies<M: StateMachine>(&mut self, groups: &mut Groups<M>) {
        for (replica, replies) in groups.take_unlogged() {
            self.log.wal_mut().append_replies(replica, &replies);
        }
    }

    /// Once the state has halved, has every group saved that has changed, and the log begun afresh.
    fn follow_size(&mut self, state_bytes: usize) {
        self.peak_bytes = self.peak_bytes.max(state_bytes);
        if state_bytes < self.peak_bytes / 2
            && self.peak_bytes - state_bytes > self.limits.wal.segment_bytes / 2
        {
            self.peak_bytes = state_bytes;
            self.log.wal_mut().retire();
        }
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
        self.collect_replies(groups);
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

    fn housekeep(&mut self, groups: &Groups<M>, jobs: &mut Jobs<M>, time: Stamp, now: Instant) {
        self.log.tick(groups.all().len(), groups.state_bytes_in_memory(), time, now);
        if let Some(blank) = self.log.wal_mut().poll_blank() {
            jobs.push(Task::Blank(blank));
        }
        if !groups.host().is_durable() {
            self.follow_size(groups.state_bytes_in_memory());
        }
        self.scrubber.advance(self.log.wal(), jobs, now);
    }

    fn handle_blank(&mut self, is_filled: bool) {
        self.log.wal_mut().handle_blank(is_filled);
    }

    /// Memory has a good copy of all that a restart would need, so the file is only written anew.
    fn handle_scrubbed(
        &mut self,
        scrub: Scrub,
        damage: Option<Error>,
        now: Instant,
    ) -> Option<(Target, Error)> {
        let found = damage.filter(|_| scrub.is_needed(self.log.wal())).map(|damage| (scrub.target(), damage));
        match found {
            Some((Target::Manifest, _)) => self.log.wal_mut().rewrite_manifest(),
            Some((Target::Segment(_), _)) => self.log.wal_mut().retire(),
            Some((Target::Snapshot(group), _)) => _ = self.stale.insert(group),
            Some((Target::Identity, _)) | None => {}
        }
        self.scrubber.take_back(scrub, now);
        found
    }

    fn make_room(&mut self, jobs: &mut Jobs<M>) {
        if let Some(request) = self.log.wal_mut().shed_history() {
            jobs.push(Task::Shed(request));
        }
    }

    fn file_format(&self) -> u32 {
        self.log.wal().format()
    }

    fn keeps_history(&self) -> bool {
        self.log.wal().keeps_history()
    }

    fn index(&self) -> Option<&SlotIndex> {
        Some(self.log.wal().index())
    }

    fn writes(&self) -> u64 {
        self.log.wal().writes()
    }

    fn sightings(&self) -> &[Sighting] {
        self.log.wal().sightings()
    }

    fn store_sightings(&mut self, sightings: Vec<Sighting>) {
        self.log.wal_mut().set_sightings(sightings);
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

    /// Freezes a group that was split off, or the one that holds the most of the log back, if that is more than the budget, or else one
    /// that is stale or holds a retired segment back.
    fn start_saving(&mut self, groups: &mut Groups<M>, receiving: Option<GroupId>, jobs: &mut Jobs<M>) {
        if self.saving.is_some() {
            return;
        }
        let wal = self.log.wal();
        self.stale.retain(|&group| wal.snapshot_serial(group) > 0 || groups.host().is_durable());
        // Those can wait for a repair, after which the snapshot holds no gap.
        let is_whole =
            |&id: &GroupId| groups.get(id).is_some_and(|group| !group.replica().durable().has_gap());
        let untidy = self.stale.iter().copied().chain(wal.holding_retired()).filter(is_whole);
        let due = self.log.overdue().chain(untidy.map(|group| (0, group)));
        let due = due.chain(groups.unsaved().map(|group| (usize::MAX, group)));
        // A state that is frozen splits slowly.
        let is_wanted = |group: &Group<M>| {
            group.is_unsaved() || groups.split_due(group).is_none() || self.log.is_overfull()
        };
        let is_free = |id| {
            let is_ready = groups.get(id).is_some_and(|group| group.can_be_saved() && is_wanted(group));
            is_ready && receiving != Some(id) && !groups.holds_unsaved_child(id)
        };
        let Some((_, id)) = due.filter(|&(_, id)| is_free(id)).max() else { return };
        let group = groups.get_mut(id).expect("it has a state");
        let Some(frozen) = group.freeze_for_saving() else { return };
        let draft = Draft::new(group.snapshot_label(wal.snapshot_serial(id) + 1), wal.format());
        self.saving = Some(id);
        self.stale.remove(&id);
        jobs.push(Task::save(draft, frozen, Some(wal.snapshot_point(id)), &self.limits));
        // No start will apply the snapshot's slots again, so their replies must be in the log by then.
        if wal.keeps_history() {
            self.collect_replies(groups);
            self.log.wal_mut().flush();
        }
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
        self.log.wal().snapshot_serial(group)
    }

    fn snapshot_point(&self, group: GroupId) -> Option<SnapshotPoint> {
        Some(self.log.wal().snapshot_point(group))
    }

    fn handle_snapshot(&mut self, label: Label, point: Option<SnapshotPoint>) {
        self.log.wal_mut().handle_snapshot(point.expect("this back end gave the point"), label.serial);
    }
}

#[cfg(test)]
mod tests;
