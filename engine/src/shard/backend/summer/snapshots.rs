//! Snapshots on the shared disks: the leader saves them for its checkpoints, and the others fetch them.

use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_paxos::Member;

use super::{
    Summer,
    disk::MaintenanceLane,
    task::{DiskTask, Lane, Maintenance, TaskResult},
};
use crate::shard::{
    groups::{Group, Groups},
    output::Output,
};

impl Summer {
    /// Starts a task in a disk's maintenance lane, if that is idle and there is any.
    pub(super) fn start_maintenance<M: StateMachine>(
        &mut self,
        index: usize,
        groups: &mut Groups<M>,
        now: Instant,
    ) {
        let MaintenanceLane { is_busy, rests_until, .. } = self.disks[index].maintenance;
        if !is_busy && now >= rests_until && self.disks[index].answering(now, &self.limits).is_some() {
            let task = self
                .sweep(index)
                .or_else(|| self.fetch(index, groups, now))
                .or_else(|| self.save(index, groups));
            let lane = &mut self.disks[index].maintenance;
            (lane.is_busy, lane.has_failed, lane.started) = (task.is_some(), false, now);
            self.tasks.extend(task);
        }
    }

    fn sweep(&mut self, index: usize) -> Option<DiskTask> {
        let session = self.disks[index].session_mut()?;
        let (member, sweep) = (session.acceptor().disk(), session.take_sweep()?);
        Some(DiskTask::new(index, Lane::Maintenance, async move {
            // What is left goes with the next.
            let _ = sweep.run().await;
            TaskResult::Maintenance(member, Maintenance::Swept)
        }))
    }

    /// Fetches the snapshot of a group whose log has stood still behind it since the last tick.
    fn fetch<M: StateMachine>(&mut self, index: usize, groups: &Groups<M>, now: Instant) -> Option<DiskTask> {
        let session =
            self.disks[index].session().filter(|_| self.disks[index].maintenance.loading.is_none())?;
        // A fetch that takes long may hang, so then another disk is asked as well.
        let is_taken = |group| {
            let mut loading = self.disks.iter().filter_map(|other| other.maintenance.loading);
            loading.any(|(other, since)| other == group && now.since(since) < self.limits.transfer_silence)
        };
        let (group, saved) = self.needy.iter().find_map(|&(group, goal)| {
            let chosen = groups.get(group)?.replica().chosen();
            // Where the one that is needed cannot be had, an older one and this disk's log may get as far.
            let least = if self.can_fetch(group, goal, now) { goal } else { chosen.next() };
            let saved = session.snapshot(group).filter(|saved| saved.slot >= least && goal > chosen);
            Some((group, saved.filter(|_| !is_taken(group))?))
        })?;
        let (member, volume, chunk) =
            (session.acceptor().disk(), session.shard_volume().clone(), self.limits.chunk_bytes);
        self.disks[index].maintenance.loading = Some((group, now));
        Some(DiskTask::new(index, Lane::Maintenance, async move {
            let image = volume.fetch(group, saved, chunk).await;
            TaskResult::Maintenance(member, Maintenance::Fetched(group, saved, image))
        }))
    }

    /// Whether a snapshot of at least `goal` is on a disk that answers, and whose maintenance does not hang.
    fn can_fetch(&self, group: GroupId, goal: Slot, now: Instant) -> bool {
        self.disks.iter().any(|disk| {
            let MaintenanceLane { is_busy, started, .. } = disk.maintenance;
            let saved = disk.answering(now, &self.limits).and_then(|session| session.snapshot(group));
            saved.is_some_and(|saved| saved.slot >= goal)
                && !(is_busy && now.since(started) >= self.limits.transfer_silence)
        })
    }

    /// Saves the next group of the disk's checkpoint.
    fn save<M: StateMachine>(&mut self, index: usize, groups: &mut Groups<M>) -> Option<DiskTask> {
        let session = self.disks[index].session_mut()?;
        let (group, log) = session.next_to_save(groups.all())?;
        let delivery = groups.get_mut(group)?.state_mut()?.delivery_mut();
        let (state, slot) = (delivery.freeze(), delivery.applied());
        let (member, volume, chunk) =
            (session.acceptor().disk(), session.shard_volume().clone(), self.limits.chunk_bytes);
        Some(DiskTask::new(index, Lane::Maintenance, async move {
            let saved = volume.save(log, (group, slot), state, chunk).await;
            TaskResult::Maintenance(member, Maintenance::Saved(log, group, saved))
        }))
    }

    /// The highest slot of which an answering disk has a snapshot of `group`.
    pub(super) fn best_snapshot(&self, group: GroupId, now: Instant) -> Option<Slot> {
        self.answering(now).filter_map(|session| session.snapshot(group)).map(|saved| saved.slot).max()
    }

    /// Notes which groups only a snapshot can help, and the least slot that it must have.
    pub(super) fn find_needy<M: StateMachine>(&mut self, groups: &Groups<M>, now: Instant) {
        self.positions.resize(groups.all().len(), Slot(0));
        self.needy.clear();
        for (index, replica) in groups.replicas().enumerate() {
            let (group, chosen) = (replica.context().group, replica.chosen());
            // A follower that is only a little behind gets there by the log.
            let has_stood_still =
                std::mem::replace(&mut self.positions[index], chosen) == chosen && !groups.is_lagging();
            let goal = replica.floor().or(self.best_snapshot(group, now).filter(|_| has_stood_still));
            self.needy.extend(goal.filter(|&goal| goal > chosen).map(|goal| (group, goal)));
        }
    }

    /// Takes what came of a task that was begun when `member` was at the path `index`.
    pub(super) fn handle_maintenance<M: StateMachine>(
        &mut self,
        (index, member): (usize, Member),
        result: Maintenance,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let disk = &mut self.disks[index];
        disk.maintenance.is_busy = false;
        let session = disk.session_mut().filter(|session| session.acceptor().disk() == member);
        match result {
            Maintenance::Swept => {}
            Maintenance::Saved(log, group, saved) => {
                match (session.and_then(|it| it.checkpoint_of(log)), saved) {
                    (None, _) => {}
                    (Some(checkpoint), Ok(saved)) => checkpoint.handle_saved(group, saved),
                    (Some(_), Err(error)) => {
                        disk.maintenance.has_failed = true;
                        disk.maintenance.rests_until = now + self.limits.disk_retry;
                        output.warn(format!("{error}; trying again"), now);
                    }
                }
            }
            Maintenance::Fetched(id, saved, Ok(image)) => {
                let group = groups.get_mut(id).expect("this shard asked for it");
                if saved.slot > group.replica().chosen() {
                    group.handle_image(image);
                } else {
                    disk.maintenance.loading = None;
                }
            }
            Maintenance::Fetched(group, saved, Err(error)) => {
                if let Some(session) = session {
                    session.spoil(group, saved, &error, now);
                }
                disk.maintenance.loading = None;
            }
        }
    }

    /// Has a replica go on from the snapshot that its state machine has loaded.
    pub(super) fn install_snapshot<M: StateMachine>(
        &mut self,
        id: GroupId,
        groups: &mut Groups<M>,
        now: Instant,
    ) {
        for disk in &mut self.disks {
            disk.maintenance.loading.take_if(|(group, _)| *group == id);
        }
        let delivery = groups.get(id).and_then(Group::delivery).expect("it has just come back");
        let (slot, config) = (delivery.applied(), delivery.config().clone());
        let (replica, outbox) = groups.replica_mut(id).expect("it is this shard's");
        if slot > replica.chosen() {
            replica.install(slot, config, now, outbox);
            tracing::debug!("group {id} goes on from a snapshot of slot {slot}");
        }
        self.learn(id, groups, now);
    }
}
