//! The write-ahead log of one shard.
//!
//! It is a chain of segment files, which a manifest lists. A segment is a header and a run of
//! checksummed writes, each on sectors of its own, so that no synced sector is ever written again.
//! Only one write is in flight, so the start of any write proves that all before it were synced.
//! Once snapshots cover a segment, its blocks are used again: a synced write over written blocks
//! takes about half the time of one over new blocks. Until there are any, [`Blank`] ones stand in.

mod blank;
mod manifest;
mod pins;
mod recovery;
mod write;

use std::collections::VecDeque;

pub use blank::Blank;
use blank::Stock;
use loggos_core::{Budget, GroupId};
use loggos_paxos::{LogPosition, Record, ReplicaId};
pub(crate) use manifest::Manifest;
use pins::Pins;
pub use pins::SnapshotPoint;
pub use recovery::Recovered;
use write::Place;
pub use write::{Owner, SECTOR, Write};

use crate::{DiskRequest, WalLimits, names};

/// A write of up to this size is small.
const SMALL_BYTES: usize = 16 * SECTOR;
/// A blank segment is worth its cost once a segment has had one small write for so many of its bytes.
const BYTES_PER_SMALL_WRITE: usize = 32 * SECTOR;
/// It is filled in so many chunks.
const BLANK_STEPS: usize = 32;

/// The writing end of a log. Records gather while a write is in flight, and all go in the next.
#[derive(Debug)]
pub struct Wal {
    manifest: Manifest,
    pins: Pins,
    /// Segments that the manifest on disk no longer lists, and that are kept for their blocks.
    spares: Vec<u64>,
    spares_max: usize,
    stock: Stock,
    /// Whether it is still in the segment that it started with, which it leaves early for a blank one. It
    /// leaves no other early, since each counts in full towards the next snapshot.
    is_in_first: bool,
    /// Where the next write goes in the last segment.
    offset: usize,
    write_bytes: usize,
    segment_bytes: usize,
    waiting: VecDeque<(ReplicaId, Record)>,
    waiting_bytes: usize,
    /// The part of that which catch-up brought.
    learned_bytes: usize,
    appended: LogPosition,
    submitted: LogPosition,
    is_busy: bool,
    /// Whether something on disk proves that the last forced record was synced.
    is_sealed: bool,
}

impl Wal {
    fn new(manifest: Manifest, pins: Pins, offset: usize, limits: &WalLimits) -> Self {
        Self {
            manifest,
            pins,
            spares: Vec::new(),
            spares_max: limits.bytes / limits.segment_bytes + 2,
            stock: Stock::Empty(0),
            is_in_first: false,
            offset,
            write_bytes: limits.write_bytes,
            segment_bytes: limits.segment_bytes,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            learned_bytes: 0,
            appended: LogPosition::default(),
            submitted: LogPosition::default(),
            is_busy: false,
            is_sealed: true,
        }
    }

    /// Queues a record.
    pub fn append(&mut self, replica: ReplicaId, record: Record) {
        self.pins.add(replica.group, self.manifest.last().number);
        self.appended.0 += u64::from(record.is_forced());
        self.waiting_bytes += record.cost();
        self.learned_bytes += learned_cost(&record);
        self.waiting.push_back((replica, record));
    }

    /// The bytes that wait for a write.
    pub fn backlog(&self) -> usize {
        self.waiting_bytes
    }

    /// The same without the pages of catch-up.
    pub fn backlog_of_votes(&self) -> usize {
        self.waiting_bytes - self.learned_bytes
    }

    /// The groups that need any of the log, each with the size of the closed segments that it holds back.
    pub fn pins(&self) -> impl Iterator<Item = (usize, GroupId)> {
        let open = self.manifest.last().number;
        self.pins.iter().map(move |(oldest, group)| ((open - oldest) as usize * self.segment_bytes, group))
    }

    /// The serial of a group's last snapshot, or 0.
    pub fn snapshot_serial(&self, group: GroupId) -> u64 {
        self.manifest.snapshots.get(&group).copied().unwrap_or(0)
    }

    /// Marks the moment at which a snapshot of `group` is frozen.
    pub fn snapshot_point(&self, group: GroupId) -> SnapshotPoint {
        self.pins.snapshot_point(group, self.manifest.last().number)
    }

    /// Takes note that the snapshot which was frozen at `point` is durable, as number `serial`.
    pub fn handle_snapshot(&mut self, point: SnapshotPoint, serial: u64) {
        self.manifest.snapshots.insert(self.pins.release(point), serial);
    }

    /// Requests a blank segment, if its writes are small and it has none to recycle.
    pub fn poll_blank(&mut self) -> Option<Blank> {
        // Never with no write since the roll, which may yet be made again, and would take this file too.
        let is_due =
            matches!(self.stock, Stock::Empty(writes) if writes > self.segment_bytes / BYTES_PER_SMALL_WRITE);
        (is_due && self.spares.is_empty()).then(|| {
            self.stock = Stock::Ordered;
            let step = (self.segment_bytes / BLANK_STEPS).next_multiple_of(SECTOR);
            Blank { shard: self.manifest.owner.shard, size: self.segment_bytes, step, filled: 0 }
        })
    }

    /// Takes note of what came of that order.
    pub fn handle_blank(&mut self, is_filled: bool) {
        assert_eq!(self.stock, Stock::Ordered);
        self.stock = if is_filled { Stock::Ready } else { Stock::Empty(0) };
    }

    /// Whether everything is on disk and sealed.
    pub fn is_settled(&self) -> bool {
        self.is_sealed && !self.is_busy && self.waiting.is_empty()
    }

    /// The next request, if none is in flight and a forced record waits.
    ///
    /// With `settle`, it also writes what is not forced, and *seals* the log: one more write, even
    /// an empty one, so that later damage to the last real write cannot pass for a torn tail.
    pub fn poll(&mut self, settle: bool) -> Option<DiskRequest> {
        if self.is_busy || (self.submitted == self.appended && (!settle || self.is_settled())) {
            return None;
        }
        self.is_busy = true;
        let mut budget = Budget::new(self.write_bytes);
        let count = self.waiting.iter().take_while(|(_, record)| budget.spend(record.cost())).count();
        let size = Write::size_of(self.waiting.range(..count).map(|(_, record)| record));
        let segment = self.manifest.last();
        if self.offset + size > segment.end || (self.is_in_first && self.stock == Stock::Ready) {
            return Some(self.roll(size));
        }
        let records: Vec<_> = self.waiting.drain(..count).collect();
        let forced = records.iter().filter(|(_, record)| record.is_forced()).count();
        self.waiting_bytes -= records.iter().map(|(_, record)| record.cost()).sum::<usize>();
        self.learned_bytes -= records.iter().map(|(_, record)| learned_cost(record)).sum::<usize>();
        self.submitted.0 += forced as u64;
        self.is_sealed = forced == 0;
        let place = Place { owner: self.manifest.owner, segment: segment.number, offset: self.offset };
        self.offset += size;
        if let Stock::Empty(writes) = &mut self.stock {
            *writes += usize::from(size <= SMALL_BYTES);
        }
        Some(DiskRequest::Write(Write { place, size, records }))
    }

    /// Takes note that the request in flight succeeded, and returns how far the log is durable.
    /// A request that failed must be done again whole, or the log dropped.
    pub fn handle_done(&mut self) -> LogPosition {
        assert!(std::mem::take(&mut self.is_busy));
        self.submitted
    }

    /// Moves to a new segment with room for `size`, and lets go of the segments that nobody needs.
    fn roll(&mut self, size: usize) -> DiskRequest {
        let spare = if self.stock == Stock::Ready { Some(blank::NUMBER) } else { self.spares.pop() };
        let segment = self.manifest.open_segment(self.offset, self.segment_bytes.max(SECTOR + size), spare);
        self.is_in_first = false;
        if self.stock != Stock::Ordered {
            self.stock = Stock::Empty(0);
        }
        self.offset = SECTOR;
        let needed = self.pins.iter().min().map_or(self.manifest.last().number, |(oldest, _)| oldest);
        let mut surplus = Vec::new();
        for old in self.manifest.segments.extract_if(.., |old| old.number < needed) {
            // One that was left early may be mostly holes.
            let is_spare = old.end > self.segment_bytes / 2 && self.spares.len() < self.spares_max;
            if is_spare { self.spares.push(old.number) } else { surplus.push(old.number) }
        }
        let surplus = surplus.into_iter().map(|number| names::segment(self.manifest.owner.shard, number));
        DiskRequest::Files(vec![segment, self.manifest.file()], surplus.collect())
    }
}

fn learned_cost(record: &Record) -> usize {
    if matches!(record, Record::Learned(..)) { record.cost() } else { 0 }
}
