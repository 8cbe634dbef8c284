//! What a shard knows of one shared disk, and what its next visit there is to do.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Instant, Slot, StateMachine, Version};
use loggos_paxos::{
    Member, Term,
    register::{Access, DiskAcceptor, DiskRecord, DiskReport, VisitGoals},
};
use loggos_storage::{
    Error,
    shared::{DiskLog, LogId, Saved, ShardVolume, Sweep},
};

use super::{checkpoint::Checkpoint, task::TaskResult};
use crate::shard::{groups::Group, limits::ShardLimits};

/// At this many times its budget, a log takes no more slots until its snapshots are complete.
const OVERFULL: usize = 3;

/// What a shard knows of one disk.
pub(super) struct DiskSession {
    acceptor: DiskAcceptor,
    shard_volume: ShardVolume,
    /// `None` during a visit. What the shard needs of it meanwhile is copied below.
    disk_log: Option<Box<DiskLog>>,
    snapshots: BTreeMap<GroupId, Saved>,
    own: Option<(LogId, usize)>,
    pulse: Option<(LogId, usize)>,
    damage: Option<String>,
    /// Snapshots that could not be read: why, and when. They are tried again after a while.
    spoiled: BTreeMap<GroupId, (Saved, String, Instant)>,
    /// Whether a tick has passed since the last look or read, or the last read was cut short.
    wants_news: bool,
    /// Whether it has been written since the last tick, and whether it was not before that.
    has_written: bool,
    wants_beat: bool,
    /// Whether a look has ended since the failure detector last counted one.
    has_looked: bool,
    /// What the last visit was for, or the one under way is.
    is_looking: bool,
    /// Whether its logs have ever been read to their ends.
    has_caught_up: bool,
    /// The cost of the records in the present log, which unlike its size does not grow with time alone.
    logged: usize,
    /// How much of that the last visit added.
    writing: usize,
    checkpoint: Option<Checkpoint>,
    /// Whether a checkpoint has ended since the last failure or gap.
    has_checkpoint: bool,
    /// When a log that has a gap may be replaced.
    mends_after: Instant,
    sweep: Option<Sweep>,
}

impl DiskSession {
    pub(super) fn new(disk: Member, shard_volume: ShardVolume, limits: &ShardLimits) -> Self {
        Self {
            acceptor: DiskAcceptor::new(disk, limits.wal.write_bytes, limits.wal.backlog_bytes),
            disk_log: Some(Box::new(DiskLog::new(shard_volume.clone(), limits.wal.write_bytes))),
            shard_volume,
            snapshots: BTreeMap::new(),
            own: None,
            pulse: None,
            damage: None,
            spoiled: BTreeMap::new(),
            wants_news: true,
            has_written: false,
            wants_beat: false,
            has_looked: false,
            is_looking: false,
            has_caught_up: false,
            logged: 0,
            writing: 0,
            checkpoint: None,
            has_checkpoint: false,
            mends_after: Instant::default(),
            sweep: None,
        }
    }

    /// The disk's part in the protocol, as this process plays it.
    pub(super) fn acceptor(&self) -> &DiskAcceptor {
        &self.acceptor
    }

    pub(super) fn acceptor_mut(&mut self) -> &mut DiskAcceptor {
        &mut self.acceptor
    }

    pub(super) fn has_looked(&self) -> bool {
        self.has_looked
    }

    pub(super) fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    /// The cost of the records that the visit under way writes.
    pub(super) fn writing(&self) -> usize {
        self.writing
    }

    /// Whether its logs can be read.
    pub(super) fn is_sound(&self) -> bool {
        self.damage.is_none()
    }

    /// What is damaged on it, in words.
    pub(super) fn damage(&self) -> Option<String> {
        self.damage.clone().or_else(|| Some(self.spoiled.values().next()?.1.clone()))
    }

    /// The disk's snapshot of `group`, unless it is known to be spoiled.
    pub(super) fn snapshot(&self, group: GroupId) -> Option<Saved> {
        self.snapshots.get(&group).copied().filter(|_| !self.spoiled.contains_key(&group))
    }

    /// Takes note that a snapshot could not be read, unless the disk has a later one by now.
    pub(super) fn spoil(&mut self, group: GroupId, saved: Saved, error: &Error, now: Instant) {
        if self.snapshots.get(&group) == Some(&saved) {
            self.spoiled.insert(group, (saved, error.to_string(), now));
        }
    }

    pub(super) fn shard_volume(&self) -> &ShardVolume {
        &self.shard_volume
    }

    /// The files that no manifest will list again.
    pub(super) fn take_sweep(&mut self) -> Option<Sweep> {
        self.sweep.take()
    }

    /// The group that its checkpoint must save next, and the log that the snapshot belongs to.
    pub(super) fn next_to_save<M: StateMachine>(&mut self, groups: &[Group<M>]) -> Option<(GroupId, LogId)> {
        let mut checkpoint = self.checkpoint.take()?;
        let next =
            checkpoint.next_to_save(groups, |group| self.snapshot(group).map_or(Slot(0), |it| it.slot));
        next.zip(Some(self.checkpoint.insert(checkpoint).log()))
    }

    /// Its checkpoint, if that is still the one that follows `log`.
    pub(super) fn checkpoint_of(&mut self, log: LogId) -> Option<&mut Checkpoint> {
        self.checkpoint.as_mut().filter(|checkpoint| checkpoint.log() == log)
    }

    /// Lets one tick pass. `is_counted` says that the failure detector has counted the looks so far.
    pub(super) fn tick(&mut self, is_serving: bool, is_counted: bool, now: Instant, limits: &ShardLimits) {
        // While it serves all groups, a checkpoint replaces them.
        if !is_serving {
            self.spoiled.retain(|_, (.., since)| now.since(*since) < limits.transfer_silence);
        }
        (self.wants_news, self.wants_beat) = (true, !std::mem::take(&mut self.has_written));
        self.has_looked &= !is_counted;
    }

    pub(super) fn begin(&mut self, term: Term) {
        self.acceptor.begin(term);
        self.wants_news = true;
        self.end_log();
    }

    pub(super) fn resign(&mut self) {
        self.acceptor.resign();
        self.end_log();
    }

    /// Whether the disk holds all that is chosen, or is about to.
    pub(super) fn is_filled(&self) -> bool {
        self.has_checkpoint && !self.acceptor.has_gap()
    }

    /// Whether a visit is under way that is more than a look.
    pub(super) fn is_writing(&self) -> bool {
        self.disk_log.is_none() && !self.is_looking
    }

    /// The slot of the snapshot of `group`, if that cannot be read.
    pub(super) fn spoiled(&self, group: GroupId) -> Slot {
        self.spoiled.get(&group).map_or(Slot(0), |(saved, ..)| saved.slot)
    }

    pub(super) fn is_overfull(&self, budget: usize) -> bool {
        self.checkpoint.is_some() && self.logged > OVERFULL * budget
    }

    /// The next visit, if one is needed. A follower reads no further while it has no room for what it finds.
    pub(super) fn plan(
        &mut self,
        is_leading: bool,
        is_lagging: bool,
        budget: usize,
        reached: Version,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<impl Future<Output = TaskResult> + use<>> {
        let saved = self.checkpoint.as_mut().and_then(Checkpoint::take_for_listing);
        let is_due = self.own.is_some_and(|(_, size)| size > budget)
            || (now >= self.mends_after && (self.acceptor.has_gap() || !self.spoiled.is_empty()));
        let has_room = !is_lagging && self.acceptor.mirror().bytes() <= limits.log_bytes;
        let goals = VisitGoals {
            look: self.wants_news,
            // Only a read shows that a damaged disk is sound again, and until then it counts for no bid.
            read: self.wants_news && (is_leading || has_room || self.damage.is_some()),
            beat: self.wants_beat || saved.is_some(),
            new_log: is_due && self.checkpoint.is_none(),
        };
        self.has_checkpoint = self.is_filled();
        let accesses = Some(self.acceptor.plan(goals)).filter(|accesses| !accesses.is_empty())?;
        (self.is_looking, self.writing) = (accesses.contains(&Access::Look), 0);
        for access in &accesses {
            match access {
                Access::Claim(_) => self.logged = 0,
                Access::Write(records) => {
                    self.writing = records.iter().map(|(_, record)| record).map(DiskRecord::cost).sum();
                    self.logged += self.writing;
                    (self.has_written, self.wants_beat) = (!records.is_empty(), false);
                }
                Access::Look | Access::Read => self.wants_news = false,
                Access::Check => {}
            }
        }
        let mut disk_log = self.disk_log.take().expect("the last visit has ended");
        disk_log.require(reached.cluster);
        Some(async move {
            let report = disk_log.visit(saved, accesses).await;
            TaskResult::Visited(disk_log, report)
        })
    }

    /// Takes the end of a visit. Returns the term whose log it found to have grown, if any.
    pub(super) fn handle_visited(
        &mut self,
        mut disk_log: Box<DiskLog>,
        report: Option<&DiskReport>,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<Term> {
        let beat = disk_log.pulse().filter(|&pulse| self.pulse.replace(pulse) != Some(pulse));
        let own = disk_log.own().map(|(log, _)| log);
        if self.own.map(|(log, _)| log) != own {
            self.checkpoint = own.filter(|log| Some(log.term) == self.acceptor.term()).map(Checkpoint::new);
            self.mends_after = now + limits.disk_retry;
        } else if report.is_some() && self.checkpoint.take_if(|it| it.is_being_listed()).is_some() {
            self.has_checkpoint = true;
        }
        (self.own, self.damage) = (disk_log.own(), disk_log.damage().map(Error::to_string));
        self.sweep = disk_log.take_sweep().or(self.sweep.take());
        if self.snapshots != *disk_log.snapshots() {
            self.snapshots = disk_log.snapshots().clone();
            self.spoiled.retain(|group, (saved, ..)| self.snapshots.get(group) == Some(saved));
        }
        self.disk_log = Some(disk_log);
        if let Some(DiskReport { is_complete, is_cut_short, .. }) = report {
            self.has_looked |= self.is_looking;
            self.has_caught_up |= is_complete;
            self.wants_news |= is_cut_short;
        }
        beat.map(|(log, _)| log.term)
    }

    pub(super) fn handle_failure(&mut self) {
        self.acceptor.handle_failure();
        self.end_log();
    }

    fn end_log(&mut self) {
        (self.checkpoint, self.has_checkpoint) = (None, false);
    }
}
