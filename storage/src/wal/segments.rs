//! Which segments a log has: those that groups need, those that are kept as history, and spare ones.

use loggos_core::Stamp;

use super::{
    Blank, SECTOR,
    blank::{self, Stock},
    manifest::{Manifest, Segment},
};
use crate::{NewFile, WalLimits, format::FIRST_FORMAT, names};

/// A write of up to this size is small.
const SMALL_BYTES: usize = 16 * SECTOR;
/// A blank segment is worth its cost once a segment has had one small write for so many of its bytes.
const BYTES_PER_SMALL_WRITE: usize = 32 * SECTOR;
/// It is filled in so many chunks.
const BLANK_STEPS: usize = 32;

#[derive(Debug)]
pub(super) struct Segments {
    pub(super) manifest: Manifest,
    /// Where the next write goes in the last segment.
    pub(super) offset: usize,
    limits: WalLimits,
    time: Stamp,
    /// Segments that the manifest on disk no longer lists, and that are kept for their blocks.
    spares: Vec<u64>,
    stock: Stock,
    /// Whether it is still in the segment that it started with, which it leaves early for a blank one. It
    /// leaves no other early, since each counts in full towards the next snapshot.
    is_in_first: bool,
}

impl Segments {
    pub(super) fn new(manifest: Manifest, offset: usize, limits: WalLimits) -> Self {
        Self {
            manifest,
            offset,
            limits,
            time: Stamp(0),
            spares: Vec::new(),
            stock: Stock::Empty(0),
            is_in_first: false,
        }
    }

    /// The number of the segment that is being written.
    pub(super) fn open(&self) -> u64 {
        self.manifest.last().number
    }

    /// Takes note that the spares are gone, and that the open segment is the first of this process.
    pub(super) fn start(&mut self) {
        self.spares.clear();
        self.is_in_first = true;
    }

    pub(super) fn set_time(&mut self, time: Stamp) {
        self.time = time;
        for segment in self.manifest.segments.iter_mut().rev().skip(1).take_while(|it| it.closed == Stamp(0))
        {
            segment.closed = time;
        }
    }

    /// Whether a write of `size` is to go into the open segment.
    pub(super) fn has_room(&self, size: usize) -> bool {
        self.offset + size <= self.manifest.last().end && !(self.is_in_first && self.stock == Stock::Ready)
    }

    pub(super) fn note_write(&mut self, size: usize) {
        self.offset += size;
        if let Stock::Empty(writes) = &mut self.stock {
            *writes += usize::from(size <= SMALL_BYTES);
        }
    }

    pub(super) fn poll_blank(&mut self) -> Option<Blank> {
        let size = self.limits.segment_bytes;
        // Never with no write since the roll, which may yet be made again, and would take this file too.
        let is_due = matches!(self.stock, Stock::Empty(writes) if writes > size / BYTES_PER_SMALL_WRITE);
        (is_due && self.spares.is_empty()).then(|| {
            self.stock = Stock::Ordered;
            let step = (size / BLANK_STEPS).next_multiple_of(SECTOR);
            Blank { shard: self.manifest.owner.shard, size, step, filled: 0 }
        })
    }

    pub(super) fn handle_blank(&mut self, is_filled: bool) {
        assert_eq!(self.stock, Stock::Ordered);
        self.stock = if is_filled { Stock::Ready } else { Stock::Empty(0) };
    }

    /// Opens the next segment, which starts with `opening` and has room for `size` more.
    pub(super) fn roll(&mut self, opening: &[u8], size: usize) -> NewFile {
        let spare = if self.stock == Stock::Ready { Some(blank::NUMBER) } else { self.spares.pop() };
        let (end, start) = (self.offset, SECTOR + opening.len());
        let mut file =
            self.manifest.open_segment(end, self.time, self.limits.segment_bytes.max(start + size), spare);
        if !opening.is_empty() {
            file.contents.resize(SECTOR, 0);
            file.contents.extend_from_slice(opening);
        }
        (self.offset, self.is_in_first) = (start, false);
        if self.stock != Stock::Ordered {
            self.stock = Stock::Empty(0);
        }
        file
    }

    /// Whether [`release`](Self::release) would change anything, if it is to keep one spare.
    pub(super) fn has_surplus(&self, needed: u64) -> bool {
        needed > self.manifest.needed || self.expired(needed) > 0 || self.spares.len() > 1
    }

    /// Lets go of the segments before `needed` that are not to be kept as history. Returns the files to remove once
    /// the manifest is stored. A log that `is_idle` keeps only one spare.
    pub(super) fn release(&mut self, needed: u64, is_idle: bool) -> Vec<String> {
        let WalLimits { bytes, segment_bytes, .. } = self.limits;
        let (count, spares_max) = (self.expired(needed), if is_idle { 1 } else { bytes / segment_bytes + 2 });
        let mut surplus = self.spares.split_off(spares_max.min(self.spares.len()));
        for old in self.manifest.segments.drain(..count) {
            // One that was left early may be mostly holes.
            let is_spare = old.end > segment_bytes / 2 && self.spares.len() < spares_max;
            if is_spare { self.spares.push(old.number) } else { surplus.push(old.number) }
        }
        self.manifest.needed = needed;
        surplus.into_iter().map(|number| names::segment(self.manifest.owner.shard, number)).collect()
    }

    /// Lets go of all history that the manifest on disk allows for, and returns its files.
    pub(super) fn shed(&mut self, needed: u64) -> Vec<String> {
        let (shard, old) =
            (self.manifest.owner.shard, self.manifest.segments.extract_if(.., |it| it.number < needed));
        old.map(|segment| names::segment(shard, segment.number)).collect()
    }

    /// How many of the oldest segments are neither needed nor to be kept.
    fn expired(&self, needed: u64) -> usize {
        let (mut later_bytes, segments) = (self.offset, &self.manifest.segments);
        let is_expired = |segment: &Segment| {
            let age =
                if segment.closed == Stamp(0) { Default::default() } else { self.time.since(segment.closed) };
            let is_history = segment.format > FIRST_FORMAT && self.limits.retention.keeps(age, later_bytes);
            later_bytes += segment.end;
            segment.number < needed && !is_history
        };
        segments[..segments.len() - 1].iter().rposition(is_expired).map_or(0, |last| last + 1)
    }
}
