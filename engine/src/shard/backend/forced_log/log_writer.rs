//! Group commit: one synced write at a time, with the records of all groups. The [`Outbox`] holds the votes
//! back meanwhile, and is told when the write completes. On the first shard, the identity file takes turns
//! with the log.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, Stamp};
use loggos_paxos::Outbox;
use loggos_storage::{DiskRequest, Identity, Wal};

use crate::shard::{limits::ShardLimits, meter::Meter};

/// At this many times its budget, the log takes no more slots until snapshots have caught up.
const OVERFULL: usize = 4;

pub(super) struct LogWriter {
    wal: Wal,
    limits: Arc<ShardLimits>,
    last_append: Instant,
    /// When it last moved to a new segment.
    last_roll: Option<Instant>,
    /// An identity that is waiting for the disk, or being written.
    identity: Option<Identity>,
    in_flight: Option<InFlight>,
    /// How far the log may grow beyond what a group needs, before that group is saved.
    budget: usize,
    is_overfull: bool,
    backlogged_since: Option<Instant>,
}

struct InFlight {
    request: Arc<DiskRequest>,
    is_identity: bool,
    since: Instant,
    has_failed: bool,
    /// When to make it again, if it found the disk full.
    retry: Option<Instant>,
}

impl LogWriter {
    pub(super) fn new(wal: Wal, limits: Arc<ShardLimits>) -> Self {
        let (last_append, budget) = (Instant::default(), limits.wal.bytes);
        Self {
            wal,
            limits,
            last_append,
            last_roll: None,
            identity: None,
            in_flight: None,
            budget,
            is_overfull: false,
            backlogged_since: None,
        }
    }

    pub(super) fn wal(&self) -> &Wal {
        &self.wal
    }

    /// The log, for all but its records and its requests.
    pub(super) fn wal_mut(&mut self) -> &mut Wal {
        &mut self.wal
    }

    /// Moves the groups' new records into the log's queue.
    pub(super) fn collect(&mut self, outbox: &mut Outbox, now: Instant) {
        while let Some((replica, record)) = outbox.poll_record() {
            self.wal.append(replica, record);
            self.last_append = now;
        }
    }

    /// Queues a new identity, unless one is still on its way.
    pub(super) fn store(&mut self, identity: Identity) {
        self.identity.get_or_insert(identity);
    }

    pub(super) fn poll(&mut self, is_closing: bool, now: Instant) -> Option<Arc<DiskRequest>> {
        if let Some(InFlight { request, retry, .. }) = &mut self.in_flight {
            return retry.take_if(|at| is_closing || now >= *at).map(|_| request.clone());
        }
        let request = Arc::new(match &self.identity {
            Some(identity) => DiskRequest::store(identity.file()),
            None => self.wal.poll(is_closing || now >= self.last_append + self.limits.seal_after)?,
        });
        let is_identity = self.identity.is_some();
        self.in_flight = Some(InFlight {
            request: request.clone(),
            is_identity,
            since: now,
            has_failed: false,
            retry: None,
        });
        Some(request)
    }

    /// Frees the votes that waited for a write, or returns the identity that is now on disk.
    pub(super) fn handle_done(
        &mut self,
        outbox: &mut Outbox,
        meter: &mut Meter,
        now: Instant,
    ) -> Option<Identity> {
        let InFlight { request, is_identity, since, .. } =
            self.in_flight.take().expect("a request was in flight");
        if is_identity {
            return self.identity.take();
        }
        if let DiskRequest::Write(write) = &*request {
            meter.note_sync(write.size(), now.since(since));
        }
        if self.wal.is_rolling() {
            self.last_roll = Some(now);
        }
        outbox.handle_durable(self.wal.handle_done());
        None
    }

    /// Keeps the request, to be made again whole. That is not a retried sync: every byte is written
    /// anew from memory, and nothing after it is written or acknowledged meanwhile.
    pub(super) fn handle_disk_full(&mut self, now: Instant) {
        let in_flight = self.in_flight.as_mut().expect("a request was in flight");
        (in_flight.has_failed, in_flight.retry) = (true, Some(now + self.limits.disk_retry));
    }

    /// Sets the budget by the size of the shard's state, and lets history age.
    pub(super) fn tick(&mut self, groups: usize, state_bytes: usize, time: Stamp, now: Instant) {
        self.wal.tick(time, now.since(*self.last_roll.get_or_insert(now)) >= self.limits.tidy_after);
        self.budget = self.limits.wal.budget(groups, state_bytes);
        self.is_overfull = self.wal.pins().any(|(bytes, _)| bytes > OVERFULL * self.budget);
        let is_behind = self.is_overfull || self.wal.backlog() > self.limits.wal.backlog_bytes;
        self.backlogged_since = is_behind.then(|| self.backlogged_since.unwrap_or(now));
    }

    /// The groups that hold back more of the log than the budget, each with how much.
    pub(super) fn overdue(&self) -> impl Iterator<Item = (usize, GroupId)> {
        self.wal.pins().filter(|&(bytes, _)| bytes > self.budget)
    }

    /// Whether the disk works: it neither hangs nor is full, nor stays behind. One that is always
    /// behind with other leaders' slots would leave this shard's own groups refusing writes for ever.
    pub(super) fn is_fit(&self, now: Instant) -> bool {
        self.is_writing(now)
            && self.backlogged_since.is_none_or(|since| now.since(since) < self.limits.disk_stall)
    }

    /// Whether it neither hangs nor is full.
    pub(super) fn is_writing(&self, now: Instant) -> bool {
        let is_going = |it: &InFlight| !it.has_failed && now.since(it.since) < self.limits.disk_stall;
        self.in_flight.as_ref().is_none_or(is_going)
    }

    pub(super) fn backlog(&self) -> usize {
        self.wal.backlog()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.is_overfull
    }

    /// Whether to refuse new slots. Catch-up does not count: its senders have a window, and it
    /// can last long enough to starve the other groups.
    pub(super) fn is_backlogged(&self) -> bool {
        self.is_overfull() || self.wal.backlog_of_votes() > self.limits.wal.backlog_bytes
    }

    pub(super) fn is_settled(&self) -> bool {
        self.in_flight.is_none() && self.wal.is_settled()
    }
}
