//! Snapshots on the shared disks: the leader saves them for its checkpoints, and the others fetch them.

use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_paxos::Member;

use super::{
    Summer,
    task::{DiskTask, Lane, Maintenance, TaskResult},
};
use crate::{
    background::log,
    shard::{
        groups::{Group, Groups},
        machine::Freeze,
        output::Output,
    },
};

impl Summer {
    /// Starts a task in a disk's maintenance lane, if that is idle and there is any. A fetch goes first,
    /// since a group waits for it.
    pub(super) fn start_maintenance<M: StateMachine>(
        &mut self,
        index: usize,
        groups: &mut Groups<M>,
        now: Instant,
    ) {
        if self.disks[index].maintenance.is_idle(now)
            && self.disks[index].answering(now, &self.limits).is_some()
        {
            let task = self
                .fetch(index, groups, now)
                .or_else(|| self.sweep(index))
                .or_else(|| self.save(index, groups));
            self.disks[index].maintenance.begin(task.as_ref(), now);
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
        // Another disk may be faster, so a fetch that takes long is made there as well.
        let is_taken = |group| {
            let mut loading = self.disks.iter().filter_map(|other| other.maintenance.loading);
            loading.any(|(other, since)| other == group && now.since(since) < self.limits.transfer_silence)
        };
        let (group, saved) = self.needy.iter().find_map(|&(group, goal)| {
            let chosen = groups.get(group)?.replica().chosen();
            let saved = session.snapshot(group).filter(|saved| saved.slot >= goal && goal > chosen);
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

    /// Saves the next group of the disk's checkpoint.
    fn save<M: StateMachine>(&mut self, index: usize, groups: &mut Groups<M>) -> Option<DiskTask> {
        let session = self.disks[index].session_mut()?;
        let (group, log) = session.next_to_save(groups.all())?;
        let state = groups.get_mut(group)?.state_mut()?;
        let (state, slot) = (state.freeze(Freeze::Snapshot)?, state.delivery().applied());
        let (member, volume, chunk) =
            (session.acceptor().disk(), session.shard_volume().clone(), self.limits.chunk_bytes);
        Some(DiskTask::new(index, Lane::Maintenance, async move {
            let saved = volume.save(log, (group, slot), state, chunk).await;
            TaskResult::Maintenance(member, Maintenance::Saved(log, group, saved))
        }))
    }

    /// The highest slot of which a snapshot of `group` can be fetched. A disk on which snapshots hang counts
    /// only if the others are no majority, since there is then nothing to do but wait for it.
    pub(super) fn best_snapshot(&self, group: GroupId, now: Instant) -> Option<Slot> {
        let answering = || {
            self.disks
                .iter()
                .filter_map(|disk| Some((disk.answering(now, &self.limits)?, disk.maintenance.hangs())))
        };
        let are_others_enough = answering().filter(|&(_, hangs)| !hangs).count() * 2 > self.disks.len();
        let usable = answering().filter(|&(_, hangs)| !(hangs && are_others_enough));
        usable.filter_map(|(session, _)| session.snapshot(group)).map(|saved| saved.slot).max()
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
        disk.maintenance.end();
        let session = disk.session_mut().filter(|session| session.acceptor().disk() == member);
        match result {
            Maintenance::Swept => {}
            Maintenance::Saved(log, group, saved) => {
                match (session.and_then(|it| it.checkpoint_of(log)), saved) {
                    (None, _) => {}
                    (Some(checkpoint), Ok(saved)) => checkpoint.handle_saved(group, saved),
                    (Some(_), Err(error)) => {
                        disk.maintenance.fail(now + self.limits.disk_retry);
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
            log!(DEBUG, "group {id} goes on from a snapshot of slot {slot}");
        }
        self.learn(id, groups, now);
    }
}
