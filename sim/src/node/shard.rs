//! One shard's thread: the engine's shard, and the work that it has handed to its driver.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use loggos::shard::{DiskTask, Job, Shard};
use loggos_core::{GroupId, Instant};
use loggos_net::link::LinkAction;
use loggos_paxos::{Ballot, Envelope};
use loggos_storage::{DiskRequest, Error, Identity, MemoryDisk};

use super::{clock::Clock, disk::SimDisk};
use crate::{
    Fired,
    env::{Env, Input},
    probe::Probe,
    rare::{DiskHealth, TaskTrace},
};

pub(crate) struct SimShard {
    engine: Shard<Probe>,
    disk_request: Option<Arc<DiskRequest>>,
    disk_health: DiskHealth,
    jobs: Vec<Option<Job<Probe>>>,
    /// By lane.
    tasks: BTreeMap<usize, (DiskTask, TaskTrace)>,
    /// Outside forced-log mode, where a snapshot that arrives is kept.
    scratch: MemoryDisk,
    cpu_time: Duration,
    /// The fencing tokens that it had when it was last asked.
    tokens: Vec<(GroupId, Ballot, u64)>,
}

/// How a shard's turn ended.
pub(crate) enum Turn {
    Ran(Box<Output>),
    /// Its node has been told to go, and sends these last.
    Expelled(loggos::Error, Vec<LinkAction>),
    Failed(Error),
}

/// What a shard wants done after a turn.
pub(crate) struct Output {
    pub(crate) has_disk_request: bool,
    /// Whether it has dropped a request because its time was up.
    pub(crate) has_expired: bool,
    /// The lanes in which a job has begun.
    pub(crate) jobs: Vec<usize>,
    /// The same for tasks on shared disks.
    pub(crate) tasks: Vec<usize>,
    /// For the node's other shards.
    pub(crate) identity: Option<Identity>,
    pub(crate) actions: Vec<LinkAction>,
    /// The true time at which it wants its next turn.
    pub(crate) deadline: Duration,
}

impl SimShard {
    pub(super) fn new(engine: Shard<Probe>) -> Self {
        let (disk_request, disk_health, tasks, scratch, cpu_time, tokens) = Default::default();
        let jobs = (0..engine.lanes()).map(|_| None).collect();
        Self { engine, disk_request, disk_health, jobs, tasks, scratch, cpu_time, tokens }
    }

    pub(crate) fn tokens(&self) -> &[(GroupId, Ballot, u64)] {
        &self.tokens
    }

    /// Asks for its fencing tokens, as a driver does after each turn if anyone wants notice of leadership.
    pub(super) fn ask_for_tokens(&mut self, now: Instant) {
        let groups = self
            .engine
            .groups()
            .iter()
            .map(|group| (group.replica().context().group, group.replica().leading()));
        let groups = Vec::from_iter(groups.filter(|&(id, _)| id != GroupId::MAP));
        let ask = |(id, ballot): (_, Option<Ballot>)| {
            self.engine
                .fencing_token(id, now)
                .map(|token| (id, ballot.expect("only a leader has a token"), token))
        };
        self.tokens = groups.into_iter().filter_map(ask).collect();
    }

    /// Tokens do not bind a process that is paused.
    pub(super) fn forget_tokens(&mut self) {
        self.tokens.clear();
    }

    pub(crate) fn engine(&self) -> &Shard<Probe> {
        &self.engine
    }

    pub(crate) fn disk_health(&self) -> &DiskHealth {
        &self.disk_health
    }

    pub(crate) fn has_disk_request(&self) -> bool {
        self.disk_request.is_some()
    }

    /// The size of the write to the log that is in flight, if any is.
    pub(super) fn disk_write_bytes(&self) -> usize {
        if let Some(DiskRequest::Write(write)) = self.disk_request.as_deref() { write.size() } else { 0 }
    }

    pub(crate) fn has_job(&self, kind: &str) -> bool {
        self.jobs.iter().flatten().any(|job| job.kind() == kind)
    }

    pub(super) fn scratch_files(&self) -> impl Iterator<Item = &str> {
        self.scratch.files.keys().map(String::as_str)
    }

    /// Adds to the processor time that its thread has used.
    pub(super) fn charge(&mut self, cost: Duration) {
        self.cpu_time += cost;
        self.engine.set_cpu_time(self.cpu_time);
    }

    /// The same turn as the real drivers take. Appends what its replicas send to `messages`.
    pub(super) fn turn(
        &mut self,
        inputs: Vec<Input>,
        is_congested: bool,
        clock: &Clock,
        time: Duration,
        messages: &mut Vec<Envelope>,
    ) -> Turn {
        let (now, expired) = (clock.read(time), self.engine.counts().expired_requests);
        if let Err(error) = inputs.into_iter().try_for_each(|input| self.handle(input, now)) {
            return Turn::Failed(error);
        }
        self.engine.step_observed(now, clock.stamp(time), |envelope| messages.push(envelope.clone()));
        if let Some(reason) = self.engine.take_expulsion() {
            return Turn::Expelled(reason, self.poll_links());
        }
        let request = self.engine.poll_disk(now);
        let has_disk_request = request.is_some();
        if has_disk_request {
            self.disk_request = request;
            self.disk_health.note_request(time);
        }
        self.engine.deliver(now, |_| if is_congested { usize::MAX / 2 } else { 0 });
        let (mut jobs, mut tasks) = (Vec::new(), Vec::new());
        while let Some(job) = self.engine.poll_job() {
            let lane = job.lane();
            self.jobs[lane] = Some(job);
            jobs.push(lane);
        }
        while let Some(task) = self.engine.poll_disk_task() {
            tasks.push(task.lane());
            let earlier = self.tasks.insert(task.lane(), (task, TaskTrace::new(time)));
            assert!(earlier.is_none(), "a lane has one task at a time");
        }
        let (identity, deadline) = (self.engine.poll_identity(), clock.when(self.engine.deadline(now)));
        Turn::Ran(Box::new(Output {
            has_disk_request,
            has_expired: self.engine.counts().expired_requests > expired,
            jobs,
            tasks,
            identity,
            actions: self.poll_links(),
            deadline,
        }))
    }

    fn handle(&mut self, input: Input, now: Instant) -> Result<(), Error> {
        match input {
            Input::Link(event) => self.engine.handle_link(event, now),
            Input::Identity(identity) => self.engine.handle_identity(*identity),
            Input::AdminRequest(request) => {
                // The operator learns from the status whether it took effect.
                let _ = self.engine.handle_admin_request(*request, now);
            }
            Input::Spread => self.engine.spread_leaders(now),
            Input::DiskDone(result) => self.engine.handle_disk_done(result, now)?,
            Input::JobDone(job, result) => self.engine.handle_job_done(*job, result, now)?,
            Input::DiskTaskDone(task) => self.engine.handle_disk_task_done(*task, now),
        }
        Ok(())
    }

    fn poll_links(&mut self) -> Vec<LinkAction> {
        Vec::from_iter(std::iter::from_fn(|| self.engine.poll_link()))
    }

    pub(super) fn stop(&mut self, now: Instant) {
        self.engine.stop(now);
    }

    /// Performs the request in flight. `stall` is the time after which the engine takes one to hang.
    pub(super) fn finish_disk_request(
        &mut self,
        disk: &mut SimDisk,
        now: Duration,
        stall: Duration,
    ) -> Option<(Arc<DiskRequest>, Result<(), Error>)> {
        let request = self.disk_request.take()?;
        let result = request.perform(disk);
        self.disk_health.note_result(result.is_ok(), now, stall);
        Some((request, result))
    }

    /// Performs a job on the node's disk, or with none on the scratch files.
    pub(super) fn finish_job(
        &mut self,
        lane: usize,
        disk: Option<&mut SimDisk>,
    ) -> Option<(Job<Probe>, Result<(), Error>)> {
        let mut job = self.jobs[lane].take()?;
        let result = match disk {
            Some(disk) => job.perform(disk),
            None => job.perform(&mut self.scratch),
        };
        Some((job, result))
    }

    pub(crate) fn task_mut(&mut self, lane: usize) -> &mut (DiskTask, TaskTrace) {
        self.tasks.get_mut(&lane).expect("the lane is busy")
    }

    pub(crate) fn take_task(&mut self, lane: usize) -> DiskTask {
        self.tasks.remove(&lane).expect("the lane is busy").0
    }

    pub(super) fn take_tasks(&mut self) -> impl Iterator<Item = DiskTask> + use<> {
        std::mem::take(&mut self.tasks).into_values().map(|(task, _)| task)
    }

    /// Does what it had asked of the disk up to some step, which fails. Returns the request that was in
    /// flight.
    pub(super) fn cut_short(self, disk: &mut SimDisk, env: &mut Env) -> Option<Arc<DiskRequest>> {
        if let Some(request) = &self.disk_request {
            disk.fail_after(if matches!(**request, DiskRequest::Write(_)) { 0 } else { env.rng().u32(..5) });
            let _ = request.perform(disk);
        }
        for mut job in self.jobs.into_iter().flatten() {
            disk.fail_after(env.rng().u32(..3));
            env.count_if(job.perform(disk).is_err(), Fired::JobCut);
        }
        self.disk_request
    }
}
