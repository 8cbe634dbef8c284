//! The write-ahead log of one shard.
//!
//! It is a chain of segment files, which a manifest lists. A segment is a header and a run of
//! checksummed writes, each on sectors of its own, so that no synced sector is ever written again.
//! Only one write is in flight, so the start of any write proves that all before it were synced.

mod manifest;
mod recovery;
mod write;

use std::collections::VecDeque;

use loggos_paxos::{Budget, GroupId, Incarnation, Limits, Mark, Record};
use manifest::Manifest;
pub(crate) use manifest::exists;
pub use recovery::Recovered;
use write::Place;
pub use write::Write;

use crate::Request;

/// Writes start and end on multiples of this, which suits direct I/O on any disk.
pub const SECTOR: usize = 4096;

/// Whose log it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The node's incarnation.
    pub incarnation: Incarnation,
    /// The shard.
    pub shard: u16,
}

/// The writing end of a log. Records gather while a write is in flight, and all go in the next.
#[derive(Debug)]
pub struct Wal {
    manifest: Manifest,
    /// Where the next write goes in the last segment.
    offset: usize,
    write_bytes: usize,
    segment_bytes: usize,
    waiting: VecDeque<(GroupId, Record)>,
    waiting_bytes: usize,
    appended: Mark,
    submitted: Mark,
    is_busy: bool,
    /// Whether something on disk proves that the last forced record was synced.
    is_sealed: bool,
}

impl Wal {
    fn new(manifest: Manifest, limits: &Limits) -> Self {
        Self {
            manifest,
            offset: SECTOR,
            write_bytes: limits.wal_write_bytes,
            segment_bytes: limits.wal_segment_bytes,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            appended: Mark::default(),
            submitted: Mark::default(),
            is_busy: false,
            is_sealed: true,
        }
    }

    /// Queues a record.
    pub fn append(&mut self, group: GroupId, record: Record) {
        self.appended.0 += u64::from(record.is_forced());
        self.waiting_bytes += record.cost();
        self.waiting.push_back((group, record));
    }

    /// The bytes that wait for a write.
    pub fn backlog(&self) -> usize {
        self.waiting_bytes
    }

    /// Whether everything is on disk and sealed.
    pub fn is_settled(&self) -> bool {
        self.is_sealed && !self.is_busy && self.waiting.is_empty()
    }

    /// The next request, if none is in flight and a forced record waits.
    ///
    /// With `settle`, it also writes what is not forced, and *seals* the log: one more write, even
    /// an empty one, so that later damage to the last real write cannot pass for a torn tail.
    pub fn poll(&mut self, settle: bool) -> Option<Request> {
        if self.is_busy || (self.submitted == self.appended && (!settle || self.is_settled())) {
            return None;
        }
        self.is_busy = true;
        let mut budget = Budget::new(self.write_bytes);
        let count = self.waiting.iter().take_while(|(_, record)| budget.spend(record.cost())).count();
        let size = Write::size_of(self.waiting.range(..count).map(|(_, record)| record));
        let segment = self.manifest.last();
        if self.offset + size > segment.end {
            let files = self.manifest.roll(self.offset, self.segment_bytes.max(SECTOR + size));
            self.offset = SECTOR;
            return Some(Request::Replace(files));
        }
        let records: Vec<_> = self.waiting.drain(..count).collect();
        let forced = records.iter().filter(|(_, record)| record.is_forced()).count();
        self.waiting_bytes -= records.iter().map(|(_, record)| record.cost()).sum::<usize>();
        self.submitted.0 += forced as u64;
        self.is_sealed = forced == 0;
        let place = Place { owner: self.manifest.owner, segment: segment.number, offset: self.offset };
        self.offset += size;
        Some(Request::Write(Write { place, size, records }))
    }

    /// Takes note that the request in flight succeeded, and returns how far the log is durable.
    /// After a failure the log must be dropped: what the disk holds is no longer known.
    pub fn handle_done(&mut self) -> Mark {
        assert!(std::mem::take(&mut self.is_busy));
        self.submitted
    }
}
