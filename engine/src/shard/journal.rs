//! A shard's use of its disk: the log, and on the first shard the identity file.

use std::sync::Arc;

use loggos_paxos::{Instant, Limits, Outbox, StateMachine, founding::Stage};
use loggos_storage::{Disk, Error, Identity, Owner, Request, Wal};

use super::{Groups, Setup};

pub(super) struct Journal {
    wal: Wal,
    limits: Arc<Limits>,
    last_append: Instant,
    /// An identity that is waiting for the disk, or being written.
    identity: Option<Identity>,
    in_flight: Option<(Job, Instant)>,
}

#[derive(Clone, Copy)]
enum Job {
    Log,
    Identity,
}

impl Journal {
    pub(super) fn recover<M: StateMachine>(
        disk: &mut dyn Disk,
        setup: &Setup,
        groups: &mut Groups<M>,
    ) -> Result<Self, Error> {
        let owner = Owner { incarnation: setup.identity.incarnation, shard: setup.shard };
        // Every log is made before its node agrees to anything, so after that none may be missing.
        let may_be_new = setup.identity.stage == Stage::Blank;
        let replay = |group, record| groups.replay(setup, group, record);
        let wal = Wal::recover(disk, owner, may_be_new, &setup.limits, replay)?.wal;
        Ok(Self {
            wal,
            limits: setup.limits.clone(),
            last_append: Instant::default(),
            identity: None,
            in_flight: None,
        })
    }

    /// Moves the groups' new records into the log's queue.
    pub(super) fn collect(&mut self, outbox: &mut Outbox, now: Instant) {
        while let Some((group, record)) = outbox.poll_record() {
            self.wal.append(group, record);
            self.last_append = now;
        }
    }

    /// Queues a new identity, unless one is still on its way.
    pub(super) fn store(&mut self, identity: Identity) {
        self.identity.get_or_insert(identity);
    }

    pub(super) fn poll(&mut self, is_stopping: bool, now: Instant) -> Option<Request> {
        if self.in_flight.is_some() {
            return None;
        }
        let (job, request) = match &self.identity {
            Some(identity) => (Job::Identity, Request::Replace(vec![identity.file()])),
            None => {
                (Job::Log, self.wal.poll(is_stopping || now >= self.last_append + self.limits.seal_after)?)
            }
        };
        self.in_flight = Some((job, now));
        Some(request)
    }

    /// Frees the votes that waited for a write, or returns the stage that is now on disk.
    pub(super) fn handle_done(&mut self, outbox: &mut Outbox) -> Option<Stage> {
        match self.in_flight.take().expect("a request was in flight") {
            (Job::Identity, _) => self.identity.take().map(|identity| identity.stage),
            (Job::Log, _) => {
                outbox.handle_durable(self.wal.handle_done());
                None
            }
        }
    }

    pub(super) fn is_fit(&self, now: Instant) -> bool {
        self.in_flight.is_none_or(|(_, since)| now.since(since) < self.limits.disk_stall)
    }

    pub(super) fn is_backlogged(&self) -> bool {
        self.wal.backlog() > self.limits.wal_backlog_bytes
    }

    pub(super) fn is_settled(&self) -> bool {
        self.in_flight.is_none() && self.wal.is_settled()
    }
}
