//! Summer's shared disks: starting from them, running disk tasks on them, and what can be done to them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::{block_on, shard::DiskTask};
use loggos_core::Routing;
use loggos_paxos::{Envelope, Message, Record, ReplicaId, founding::Stage, map::Map, register::DiskRecord};
use loggos_storage::{
    Error, Identity,
    shared::{self, Superblock, Volume},
};

use super::{Event, Input, Thread, World, volume::SimVolume};
use crate::{
    Fired,
    check::{Promise, Verdict},
    plan::up_to,
};

pub(super) struct SharedDisks {
    volumes: Vec<SimVolume>,
    /// By node and lane.
    stalled_until: BTreeMap<(usize, usize), Duration>,
    /// The disk that has rotted or been replaced, until all are whole again; and whether it is still rotten.
    casualty: Option<(usize, bool)>,
}

impl SharedDisks {
    pub(super) fn new(count: usize, rng: &mut Rng) -> Self {
        let volumes = (1..=count).map(|number| SimVolume::new(format!("d{number}"), rng.fork())).collect();
        Self { volumes, stalled_until: BTreeMap::new(), casualty: None }
    }

    pub(super) fn volumes(&self, node: usize) -> Vec<Volume> {
        self.volumes.iter().map(|volume| volume.volume(node)).collect()
    }

    pub(super) fn stalled_until(&self) -> Duration {
        self.stalled_until.values().copied().max().unwrap_or_default()
    }
}

impl World {
    /// The identity that `fresh` has in the cluster on the disks, which it founds if they are all blank.
    pub(super) fn open_disks(&mut self, node: usize, fresh: Identity) -> Result<Identity, Error> {
        let volumes = self.shared.volumes(node);
        let superblock = match volumes.iter().find_map(|volume| block_on(volume.label()).ok()?) {
            Some(label) => label.superblock,
            None => {
                let (entries, version) = (self.cluster.entries(), self.nodes[node].build.support().newest());
                let superblock = |disks: &_| Superblock {
                    shards: fresh.shards,
                    map: Arc::new(Map::on_disks(
                        disks,
                        entries,
                        self.plan.groups,
                        self.limits.protocol.window,
                        version,
                    )),
                };
                block_on(shared::found(&volumes, || self.rng.u64(..), superblock))?
            }
        };
        Ok(Identity { stage: Stage::Founded(superblock.map.cluster), map: Some(superblock.map), ..fresh })
    }

    pub(super) fn schedule_disk_task(&mut self, thread: Thread, lane: usize) {
        let Thread::Shard { node, .. } = thread else { return };
        let stalled_until = self.shared.stalled_until.get(&(node, lane)).copied();
        let at = self.now.max(stalled_until.unwrap_or_default())
            + up_to(&mut self.rng, self.plan.disk_latency / 2);
        self.schedule(at, Event::DiskTask(thread, lane));
    }

    /// Makes a disk task's next call. Between any two, all else may happen.
    pub(super) fn advance_disk_task(&mut self, thread: Thread, lane: usize) -> Verdict {
        let Thread::Shard { node, .. } = thread else { return Ok(()) };
        let (now, index) = (self.now, lane / DiskTask::LANES);
        if self.nodes[node].is_paused {
            if let Some((_, trace)) = self.shard_mut(thread).and_then(|shard| shard.tasks.get_mut(&lane)) {
                trace.note_pause(now);
            }
            self.schedule(self.now + self.limits.protocol.tick, Event::DiskTask(thread, lane));
            return Ok(());
        }
        let Some(tasks) = self.shard_mut(thread).map(|shard| &mut shard.tasks) else { return Ok(()) };
        let (mut task, mut trace) = tasks.remove(&lane).expect("the lane is busy");
        self.shared.volumes[index].state().notable = None;
        let is_done = task.advance();
        if let Some(call) = self.shared.volumes[index].state().notable.take() {
            trace.note_call(call, &mut self.tally);
        }
        if trace.has_outlasted_resend(now, &self.limits.protocol) {
            let is_owed = self.shared.volumes[index].state().written.iter().any(|(_, group, record)| {
                matches!(record, DiskRecord::Proposed(entry) if entry.slot > self.chosen(group.0)
                    && self.replica(node, group.0).and_then(|replica| replica.leading()) == Some(entry.ballot))
            });
            self.tally.count_if(is_owed, Fired::AcceptRepeatedWhileOwed);
        }
        if is_done {
            if trace.has_read_log() && self.shared.casualty == Some((index, true)) {
                let reading = self.nodes[node].clock.read(now);
                let shard = &self.shard_mut(thread).expect("it has the task").shard;
                let follows = shard.groups().iter().all(|group| group.replica().leading().is_none());
                let disks = shard.welcome(true, reading).disks;
                let is_damaged = disks
                    .get(index)
                    .and_then(|disk| disk.problem.as_ref())
                    .is_some_and(|problem| problem.contains(".log"));
                self.tally.count_if(follows && is_damaged, Fired::DamagedDiskReread);
            }
            self.deliver(thread, Input::DiskTaskDone(Box::new(task)));
        } else {
            self.shard_mut(thread).expect("it has the task").tasks.insert(lane, (task, trace));
            self.schedule_disk_task(thread, lane);
        }
        self.observe_disk(index)
    }

    /// Makes the next call of a dying process's disk task fail part-way.
    pub(super) fn cut_disk_task(&mut self, mut task: DiskTask) {
        let volume = &self.shared.volumes[task.lane() / DiskTask::LANES];
        let fuse = volume.state().fuse.replace(0);
        task.advance();
        volume.state().fuse = fuse;
    }

    fn observe_disk(&mut self, index: usize) -> Verdict {
        let (written, torn) = {
            let state = &mut *self.shared.volumes[index].state();
            (std::mem::take(&mut state.written), std::mem::take(&mut state.torn))
        };
        self.tally.count_if(torn > 0, Fired::SharedTorn);
        for (disk, group, record) in written {
            self.trace(|| {
                format!("d{} has, for group {group}: {}", index + 1, crate::describe::record(&record))
            });
            self.tally.count_if(matches!(record, DiskRecord::Resigned(_)), Fired::Resigned);
            let DiskRecord::Proposed(entry) = record else { continue };
            self.tally.count(Fired::SharedProposal);
            let (observer, from) = (&mut self.observer, entry.ballot.owner);
            observer.voters.check(group, &entry, observer.agreement.chosen(group))?;
            observer
                .durability
                .note_written(disk, &[(ReplicaId { group, generation: 0 }, Record::Accepted(entry.clone()))]);
            let message = Message::Accept { entry, chosen: Default::default() };
            observer.acceptors.check(&Envelope { group, from, message }, index, &mut self.tally)?;
        }
        Ok(())
    }

    /// A disk's files and folders, with their sizes.
    pub fn shared_files(&self, disk: usize) -> Vec<(String, usize)> {
        let state = self.shared.volumes[disk].state();
        Vec::from_iter(state.files.files().iter().map(|(name, file)| (name.clone(), file.len())))
    }

    /// Takes a disk away from these nodes.
    pub fn hide_disk(&mut self, disk: usize, nodes: impl IntoIterator<Item = usize>) {
        let mut state = self.shared.volumes[disk].state();
        state.hidden_from.extend(nodes);
        self.trace(|| format!("d{} is hidden from {:?}", disk + 1, state.hidden_from));
        self.tally.count(Fired::SharedHidden);
    }

    /// Has all writes to a disk find it full.
    pub fn fill_shared_disk(&mut self, disk: usize) {
        self.trace(|| format!("d{} is full", disk + 1));
        self.tally.count(Fired::SharedFull);
        self.shared.volumes[disk].state().is_full = true;
    }

    /// Makes one call on a disk fail, after `calls` that succeed.
    pub fn fail_shared_disk(&mut self, disk: usize, calls: u32) {
        self.trace(|| format!("d{} is about to fail once", disk + 1));
        self.shared.volumes[disk].state().fuse = Some(calls);
    }

    /// Undoes those three.
    pub fn mend_shared_disk(&mut self, disk: usize) {
        self.trace(|| format!("d{} is in reach, and has room", disk + 1));
        let state = &mut *self.shared.volumes[disk].state();
        (state.hidden_from, state.is_full, state.fuse) = Default::default();
    }

    /// Holds up a node's calls on a disk during `span`, until its end.
    pub fn stall_shared_disk(&mut self, disk: usize, node: usize, span: Duration) {
        self.trace(|| format!("d{} stalls for n{}, for {span:?}", disk + 1, node + 1));
        self.tally.count(Fired::SharedStall);
        (0..DiskTask::LANES).for_each(|lane| self.stall_lane(disk, lane, node, span));
    }

    /// The same for one of the disk's lanes alone: 0 has its visits, and 1 its snapshots.
    pub fn stall_lane(&mut self, disk: usize, lane: usize, node: usize, span: Duration) {
        let until = self.shared.stalled_until.entry((node, disk * DiskTask::LANES + lane)).or_default();
        *until = (self.now + span).max(*until);
    }

    /// Damages a file on a disk, and returns its name.
    pub fn rot_shared_disk(&mut self, disk: usize) -> Option<String> {
        let name = self.shared.volumes[disk].state().rot()?;
        self.trace(|| format!("d{}'s {name} rots", disk + 1));
        self.tally.count(Fired::SharedRot);
        self.shared.casualty = Some((disk, true));
        Some(name)
    }

    /// Puts a blank disk in the place of one.
    pub fn replace_disk(&mut self, disk: usize) {
        self.trace(|| format!("d{} is replaced", disk + 1));
        self.tally.count(Fired::SharedReplaced);
        self.shared.volumes[disk].state().files.files().clear();
        self.shared.casualty = Some((disk, false));
    }

    /// Whether the others are sure to keep a majority if this disk is lost for good.
    pub(crate) fn can_spare_disk(&mut self, disk: usize) -> bool {
        if self.shared.casualty.is_some_and(|(_, is_rotten)| !is_rotten) && self.are_disks_whole() {
            self.shared.casualty = None;
        }
        let is_labelled = |volume: &SimVolume| volume.state().files.files().contains_key("label");
        match self.shared.casualty {
            Some(casualty) => casualty == (disk, true),
            None => self.shared.volumes.len() >= 3 && self.shared.volumes.iter().all(is_labelled),
        }
    }

    /// Whether every group has a leader, and every running node finds that all disks vote and lack nothing.
    pub fn are_disks_whole(&self) -> bool {
        let holds_all = |(node, address): (usize, &loggos::NodeStatus)| {
            !self.nodes[node].is_paused && address.disks.iter().all(loggos::DiskStatus::is_whole)
        };
        let is_there = |voter: &loggos_paxos::Member| {
            let folder = format!("disk-{}", voter.incarnation);
            self.shared.volumes.iter().any(|volume| volume.state().files.files().contains_key(&folder))
        };
        Routing::new(self.plan.groups).all().all(|group| self.leader(group.0).is_some())
            && self.observer.voters.live().flat_map(|voters| voters.voters()).all(is_there)
            && self.status().is_some_and(|status| status.nodes.iter().enumerate().all(holds_all))
    }

    /// Mends or replaces each disk, and checks that all come to vote, and to hold no more than is needed.
    pub(super) fn finish_disks(&mut self) -> Verdict {
        let disks = 0..self.shared.volumes.len();
        disks.clone().for_each(|disk| self.mend_shared_disk(disk));
        if let Some((disk, true)) = self.shared.casualty {
            self.replace_disk(disk);
        }
        for _ in 0..600 {
            if disks.is_empty() || (self.are_disks_whole() && disks.clone().all(|disk| self.is_tidy(disk))) {
                return Ok(());
            }
            self.run_for(Duration::from_millis(200))?;
        }
        let files = Vec::from_iter(disks.map(|disk| self.shared_files(disk)));
        Err(Promise::Recovery
            .broken(format!("the disks do not get whole and tidy: {:?}, {files:?}", self.status())))
    }

    /// A pass may be under way, and then there are two of each log and snapshot.
    fn is_tidy(&self, disk: usize) -> bool {
        let (files, shards) = (self.shared_files(disk), usize::from(self.plan.shards[0]));
        let count = |part: &str| files.iter().filter(|(name, _)| name.contains(part)).count();
        count("/ballots/") <= shards
            && count(".log") <= 2 * shards
            && count(".snapshot") <= 2 * (self.plan.groups as usize + 1)
    }
}
