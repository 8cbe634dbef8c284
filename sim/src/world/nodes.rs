//! The driver that connects shards to the simulated clock, network and disk.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::shard::{DiskTask, Group, Job, Shard};
use loggos_core::{GroupId, Incarnation, Instant, Mode};
use loggos_paxos::Replica;
use loggos_storage::{DiskRequest, Error, MemoryDisk};

use super::{
    Event, Inbox, Input, Thread, World,
    clock::Clock,
    disk::{INJECTED, SimDisk},
    observe::Cursor,
};
use crate::{
    Build, Fired,
    check::{Promise, Verdict},
    plan::up_to,
    probe::Probe,
    rare::{DiskHealth, TaskTrace},
};

pub(super) struct SimNode {
    pub(super) disk: SimDisk,
    pub(super) clock: Clock,
    /// How many times it has been started.
    pub(super) life: u32,
    /// Of its last process.
    pub(super) incarnation: Incarnation,
    pub(super) build: Build,
    pub(super) joins: bool,
    /// None while it is down.
    pub(super) shards: Vec<SimShard>,
    pub(super) is_paused: bool,
    /// Whether its last process sealed its logs before it ended.
    pub(super) is_sealed: bool,
    pub(super) disk_stalled_until: Duration,
    pub(super) machines_stalled_until: Duration,
    /// The last error that stopped it, or kept it from starting.
    pub(super) last_words: Option<String>,
    /// Requests of this process that failed, and that the next may yet find whole.
    pub(super) in_doubt: Vec<Arc<DiskRequest>>,
}

pub(super) struct SimShard {
    pub(super) shard: Shard<Probe>,
    pub(super) inbox: Inbox,
    pub(super) disk_request: Option<Arc<DiskRequest>>,
    pub(super) jobs: [Option<Job<Probe>>; Job::<Probe>::LANES],
    /// By lane.
    pub(super) tasks: BTreeMap<usize, (DiskTask, TaskTrace)>,
    pub(super) disk_health: DiskHealth,
    /// Outside forced-log mode, where a snapshot that arrives is kept.
    pub(super) scratch: MemoryDisk,
    /// How far the checkers have seen each group.
    pub(super) cursors: Vec<Cursor>,
}

impl SimNode {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let clock = Clock::new(Duration::ZERO, Instant(rng.u64(..1 << 50)));
        Self {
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
            last_words: None,
            in_doubt: Vec::new(),
        }
    }

    pub(super) fn group(&self, group: u32) -> Option<&Group<Probe>> {
        self.shards.iter().find_map(|shard| shard.shard.group(GroupId(group)))
    }
}

impl SimShard {
    pub(super) fn new(shard: Shard<Probe>) -> Self {
        let (inbox, jobs, tasks, disk_health, scratch, cursors) = Default::default();
        Self { shard, inbox, disk_request: None, jobs, tasks, disk_health, scratch, cursors }
    }
}

impl World {
    /// Whether a node has a process, even a paused one.
    pub fn is_up(&self, node: usize) -> bool {
        !self.nodes[node].shards.is_empty()
    }

    /// A node's replica of a group, if it is up and founded.
    pub fn replica(&self, node: usize, group: u32) -> Option<&Replica> {
        self.nodes[node].group(group).map(Group::replica)
    }

    /// The node that leads a group under the highest ballot.
    pub fn leader(&self, group: u32) -> Option<usize> {
        let leading =
            (0..self.nodes.len()).filter_map(|node| Some((self.replica(node, group)?.leading()?, node)));
        leading.max().map(|(_, node)| node)
    }

    /// Whether a node holds a valid lease on a group, by its own clock.
    pub fn holds_lease(&self, node: usize, group: u32) -> bool {
        self.replica(node, group)
            .is_some_and(|replica| replica.holds_lease(self.nodes[node].clock.read(self.now)))
    }

    /// A node's files, with their sizes.
    pub fn files(&self, node: usize) -> impl Iterator<Item = (&str, usize)> {
        self.nodes[node].disk.cache.files.iter().map(|(name, file)| (name.as_str(), file.len()))
    }

    /// The last error that stopped a node, or kept it from starting.
    pub fn last_words(&self, node: usize) -> Option<&str> {
        self.nodes[node].last_words.as_deref()
    }

    /// The bytes that a node's shards hold: slots, calls, and records that wait for the disk.
    pub fn held_bytes(&self, node: usize) -> usize {
        self.nodes[node].shards.iter().map(|shard| shard.shard.held_bytes()).sum()
    }

    /// Whether a node has a background job of this kind under way.
    pub fn has_job(&self, node: usize, kind: &str) -> bool {
        self.nodes[node].shards.iter().any(|shard| shard.jobs.iter().flatten().any(|job| job.kind() == kind))
    }

    /// The longest suspicion time-out on any running shard, in ticks.
    pub(crate) fn patience_max(&self) -> u32 {
        let shards = self.nodes.iter().flat_map(|node| &node.shards);
        shards.map(|shard| shard.shard.detector().patience_max()).max().unwrap_or(0)
    }

    pub(super) fn wake_node(&mut self, node: usize) {
        for shard in 0..self.nodes[node].shards.len() as u16 {
            self.wake_soon(Thread::Shard { node, life: self.nodes[node].life, shard });
        }
    }

    pub(super) fn shard_mut(&mut self, thread: Thread) -> Option<&mut SimShard> {
        let Thread::Shard { node, life, shard } = thread else { return None };
        Some(&mut self.nodes[node]).filter(|node| node.life == life)?.shards.get_mut(usize::from(shard))
    }

    /// The same turn as the real drivers take.
    pub(super) fn shard_turn(&mut self, node: usize, thread: Thread) -> Verdict {
        let clock = &self.nodes[node].clock;
        let (now, stamp) = (clock.read(self.now), clock.stamp(self.now));
        let is_congested = self.plan.weather.loss > 0.0 && self.rng.f64() < self.plan.weather.loss / 5.0;
        let true_now = self.now;
        let SimShard { shard, inbox, disk_request, jobs, tasks, disk_health, .. } =
            self.shard_mut(thread).expect("its turn has come");
        let handled = inbox.inputs.drain(..).try_for_each(|input| {
            match input {
                Input::Link(event) => shard.handle_link(event, now),
                Input::Identity(identity) => shard.handle_identity(*identity),
                Input::AdminRequest(order) => drop(shard.handle_admin_request(*order, now)),
                Input::DiskDone(result) => shard.handle_disk_done(result, now)?,
                Input::JobDone(job, result) => shard.handle_job_done(*job, result, now)?,
                Input::DiskTaskDone(task) => shard.handle_disk_task_done(*task, now),
            }
            Ok(())
        });
        if let Err(error) = handled {
            return self.fail(node, &error);
        }
        shard.step(now, stamp);
        if let Some(reason) = shard.take_expulsion() {
            let farewells = Vec::from_iter(std::iter::from_fn(|| shard.poll_link()));
            self.observe_shard(thread)?;
            farewells.into_iter().try_for_each(|action| self.act(thread, action))?;
            return self.expel(node, &reason);
        }
        let has_request = shard.poll_disk(now).map(|request| *disk_request = Some(request)).is_some();
        if has_request {
            disk_health.note_request(true_now);
        }
        shard.deliver(now, |_| if is_congested { usize::MAX / 2 } else { 0 });
        let lanes = Vec::from_iter(
            std::iter::from_fn(|| shard.poll_job()).map(|job| jobs[job.lane()].insert(job).lane()),
        );
        let mut begun = Vec::new();
        while let Some(task) = shard.poll_disk_task() {
            begun.push(task.lane());
            assert!(
                tasks.insert(task.lane(), (task, TaskTrace::new(true_now))).is_none(),
                "a lane has one errand at a time"
            );
        }
        let (identity, deadline) = (shard.poll_identity(), shard.deadline());
        let actions = Vec::from_iter(std::iter::from_fn(|| shard.poll_link()));

        for event in has_request
            .then_some(Event::Disk(thread))
            .into_iter()
            .chain(lanes.into_iter().map(|lane| Event::Job(thread, lane)))
        {
            let SimNode { disk_stalled_until, machines_stalled_until, .. } = self.nodes[node];
            let at = self.now.max(if matches!(event, Event::Job(_, 1)) {
                machines_stalled_until
            } else {
                disk_stalled_until
            }) + up_to(&mut self.rng, self.plan.disk_latency);
            self.schedule(at, event);
        }
        begun.into_iter().for_each(|lane| self.schedule_disk_task(thread, lane));
        if let Some(identity) = identity {
            for shard in 1..self.nodes[node].shards.len() as u16 {
                self.deliver(
                    Thread::Shard { node, life: self.nodes[node].life, shard },
                    Input::Identity(Box::new(identity.clone())),
                );
            }
        }
        self.observe_identity(node)?;
        self.observe_shard(thread)?;
        actions.into_iter().try_for_each(|action| self.act(thread, action))?;
        self.wake(thread, self.nodes[node].clock.when(deadline));
        Ok(())
    }

    /// Ends a node that has been told to go, which the latest map must bear out.
    fn expel(&mut self, node: usize, reason: &loggos::Error) -> Verdict {
        self.trace(|| format!("n{} ends: {reason}", node + 1));
        if let loggos::Error::Incompatible(reason) = reason {
            return self.shut_out(node, reason.clone(), Fired::ShutOut);
        }
        self.tally.count(Fired::Expelled);
        self.nodes[node].last_words = Some(reason.to_string());
        let is_needed = self
            .observer
            .voters
            .live()
            .flat_map(|voters| voters.voters())
            .any(|voter| voter.incarnation == self.nodes[node].incarnation);
        self.end_process(node);
        Promise::Membership.require(!is_needed, || format!("n{} still votes, and yet: {reason}", node + 1))
    }

    /// Ends a node that has met an error, which must be one that was injected.
    fn fail(&mut self, node: usize, error: &Error) -> Verdict {
        if let Error::Unreadable(unreadable) = error {
            return self.shut_out(node, unreadable.to_string(), Fired::ShutOut);
        }
        let was_injected = error.to_string().contains(INJECTED) || error.is_disk_full();
        Promise::Recovery.require(was_injected && matches!(error, Error::Io { .. }), || {
            format!("n{}: {error}", node + 1)
        })?;
        self.tally.count(Fired::DiskError);
        self.nodes[node].last_words = Some(error.to_string());
        self.end_process(node);
        Ok(())
    }

    pub(super) fn finish_disk_request(&mut self, thread: Thread) {
        let request = self.shard_mut(thread).and_then(|shard| shard.disk_request.take());
        let (Some(request), Thread::Shard { node, .. }) = (request, thread) else { return };
        let result = request.perform(&mut self.nodes[node].disk);
        self.tally.count_if(result.as_ref().is_err_and(Error::is_disk_full), Fired::DiskFull);
        let (now, stall) = (self.now, self.limits.disk_stall);
        self.shard_mut(thread).expect("it made the request").disk_health.note_result(
            result.is_ok(),
            now,
            stall,
        );
        match &result {
            Ok(()) => self.observe_durable(node, &request),
            Err(_) => self.nodes[node].in_doubt.push(request),
        }
        self.deliver(thread, Input::DiskDone(result));
    }

    pub(super) fn finish_job(&mut self, thread: Thread, lane: usize) -> Verdict {
        let job = self.shard_mut(thread).and_then(|shard| shard.jobs[lane].take());
        let (Some(mut job), Thread::Shard { node, shard, .. }) = (job, thread) else { return Ok(()) };
        let SimNode { disk, shards, .. } = &mut self.nodes[node];
        let result = job.perform(if self.plan.mode != Mode::ForcedLog {
            &mut shards[usize::from(shard)].scratch
        } else {
            disk
        });
        self.trace(|| format!("n{}.{shard} ends a job: {} {result:?}", node + 1, job.kind()));
        for (kind, fired) in [
            ("save", Fired::Saved),
            ("restore", Fired::Installed),
            ("discard", Fired::Discarded),
            ("blank", Fired::Blanked),
        ] {
            self.tally.count_if(job.kind() == kind, fired);
        }
        self.deliver(thread, Input::JobDone(Box::new(job), result));
        self.observe_applied()
    }
}
