//! One write to a segment: the unit that is checksummed, and that is kept or dropped whole.

use bytes::BufMut;
use loggos_core::Incarnation;
use loggos_paxos::{Record, ReplicaId};

use crate::{codec::Reader, names, record};

/// Writes start and end on multiples of this, which suits direct I/O on any disk.
pub const SECTOR: usize = 4096;

const HEADER: usize = 16;

/// Whose log it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The node's incarnation.
    pub incarnation: Incarnation,
    /// The shard.
    pub shard: u16,
}

/// Where a write belongs. The header's checksum covers all of it, so neither an older use of the
/// same sectors nor a user's value that imitates a header can pass for a write.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub(super) owner: Owner,
    pub(super) segment: u64,
    pub(super) offset: usize,
}

/// Records on their way to the disk. They are copied once, straight into the driver's buffer.
#[derive(Debug)]
pub struct Write {
    pub(super) place: Place,
    pub(super) size: usize,
    pub(super) records: Vec<(ReplicaId, Record)>,
}

impl Write {
    pub(super) fn size_of<'a>(records: impl Iterator<Item = &'a Record>) -> usize {
        padded(records.map(record::size).sum())
    }

    /// The name of the segment.
    pub fn file(&self) -> String {
        names::segment(self.place.owner.shard, self.place.segment)
    }

    /// Where in the segment it starts: a multiple of [`SECTOR`].
    pub fn offset(&self) -> usize {
        self.place.offset
    }

    /// Its size: a multiple of [`SECTOR`].
    pub fn size(&self) -> usize {
        self.size
    }

    /// What it holds. A seal may hold nothing.
    pub fn records(&self) -> &[(ReplicaId, Record)] {
        &self.records
    }

    /// Fills `buffer`, which must have its size.
    pub fn encode(&self, buffer: &mut [u8]) {
        assert_eq!(buffer.len(), self.size);
        let (header, body) = buffer.split_at_mut(HEADER);
        let mut rest = &mut *body;
        for (replica, record) in &self.records {
            record::encode(*replica, record, &mut rest);
        }
        rest.fill(0);
        let length = self.size - HEADER - rest.len();
        header.copy_from_slice(&self.place.header(length as u32, crc32c::crc32c(&body[..length])));
    }
}

/// What stands at one place in a segment.
pub(super) enum Found<'a> {
    /// No write was begun here, or its header did not land.
    Nothing,
    /// A write was begun here, and is not whole.
    Broken,
    /// A whole write: its records, and its size.
    Whole(&'a [u8], usize),
}

impl Place {
    /// Looks for this place's write in the contents of its segment.
    pub(super) fn find(self, segment: &[u8]) -> Found<'_> {
        let mut reader = Reader(segment.get(self.offset..).unwrap_or_default());
        let Ok(header) = reader.array::<HEADER>() else { return Found::Nothing };
        let word = |index: usize| u32::from_le_bytes(header.as_chunks().0[index]);
        let (length, checksum) = (word(1), word(2));
        if word(0) != self.segment as u32 || header != self.header(length, checksum) {
            return Found::Nothing;
        }
        match reader.take(length as usize) {
            Ok(records) if crc32c::crc32c(records) == checksum => {
                Found::Whole(records, padded(records.len()))
            }
            _ => Found::Broken,
        }
    }

    fn header(self, length: u32, checksum: u32) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        let mut fields = &mut header[..];
        for word in [self.segment as u32, length, checksum] {
            fields.put_u32_le(word);
        }
        let place = [self.owner.incarnation.0, self.owner.shard.into(), self.segment, self.offset as u64];
        let seed = crc32c::crc32c(place.map(u64::to_le_bytes).as_flattened());
        let own = crc32c::crc32c_append(seed, &header[..HEADER - 4]);
        header[HEADER - 4..].copy_from_slice(&own.to_le_bytes());
        header
    }
}

fn padded(length: usize) -> usize {
    (HEADER + length).next_multiple_of(SECTOR)
}
