//! Disk tasks: work on a shared disk, done off the shard's thread.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use futures_lite::future::{block_on, poll_once};
use loggos_core::{GroupId, Incarnation};
use loggos_paxos::{Member, register::DiskReport};
use loggos_storage::{
    Error,
    shared::{DiskLog, LogId, Saved},
};

/// Each disk has both, so that neither a snapshot nor another disk that hangs holds a vote up.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    /// A *visit* is one round of reads and writes on the ballots and logs.
    Visits,
    /// Saving and fetching snapshots, and removing old files.
    Maintenance,
}

/// A series of calls on one shared disk. The driver makes them, and hands it back.
pub struct DiskTask {
    disk: usize,
    lane: Lane,
    calls: Pin<Box<dyn Future<Output = TaskResult> + Send>>,
    call_count: CallCount,
    done: Option<TaskResult>,
}

/// How many calls a task has made. Its shard can read that while a driver's thread has the task.
#[derive(Clone, Default)]
pub(super) struct CallCount(Arc<AtomicU64>);

impl CallCount {
    pub(super) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub(super) enum TaskResult {
    Identified(Result<Incarnation, Error>),
    Visited(Box<DiskLog>, Result<DiskReport, Error>),
    Maintenance(Member, Maintenance),
}

/// What came of a task in the second lane.
pub(super) enum Maintenance {
    Swept,
    Saved(LogId, GroupId, Result<Saved, Error>),
    Fetched(GroupId, Saved, Result<Vec<u8>, Error>),
}

impl DiskTask {
    /// How many can be under way on one disk.
    pub const LANES: usize = 2;

    pub(super) fn new(
        disk: usize,
        lane: Lane,
        calls: impl Future<Output = TaskResult> + Send + 'static,
    ) -> Self {
        Self { disk, lane, calls: Box::pin(calls), call_count: CallCount::default(), done: None }
    }

    pub(super) fn call_count(&self) -> CallCount {
        self.call_count.clone()
    }

    /// Which of all the shard's lanes it runs in. They are numbered disk by disk.
    pub fn lane(&self) -> usize {
        self.disk * Self::LANES + self.lane as usize
    }

    /// Makes at most one call, which blocks. Says whether the disk task is finished.
    pub fn advance(&mut self) -> bool {
        self.done = self.done.take().or_else(|| block_on(poll_once(&mut self.calls)));
        self.call_count.0.fetch_add(1, Ordering::Relaxed);
        self.done.is_some()
    }

    pub(super) fn end(self) -> (usize, TaskResult) {
        (self.disk, self.done.expect("only a finished task is handed back"))
    }
}
