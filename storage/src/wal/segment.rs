//! Reading the writes of one segment back, and telling a torn tail from damage.
//!
//! A write is known to have been *synced* if its segment is closed, or a later write was begun.
//!
//! | its table | its batches | synced | the next write's table | verdict |
//! | --- | --- | --- | --- | --- |
//! | intact | intact | either | either | whole |
//! | intact | not all | no | | torn: the end of the log |
//! | not | either | no | | torn, or never begun: the end of the log |
//! | intact | not all | yes | either | those batches are lost, and nothing else |
//! | not | either | yes | intact | the same, by the copy of its summary |
//! | not | either | yes | not | promises may be lost: the log is damaged |
//!
//! In format 1 the table is the whole write, and there is no copy.

use loggos_paxos::{Record, ReplicaId};

use super::{
    Owner, SECTOR,
    manifest::{Manifest, Segment, check_segment_header},
    summary::Summary,
    write::{Found, Place, padded},
};
use crate::{
    Disk, Error, Part,
    disk::{self, damaged},
    format::FIRST_FORMAT,
    names, record,
};

/// One write, as far as it can be read.
pub(crate) struct StoredWrite {
    pub(super) offset: usize,
    size: usize,
    /// One whose batch is lost is a [`Record::Damaged`] or a [`Record::Lost`].
    pub(crate) records: Vec<(ReplicaId, Record)>,
    /// Format 1 has none.
    pub(super) summary: Option<Summary>,
    pub(crate) flaws: Vec<Part>,
}

/// The writes of a segment, one after another.
pub(crate) struct SegmentReader<'a> {
    manifest: &'a Manifest,
    segment: Segment,
    contents: Vec<u8>,
    /// Unless its header is damaged: whether its blocks were another's before.
    is_recycled: Option<bool>,
    offset: usize,
}

impl<'a> SegmentReader<'a> {
    pub(crate) fn open(disk: &mut dyn Disk, manifest: &'a Manifest, segment: Segment) -> Result<Self, Error> {
        let name = names::segment(manifest.owner.shard, segment.number);
        let contents = disk::read(disk, &name, segment.end)?;
        let contents = contents.ok_or_else(|| damaged(disk, &name, "it is missing"))?;
        if contents.len() < segment.end {
            let reason = format!("it is cut short, to {} bytes of {}", contents.len(), segment.end);
            return Err(damaged(disk, &name, reason));
        }
        let header = check_segment_header(disk, manifest.owner, segment.number, &contents);
        let reader =
            Self { manifest, segment, contents, is_recycled: header.as_ref().ok().copied(), offset: SECTOR };
        match header {
            // Each write says whose it is too. A file with none must not pass for an empty segment.
            Err(Error::Damaged { .. }) if segment.format > FIRST_FORMAT && reader.next_begun(0).is_some() => {
                Ok(reader)
            }
            header => header.map(|_| reader),
        }
    }

    pub(crate) fn name(&self) -> String {
        names::segment(self.manifest.owner.shard, self.segment.number)
    }

    /// Where the writes so far end.
    pub(crate) fn end(&self) -> usize {
        self.offset
    }

    /// After the last write: whether there are signs of a torn one. In recycled blocks, a write whose header did
    /// not land looks like what was there before.
    pub(crate) fn is_torn(&self) -> bool {
        let mut rest = self.contents[self.offset.min(self.contents.len())..].chunks(SECTOR);
        !matches!(self.find(self.offset), Found::Nothing)
            || (self.is_recycled == Some(false) && rest.any(|sector| *sector != [0; SECTOR][..sector.len()]))
    }

    /// The next write, unless the log ends here.
    pub(crate) fn next(&mut self, disk: &mut dyn Disk) -> Result<Option<StoredWrite>, Error> {
        let offset = self.offset;
        if offset >= self.segment.end {
            return Ok(None);
        }
        let found = parse(self.segment.format, self.find(offset), offset, &self.contents[offset..]);
        let found = found.map_err(|error| {
            damaged(disk, &self.name(), format!("in the write at byte {offset}, {error}"))
        })?;
        let mut write = match found {
            Some(write) if write.flaws.is_empty() => write,
            _ if self.segment == self.manifest.last() && self.next_begun(offset).is_none() => {
                return Ok(None);
            }
            Some(write) => write,
            None => self.read_by_copy(disk)?,
        };
        if offset == SECTOR && self.is_recycled.is_none() {
            write.flaws.push(Part::Copy("its header"));
        }
        self.offset += write.size;
        Ok(Some(write))
    }

    fn read_by_copy(&self, disk: &mut dyn Disk) -> Result<StoredWrite, Error> {
        let offset = self.offset;
        let copy = match self.next_begun(offset) {
            _ if self.segment.format == FIRST_FORMAT => None,
            Some(next) => self.find(next).copy(),
            None => self.copy_in_next_segment(disk)?,
        };
        let Some(summary) = copy.filter(|copy| (copy.segment, copy.offset) == (self.segment.number, offset))
        else {
            let reason = format!("the write at byte {offset} was synced, and now fails its checksum");
            return Err(damaged(disk, &self.name(), reason));
        };
        let mut write = StoredWrite::of(summary, &self.contents[offset..]);
        write.flaws.push(Part::Copy("a write's summary"));
        Ok(write)
    }

    fn copy_in_next_segment(&self, disk: &mut dyn Disk) -> Result<Option<Summary>, Error> {
        let mut later = self.manifest.segments.iter().filter(|next| next.number > self.segment.number);
        let Some(&next) = later.find(|next| next.end > SECTOR) else { return Ok(None) };
        Ok(SegmentReader::open(disk, self.manifest, next)?.find(SECTOR).copy())
    }

    fn find(&self, offset: usize) -> Found<'_> {
        let place = Place { owner: self.manifest.owner, segment: self.segment.number, offset };
        place.find(self.contents.get(offset..).unwrap_or_default())
    }

    /// Where the first write after `offset` was begun, if any was.
    fn next_begun(&self, offset: usize) -> Option<usize> {
        (offset + SECTOR..self.segment.end)
            .step_by(SECTOR)
            .find(|&next| !matches!(self.find(next), Found::Nothing))
    }
}

impl StoredWrite {
    /// The write with this summary, in the `bytes` that start where it does.
    fn of(summary: Summary, bytes: &[u8]) -> Self {
        let part = |start: usize, length: u32| {
            bytes
                .get(start - summary.offset..)
                .and_then(|rest| rest.get(..length as usize))
                .unwrap_or_default()
        };
        let (mut records, mut flaws) = (Vec::with_capacity(summary.records.len()), Vec::new());
        for (entry, start) in summary.placed_records() {
            let whole = entry.complete(part(start, entry.length));
            let lost = entry.batch().filter(|_| whole.is_none());
            flaws.extend(lost.map(|(slot, _)| Part::Batch(entry.replica.group, slot)));
            records.push((entry.replica, whole.unwrap_or_else(|| entry.rest.clone())));
        }
        let lost = summary
            .placed_replies()
            .filter(|&(it, start)| crc32c::crc32c(part(start, it.length)) != it.checksum);
        flaws.extend(lost.map(|(entry, _)| Part::Replies(entry.replica.group, entry.slot)));
        Self { offset: summary.offset, size: summary.size(), records, summary: Some(summary), flaws }
    }
}

/// The write that was `found` at `offset`, where `bytes` start, unless its table is not intact.
fn parse(
    format: u32,
    found: Found<'_>,
    offset: usize,
    bytes: &[u8],
) -> Result<Option<StoredWrite>, record::Malformed> {
    match found {
        Found::Table(table) if format == FIRST_FORMAT => {
            let records = record::decode(table)?;
            Ok(Some(StoredWrite {
                offset,
                size: padded(table.len()),
                records,
                summary: None,
                flaws: Vec::new(),
            }))
        }
        Found::Table(_) => {
            let summary = found.summary().filter(|summary| summary.offset == offset);
            Ok(Some(StoredWrite::of(summary.ok_or(record::Malformed("the summary is malformed"))?, bytes)))
        }
        Found::Nothing | Found::Broken(_) => Ok(None),
    }
}

/// Checks about `bytes` of a segment's synced writes from `offset` on, and returns where the next one starts.
pub(crate) fn verify(
    disk: &mut dyn Disk,
    owner: Owner,
    segment: Segment,
    offset: usize,
    bytes: usize,
) -> Result<usize, Error> {
    let name = names::segment(owner.shard, segment.number);
    let contents = disk.read_direct(&name, offset, bytes.min(segment.end - offset));
    let contents = contents.map_err(disk::failed(disk, "read", &name))?.unwrap_or_default();
    if offset == 0 {
        check_segment_header(disk, owner, segment.number, &contents)?;
    }
    let mut next = offset.max(SECTOR);
    while next < segment.end.min(offset + bytes) {
        let rest = contents.get(next - offset..).unwrap_or_default();
        let found = Place { owner, segment: segment.number, offset: next }.find(rest);
        let write = parse(segment.format, found, next, rest).ok().flatten();
        let size = match (&write, found) {
            (Some(write), _) => write.size,
            (None, Found::Broken(length)) => padded(length),
            (None, _) => SECTOR,
        };
        let is_cut_off = next + size > offset + bytes;
        match write.map(|write| write.flaws.first().copied()) {
            _ if is_cut_off && next == offset => return verify(disk, owner, segment, offset, size),
            _ if is_cut_off => break,
            Some(None) => next += size,
            Some(Some(part)) => return Err(damaged(disk, &name, format!("{part} fails its checksum"))),
            None => return Err(damaged(disk, &name, format!("the write at byte {next} fails its checksum"))),
        }
    }
    Ok(next)
}
