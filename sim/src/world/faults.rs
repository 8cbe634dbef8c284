//! What can be done to a world.

use std::time::Duration;

use loggos_core::Mode;
use loggos_paxos::limits::DRIFT_PERCENT;
use loggos_storage::DiskRequest;

use super::{Event, Thread, World, disk::SimDisk, nodes::SimNode};
use crate::{Fired, check::Verdict};

/// How a node's process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    /// `kill -9`: a write in flight reaches the disk's cache, and stays unsynced.
    Kill,
    /// The disk keeps any subset of the unsynced sectors.
    PowerCut,
}

impl World {
    /// Ends a node's process at this instant, and tells nobody.
    pub fn crash(&mut self, node: usize, death: Death) {
        self.trace(|| format!("n{} dies: {death:?}", node + 1));
        self.tally
            .count_if(self.is_up(node), if death == Death::Kill { Fired::Kill } else { Fired::PowerCut });
        self.end_process(node);
        let (lost, kept) =
            if death == Death::PowerCut { self.nodes[node].disk.cut_power() } else { (false, false) };
        self.tally.count_if(lost && kept, Fired::TornWrite);
    }

    /// Ends a node's process, and gives it an empty disk.
    pub fn wipe(&mut self, node: usize) {
        self.crash(node, Death::PowerCut);
        self.trace(|| format!("n{}'s disk is wiped", node + 1));
        self.tally.count_if(!self.nodes[node].disk.cache.files.is_empty(), Fired::Wipe);
        self.note_lost(node);
        self.nodes[node].disk = SimDisk::new(self.rng.fork());
    }

    /// Lets time pass until a node has a disk request in flight, but no longer than `limit`.
    pub fn await_disk_request(&mut self, node: usize, limit: Duration) -> Verdict {
        let end = self.now + limit;
        while self.nodes[node].shards.iter().all(|shard| shard.disk_request.is_none()) && self.step(end)? {}
        Ok(())
    }

    /// Stops a node as a signal would, and lets time pass until it has ended.
    pub fn stop(&mut self, node: usize) -> Verdict {
        self.trace(|| format!("n{} is asked to stop", node + 1));
        self.tally.count_if(self.is_up(node), Fired::Stop);
        let now = self.nodes[node].clock.read(self.now);
        self.nodes[node].shards.iter_mut().for_each(|shard| shard.shard.stop(now));
        self.resume(node);
        let has_stopped =
            |world: &Self| world.nodes[node].shards.iter().all(|shard| shard.shard.is_stopped());
        self.run_until("a clean stop", Duration::from_secs(30), has_stopped)?;
        let SimNode { shards, is_sealed, .. } = &mut self.nodes[node];
        assert!(
            shards.iter().all(|shard| shard.disk_request.is_none()),
            "a shard stopped with a write in flight"
        );
        *is_sealed |= !shards.is_empty();
        self.end_process(node);
        Ok(())
    }

    /// Whatever the process had asked of its disk is done up to some step, and that step is unsynced.
    pub(super) fn end_process(&mut self, node: usize) {
        self.network.sever(node);
        if self.plan.mode == Mode::Winter && self.is_up(node) {
            self.tally.count(Fired::Amnesia);
            self.note_lost(node);
        }
        let tasks = self.nodes[node].shards.iter_mut().flat_map(|shard| std::mem::take(&mut shard.tasks));
        Vec::from_iter(tasks).into_iter().for_each(|(_, (task, _))| self.cut_disk_task(task));
        let SimNode { disk, shards, is_paused, in_doubt, .. } = &mut self.nodes[node];
        *is_paused = false;
        for shard in shards.drain(..).filter(|_| self.plan.mode == Mode::ForcedLog) {
            if let Some(request) = shard.disk_request {
                disk.fuse =
                    Some(if matches!(*request, DiskRequest::Write(_)) { 0 } else { self.rng.u32(..5) });
                let _ = request.perform(disk);
                in_doubt.push(request);
            }
            for mut job in shard.jobs.into_iter().flatten() {
                disk.fuse = Some(self.rng.u32(..3));
                self.tally.count_if(job.perform(disk).is_err(), Fired::JobCut);
            }
        }
        disk.fuse = None;
        // Recovery may keep these, and vote on them. If it does not, nobody counts on them.
        for request in std::mem::take(in_doubt) {
            self.observe_durable(node, &request);
        }
    }

    /// Makes one of a running node's next changes to its disk fail, after `changes` that succeed.
    pub fn fail_disk(&mut self, node: usize, changes: u32) {
        self.trace(|| format!("n{}'s disk is about to fail", node + 1));
        self.nodes[node].disk.fuse = self.is_up(node).then_some(changes);
    }

    /// Undoes [`fail_disk`](Self::fail_disk), as far as it has not struck.
    pub fn spare_disk(&mut self, node: usize) {
        self.nodes[node].disk.fuse = None;
    }

    /// Has all writes to a node's disk find it full, until it is mended.
    pub fn fill_disk(&mut self, node: usize) {
        self.trace(|| format!("n{}'s disk is full", node + 1));
        self.nodes[node].disk.is_full = true;
    }

    /// Damages one file of a stopped node whose name ends with `ending`, and returns that name.
    /// After a crash the logs are spared, since rot in an unsealed last write passes for a torn one.
    pub fn rot(&mut self, node: usize, ending: &str) -> Option<String> {
        let SimNode { disk, shards, is_sealed, .. } = &mut self.nodes[node];
        let name = disk.rot(|name| {
            shards.is_empty() && name.ends_with(ending) && (*is_sealed || !name.ends_with(".wal"))
        })?;
        self.trace(|| format!("n{}'s {name} rots", node + 1));
        self.tally.count(Fired::Rot);
        self.note_lost(node);
        Some(name)
    }

    /// Does as an operator would: makes room on a node's disk, and puts back a file that it refused.
    pub fn mend_disk(&mut self, node: usize) {
        let SimNode { disk, last_words, .. } = &mut self.nodes[node];
        disk.is_full = false;
        if last_words.take().is_some() {
            disk.cache.files.extend(disk.rotted.take());
        }
    }

    /// Makes the power fail after a node's next start has changed its disk `changes` times.
    pub fn start_and_cut_power(&mut self, node: usize, changes: u32) -> Verdict {
        if !self.is_up(node) {
            self.nodes[node].disk.fuse = Some(changes);
        }
        self.start(node)
    }

    /// Freezes a node's threads. Its clock runs on, and its input piles up.
    pub fn pause(&mut self, node: usize) {
        self.trace(|| format!("n{} is paused", node + 1));
        self.tally.count_if(self.is_up(node), Fired::Pause);
        self.nodes[node].is_paused = self.is_up(node);
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&mut self, node: usize) {
        self.trace(|| format!("n{} runs", node + 1));
        self.nodes[node].is_paused = false;
        self.wake_node(node);
    }

    /// Drops all that one node sends to another.
    pub fn cut_one_way(&mut self, from: usize, to: usize) {
        self.trace(|| format!("n{} cannot reach n{}", from + 1, to + 1));
        self.network.cuts.insert((from, to));
    }

    /// Drops all between two nodes.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.cut_one_way(a, b);
        self.cut_one_way(b, a);
    }

    /// Loses the frames that are on their way to clients.
    pub fn lose_replies_in_transit(&mut self) {
        self.events.retain(|_, event| !matches!(event, Event::Input(Thread::Client(_), _)));
    }

    /// Cuts these nodes off from the rest.
    pub fn partition(&mut self, side: &[usize]) {
        self.tally.count(Fired::Partition);
        for other in (0..self.nodes.len()).filter(|other| !side.contains(other)) {
            side.iter().for_each(|&node| self.cut(node, other));
        }
    }

    /// Gives a node a new address: its links die silently, and until the network is healed, its
    /// name does not resolve.
    pub fn relocate(&mut self, node: usize) {
        self.trace(|| format!("n{} moves", node + 1));
        self.tally.count(Fired::Moved);
        self.network.sever(node);
        self.network.unresolvable.insert(node);
    }

    /// Ends all cuts, and lets all names resolve.
    pub fn heal_network(&mut self) {
        self.trace(|| "the network heals".into());
        self.network.cuts.clear();
        self.network.unresolvable.clear();
    }

    /// Sets a clock's rate: from -1 for the slowest to 1 for the fastest that the drift margin
    /// allows for, when the two meet.
    pub fn drift(&mut self, node: usize, share: f64) {
        assert!(share.abs() <= 1.0);
        self.tally.count(Fired::Drift);
        let rate = 1.0 + share * f64::from(DRIFT_PERCENT) / 200.0;
        self.nodes[node].clock.set_rate(self.now, (rate * 1e6) as u32);
    }

    /// Sets all wall clocks to one time, later than any. At first they are days apart.
    pub fn agree_on_wall_clocks(&mut self) {
        for SimNode { clock, .. } in &mut self.nodes {
            clock.wall = Duration::from_secs(1_900_000_000) - Duration::from_nanos(clock.read(self.now).0);
        }
    }

    /// Moves a node's wall clock by an hour.
    pub fn jump_wall_clock(&mut self, node: usize, forwards: bool) {
        self.tally.count(Fired::WallJump);
        let (wall, hour) = (&mut self.nodes[node].clock.wall, Duration::from_secs(3600));
        *wall = if forwards { *wall + hour } else { *wall - hour };
    }

    /// Holds up the disk requests that a node makes during `span`, until its end.
    pub fn stall_disk(&mut self, node: usize, span: Duration) {
        self.trace(|| format!("n{}'s disk stalls for {span:?}", node + 1));
        self.tally.count(Fired::DiskStall);
        self.nodes[node].disk_stalled_until = self.nodes[node].disk_stalled_until.max(self.now + span);
    }

    /// The same for the work of a node's state machines, if they run as jobs.
    pub fn stall_machines(&mut self, node: usize, span: Duration) {
        self.trace(|| format!("n{}'s state machines stall for {span:?}", node + 1));
        self.tally.count_if(self.plan.machines != crate::Machines::Inline, Fired::MachineStall);
        self.nodes[node].machines_stalled_until =
            self.nodes[node].machines_stalled_until.max(self.now + span);
    }

    /// How long until no disk or state machine is stalled.
    pub(crate) fn disk_stall_left(&self) -> Duration {
        self.nodes
            .iter()
            .map(|node| node.disk_stalled_until.max(node.machines_stalled_until))
            .fold(self.shared.stalled_until(), Duration::max)
            .saturating_sub(self.now)
    }
}
