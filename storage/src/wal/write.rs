//! One write to a segment: the unit that a crash keeps or drops whole.
//!
//! Its header has the checksum of its *table*. In format 1 that is all its records. From format 2 on it is the write's
//! summary and that of the write before, and the batches and replies follow it.

use bytes::{BufMut, Bytes};
use loggos_core::Incarnation;
use loggos_paxos::{Record, ReplicaId};

use crate::{
    codec::{Reader, put_bytes},
    names, record,
};

/// Writes start and end on multiples of this, which suits direct I/O on any disk.
pub const SECTOR: usize = 4096;

pub(super) const HEADER: usize = 16;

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
    /// From format 2 on: its summary, and that of the write before.
    pub(super) summaries: Option<[Bytes; 2]>,
    pub(super) replies: Vec<u8>,
}

impl Write {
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
        let (room, mut rest) = (body.len(), &mut *body);
        let length;
        if let Some([own, previous]) = &self.summaries {
            put_bytes(&mut rest, own);
            rest.put_slice(previous);
            length = room - rest.len();
            for batch in self.records.iter().filter_map(|(_, record)| record::batch_of(record)) {
                record::put_batch(&mut rest, batch);
            }
            rest.put_slice(&self.replies);
        } else {
            for (replica, record) in &self.records {
                record::encode(*replica, record, &mut rest);
            }
            length = room - rest.len();
        }
        rest.fill(0);
        header.copy_from_slice(&self.place.header(length as u32, crc32c::crc32c(&body[..length])));
    }
}

/// What stands at one place in a segment.
#[derive(Clone, Copy)]
pub(super) enum Found<'a> {
    /// No write was begun here, or its header did not land.
    Nothing,
    /// A write was begun here, and its table of this length is not whole.
    Broken(usize),
    /// A write with this table.
    Table(&'a [u8]),
}

impl Place {
    /// Looks for this place's write in the `bytes` that start there.
    pub(super) fn find(self, bytes: &[u8]) -> Found<'_> {
        let mut reader = Reader(bytes);
        let Ok(header) = reader.array::<HEADER>() else { return Found::Nothing };
        let word = |index: usize| u32::from_le_bytes(header.as_chunks().0[index]);
        let (length, checksum) = (word(1), word(2));
        if word(0) != self.segment as u32 || header != self.header(length, checksum) {
            return Found::Nothing;
        }
        match reader.take(length as usize) {
            Ok(table) if crc32c::crc32c(table) == checksum => Found::Table(table),
            _ => Found::Broken(length as usize),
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

/// The size of a write with so many bytes after its header.
pub(super) fn padded(length: usize) -> usize {
    (HEADER + length).next_multiple_of(SECTOR)
}
