//! What a log consists of, without which a missing or shortened file would go unnoticed.

use std::collections::BTreeMap;

use bytes::BufMut;
use loggos_core::{GroupId, Incarnation, Stamp};

use super::Owner;
use crate::{
    Disk, Error, NewFile,
    codec::{Malformed, Reader, put_list},
    disk,
    format::FIRST_FORMAT,
    header, names,
};

const MANIFEST_MAGIC: &[u8; 8] = b"LOGGOSMF";
const SEGMENT_MAGIC: &[u8; 8] = b"LOGGOSWL";

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub(crate) owner: Owner,
    pub(super) format: u32,
    pub(crate) segments: Vec<Segment>,
    /// The first segment that any group needs. Those before it are history, and may be missing.
    pub(crate) needed: u64,
    /// The forced writes that the log has had before its last segment.
    pub(super) writes: u64,
    /// The serial of the snapshot that stands in for each group's dropped records.
    pub(crate) snapshots: BTreeMap<GroupId, u64>,
    /// Whether one of the copies that it was read from is damaged.
    pub(crate) is_flawed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) number: u64,
    /// Where its writes end. For the last segment, which is still open, the size of the file.
    pub(crate) end: usize,
    pub(crate) format: u32,
    /// When it was closed, or zero if that is not known.
    pub(super) closed: Stamp,
}

impl Manifest {
    /// The manifest on disk. If there is none, an empty one if the log `may_be_new`.
    pub(crate) fn read(disk: &mut dyn Disk, owner: Owner, may_be_new: bool) -> Result<Self, Error> {
        let name = names::manifest(owner.shard);
        let Some(contents) = disk::read_direct(disk, &name)? else {
            let (segments, needed, writes, snapshots, is_flawed) = Default::default();
            let empty = Self { owner, format: FIRST_FORMAT, segments, needed, writes, snapshots, is_flawed };
            return may_be_new.then_some(empty).ok_or_else(|| disk::damaged(disk, &name, "it is missing"));
        };
        let (manifest, is_flawed) =
            header::unwrap_file(&disk.path(&name), MANIFEST_MAGIC, &contents, Self::decode)?;
        expect_owner(disk, &name, owner, manifest.owner).map(|()| Self { is_flawed, ..manifest })
    }

    fn decode(body: &mut Reader<'_>, format: u32) -> Result<Self, Malformed> {
        let is_first = format == FIRST_FORMAT;
        let segment = |body: &mut Reader<'_>| {
            let (number, end) = (body.u64()?, body.u64()? as usize);
            let (format, closed) = if is_first { (format, 0) } else { (body.u32()?, body.u64()?) };
            Ok(Segment { number, end, format, closed: Stamp(closed) })
        };
        let (owner, segments) = (read_owner(body)?, body.list(segment)?);
        let snapshots = body.list(|body| Ok((GroupId(body.u32()?), body.u64()?)))?.into_iter().collect();
        let (needed, writes) = if is_first { (0, 0) } else { (body.u64()?, body.u64()?) };
        Ok(Self { owner, format, segments, needed, writes, snapshots, is_flawed: false })
    }

    pub(super) fn last(&self) -> Segment {
        *self.segments.last().expect("an open log has a segment")
    }

    /// The number of the segment that is to follow the last.
    pub(super) fn next_number(&self) -> u64 {
        self.segments.last().map_or(1, |last| last.number + 1)
    }

    /// Closes the last segment at `end`, and opens one of `size`, in the blocks of `spare` if there is one.
    pub(super) fn open_segment(
        &mut self,
        end: usize,
        now: Stamp,
        size: usize,
        spare: Option<u64>,
    ) -> NewFile {
        let number = self.next_number();
        if let Some(last) = self.segments.last_mut() {
            (last.end, last.closed) = (end, now);
        }
        self.segments.push(Segment { number, end: size, format: self.format, closed: Stamp(0) });
        let mut header = owner_bytes(self.owner);
        header.put_u64_le(number);
        header.put_u8(spare.is_some().into());
        NewFile {
            name: names::segment(self.owner.shard, number),
            contents: header::wrap(SEGMENT_MAGIC, self.format, &header),
            size,
            recycles: spare.map(|spare| names::segment(self.owner.shard, spare)),
            // io_uring hands a write into a hole to a thread of its own. But a log that is quiet would never use
            // the blocks, and each start makes a segment.
            reserves: spare.is_none() && end > size / 2,
        }
    }

    /// The file that stores it. It must be written after any segment that it lists.
    pub(super) fn file(&self) -> NewFile {
        let (mut body, is_first) = (owner_bytes(self.owner), self.format == FIRST_FORMAT);
        put_list(&mut body, &self.segments, |body, segment| {
            body.put_u64_le(segment.number);
            body.put_u64_le(segment.end as u64);
            if !is_first {
                body.put_u32_le(segment.format);
                body.put_u64_le(segment.closed.0);
            }
        });
        put_list(&mut body, &Vec::from_iter(&self.snapshots), |body, (group, serial)| {
            body.put_u32_le(group.0);
            body.put_u64_le(**serial);
        });
        if !is_first {
            body.put_u64_le(self.needed);
            body.put_u64_le(self.writes);
        }
        header::wrapped_file(names::manifest(self.owner.shard), MANIFEST_MAGIC, self.format, &body)
    }
}

/// Checks the header at the `start` of a segment, and says whether its blocks were another's before.
pub(super) fn check_segment_header(
    disk: &dyn Disk,
    owner: Owner,
    number: u64,
    start: &[u8],
) -> Result<bool, Error> {
    let name = names::segment(owner.shard, number);
    let header = |body: &mut Reader<'_>| Ok((read_owner(body)?, body.u64()?, body.u8()? != 0));
    let (found_owner, found, is_recycled) = header::unwrap(disk, &name, SEGMENT_MAGIC, start, header)?;
    expect_owner(disk, &name, owner, found_owner)?;
    if found != number {
        return Err(disk::damaged(disk, &name, format!("it holds segment {found}")));
    }
    Ok(is_recycled)
}

fn owner_bytes(owner: Owner) -> Vec<u8> {
    [&owner.incarnation.0.to_le_bytes()[..], &owner.shard.to_le_bytes()].concat()
}

fn read_owner(body: &mut Reader<'_>) -> Result<Owner, Malformed> {
    Ok(Owner { incarnation: Incarnation(body.u64()?), shard: body.u16()? })
}

fn expect_owner(disk: &dyn Disk, name: &str, expected: Owner, found: Owner) -> Result<(), Error> {
    if expected == found {
        return Ok(());
    }
    let [expected, found] =
        [expected, found].map(|owner| format!("shard {} of incarnation {}", owner.shard, owner.incarnation));
    Err(Error::Foreign { path: disk.path(name), difference: format!("expected {expected}, found {found}") })
}
