//! One node: its clock and disk, and the process that runs on them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::shard::{DiskTask, Group, Shard};
use loggos_core::{GroupId, Incarnation, Instant, Mode, Version};
use loggos_net::wire::{Greeting, Welcome};
use loggos_paxos::{Envelope, Replica};
use loggos_storage::{DiskRequest, Error, Identity};

use super::{
    boot::Boot,
    clock::Clock,
    disk::{INJECTED, SimDisk},
    shard::{SimShard, Turn},
};
use crate::{
    Build, Fired, Plan,
    check::{Promise, Verdict, Violation},
    env::{Env, Event, Input, Thread},
    probe::Probe,
};

/// The first lane of the jobs that run state machines. The one before it uses the disk.
const MACHINE_LANE: usize = 1;

pub(crate) struct SimNode {
    index: usize,
    disk: SimDisk,
    clock: Clock,
    /// How many times it has been started.
    life: u32,
    /// Of its last process.
    incarnation: Incarnation,
    build: Build,
    joins: bool,
    /// None while it is down.
    shards: Vec<SimShard>,
    is_paused: bool,
    /// Whether its last process sealed its logs before it ended.
    is_sealed: bool,
    disk_stalled_until: Duration,
    machines_stalled_until: Duration,
    /// The last error that stopped it, or kept it from starting.
    exit_reason: Option<String>,
    /// Requests of this process that failed, and that the next may yet find whole.
    in_doubt: Vec<Arc<DiskRequest>>,
}

/// How a start ended.
pub(crate) enum Start {
    Running,
    /// An injected fault kept it from running.
    Failed,
    /// The node says, in these words, that its program cannot run the data.
    Incompatible(String),
}

/// What it is and does at present.
impl SimNode {
    pub(super) fn new(index: usize, rng: &mut Rng) -> Self {
        let clock = Clock::new(Duration::ZERO, Instant(rng.u64(..1 << 50)));
        Self {
            index,
            disk: SimDisk::new(rng.fork()),
            clock,
            life: 0,
            incarnation: Incarnation(rng.u64(..)),
            build: Build::Current,
            joins: false,
            shards: Vec::new(),
            is_paused: false,
            is_sealed: false,
            disk_stalled_until: Duration::ZERO,
            machines_stalled_until: Duration::ZERO,
            exit_reason: None,
            in_doubt: Vec::new(),
        }
    }

    /// Whether it has a process, even a paused one.
    pub(crate) fn is_up(&self) -> bool {
        !self.shards.is_empty()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub(crate) fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    pub(crate) fn life(&self) -> u32 {
        self.life
    }

    pub(crate) fn disk(&self) -> &SimDisk {
        &self.disk
    }

    /// Whether it runs, lacks nothing that its disk has lost, and has all repairs on that disk.
    pub(crate) fn is_repaired(&self) -> bool {
        let is_whole =
            |shard: &Shard<Probe>| shard.groups().iter().all(|it| it.replica().durable().loss().is_none());
        self.is_up() && self.engines().all(|shard| shard.is_synced() && is_whole(shard))
    }

    pub(crate) fn build(&self) -> Build {
        self.build
    }

    pub(crate) fn exit_reason(&self) -> Option<&str> {
        self.exit_reason.as_deref()
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    /// The thread of its latest process that runs `shard`.
    pub(crate) fn thread(&self, shard: u16) -> Thread {
        Thread::Shard { node: self.index, life: self.life, shard }
    }

    pub(crate) fn threads(&self) -> impl Iterator<Item = Thread> {
        (0..self.shards.len() as u16).map(|shard| self.thread(shard))
    }

    pub(crate) fn shards(&self) -> &[SimShard] {
        &self.shards
    }

    pub(crate) fn engines(&self) -> impl Iterator<Item = &Shard<Probe>> {
        self.shards.iter().map(SimShard::engine)
    }

    /// The shard that `thread` runs, unless its process has ended.
    pub(crate) fn shard(&self, thread: Thread) -> Option<&SimShard> {
        self.position(thread).map(|index| &self.shards[index])
    }

    pub(crate) fn shard_mut(&mut self, thread: Thread) -> Option<&mut SimShard> {
        self.position(thread).map(|index| &mut self.shards[index])
    }

    fn position(&self, thread: Thread) -> Option<usize> {
        self.threads().position(|own| own == thread)
    }

    pub(crate) fn identity(&self) -> Option<&Identity> {
        self.engines().next().map(Shard::identity)
    }

    pub(crate) fn group(&self, group: u32) -> Option<&Group<Probe>> {
        self.engines().find_map(|shard| shard.group(GroupId(group)))
    }

    pub(crate) fn replica(&self, group: u32) -> Option<&Replica> {
        self.group(group).map(Group::replica)
    }

    /// Whether it has last been told that it leads a group.
    pub(crate) fn has_token(&self, group: GroupId) -> bool {
        self.shards.iter().flat_map(SimShard::tokens).any(|&(id, ..)| id == group)
    }

    /// What its shards answer when they are asked for their status.
    pub(super) fn report(&self, greeting: Greeting, now: Duration) -> Result<Vec<Welcome>, String> {
        if !self.is_up() || self.is_paused {
            return Err("no answer".into());
        }
        Ok(self.engines().map(|shard| shard.welcome(greeting, self.clock.read(now))).collect())
    }

    /// Its files, with their sizes.
    pub(crate) fn files(&self) -> impl Iterator<Item = (&str, usize)> {
        self.disk.files().iter().map(|(name, file)| (name.as_str(), file.len()))
    }

    /// A file that should not outlast the work on it.
    pub(crate) fn unfinished_file(&self) -> Option<&str> {
        let drafts = self.files().map(|(name, _)| name).filter(|name| name.ends_with(".tmp"));
        self.shards.iter().flat_map(SimShard::scratch_files).chain(drafts).next()
    }

    /// Its files, but for the drafts that any start removes.
    fn finished_files(&self) -> BTreeMap<String, Vec<u8>> {
        let mut files = self.disk.files().clone();
        files.retain(|name, _| !name.ends_with(".tmp"));
        files
    }

    /// One of its finished files that has come, gone or changed since they were `before`. A machine's folder may have
    /// come, since the log is replayed into it, and any program's start would make the same one.
    fn changed_file(&self, before: &BTreeMap<String, Vec<u8>>) -> Option<String> {
        let now = self.finished_files();
        let mut names = before.keys().chain(now.keys().filter(|name| !name.starts_with("state-")));
        names.find(|&name| before.get(name) != now.get(name)).cloned()
    }

    /// When neither its disk nor its state machines are stalled any more.
    pub(crate) fn stalled_until(&self) -> Duration {
        self.disk_stalled_until.max(self.machines_stalled_until)
    }
}

/// The life of its process.
impl SimNode {
    /// Starts a process in a cluster that has reached `version`. Only an injected fault may make that fail.
    pub(crate) fn start(
        &mut self,
        boot: &Boot<'_>,
        version: Version,
        env: &mut Env,
    ) -> Result<Start, Violation> {
        let number = self.index + 1;
        env.trace(|| format!("n{number} starts"));
        (self.exit_reason, self.build) = (None, boot.plan.builds[self.index]);
        let may_be_refused = self.build == Build::Faulty || !self.build.runs(version);
        let files = may_be_refused.then(|| self.finished_files());
        let opened = boot.open(self.index, self.joins, &mut self.disk, self.clock.read(env.now()), env);
        let (had_draft, has_blown) = (self.disk.take_set_aside_with_draft(), self.disk.disarm());
        match opened {
            Ok(shards) => {
                env.count_if(had_draft, Fired::DraftSetAside);
                return self.run(shards, env).map(|()| Start::Running);
            }
            Err(error @ (Error::Unreadable(_) | Error::Incompatible(_))) => {
                // Damage is set aside whatever the program.
                let is_damaged = self.disk.has_rotted() || self.disk.has_gone_back();
                let changed = files.filter(|_| !is_damaged).and_then(|files| self.changed_file(&files));
                if let Some(file) = changed {
                    return Err(
                        Promise::Versions.broken(format!("n{number} changed {file}, and then: {error}"))
                    );
                }
                return Ok(Start::Incompatible(error.to_string()));
            }
            // No disk that has a label answered.
            Err(error) if boot.plan.mode == Mode::Summer => self.exit_reason = Some(error.to_string()),
            Err(Error::Io { .. }) if has_blown || self.disk.is_full() => {
                env.count_if(has_blown, Fired::RecoveryCut);
                self.disk.cut_power();
            }
            Err(error @ (Error::Damaged { .. } | Error::Foreign { .. })) if self.disk.has_rotted() => {
                env.count(Fired::RotRefused);
                env.trace(|| format!("n{number} refuses: {error}"));
                self.exit_reason = Some(error.to_string());
            }
            Err(error) => return Err(Promise::Recovery.broken(format!("n{number}: {error}"))),
        }
        Ok(Start::Failed)
    }

    fn run(&mut self, shards: Vec<Shard<Probe>>, env: &mut Env) -> Verdict {
        let Identity { incarnation, loss, .. } = shards[0].identity();
        let is_set_aside = loss.is_some() && *incarnation != self.incarnation;
        let has_cause = self.disk.has_rotted() || self.disk.has_gone_back();
        Promise::Recovery.require(!is_set_aside || has_cause, || format!("n{}: {loss:?}", self.index + 1))?;
        if is_set_aside {
            env.count(Fired::SetAside);
            self.disk.note_set_aside();
        }
        // If rot went unnoticed, it must have been harmless. The checkers will see to that.
        self.disk.forget_rot();
        (self.incarnation, self.life, self.is_sealed) = (*incarnation, self.life + 1, false);
        self.shards = shards.into_iter().map(SimShard::new).collect();
        self.threads().for_each(|thread| env.spawn(thread));
        Ok(())
    }

    /// Runs one of its shards, and schedules the disk request and the jobs that this begins.
    pub(crate) fn turn(
        &mut self,
        thread: Thread,
        plan: &Plan,
        messages: &mut Vec<Envelope>,
        env: &mut Env,
    ) -> Turn {
        let (index, loss) = (self.position(thread).expect("its turn has come"), plan.network_faults.loss);
        let is_congested = loss > 0.0 && env.rng().f64() < loss / 5.0;
        self.shards[index].charge(plan.turn_cost);
        let turn =
            self.shards[index].turn(env.take_inputs(thread), is_congested, &self.clock, env.now(), messages);
        if plan.wants_tokens {
            self.shards[index].ask_for_tokens(self.clock.read(env.now()));
        }
        if let Turn::Ran(output) = &turn {
            env.count_if(output.has_expired, Fired::Expired);
            if output.has_disk_request {
                let bytes = self.shards[index].disk_write_bytes() as f64;
                let transfer = plan.disk_rate.map_or(0.0, |rate| bytes / rate as f64);
                let start = self.disk_stalled_until.max(env.now()) + Duration::from_secs_f64(transfer);
                env.schedule_after(start, plan.disk_latency, Event::Disk(thread));
            }
            for &lane in &output.jobs {
                let start =
                    if lane >= MACHINE_LANE { self.machines_stalled_until } else { self.disk_stalled_until };
                env.schedule_after(start, plan.disk_latency, Event::Job(thread, lane));
            }
        }
        turn
    }

    /// Performs a thread's disk request, and returns it if it is now durable.
    pub(crate) fn finish_disk_request(
        &mut self,
        thread: Thread,
        plan: &Plan,
        env: &mut Env,
    ) -> Option<Arc<DiskRequest>> {
        let index = self.position(thread)?;
        let (request, result) =
            self.shards[index].finish_disk_request(&mut self.disk, env.now(), plan.limits.disk_stall)?;
        env.count_if(result.as_ref().is_err_and(Error::is_disk_full), Fired::DiskFull);
        let is_durable = result.is_ok();
        if !is_durable {
            self.in_doubt.push(request.clone());
        }
        env.deliver(thread, Input::DiskDone(result));
        is_durable.then_some(request)
    }

    pub(crate) fn finish_job(&mut self, thread: Thread, lane: usize, mode: Mode, env: &mut Env) {
        let Some(index) = self.position(thread) else { return };
        let disk = (mode == Mode::ForcedLog).then_some(&mut self.disk);
        let Some((job, result)) = self.shards[index].finish_job(lane, disk) else { return };
        env.trace(|| format!("{thread} ends a job: {} {result:?}", job.kind()));
        match job.kind() {
            "save" => env.count(Fired::Saved),
            "restore" => env.count(Fired::Installed),
            "spill" => env.count(Fired::Spilled),
            "unspill" => env.count(Fired::Unspilled),
            "discard" => env.count(Fired::Discarded),
            "blank" => env.count(Fired::Blanked),
            "read for catch-up" => env.count(Fired::ReadForCatchUp),
            "read for repair" => env.count(Fired::ReadForRepair),
            "read for subscribers" => env.count(Fired::ReadForSubscribers),
            "scrub" => env.count(Fired::Scrubbed),
            "find rot" => env.count(Fired::RotFound),
            "shed" => env.count(Fired::HistoryShed),
            _ => {}
        }
        env.deliver(thread, Input::JobDone(Box::new(job), result));
    }

    /// Checks that an error which stops it is one that was injected.
    pub(crate) fn check_injected(&self, error: &Error) -> Verdict {
        let was_injected = error.to_string().contains(INJECTED) || error.is_disk_full();
        Promise::Recovery.require(was_injected && matches!(error, Error::Io { .. }), || {
            format!("n{}: {error}", self.index + 1)
        })
    }

    pub(crate) fn set_exit_reason(&mut self, reason: String) {
        self.exit_reason = Some(reason);
    }

    /// Has its shards begin a clean stop.
    pub(crate) fn begin_stop(&mut self, now: Duration) {
        self.shards.iter_mut().for_each(|shard| shard.stop(self.clock.read(now)));
    }

    /// Takes note that all shards have stopped cleanly.
    pub(crate) fn note_stopped(&mut self) {
        assert!(
            !self.shards.iter().any(SimShard::has_disk_request),
            "a shard stopped with a write in flight"
        );
        self.is_sealed |= self.is_up();
    }

    /// The tasks on shared disks that are under way.
    pub(crate) fn take_tasks(&mut self) -> impl Iterator<Item = DiskTask> {
        self.shards.iter_mut().flat_map(SimShard::take_tasks)
    }

    /// Ends its process. Whatever that had asked of its disk is done up to some step, and that step is
    /// unsynced. Returns the requests that the next start may or may not find.
    pub(crate) fn end(&mut self, mode: Mode, env: &mut Env) -> Vec<Arc<DiskRequest>> {
        env.kill_threads(self.index);
        self.is_paused = false;
        for shard in self.shards.drain(..).filter(|_| mode == Mode::ForcedLog) {
            self.in_doubt.extend(shard.cut_short(&mut self.disk, env));
        }
        self.disk.disarm();
        std::mem::take(&mut self.in_doubt)
    }
}

/// What can be done to it.
impl SimNode {
    pub(crate) fn set_joining(&mut self) {
        self.joins = true;
    }

    pub(crate) fn pause(&mut self) {
        self.is_paused = self.is_up();
        self.shards.iter_mut().for_each(SimShard::forget_tokens);
    }

    /// Lets all its threads run.
    pub(crate) fn resume(&mut self, env: &mut Env) {
        self.is_paused = false;
        self.threads().for_each(|thread| env.wake_soon(thread));
    }

    pub(crate) fn clock_mut(&mut self) -> &mut Clock {
        &mut self.clock
    }

    pub(crate) fn disk_mut(&mut self) -> &mut SimDisk {
        &mut self.disk
    }

    /// Damages one file whose name ends with `ending`, if the node is down. Unsealed logs are spared.
    pub(crate) fn rot(&mut self, ending: &str) -> Option<String> {
        let is_down = !self.is_up();
        self.disk.rot(|name| is_down && name.ends_with(ending) && (self.is_sealed || !name.ends_with(".wal")))
    }

    /// Makes room on its disk, and puts back a file that it refused.
    pub(crate) fn mend_disk(&mut self) {
        self.disk.set_full(false);
        if self.exit_reason.take().is_some() {
            self.disk.undo_rot();
        }
    }

    pub(crate) fn stall_disk(&mut self, until: Duration) {
        self.disk_stalled_until = self.disk_stalled_until.max(until);
    }

    pub(crate) fn stall_machines(&mut self, until: Duration) {
        self.machines_stalled_until = self.machines_stalled_until.max(until);
    }
}
