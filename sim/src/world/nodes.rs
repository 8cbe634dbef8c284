//! The driver that connects shards to the simulated clock, network and disk.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::shard::{self, Group, Job, Quota, Setup, Shard};
use loggos_paxos::{
    Incarnation, Instant, Mode, Replica,
    founding::{Stage, Terms},
};
use loggos_storage::{Disk, Error, Identity, MemoryDisk, Request};

use super::{
    Event, Inbox, Input, Thread, World,
    clock::Clock,
    disk::{INJECTED, SimDisk},
    observe::Cursor,
};
use crate::{
    Fired,
    check::{Promise, Verdict},
    plan::up_to,
    probe::Probe,
};

pub(super) struct SimNode {
    pub(super) disk: SimDisk,
    pub(super) clock: Clock,
    /// How many times it has been started.
    pub(super) life: u32,
    /// None while it is down.
    pub(super) shards: Vec<SimShard>,
    pub(super) is_paused: bool,
    /// Whether its last process sealed its logs before it ended.
    pub(super) is_sealed: bool,
    pub(super) disk_stalled_until: Duration,
    /// The last error that stopped it, or kept it from starting.
    pub(super) last_words: Option<String>,
    /// Requests of this process that failed, and that the next may yet find whole.
    pub(super) in_doubt: Vec<Arc<Request>>,
}

pub(super) struct SimShard {
    pub(super) shard: Shard<Probe>,
    pub(super) inbox: Inbox,
    pub(super) disk_request: Option<Arc<Request>>,
    pub(super) job: Option<Job<Probe>>,
    /// In winter, where a snapshot that arrives is kept.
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
            shards: Vec::new(),
            is_paused: false,
            is_sealed: false,
            disk_stalled_until: Duration::ZERO,
            last_words: None,
            in_doubt: Vec::new(),
        }
    }

    pub(super) fn group(&self, group: u32) -> Option<&Group<Probe>> {
        let shards = self.shards.len() as u32;
        self.shards.get(group.checked_rem(shards)? as usize)?.shard.groups().get((group / shards) as usize)
    }
}

impl World {
    /// Starts a node, unless it is running.
    pub fn start(&mut self, node: usize) -> Verdict {
        if self.is_up(node) {
            return Ok(());
        }
        self.trace(|| format!("n{} starts", node + 1));
        self.nodes[node].last_words = None;
        let opened = self.open(node);
        let disk = &mut self.nodes[node].disk;
        let has_blown = disk.fuse.take() == Some(0);
        self.nodes[node].shards = match opened {
            Ok(shards) => shards,
            Err(Error::Io { .. }) if has_blown || disk.is_full => {
                self.tally.count_if(has_blown, Fired::RecoveryCut);
                disk.cut_power();
                return Ok(());
            }
            Err(error @ (Error::Damaged { .. } | Error::Foreign { .. })) if disk.rotted.is_some() => {
                self.tally.count(Fired::RotRefused);
                self.trace(|| format!("n{} refuses: {error}", node + 1));
                self.nodes[node].last_words = Some(error.to_string());
                return Ok(());
            }
            Err(error) => return Err(Promise::Recovery.broken(format!("n{}: {error}", node + 1))),
        };
        // If rot went unnoticed, it must have been harmless. The checkers will see to that.
        (self.nodes[node].disk.rotted, self.nodes[node].is_sealed) = (None, false);
        self.observe_recovery(node);
        self.nodes[node].life += 1;
        self.wake_node(node);
        Ok(())
    }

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
        self.nodes[node].shards.iter().any(|shard| shard.job.as_ref().is_some_and(|job| job.kind() == kind))
    }

    /// The longest suspicion time-out on any running shard, in ticks.
    pub(crate) fn patience_max(&self) -> u32 {
        let shards = self.nodes.iter().flat_map(|node| &node.shards);
        shards.map(|shard| shard.shard.detector().patience_max()).max().unwrap_or(0)
    }

    fn open(&mut self, node: usize) -> Result<Vec<SimShard>, Error> {
        let names = Vec::from_iter(self.cluster.nodes().iter().map(|node| node.name.clone()));
        let mut identity = Identity {
            name: names[node].clone(),
            incarnation: Incarnation(self.rng.u64(..)),
            shards: self.plan.shards[node],
            terms: Terms { names, mode: self.plan.mode, groups: self.plan.groups },
            stage: Stage::Blank,
        };
        let SimNode { disk, clock, .. } = &mut self.nodes[node];
        let has_disk = self.plan.mode == Mode::ForcedLog;
        let (shards, seed) = (self.plan.shards[node], self.rng.u64(..));
        let machine = |_| Probe::new(seed);
        if has_disk {
            identity = Identity::open(disk, identity)?;
        }
        if identity.shards != shards {
            shard::reshard(disk, &mut identity, shards, &self.limits, machine)?;
            self.tally.count(Fired::Reshard);
        }
        let (run, quota) = (self.rng.u64(..), Quota::new(self.plan.quota, shards));
        let open = |shard| {
            let (cluster, limits, quota) = (self.cluster.clone(), self.limits.clone(), quota.clone());
            let setup = Setup {
                identity: identity.clone(),
                shard,
                run,
                cluster,
                tuning: self.plan.tuning,
                limits,
                quota,
            };
            let shard = Shard::open(
                setup,
                has_disk.then_some(&mut *disk as &mut dyn Disk),
                machine,
                clock.read(self.now),
            )?;
            let (inbox, scratch, cursors) = Default::default();
            Ok(SimShard { shard, inbox, disk_request: None, job: None, scratch, cursors })
        };
        (0..shards).map(open).collect()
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
        let SimShard { shard, inbox, disk_request, job, .. } =
            self.shard_mut(thread).expect("its turn has come");
        let handled = inbox.inputs.drain(..).try_for_each(|input| {
            match input {
                Input::Link(event) => shard.handle_link(event, now),
                Input::Charter(charter) => shard.handle_charter(charter, now),
                Input::DiskDone(result) => shard.handle_disk_done(result, now)?,
                Input::JobDone(job, result) => shard.handle_job_done(*job, result, now)?,
            }
            Ok(())
        });
        if let Err(error) = handled {
            return self.fail(node, &error);
        }
        shard.step(now, stamp);
        let has_request = shard.poll_disk(now).map(|request| *disk_request = Some(request)).is_some();
        shard.deliver(now, |_| if is_congested { usize::MAX / 2 } else { 0 });
        let has_job = shard.poll_job().map(|next| *job = Some(next)).is_some();
        let (charter, deadline) = (shard.poll_charter(), shard.deadline());
        let actions = Vec::from_iter(std::iter::from_fn(|| shard.poll_link()));

        for event in [has_request.then_some(Event::Disk(thread)), has_job.then_some(Event::Job(thread))]
            .into_iter()
            .flatten()
        {
            let at = self.now.max(self.nodes[node].disk_stalled_until)
                + up_to(&mut self.rng, self.plan.disk_latency);
            self.schedule(at, event);
        }
        if let Some(charter) = charter {
            for shard in 1..self.nodes[node].shards.len() as u16 {
                self.deliver(
                    Thread::Shard { node, life: self.nodes[node].life, shard },
                    Input::Charter(charter.clone()),
                );
            }
            self.observe_founding(node)?;
        }
        actions.into_iter().try_for_each(|action| self.act(thread, action))?;
        self.wake(thread, self.nodes[node].clock.when(deadline));
        self.observe_shard(thread)
    }

    /// Ends a node that has met an error, which must be one that was injected.
    fn fail(&mut self, node: usize, error: &Error) -> Verdict {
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
        match &result {
            Ok(()) => self.observe_durable(node, &request),
            Err(_) => self.nodes[node].in_doubt.push(request),
        }
        self.deliver(thread, Input::DiskDone(result));
    }

    pub(super) fn finish_job(&mut self, thread: Thread) {
        let job = self.shard_mut(thread).and_then(|shard| shard.job.take());
        let (Some(mut job), Thread::Shard { node, shard, .. }) = (job, thread) else { return };
        let SimNode { disk, shards, .. } = &mut self.nodes[node];
        let result = job.perform(if self.plan.mode == Mode::Winter {
            &mut shards[usize::from(shard)].scratch
        } else {
            disk
        });
        self.trace(|| format!("n{}.{shard} ends a job: {} {result:?}", node + 1, job.kind()));
        for (kind, fired) in
            [("save", Fired::Saved), ("restore", Fired::Installed), ("discard", Fired::Discarded)]
        {
            self.tally.count_if(job.kind() == kind, fired);
        }
        self.deliver(thread, Input::JobDone(Box::new(job), result));
    }
}
