//! When a shard takes snapshots, and what it does with its finished jobs.
//!
//! A group is saved once the log has grown by its budget since that group's oldest needed record.
//! The budget is at least half the shard's state, so snapshots write at most two bytes for each
//! byte logged, and a group that logs nothing is never saved again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use loggos_net::link::LinkId;
use loggos_paxos::{GroupId, Instant, StateMachine};
use loggos_storage::{
    Cut, Error,
    snapshot::{Coverage, Draft, Label},
};

use super::{
    Job, Shard,
    jobs::{Image, Task},
    transfers::{Incoming, Outgoing},
};

/// At most one group is being saved and one received, never the same; and one is sent on each link.
/// So the queue of jobs is short. Jobs run one at a time, in order.
pub(super) struct Snapshots<M> {
    pub(super) jobs: VecDeque<Task<M>>,
    is_working: bool,
    /// Whether to look for a group to save at the end of this turn, when all chosen slots are applied.
    pub(super) may_be_due: bool,
    pub(super) saving: Option<GroupId>,
    /// Groups whose replica was deleted. Saving them as they are now frees the disk.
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
            is_working: false,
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
    /// The next job for the background thread, if it is idle.
    pub fn poll_job(&mut self) -> Option<Job<M>> {
        let task = self.snapshots.jobs.pop_front_if(|_| !self.snapshots.is_working && !self.is_stopping)?;
        self.snapshots.is_working = true;
        Some(Job(task))
    }

    /// Takes back a job with its result. After an error, the shard must be dropped.
    pub fn handle_job_done(
        &mut self,
        job: Job<M>,
        result: Result<(), Error>,
        now: Instant,
    ) -> Result<(), Error> {
        self.snapshots.is_working = false;
        if let Err(error) = result {
            return self.handle_job_failed(job.0, error, now);
        }
        let is_saved = job.is_saved();
        match job.0 {
            Task::Save { draft, cut, .. } if is_saved => {
                self.snapshots.saving = None;
                self.note_snapshot(draft.label(), cut);
                self.snapshots.may_be_due = true;
            }
            task @ Task::Save { .. } => self.snapshots.jobs.push_back(task),
            Task::Produce { link, number, image, chunk } => {
                self.handle_produced(link, number, image, chunk.expect("it was read"))
            }
            Task::Store { draft, last, .. } => self.handle_stored(draft, last, now),
            Task::Restore { label, delivery } => {
                self.groups
                    .touch(&self.setup, label.group)
                    .expect("it was lent by this shard")
                    .return_delivery(*delivery);
                self.finish_receiving(now);
            }
            Task::Discard(_) | Task::Remove(_) | Task::Free(_) => {}
        }
        Ok(())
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
            Task::Produce { .. } | Task::Restore { .. } | Task::Remove(_) | Task::Free(_) => {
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
        self.snapshots.stale.retain(|&group| journal.snapshot_serial(group) > 0);
        let due = journal.overdue().chain(self.snapshots.stale.iter().map(|&group| (0, group)));
        let Some((_, id)) = due.filter(|&(_, group)| !self.snapshots.is_busy_with(group)).max() else {
            return;
        };
        let (cut, label) = (journal.cut(id), self.next_label(id));
        let Some((image, coverage)) =
            self.groups.touch(&self.setup, id).and_then(|group| group.freeze_for_saving())
        else {
            return;
        };
        self.snapshots.saving = Some(id);
        self.snapshots.stale.remove(&id);
        self.snapshots.jobs.push_back(save(label, image, coverage, Some(cut)));
    }

    pub(super) fn next_label(&self, group: GroupId) -> Label {
        let serial = self.journal.as_ref().map_or(0, |journal| journal.snapshot_serial(group));
        Label { incarnation: self.setup.identity.incarnation, group, serial: serial + 1 }
    }

    pub(super) fn note_snapshot(&mut self, label: Label, cut: Option<Cut>) {
        if let Some((journal, cut)) = self.journal.as_mut().zip(cut) {
            journal.handle_snapshot(cut, label.serial);
        }
    }
}

pub(super) fn save<M>(label: Label, image: Image, coverage: Coverage, cut: Option<Cut>) -> Task<M> {
    Task::Save { draft: Draft::new(label), image: Some(image), coverage, cut }
}
