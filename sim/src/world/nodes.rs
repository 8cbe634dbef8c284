//! The driver that connects shards to the simulated clock, network and disk.

use std::time::Duration;

use fastrand::Rng;
use loggos::shard::{Group, Setup, Shard};
use loggos_paxos::{
    GroupId, Incarnation, Instant, Mode, Replica,
    founding::{Stage, Terms},
};
use loggos_storage::{Disk, Error, Identity, Request};

use super::{Event, Inbox, Input, Thread, World, clock::Clock, disk::SimDisk, observe::Cursor};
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
    pub(super) disk_stalled_until: Duration,
}

pub(super) struct SimShard {
    pub(super) shard: Shard<Probe>,
    pub(super) inbox: Inbox,
    pub(super) disk_request: Option<Request>,
    /// How far the checkers have seen each group.
    pub(super) cursors: Vec<Cursor>,
}

impl SimNode {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let clock = Clock::new(Duration::ZERO, Instant(rng.u64(..1 << 50)));
        Self {
            disk: SimDisk::default(),
            clock,
            life: 0,
            shards: Vec::new(),
            is_paused: false,
            disk_stalled_until: Duration::ZERO,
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
        let opened = self.open(node);
        let has_blown = self.nodes[node].disk.fuse.take() == Some(0);
        self.nodes[node].shards = match opened {
            Ok(shards) => shards,
            Err(Error::Io { .. }) if has_blown => {
                self.tally.count(Fired::RecoveryCut);
                self.nodes[node].disk.cut_power(&mut self.rng);
                return Ok(());
            }
            Err(error) => return Err(Promise::Recovery.broken(format!("n{}: {error}", node + 1))),
        };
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

    /// How many files a node's disk holds.
    pub fn files(&self, node: usize) -> usize {
        self.nodes[node].disk.cache.files.len()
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
        if has_disk {
            identity = Identity::open(disk, identity)?;
        }
        let run = self.rng.u64(..);
        let open = |shard| {
            let (cluster, limits) = (self.cluster.clone(), self.limits.clone());
            let setup =
                Setup { identity: identity.clone(), shard, run, cluster, tuning: self.plan.tuning, limits };
            let disk = has_disk.then_some(&mut *disk as &mut dyn Disk);
            let shard = Shard::open(setup, disk, |_: GroupId| Probe::default(), clock.read(self.now))?;
            Ok(SimShard { shard, inbox: Inbox::default(), disk_request: None, cursors: Vec::new() })
        };
        (0..identity.shards).map(open).collect()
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
        let SimShard { shard, inbox, disk_request, .. } = self.shard_mut(thread).expect("its turn has come");
        for input in inbox.inputs.drain(..) {
            match input {
                Input::Link(event) => shard.handle_link(event, now),
                Input::Charter(charter) => shard.handle_charter(charter, now),
                Input::DiskDone => shard.handle_disk_done(now),
            }
        }
        shard.step(now, stamp);
        let has_request = shard.poll_disk(now).map(|request| *disk_request = Some(request)).is_some();
        shard.deliver(now);
        let (charter, deadline) = (shard.poll_charter(), shard.deadline());
        let actions = Vec::from_iter(std::iter::from_fn(|| shard.poll_link()));

        if has_request {
            let at = self.now.max(self.nodes[node].disk_stalled_until)
                + up_to(&mut self.rng, self.plan.disk_latency);
            self.schedule(at, Event::Disk(thread));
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

    pub(super) fn finish_disk_request(&mut self, thread: Thread) -> Verdict {
        let request = self.shard_mut(thread).and_then(|shard| shard.disk_request.take());
        let (Some(request), Thread::Shard { node, .. }) = (request, thread) else { return Ok(()) };
        request.perform(&mut self.nodes[node].disk).map_err(|error| Promise::Recovery.broken(error))?;
        self.observe_durable(node, &request);
        self.deliver(thread, Input::DiskDone);
        Ok(())
    }
}
