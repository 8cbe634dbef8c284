//! The faults that can be injected. To add one, write its method here, count it in `Fired`, and have the
//! nemesis pick it.

use std::time::Duration;

use loggos::shard::DiskTask;
use loggos_paxos::limits::DRIFT_PERCENT;

use super::World;
use crate::{
    Fired, Machines,
    check::Verdict,
    env::{Event, Thread},
    node::SimDisk,
};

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
        self.env.trace(|| format!("n{} dies: {death:?}", node + 1));
        self.env.count_if(self.is_up(node), if death == Death::Kill { Fired::Kill } else { Fired::PowerCut });
        self.end_process(node);
        let (lost, kept) =
            if death == Death::PowerCut { self.nodes[node].disk_mut().cut_power() } else { (false, false) };
        self.env.count_if(lost && kept, Fired::TornWrite);
    }

    /// Ends a node's process, and gives it an empty disk.
    pub fn wipe(&mut self, node: usize) {
        self.crash(node, Death::PowerCut);
        self.env.trace(|| format!("n{}'s disk is wiped", node + 1));
        let has_files = self.files(node).next().is_some();
        self.env.count_if(has_files, Fired::Wipe);
        self.budget.note_lost(&self.nodes[node], self.env.now());
        *self.nodes[node].disk_mut() = SimDisk::new(self.env.rng().fork());
    }

    /// Stops a node as a signal would, and lets time pass until it has ended.
    pub fn stop(&mut self, node: usize) -> Verdict {
        self.env.trace(|| format!("n{} is asked to stop", node + 1));
        self.env.count_if(self.is_up(node), Fired::Stop);
        self.nodes[node].begin_stop(self.env.now());
        self.resume(node);
        let has_stopped = |world: &Self| world.nodes[node].engines().all(|shard| shard.is_stopped());
        self.run_until("a clean stop", Duration::from_secs(30), has_stopped)?;
        self.nodes[node].note_stopped();
        self.end_process(node);
        Ok(())
    }

    /// Makes one of a running node's next changes to its disk fail, after `changes` that succeed.
    pub fn fail_disk(&mut self, node: usize, changes: u32) {
        self.env.trace(|| format!("n{}'s disk is about to fail", node + 1));
        if self.is_up(node) {
            self.nodes[node].disk_mut().fail_after(changes);
        }
    }

    /// Undoes [`fail_disk`](Self::fail_disk), as far as it has not struck.
    pub fn spare_disk(&mut self, node: usize) {
        self.nodes[node].disk_mut().disarm();
    }

    /// Has all writes to a node's disk find it full, until it is mended.
    pub fn fill_disk(&mut self, node: usize) {
        self.env.trace(|| format!("n{}'s disk is full", node + 1));
        self.nodes[node].disk_mut().set_full(true);
    }

    /// Does as an operator would: makes room on a node's disk, and puts back a file that it refused.
    pub fn mend_disk(&mut self, node: usize) {
        self.nodes[node].mend_disk();
    }

    /// Makes the power fail after a node's next start has changed its disk `changes` times.
    pub fn start_and_cut_power(&mut self, node: usize, changes: u32) -> Verdict {
        if !self.is_up(node) {
            self.nodes[node].disk_mut().fail_after(changes);
        }
        self.start(node)
    }

    /// Freezes a node's threads. Its clock runs on, and its input piles up.
    pub fn pause(&mut self, node: usize) {
        self.env.trace(|| format!("n{} is paused", node + 1));
        self.env.count_if(self.is_up(node), Fired::Pause);
        self.nodes[node].pause();
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&mut self, node: usize) {
        self.env.trace(|| format!("n{} runs", node + 1));
        self.nodes[node].resume(&mut self.env);
    }

    /// Drops all that one node sends to another.
    pub fn cut_one_way(&mut self, from: usize, to: usize) {
        self.env.trace(|| format!("n{} cannot reach n{}", from + 1, to + 1));
        self.network.cut(from, to);
    }

    /// Drops all between two nodes.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.cut_one_way(a, b);
        self.cut_one_way(b, a);
    }

    /// Loses the frames that are on their way to clients.
    pub fn lose_replies_in_transit(&mut self) {
        self.env.cancel(|event| matches!(event, Event::Input(Thread::Client(_), _)));
    }

    /// Cuts these nodes off from the rest.
    pub fn partition(&mut self, side: &[usize]) {
        self.env.count(Fired::Partition);
        for other in self.nodes.indices().filter(|other| !side.contains(other)) {
            side.iter().for_each(|&node| self.cut(node, other));
        }
    }

    /// Gives a node a new address: its links die silently, and until the network is healed, its
    /// name does not resolve.
    pub fn relocate(&mut self, node: usize) {
        self.env.trace(|| format!("n{} moves", node + 1));
        self.env.count(Fired::Moved);
        self.network.relocate(node);
    }

    /// Limits what a node sends to the other nodes together. Its frames then wait in queues.
    pub fn throttle(&mut self, node: usize, bytes_a_second: u64) {
        self.env.trace(|| format!("n{} sends {bytes_a_second} bytes a second", node + 1));
        self.env.count(Fired::Throttle);
        self.network.throttle(node, bytes_a_second);
    }

    /// Has each frame that a node sends to another take from `least` to `most` longer.
    pub fn lag(&mut self, node: usize, least: Duration, most: Duration) {
        self.env.trace(|| format!("n{}'s frames take {least:?} to {most:?} longer", node + 1));
        self.env.count(Fired::Lag);
        self.network.lag(node, least, most);
    }

    /// Undoes [`throttle`](Self::throttle) and [`lag`](Self::lag) for all nodes.
    pub fn speed_network_up(&mut self) {
        self.env.trace(|| "the network is fast again".into());
        self.network.speed_up(&self.plan, &mut self.env);
    }

    /// Ends all cuts, and lets all names resolve.
    pub fn heal_network(&mut self) {
        self.env.trace(|| "the network heals".into());
        self.network.heal();
    }

    /// Sets a clock's rate: from -1 for the slowest to 1 for the fastest that the drift margin
    /// allows for, when the two meet.
    pub fn drift(&mut self, node: usize, share: f64) {
        assert!(share.abs() <= 1.0);
        self.env.count(Fired::Drift);
        let rate = 1.0 + share * f64::from(DRIFT_PERCENT) / 200.0;
        self.nodes[node].clock_mut().set_rate(self.env.now(), (rate * 1e6) as u32);
    }

    /// Sets a node's wall clock so many seconds ahead of the right time, or behind it.
    pub fn set_clock_error(&mut self, node: usize, seconds: i64) {
        self.env.trace(|| format!("n{}'s wall clock is {seconds} s ahead", node + 1));
        self.env.count(Fired::WallJump);
        self.nodes[node].clock_mut().set_error(seconds);
        self.observer.expiry().note_clock_error(node, seconds);
    }

    /// What that was last set to.
    pub fn clock_error(&self, node: usize) -> i64 {
        self.nodes[node].clock().error()
    }

    /// Holds up the disk requests that a node makes during `span`, until its end.
    pub fn stall_disk(&mut self, node: usize, span: Duration) {
        self.env.trace(|| format!("n{}'s disk stalls for {span:?}", node + 1));
        self.env.count(Fired::DiskStall);
        self.nodes[node].stall_disk(self.env.now() + span);
    }

    /// The same for the work of a node's state machines, if they run as jobs.
    pub fn stall_machines(&mut self, node: usize, span: Duration) {
        self.env.trace(|| format!("n{}'s state machines stall for {span:?}", node + 1));
        self.env.count_if(self.plan.machines != Machines::Inline, Fired::MachineStall);
        self.nodes[node].stall_machines(self.env.now() + span);
    }

    /// Takes a shared disk away from these nodes.
    pub fn hide_disk(&mut self, disk: usize, nodes: impl IntoIterator<Item = usize>) {
        let hidden_from = self.shared.disk(disk).hide(nodes);
        self.env.trace(|| format!("d{} is hidden from {hidden_from:?}", disk + 1));
        self.env.count(Fired::SharedHidden);
    }

    /// Has all writes to a disk find it full.
    pub fn fill_shared_disk(&mut self, disk: usize) {
        self.env.trace(|| format!("d{} is full", disk + 1));
        self.env.count(Fired::SharedFull);
        self.shared.disk(disk).fill();
    }

    /// Makes one call on a disk fail, after `calls` that succeed.
    pub fn fail_shared_disk(&mut self, disk: usize, calls: u32) {
        self.env.trace(|| format!("d{} is about to fail once", disk + 1));
        self.shared.disk(disk).fail_after(calls);
    }

    /// Undoes those three.
    pub fn mend_shared_disk(&mut self, disk: usize) {
        self.env.trace(|| format!("d{} is in reach, and has room", disk + 1));
        self.shared.disk(disk).mend();
    }

    /// Holds up a node's calls on a disk during `span`, until its end.
    pub fn stall_shared_disk(&mut self, disk: usize, node: usize, span: Duration) {
        self.env.trace(|| format!("d{} stalls for n{}, for {span:?}", disk + 1, node + 1));
        self.env.count(Fired::SharedStall);
        (0..DiskTask::LANES).for_each(|lane| self.stall_lane(disk, lane, node, span));
    }

    /// The same for one of the disk's lanes alone: 0 has its visits, and 1 its snapshots.
    pub fn stall_lane(&mut self, disk: usize, lane: usize, node: usize, span: Duration) {
        self.shared.stall(disk, lane, node, self.env.now() + span);
    }

    /// Damages a file on a disk, and returns its name.
    pub fn rot_shared_disk(&mut self, disk: usize) -> Option<String> {
        let name = self.shared.rot(disk)?;
        self.env.trace(|| format!("d{}'s {name} rots", disk + 1));
        self.env.count(Fired::SharedRot);
        Some(name)
    }

    /// Puts a blank disk in the place of one.
    pub fn replace_disk(&mut self, disk: usize) {
        self.env.trace(|| format!("d{} is replaced", disk + 1));
        self.env.count(Fired::SharedReplaced);
        self.shared.replace(disk);
    }
}
