//! All that a write holds, except its batches and replies.
//!
//! It is stored apart from those, and once more in the next write. So damage to any one write costs no promise,
//! and leaves it known which entries are lost.

use bytes::{BufMut, Bytes};
use loggos_core::Slot;
use loggos_paxos::{
    DamagedEntry, Digest, LogEntry, Record, ReplicaId,
    progress::{Progress, Sighting},
};

use super::write::{Found, HEADER, padded};
use crate::{
    codec::{Malformed, Reader, put_list},
    record,
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Summary {
    pub(super) segment: u64,
    pub(super) offset: usize,
    /// The bytes of the previous write's summary, which follows this one.
    pub(super) copy_length: usize,
    pub(super) records: Vec<RecordEntry>,
    pub(super) replies: Vec<RepliesEntry>,
    /// All that the shard has, or none if they are as before.
    pub(super) sightings: Vec<Sighting>,
    /// All of the above, encoded.
    pub(super) bytes: Bytes,
}

#[derive(Clone, Debug)]
pub(super) struct RecordEntry {
    pub(super) replica: ReplicaId,
    /// What is left of the record without its batch.
    pub(super) rest: Record,
    /// The bytes of that batch.
    pub(super) length: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct RepliesEntry {
    pub(super) replica: ReplicaId,
    pub(super) slot: Slot,
    pub(super) length: u32,
    pub(super) checksum: u32,
}

impl Found<'_> {
    /// The summary in a table of format 2.
    pub(super) fn summary(self) -> Option<Summary> {
        let Self::Table(table) = self else { return None };
        Reader(table).bytes().and_then(Summary::decode).ok()
    }

    /// Its copy of the previous write's.
    pub(super) fn copy(self) -> Option<Summary> {
        let Self::Table(table) = self else { return None };
        let mut reader = Reader(table);
        reader.bytes().and_then(|_| Summary::decode(reader.0)).ok()
    }
}

impl RecordEntry {
    pub(super) fn of((replica, record): &(ReplicaId, Record)) -> Self {
        let rest = match *record {
            Record::Accepted(LogEntry { slot, ballot, ref batch }) => {
                Record::Damaged(DamagedEntry { slot, ballot, digest: batch.digest() })
            }
            Record::Learned(slot, ref batch) => Record::Lost(slot, Some(batch.digest())),
            _ => record.clone(),
        };
        Self {
            replica: *replica,
            rest,
            length: record::batch_of(record).map_or(0, record::batch_size) as u32,
        }
    }

    /// The slot and the digest of its batch, if it has one.
    pub(super) fn batch(&self) -> Option<(Slot, Digest)> {
        match self.rest {
            Record::Damaged(DamagedEntry { slot, digest, .. }) | Record::Lost(slot, Some(digest))
                if self.length > 0 =>
            {
                Some((slot, digest))
            }
            _ => None,
        }
    }

    /// The whole record, unless `bytes` are not its batch.
    pub(super) fn complete(&self, bytes: &[u8]) -> Option<Record> {
        let Some((slot, digest)) = self.batch() else { return Some(self.rest.clone()) };
        let batch = record::batch(&mut Reader(bytes)).ok().filter(|batch| batch.digest() == digest)?;
        Some(match self.rest {
            Record::Damaged(DamagedEntry { ballot, .. }) => {
                Record::Accepted(LogEntry { slot, ballot, batch })
            }
            _ => Record::Learned(slot, batch),
        })
    }
}

impl Summary {
    /// The same with its `bytes`.
    pub(super) fn encoded(self) -> Self {
        let mut out = Vec::with_capacity(64 + 64 * self.records.len() + 24 * self.replies.len());
        out.put_u64_le(self.segment);
        out.put_u32_le(self.offset as u32);
        out.put_u32_le(self.copy_length as u32);
        put_list(&mut out, &self.records, |out, entry| {
            record::encode(entry.replica, &entry.rest, out);
            out.put_u32_le(entry.length);
        });
        put_list(&mut out, &self.replies, |out, entry| {
            record::put_replica(out, entry.replica);
            out.put_u64_le(entry.slot.0);
            out.put_u32_le(entry.length);
            out.put_u32_le(entry.checksum);
        });
        put_list(&mut out, &self.sightings, |out, Sighting { member, shard, progress }| {
            record::put_member(out, *member);
            out.put_u16_le(*shard);
            for word in [progress.starts, progress.run, progress.writes] {
                out.put_u64_le(word);
            }
        });
        Self { bytes: out.into(), ..self }
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader(bytes);
        Ok(Self {
            segment: reader.u64()?,
            offset: reader.u32()? as usize,
            copy_length: reader.u32()? as usize,
            records: reader.list(|reader| {
                let (replica, rest) = record::read(reader)?;
                Ok(RecordEntry { replica, rest, length: reader.u32()? })
            })?,
            replies: reader.list(|reader| {
                let (replica, slot) = (record::replica(reader)?, Slot(reader.u64()?));
                Ok(RepliesEntry { replica, slot, length: reader.u32()?, checksum: reader.u32()? })
            })?,
            sightings: reader.list(|reader| {
                let (member, shard) = (record::member(reader)?, reader.u16()?);
                let progress = Progress { starts: reader.u64()?, run: reader.u64()?, writes: reader.u64()? };
                Ok(Sighting { member, shard, progress })
            })?,
            bytes: Bytes::copy_from_slice(bytes),
        })
    }

    /// The bytes between the write's header and its batches.
    pub(super) fn table_length(&self) -> usize {
        4 + self.bytes.len() + self.copy_length
    }

    /// The size of the write.
    pub(super) fn size(&self) -> usize {
        let lengths =
            self.records.iter().map(|entry| entry.length).chain(self.replies.iter().map(|it| it.length));
        padded(self.table_length() + lengths.map(|length| length as usize).sum::<usize>())
    }

    /// Each record, with where in the segment its batch starts.
    pub(super) fn placed_records(&self) -> impl Iterator<Item = (&RecordEntry, usize)> {
        placed(&self.records, self.offset + HEADER + self.table_length(), |entry| entry.length)
    }

    /// The same for the replies, which follow the batches.
    pub(super) fn placed_replies(&self) -> impl Iterator<Item = (&RepliesEntry, usize)> {
        let batches = self.records.iter().map(|entry| entry.length as usize).sum::<usize>();
        placed(&self.replies, self.offset + HEADER + self.table_length() + batches, |entry| entry.length)
    }
}

fn placed<T>(entries: &[T], start: usize, length: fn(&T) -> u32) -> impl Iterator<Item = (&T, usize)> {
    entries.iter().scan(start, move |next, entry| {
        Some((entry, std::mem::replace(next, *next + length(entry) as usize)))
    })
}
