//! When a shard takes snapshots, and what it does with its finished jobs.
//!
//! A group is saved once the log has grown by its budget since that group's oldest needed record.
//! The budget is at least half the shard's state, so snapshots write at most two bytes for each
//! byte logged, and a group that logs nothing is never saved again.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    io::Read,
};

use loggos_core::{GroupId, Instant, NodeId, StateMachine};
use loggos_net::{link::LinkId, wire::Pull};
use loggos_storage::{
    Error, SnapshotPoint,
    snapshot::{Coverage, Draft, Label},
};

use super::{
    Group, Job, Shard,
    jobs::{Image, Task},
    state::State,
    transfers::{Incoming, Outgoing},
    work::Work,
};
use crate::shard::ShardLimits;

/// At most one group is being saved and one received, never the same; and one is sent on each link.
/// A group's state is with one job at most, and the log orders one segment at a time. So the queue of jobs is
/// bounded. Each lane keeps its order.
pub(super) struct Snapshots<M> {
    pub(super) jobs: VecDeque<Task<M>>,
    is_working: [bool; 2],
    /// Jobs that found the disk full, and must be done all the same.
    pub(super) stalled: Vec<Task<M>>,
    /// First pulls that came while a job had the state.
    pub(super) deferred: BTreeMap<LinkId, (NodeId, Pull)>,
    /// Whether to look for a group to save at the end of this turn, when all chosen slots are applied.
    pub(super) may_be_due: bool,
    pub(super) saving: Option<GroupId>,
    /// Groups whose replica was deleted, or whose machine has taken a snapshot into its own files.
    /// Saving them as they are now frees the disk.
    pub(super) stale: BTreeSet<GroupId>,
    pub(super) incoming: Option<Incoming>,
    pub(super) outgoing: BTreeMap<LinkId, Outgoing>,
    /// Numbers both transfers and images.
    pub(super) counter: u64,
    /// The group that was last received, so that each gets its turn.
    pub(super) last_received: Option<GroupId>,
    /// After the disk was found full, nothing is begun before this.
    pub(super) paused_until: Instant,
}

impl<M> Snapshots<M> {
    pub(super) fn new(stale: BTreeSet<GroupId>) -> Self {
        Self {
            stale,
            jobs: VecDeque::new(),
            is_working: [false; 2],
            stalled: Vec::new(),
            deferred: BTreeMap::new(),
            may_be_due: false,
            saving: None,
            incoming: None,
            outgoing: BTreeMap::new(),
            counter: 0,
            last_received: None,
            paused_until: Instant::default(),
        }
    }

    /// Whether a group's snapshot file is spoken for.
    pub(super) fn is_busy_with(&self, group: GroupId) -> bool {
        self.saving == Some(group) || self.incoming.as_ref().is_some_and(|incoming| incoming.group == group)
    }
}

impl<M: StateMachine> Shard<M> {
    /// The next job for a lane that is idle.
    pub fn poll_job(&mut self) -> Option<Job<M>> {
        let Snapshots { jobs, is_working, .. } = &mut self.snapshots;
        let is_open = !self.is_stopping && is_working.contains(&false);
        let task = jobs.remove(is_open.then(|| jobs.iter().position(|task| !is_working[task.lane()]))??)?;
        is_working[task.lane()] = true;
        Some(Job(task))
    }

    /// Takes back a job with its result. After an error, the shard must be dropped.
    pub fn handle_job_done(
        &mut self,
        job: Job<M>,
        result: Result<(), Error>,
        now: Instant,
    ) -> Result<(), Error> {
        self.snapshots.is_working[job.lane()] = false;
        match result {
            Ok(()) => {}
            Err(Error::Unreadable(unreadable)) => {
                self.handle_unreadable(unreadable)?;
                if matches!(job.0, Task::Restore { .. }) {
                    self.finish_receiving(now);
                }
                return Ok(());
            }
            Err(error) => return self.handle_job_failed(job.0, error, now),
        }
        let is_saved = job.is_saved();
        match job.0 {
            Task::Save { draft, point, .. } if is_saved => {
                self.snapshots.saving = None;
                self.note_snapshot(draft.label(), point);
                self.snapshots.may_be_due = true;
            }
            Task::Produce { link, number, image, chunk } => {
                self.handle_produced(link, number, image, chunk.expect("it was read"))
            }
            Task::Store { draft, last, .. } => self.handle_stored(draft, last, now),
            Task::Restore { state, .. } => {
                self.snapshots.stale.extend(state.committed().map(|_| state.folder.replica.group));
                self.take_back(state, None, now);
                self.finish_receiving(now);
            }
            Task::Load { state, .. } => {
                let group = state.folder.replica.group;
                self.take_back(state, None, now);
                self.handle_loaded(group, now);
            }
            Task::Renew { state, .. } => self.take_back(state.expect("it was made"), None, now),
            Task::Run { state, work } => self.take_back(state, Some(work), now),
            Task::Hash(hashing) => {
                let group = self.groups.touch(&self.setup, hashing.group()).expect("it is this shard's");
                group.auditor.take_back(hashing);
            }
            Task::Blank(blank) if blank.is_filled() => {
                self.journal.iter_mut().for_each(|journal| journal.handle_blank(true))
            }
            task @ (Task::Save { .. } | Task::Blank(_)) => self.snapshots.jobs.push_back(task),
            Task::Discard(_) | Task::Remove(_) | Task::Halt(_) => {}
        }
        Ok(())
    }

    /// What waited for a state must have it now: under load, it is lent again at the end of this turn.
    fn take_back(&mut self, state: Box<State<M>>, work: Option<Box<Work>>, now: Instant) {
        let group =
            self.groups.touch(&self.setup, state.folder.replica.group).expect("it was lent by this shard");
        group.take_back(state, work);
        for (link, (node, pull)) in std::mem::take(&mut self.snapshots.deferred) {
            self.handle_pull(link, node, pull, now);
        }
        self.start_saving(now);
    }

    /// A snapshot that does not fit is given up, and begun afresh later. Any other failure is final.
    fn handle_job_failed(&mut self, task: Task<M>, error: Error, now: Instant) -> Result<(), Error> {
        match task {
            _ if !error.is_disk_full() => return Err(error),
            Task::Save { draft, .. } => {
                self.snapshots.saving = None;
                self.snapshots.jobs.push_back(Task::Discard(draft));
            }
            Task::Store { draft, .. } => {
                self.snapshots.incoming = None;
                self.snapshots.jobs.push_back(Task::Discard(draft));
            }
            Task::Discard(_) => {}
            // The log can do without, and a snapshot may well fit.
            Task::Blank(_) => {
                self.journal.iter_mut().for_each(|journal| journal.handle_blank(false));
                return Ok(());
            }
            // The folder for a blank state is made again when there is room.
            task @ Task::Renew { .. } => self.snapshots.stalled.push(task),
            Task::Produce { .. }
            | Task::Restore { .. }
            | Task::Load { .. }
            | Task::Remove(_)
            | Task::Hash(_)
            | Task::Halt(_)
            | Task::Run { .. } => {
                return Err(error);
            }
        }
        self.snapshots.paused_until = now + self.setup.limits.disk_retry;
        self.complaints.warn(format!("{error}; trying again until there is room"), now);
        Ok(())
    }

    /// Freezes the group that holds the most of the log back, if that is more than the budget,
    /// or else one that is stale.
    pub(super) fn start_saving(&mut self, now: Instant) {
        let Some(journal) = self.journal.as_ref().filter(|_| now >= self.snapshots.paused_until) else {
            return;
        };
        if self.snapshots.saving.is_some() {
            return;
        }
        self.snapshots
            .stale
            .retain(|&group| journal.snapshot_serial(group) > 0 || self.groups.host.is_durable());
        let due = journal.overdue().chain(self.snapshots.stale.iter().map(|&group| (0, group)));
        let is_free =
            |group| !self.snapshots.is_busy_with(group) && self.group(group).is_some_and(Group::has_state);
        let Some((_, id)) = due.filter(|&(_, group)| is_free(group)).max() else {
            return;
        };
        let (point, label) = (journal.snapshot_point(id), self.next_label(id));
        let Some(frozen) = self.groups.touch(&self.setup, id).and_then(|group| group.freeze_for_saving())
        else {
            return;
        };
        self.snapshots.saving = Some(id);
        self.snapshots.stale.remove(&id);
        self.snapshots.jobs.push_back(save(label, frozen, Some(point), &self.setup.limits));
    }

    pub(super) fn next_label(&self, group: GroupId) -> Label {
        let serial = self.journal.as_ref().map_or(0, |journal| journal.snapshot_serial(group));
        let generation = self.group(group).expect("it is this shard's").replica().context().generation;
        Label { incarnation: self.setup.identity.incarnation, group, generation, serial: serial + 1 }
    }

    pub(super) fn note_snapshot(&mut self, label: Label, point: Option<SnapshotPoint>) {
        if let Some((journal, point)) = self.journal.as_mut().zip(point) {
            journal.handle_snapshot(point, label.serial);
        }
    }
}

pub(super) fn save<M>(
    label: Label,
    (source, coverage): (Box<dyn Read + Send>, Coverage),
    point: Option<SnapshotPoint>,
    limits: &ShardLimits,
) -> Task<M> {
    Task::Save {
        draft: Draft::new(label),
        image: Some(Image::new(source, label.group, limits)),
        coverage,
        point,
    }
}
