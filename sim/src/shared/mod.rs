//! Summer's shared disks.

mod volume;

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use loggos::shard::DiskTask;
use loggos_core::Incarnation;
use loggos_storage::shared::Volume;
use volume::SimVolume;
pub(crate) use volume::TaskStep;

use crate::{
    Plan,
    env::{Env, Event, Thread},
};

pub(crate) struct SharedDisks {
    volumes: Vec<SimVolume>,
    /// By node and lane.
    stalled_until: BTreeMap<(usize, usize), Duration>,
    /// The one disk that has lost data, until all are whole again.
    loss: Option<Loss>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    Rotted(usize),
    Replaced,
}

/// The disk on which a task in `lane` runs.
pub(crate) fn disk_of(lane: usize) -> usize {
    lane / DiskTask::LANES
}

impl SharedDisks {
    pub(crate) fn new(count: usize, rng: &mut Rng) -> Self {
        let volumes = (1..=count).map(|number| SimVolume::new(format!("d{number}"), rng.fork())).collect();
        Self { volumes, stalled_until: BTreeMap::new(), loss: None }
    }

    pub(crate) fn disk(&self, disk: usize) -> &SimVolume {
        &self.volumes[disk]
    }

    /// The disks as `node` sees them.
    pub(crate) fn volumes(&self, node: usize) -> Vec<Volume> {
        self.volumes.iter().map(|volume| volume.volume(node)).collect()
    }

    /// A disk's files and folders, with their sizes.
    pub(crate) fn files(&self, disk: usize) -> Vec<(String, usize)> {
        self.volumes[disk].files()
    }

    /// Whether one of them is the disk of this incarnation.
    pub(crate) fn contains(&self, disk: Incarnation) -> bool {
        self.volumes.iter().any(|volume| volume.has_file(&format!("disk-{disk}")))
    }

    /// Schedules the next call of a thread's task.
    pub(crate) fn schedule(&self, thread: Thread, lane: usize, plan: &Plan, env: &mut Env) {
        let stalled_until = thread.node().and_then(|node| self.stalled_until.get(&(node, lane)).copied());
        env.schedule_after(
            stalled_until.unwrap_or_default(),
            plan.disk_latency / 2,
            Event::DiskTask(thread, lane),
        );
    }

    /// Makes a task's next call.
    pub(crate) fn advance(&self, task: &mut DiskTask) -> TaskStep {
        self.volumes[disk_of(task.lane())].advance(task)
    }

    /// Makes the next call of a dying process's task fail part-way.
    pub(crate) fn cut_short(&self, task: DiskTask) {
        self.volumes[disk_of(task.lane())].cut_short(task);
    }

    /// Holds up a node's calls in one of a disk's own lanes.
    pub(crate) fn stall(&mut self, disk: usize, lane: usize, node: usize, until: Duration) {
        let stalled_until = self.stalled_until.entry((node, disk * DiskTask::LANES + lane)).or_default();
        *stalled_until = until.max(*stalled_until);
    }

    /// When the last stall ends.
    pub(crate) fn stalled_until(&self) -> Duration {
        self.stalled_until.values().copied().max().unwrap_or_default()
    }

    /// Damages a file on a disk, and returns its name.
    pub(crate) fn rot(&mut self, disk: usize) -> Option<String> {
        let name = self.volumes[disk].rot()?;
        self.loss = Some(Loss::Rotted(disk));
        Some(name)
    }

    /// The disk that has rotted, until it is replaced.
    pub(crate) fn rotted(&self) -> Option<usize> {
        match self.loss {
            Some(Loss::Rotted(disk)) => Some(disk),
            _ => None,
        }
    }

    pub(crate) fn replace(&mut self, disk: usize) {
        self.volumes[disk].erase();
        self.loss = Some(Loss::Replaced);
    }

    /// Whether a blank disk has been put in, and is not yet known to be filled.
    pub(crate) fn is_refilling(&self) -> bool {
        self.loss == Some(Loss::Replaced)
    }

    pub(crate) fn note_refilled(&mut self) {
        self.loss = None;
    }

    /// Whether the others are sure to keep a majority if this disk is lost for good.
    pub(crate) fn can_spare(&self, disk: usize) -> bool {
        match self.loss {
            Some(loss) => loss == Loss::Rotted(disk),
            None => self.volumes.len() >= 3 && self.volumes.iter().all(|volume| volume.has_file("label")),
        }
    }

    /// Whether each holds no more than is needed. During a checkpoint there are two of each log and snapshot.
    pub(crate) fn are_tidy(&self, plan: &Plan) -> bool {
        let shards = usize::from(plan.shards[0]);
        self.volumes.iter().map(SimVolume::files).all(|files| {
            let count = |part: &str| files.iter().filter(|(name, _)| name.contains(part)).count();
            count("/ballots/") <= shards
                && count(".log") <= 2 * shards
                && count(".snapshot") <= 2 * (plan.groups as usize + 1)
        })
    }
}
