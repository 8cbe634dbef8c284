//! Work on a shared disk, done off the shard's thread.

use std::pin::Pin;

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
    Visits,
    VisitGoals,
}

/// A series of calls on one shared disk. The driver makes them, and hands it back.
pub struct Errand {
    station: usize,
    lane: Lane,
    calls: Pin<Box<dyn Future<Output = Done> + Send>>,
    done: Option<Done>,
}

pub(super) enum Done {
    Identified(Result<Incarnation, Error>),
    Visited(Box<DiskLog>, Result<DiskReport, Error>),
    Chore(Member, Chore),
}

pub(super) enum Chore {
    Swept,
    Saved(LogId, GroupId, Result<Saved, Error>),
    Fetched(GroupId, Saved, Result<Vec<u8>, Error>),
}

impl Errand {
    /// How many can be under way on one disk.
    pub const LANES: usize = 2;

    pub(super) fn new(
        station: usize,
        lane: Lane,
        calls: impl Future<Output = Done> + Send + 'static,
    ) -> Self {
        Self { station, lane, calls: Box::pin(calls), done: None }
    }

    /// Which of all the shard's lanes it runs in. They are numbered disk by disk.
    pub fn lane(&self) -> usize {
        self.station * Self::LANES + self.lane as usize
    }

    /// Makes at most one call, which blocks. Says whether the errand is finished.
    pub fn advance(&mut self) -> bool {
        self.done = self.done.take().or_else(|| block_on(poll_once(&mut self.calls)));
        self.done.is_some()
    }

    pub(super) fn end(self) -> (usize, Done) {
        (self.station, self.done.expect("only a finished errand is handed back"))
    }
}
