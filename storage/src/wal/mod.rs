//! The write-ahead log of one shard.
//!
//! It is a chain of segment files, which a manifest lists. A segment is a header and a run of
//! checksummed writes, each on sectors of its own, so that no synced sector is ever written again.
//! Only one write is in flight, so the start of any write proves that all before it were synced.
//! Once snapshots cover a segment, it is kept for a while as history. Then its blocks are used again: a synced
//! write over written blocks takes about half the time of one over new blocks. Until there are any, [`Blank`] ones
//! stand in.

mod blank;
mod index;
mod manifest;
mod pins;
mod queue;
mod read;
mod recovery;
mod replies;
mod segment;
mod segments;
mod summary;
mod write;

pub use blank::Blank;
use bytes::Bytes;
pub use index::SlotIndex;
use loggos_core::{GroupId, Stamp};
use loggos_paxos::{LogPosition, Record, ReplicaId, progress::Sighting};
pub(crate) use manifest::{Manifest, Segment};
use pins::Pins;
pub use pins::SnapshotPoint;
use queue::Queue;
pub use read::{LogRead, LoggedSlot};
pub use recovery::Recovered;
pub use replies::SlotReplies;
pub(crate) use segment::{SegmentReader, verify};
use segments::Segments;
use summary::Summary;
use write::Place;
pub use write::{Owner, SECTOR, Write};

use crate::{DiskRequest, Retention, WalLimits, format::FIRST_FORMAT};

/// The writing end of a log. Records gather while a write is in flight, and all go in the next.
#[derive(Debug)]
pub struct Wal {
    segments: Segments,
    pins: Pins,
    queue: Queue,
    index: SlotIndex,
    limits: WalLimits,
    /// The summary of the last write, for the next to repeat.
    previous: Bytes,
    sightings: Vec<Sighting>,
    appended: LogPosition,
    submitted: LogPosition,
    /// The request that is in flight.
    pending: Option<Pending>,
    /// As of the last request that is done.
    durable: Durable,
    /// Whether something on disk proves that the last forced record was synced.
    is_sealed: bool,
    /// The segments up to this one are to be done without as soon as may be.
    retired: u64,
    /// Whether to store the manifest, though the open segment has room.
    is_untidy: bool,
    /// Whether to write what is not forced too, once.
    must_flush: bool,
}

#[derive(Debug, Default)]
struct Pending {
    summary: Option<Summary>,
    is_forced: bool,
    is_roll: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Durable {
    /// The forced writes that the log has ever had.
    writes: u64,
    /// The first segment that the manifest says is needed.
    needed: u64,
    /// Where the log ends: a segment, and an offset in it.
    end: (u64, usize),
}

impl Wal {
    fn new(manifest: Manifest, end: usize, limits: &WalLimits) -> Self {
        let (pins, queue, previous, sightings, appended, submitted, pending) = Default::default();
        Self {
            index: SlotIndex::new(manifest.owner.shard),
            durable: Durable { writes: manifest.writes, ..Durable::default() },
            segments: Segments::new(manifest, end, *limits),
            pins,
            queue,
            limits: *limits,
            previous,
            sightings,
            appended,
            submitted,
            pending,
            is_sealed: true,
            retired: 0,
            is_untidy: false,
            must_flush: false,
        }
    }

    /// The format of the files that it writes.
    pub fn format(&self) -> u32 {
        self.segments.manifest.format
    }

    /// Queues a record.
    pub fn append(&mut self, replica: ReplicaId, record: Record) {
        self.pins.add(replica.group, self.segments.open());
        self.appended.0 += u64::from(record.is_forced());
        self.queue.push(replica, record);
    }

    /// Whether it has any use for [replies](Self::append_replies).
    pub fn keeps_history(&self) -> bool {
        self.format() > FIRST_FORMAT && self.limits.retention != Retention::NONE
    }

    /// Queues the replies to a slot, unless too many wait. They need no write of their own.
    pub fn append_replies(&mut self, replica: ReplicaId, replies: &SlotReplies) {
        if self.keeps_history() && self.queue.reply_bytes() < self.limits.backlog_bytes {
            self.queue.push_replies(replica, replies);
            self.index.note_queued(replica, replies.slot);
            self.must_flush |= self.queue.reply_bytes() >= self.limits.write_bytes;
        }
    }

    /// How far its shard has seen its peers.
    pub fn sightings(&self) -> &[Sighting] {
        &self.sightings
    }

    /// Has these stored in place of those, with the next write.
    pub fn set_sightings(&mut self, sightings: Vec<Sighting>) {
        if self.format() > FIRST_FORMAT && sightings != self.sightings {
            self.queue.set_sightings(sightings.clone());
            self.sightings = sightings;
        }
    }

    /// How many forced writes it has ever had. Format 1 does not count them.
    pub fn writes(&self) -> u64 {
        self.durable.writes
    }

    /// Where the chosen slots are.
    pub fn index(&self) -> &SlotIndex {
        &self.index
    }

    /// The bytes that wait for a write.
    pub fn backlog(&self) -> usize {
        self.queue.record_bytes()
    }

    /// The same without the pages of catch-up.
    pub fn backlog_of_votes(&self) -> usize {
        self.queue.record_bytes() - self.queue.learned_bytes()
    }

    /// The groups that need any of the log, each with the size of the closed segments that it holds back.
    pub fn pins(&self) -> impl Iterator<Item = (usize, GroupId)> {
        let (open, bytes) = (self.segments.open(), self.limits.segment_bytes);
        self.pins.iter().map(move |(oldest, group)| ((open - oldest) as usize * bytes, group))
    }

    /// The serial of a group's last snapshot, or 0.
    pub fn snapshot_serial(&self, group: GroupId) -> u64 {
        self.segments.manifest.snapshots.get(&group).copied().unwrap_or(0)
    }

    /// Marks the moment at which a snapshot of `group` is frozen.
    pub fn snapshot_point(&self, group: GroupId) -> SnapshotPoint {
        self.pins.snapshot_point(group, self.segments.open())
    }

    /// Takes note that the snapshot which was frozen at `point` is durable, as number `serial`.
    pub fn handle_snapshot(&mut self, point: SnapshotPoint, serial: u64) {
        self.segments.manifest.snapshots.insert(self.pins.release(point), serial);
    }

    /// Has all that waits written, forced or not.
    pub fn flush(&mut self) {
        self.must_flush |= !self.queue.is_empty();
    }

    /// Has the log do without all that it holds so far, once the groups that [hold that
    /// back](Self::holding_retired) have been saved. That rids it of damage, and of an older format.
    pub fn retire(&mut self) {
        self.retired = self.segments.open();
    }

    /// Those groups.
    pub fn holding_retired(&self) -> impl Iterator<Item = GroupId> {
        let is_closed = self.retired < self.segments.open();
        self.pins
            .iter()
            .filter(move |&(oldest, _)| is_closed && oldest <= self.retired)
            .map(|(_, group)| group)
    }

    /// Has the manifest written anew.
    pub fn rewrite_manifest(&mut self) {
        self.is_untidy = true;
    }

    /// Takes the time, by which history ages. A log that `is_idle` will not move to a new segment soon, so it lets go
    /// of what it can without that.
    pub fn tick(&mut self, time: Stamp, is_idle: bool) {
        self.segments.set_time(time);
        let (stored, needed) = (self.segments.manifest.needed, self.needed());
        let has_retired = stored <= self.retired && self.retired < needed;
        self.is_untidy |= has_retired || (is_idle && self.segments.has_surplus(needed));
    }

    /// Gives up its history, because the disk is full. The request needs no room, and no place in the log's order.
    pub fn shed_history(&mut self) -> Option<DiskRequest> {
        let files = self.segments.shed(self.durable.needed);
        self.index.trim(self.segments.manifest.segments[0].number);
        (!files.is_empty()).then(|| DiskRequest::Files(Vec::new(), files))
    }

    /// The first segment after `number` that a restart would need, as far as it is durable.
    pub(crate) fn needed_after(&self, number: u64) -> Option<Segment> {
        let (last, end) = self.durable.end;
        let is_next = |it: &&Segment| {
            it.number > number.max(self.retired) && it.number >= self.durable.needed && it.number <= last
        };
        let next = *self.segments.manifest.segments.iter().find(is_next)?;
        Some(if next.number == last { Segment { end, ..next } } else { next })
    }

    pub(crate) fn manifest(&self) -> &Manifest {
        &self.segments.manifest
    }

    /// Requests a blank segment, if its writes are small and it has none to recycle.
    pub fn poll_blank(&mut self) -> Option<Blank> {
        self.segments.poll_blank()
    }

    /// Takes note of what came of that request.
    pub fn handle_blank(&mut self, is_filled: bool) {
        self.segments.handle_blank(is_filled);
    }

    /// Whether everything is on disk and sealed.
    pub fn is_settled(&self) -> bool {
        self.is_sealed && self.pending.is_none() && self.queue.is_empty()
    }

    /// Whether the request in flight moves it to a new segment.
    pub fn is_rolling(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.is_roll)
    }

    /// The next request, if none is in flight and a forced record waits.
    ///
    /// With `settle`, it also writes what is not forced, and *seals* the log: one more write, even
    /// an empty one, so that later damage to the last real write cannot pass for a torn tail.
    pub fn poll(&mut self, settle: bool) -> Option<DiskRequest> {
        if self.pending.is_some() {
            return None;
        }
        if self.retired == self.segments.open() {
            return Some(self.roll(Queue::default(), 0));
        }
        if self.is_untidy {
            self.pending = Some(Pending::default());
            return Some(self.store_manifest(Vec::new(), true));
        }
        if self.submitted == self.appended && !self.must_flush && (!settle || self.is_settled()) {
            return None;
        }
        let place = self.place(self.segments.open(), self.segments.offset);
        let plan = self.queue.plan(place, self.limits.write_bytes, self.previous());
        if !self.segments.has_room(plan.size) {
            return Some(self.roll(Queue::default(), plan.size));
        }
        let (write, summary) = self.queue.take(plan);
        let forced = write.records.iter().filter(|(_, record)| record.is_forced()).count();
        self.submitted.0 += forced as u64;
        (self.is_sealed, self.must_flush) = (forced == 0, self.must_flush && !self.queue.is_empty());
        self.segments.note_write(write.size);
        self.pending = Some(Pending { summary, is_forced: forced > 0, is_roll: false });
        Some(DiskRequest::Write(write))
    }

    /// Takes note that the request in flight succeeded, and returns how far the log is durable.
    /// A request that failed must be done again whole, or the log dropped.
    pub fn handle_done(&mut self) -> LogPosition {
        let Pending { summary, is_forced, .. } = self.pending.take().expect("a request was in flight");
        let writes = self.durable.writes + u64::from(is_forced && summary.is_some());
        if let Some(summary) = summary {
            self.index.add(&summary);
            self.previous = summary.bytes;
        }
        let end = (self.segments.open(), self.segments.offset);
        self.durable = Durable { writes, needed: self.segments.manifest.needed, end };
        self.submitted
    }

    fn place(&self, segment: u64, offset: usize) -> Place {
        Place { owner: self.segments.manifest.owner, segment, offset }
    }

    fn previous(&self) -> Option<&Bytes> {
        (self.format() > FIRST_FORMAT).then_some(&self.previous)
    }

    /// The first segment that any group needs.
    fn needed(&self) -> u64 {
        self.pins.iter().min().map_or(self.segments.open(), |(oldest, _)| oldest)
    }

    /// Moves to a new segment with room for `size`. From format 2 on that is made with a first write in it, so that
    /// the summary of the old one's last write is never without its copy. That write has the `opening` records.
    fn roll(&mut self, mut opening: Queue, size: usize) -> DiskRequest {
        let (mut bytes, mut summary) = (Vec::new(), None);
        if self.format() > FIRST_FORMAT {
            opening.set_sightings(self.sightings.clone());
            let place = self.place(self.segments.manifest.next_number(), SECTOR);
            let write;
            (write, summary) = opening.take(opening.plan(place, usize::MAX, self.previous()));
            bytes.resize(write.size, 0);
            write.encode(&mut bytes);
        }
        // The next write repeats that one's summary.
        let segment = self.segments.roll(&bytes, size + bytes.len());
        self.segments.manifest.writes = self.durable.writes;
        self.pending = Some(Pending { summary, is_forced: false, is_roll: true });
        self.store_manifest(vec![segment], false)
    }

    /// Lets go of the segments that nobody needs, and stores the manifest behind `files`.
    fn store_manifest(&mut self, mut files: Vec<crate::NewFile>, is_idle: bool) -> DiskRequest {
        let surplus = self.segments.release(self.needed(), is_idle);
        self.index.trim(self.segments.manifest.segments[0].number);
        self.is_untidy = false;
        files.push(self.segments.manifest.file());
        DiskRequest::Files(files, surplus)
    }
}
