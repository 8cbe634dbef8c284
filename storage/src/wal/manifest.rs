//! What a log consists of, without which a missing or shortened file would go unnoticed.

use std::collections::BTreeMap;

use bytes::BufMut;
use loggos_core::{GroupId, Incarnation};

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

#[derive(Debug)]
pub(crate) struct Manifest {
    pub(super) owner: Owner,
    pub(crate) segments: Vec<Segment>,
    /// The serial of the snapshot that stands in for each group's dropped records.
    pub(crate) snapshots: BTreeMap<GroupId, u64>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub(crate) number: u64,
    /// Where its writes end. For the last segment, which is still open, the size of the file.
    pub(super) end: usize,
}

impl Manifest {
    /// The manifest on disk. If there is none, an empty one if the log `may_be_new`.
    pub(crate) fn read(disk: &mut dyn Disk, owner: Owner, may_be_new: bool) -> Result<Self, Error> {
        let name = names::manifest(owner.shard);
        let Some(contents) = disk::read(disk, &name, usize::MAX)? else {
            let empty = Self { owner, segments: Vec::new(), snapshots: BTreeMap::new() };
            return may_be_new.then_some(empty).ok_or_else(|| disk::damaged(disk, &name, "it is missing"));
        };
        let manifest = header::unwrap(disk, &name, MANIFEST_MAGIC, &contents, |body| {
            Ok(Self {
                owner: read_owner(body)?,
                segments: body.list(|body| Ok(Segment { number: body.u64()?, end: body.u64()? as usize }))?,
                snapshots: body.list(|body| Ok((GroupId(body.u32()?), body.u64()?)))?.into_iter().collect(),
            })
        })?;
        expect_owner(disk, &name, owner, manifest.owner).map(|()| manifest)
    }

    pub(super) fn last(&self) -> Segment {
        *self.segments.last().expect("an open log has a segment")
    }

    /// Closes the last segment at `end`, and opens one of `size`, in the blocks of `spare` if there is one.
    pub(super) fn open_segment(&mut self, end: usize, size: usize, spare: Option<u64>) -> NewFile {
        let number = self.segments.last_mut().map_or(1, |last| {
            last.end = end;
            last.number + 1
        });
        self.segments.push(Segment { number, end: size });
        let mut header = owner_bytes(self.owner);
        header.put_u64_le(number);
        header.put_u8(spare.is_some().into());
        let recycles = spare.map(|spare| names::segment(self.owner.shard, spare));
        NewFile {
            size,
            recycles,
            ..header::wrapped_file(
                names::segment(self.owner.shard, number),
                SEGMENT_MAGIC,
                FIRST_FORMAT,
                &header,
            )
        }
    }

    /// The file that stores it. It must be written after any segment that it lists.
    pub(super) fn file(&self) -> NewFile {
        let mut body = owner_bytes(self.owner);
        put_list(&mut body, &self.segments, |body, segment| {
            body.put_u64_le(segment.number);
            body.put_u64_le(segment.end as u64);
        });
        put_list(&mut body, &Vec::from_iter(&self.snapshots), |body, (group, serial)| {
            body.put_u32_le(group.0);
            body.put_u64_le(**serial);
        });
        header::wrapped_file(names::manifest(self.owner.shard), MANIFEST_MAGIC, FIRST_FORMAT, &body)
    }

    /// The contents of a listed segment up to its end, and whether its blocks were another's before.
    pub(super) fn read_segment(
        &self,
        disk: &mut dyn Disk,
        segment: Segment,
    ) -> Result<(Vec<u8>, bool), Error> {
        let name = names::segment(self.owner.shard, segment.number);
        let contents = disk::read(disk, &name, segment.end)?;
        let contents = contents.ok_or_else(|| disk::damaged(disk, &name, "it is missing"))?;
        if contents.len() < segment.end {
            let reason = format!("it is cut short, to {} bytes of {}", contents.len(), segment.end);
            return Err(disk::damaged(disk, &name, reason));
        }
        let header = |body: &mut Reader<'_>| Ok((read_owner(body)?, body.u64()?, body.u8()? != 0));
        let (owner, number, is_recycled) = header::unwrap(disk, &name, SEGMENT_MAGIC, &contents, header)?;
        expect_owner(disk, &name, self.owner, owner)?;
        if number != segment.number {
            return Err(disk::damaged(disk, &name, format!("it holds segment {number}")));
        }
        Ok((contents, is_recycled))
    }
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
