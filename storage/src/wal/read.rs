//! Reading chosen slots back from a log that is being written.

use std::collections::BTreeMap;

use loggos_core::{
    Slot,
    limits::{KIB, MIB},
};
use loggos_paxos::Batch;

use super::SlotReplies;
use crate::{Disk, codec::Reader, names, record};

/// Reading over so many bytes of other groups costs less than another request to the disk.
const LONGEST_SKIP: u32 = 64 * KIB as u32;
/// Soft: bytes in one request to the disk.
const REQUEST_BYTES: u32 = 2 * MIB as u32;

/// Where one slot is.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Places {
    pub(super) batch: Extent,
    pub(super) replies: Extent,
}

/// Some bytes of a segment. The default stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Extent {
    /// The low half of its number. That many segments hold 128 PiB.
    pub(super) segment: u32,
    pub(super) offset: u32,
    pub(super) length: u32,
    /// The checksum of replies, or the low half of a batch's digest.
    pub(super) check: u32,
}

impl Places {
    pub(super) fn is_whole(&self, needs_replies: bool) -> bool {
        self.batch.length > 0 && (self.replies.length > 0 || !needs_replies)
    }
}

/// A request to read a run of one group's slots. It is carried out off the shard's thread.
#[derive(Debug)]
pub struct LogRead {
    pub(super) shard: u16,
    pub(super) first: Slot,
    pub(super) places: Vec<Places>,
    pub(super) needs_replies: bool,
}

/// One of those slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoggedSlot {
    /// What is chosen in it.
    pub batch: Batch,
    /// What came of that, if it was asked for.
    pub replies: Option<SlotReplies>,
}

impl LogRead {
    /// The first slot.
    pub fn first(&self) -> Slot {
        self.first
    }

    /// The slots, up to the first that cannot be read: it is damaged, or its segment has been dropped since.
    pub fn perform(&self, disk: &mut dyn Disk) -> Vec<LoggedSlot> {
        let replies = self.places.iter().filter(|_| self.needs_replies).map(|places| places.replies);
        let bytes = self.fetch(self.places.iter().map(|places| places.batch).chain(replies).collect(), disk);
        let decode = |(index, Places { batch, replies }): (usize, &Places)| {
            let found = record::batch(&mut Reader(bytes.get(batch)?)).ok();
            let batch = found.filter(|found| found.digest().0 as u32 == batch.check)?;
            if !self.needs_replies {
                return Some(LoggedSlot { batch, replies: None });
            }
            let found = bytes.get(replies).filter(|found| crc32c::crc32c(found) == replies.check)?;
            Some(LoggedSlot {
                batch,
                replies: Some(SlotReplies::decode(self.first.plus(index), found).ok()?),
            })
        };
        self.places.iter().enumerate().map_while(decode).collect()
    }

    /// The bytes of those `extents` that can be had.
    fn fetch(&self, mut extents: Vec<Extent>, disk: &mut dyn Disk) -> BTreeMap<Extent, Vec<u8>> {
        extents.sort_unstable();
        let is_near = |a: &Extent, b: &Extent| {
            (a.segment, a.offset / REQUEST_BYTES) == (b.segment, b.offset / REQUEST_BYTES)
                && b.offset <= a.offset + a.length + LONGEST_SKIP
        };
        let mut found = BTreeMap::new();
        for run in extents.chunk_by(is_near) {
            let (first, last) = (run[0], run[run.len() - 1]);
            let (name, length) =
                (names::segment(self.shard, first.segment.into()), last.offset + last.length - first.offset);
            let Ok(Some(bytes)) = disk.read_direct(&name, first.offset as usize, length as usize) else {
                continue;
            };
            let part = |extent: &Extent| {
                bytes.get((extent.offset - first.offset) as usize..)?.get(..extent.length as usize)
            };
            found.extend(run.iter().filter_map(|extent| Some((*extent, part(extent)?.to_vec()))));
        }
        found
    }
}
