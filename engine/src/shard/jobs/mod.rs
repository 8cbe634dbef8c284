//! Background jobs: the work that would block a shard's thread, and the queue in which it waits.

mod task;

use std::collections::VecDeque;

use loggos_core::{Instant, StateMachine};
pub use task::Job;
pub(crate) use task::{Purpose, Task};

use super::peer_id::PeerId;

/// The lanes for machines that keep their own files. Those wait for the disk, and must not wait for each other.
const DURABLE_LANES: usize = 16;
/// How many of those may have reads in them, so that groups which only write always find one.
const READING_LANES: usize = 12;

/// The jobs that wait for a worker. Each lane runs one job at a time. The first is for work on files, in its order,
/// so that snapshots never hold a state machine up. The others are for the state machines.
///
/// The queue is bounded by those who fill it. At most one group is being saved and one received, and one is
/// sent to each peer. A follower that is behind has one page being written and one read, and other reads of the log
/// have limits of their own. A group's state is with one job at most, and the log requests one segment and one scrub
/// at a time.
pub(crate) struct Jobs<M> {
    queue: VecDeque<Task<M>>,
    lanes: Vec<Lane>,
    /// Jobs that found the disk full, and must be done all the same.
    stalled: Vec<Task<M>>,
    /// After the disk was found full, no snapshot is begun and no stalled job is queued before this.
    paused_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Idle,
    Working,
    Reading,
}

impl<M: StateMachine> Jobs<M> {
    pub(crate) fn new(has_durable_machines: bool) -> Self {
        Self {
            queue: VecDeque::new(),
            lanes: vec![Lane::Idle; 1 + if has_durable_machines { DURABLE_LANES } else { 1 }],
            stalled: Vec::new(),
            paused_until: Instant::default(),
        }
    }

    pub(crate) fn lanes(&self) -> usize {
        self.lanes.len()
    }

    pub(crate) fn push(&mut self, task: Task<M>) {
        self.queue.push_back(task);
    }

    /// The next job for a lane that is idle.
    pub(crate) fn poll(&mut self) -> Option<Job<M>> {
        if self.queue.is_empty() || !self.lanes.contains(&Lane::Idle) {
            return None;
        }
        let is_idle = |lane: &usize| self.lanes[*lane] == Lane::Idle;
        let (for_files, for_machines) = (Some(0).filter(is_idle), (1..self.lanes.len()).find(is_idle));
        let may_read = self.lanes.iter().filter(|&&lane| lane == Lane::Reading).count() < READING_LANES;
        let lane_for = |task: &Task<M>| match task.is_for_machine() {
            true => for_machines.filter(|_| may_read || !task.has_reads()),
            false => for_files,
        };
        let (index, lane) =
            (0..).zip(&self.queue).find_map(|(index, task)| Some((index, lane_for(task)?)))?;
        let task = self.queue.remove(index)?;
        self.lanes[lane] = if task.has_reads() { Lane::Reading } else { Lane::Working };
        Some(Job::new(task, lane))
    }

    /// Frees the lane of a job that has come back.
    pub(crate) fn handle_done(&mut self, job: Job<M>) -> Task<M> {
        self.lanes[job.lane()] = Lane::Idle;
        job.into()
    }

    /// Whether a chunk for `peer` waits to be read.
    pub(crate) fn has_chunk_for(&self, peer: PeerId) -> bool {
        self.queue.iter().any(|task| matches!(task, Task::Produce { peer: other, .. } if *other == peer))
    }

    /// Takes note that the disk is full, so that no snapshot is begun for a while.
    pub(crate) fn pause(&mut self, until: Instant) {
        self.paused_until = until;
    }

    pub(crate) fn is_paused(&self, now: Instant) -> bool {
        now < self.paused_until
    }

    /// Keeps a task until the pause is over.
    pub(crate) fn stall(&mut self, task: Task<M>) {
        self.stalled.push(task);
    }

    /// Queues the stalled tasks again, if the pause is over.
    pub(crate) fn resume(&mut self, now: Instant) {
        if !self.is_paused(now) {
            self.queue.extend(self.stalled.drain(..));
        }
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::{GroupId, Mismatch, Slot, Unreadable};
    use loggos_kv::Store;

    use super::*;

    fn removed(job: Job<Store>, jobs: &mut Jobs<Store>) -> u32 {
        let Task::Remove(group) = jobs.handle_done(job) else { panic!("it is another task") };
        group.0
    }

    #[test]
    fn a_lane_keeps_its_order_and_does_not_hold_up_the_other() {
        let mut jobs = Jobs::<Store>::new(false);
        let mismatch = Mismatch::Command { version: 1, reason: String::new() };
        jobs.push(Task::Remove(GroupId(1)));
        jobs.push(Task::Remove(GroupId(2)));
        jobs.push(Task::Halt(Unreadable { group: GroupId(0), slot: Slot(1), mismatch }));
        let first = jobs.poll().unwrap();
        assert_eq!(jobs.poll().unwrap().kind(), "halt");
        assert!(jobs.poll().is_none());
        assert_eq!(removed(first, &mut jobs), 1);
        assert_eq!(removed(jobs.poll().unwrap(), &mut jobs), 2);
    }

    #[test]
    fn a_stalled_task_waits_out_the_pause() {
        let mut jobs = Jobs::<Store>::new(false);
        jobs.stall(Task::Remove(GroupId(1)));
        jobs.pause(Instant(10));
        jobs.resume(Instant(9));
        assert!(jobs.poll().is_none());
        jobs.resume(Instant(10));
        assert_eq!(removed(jobs.poll().unwrap(), &mut jobs), 1);
    }
}
