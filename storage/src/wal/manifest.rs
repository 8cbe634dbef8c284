//! The list of a log's segments, without which a missing or shortened one would go unnoticed.

use bytes::BufMut;
use loggos_paxos::Incarnation;

use super::Owner;
use crate::{
    Disk, Error, NewFile,
    codec::{self, Malformed, Reader, put_list},
    disk,
};

const MANIFEST_MAGIC: &[u8; 8] = b"LOGGOSMF";
const SEGMENT_MAGIC: &[u8; 8] = b"LOGGOSWL";

#[derive(Debug)]
pub(super) struct Manifest {
    pub(super) owner: Owner,
    pub(super) segments: Vec<Segment>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Segment {
    pub(super) number: u64,
    /// Where its writes end. For the last segment, which is still open, the size of the file.
    pub(super) end: usize,
}

pub(super) fn manifest_name(shard: u16) -> String {
    format!("shard-{shard}.manifest")
}

pub(super) fn segment_name(owner: Owner, number: u64) -> String {
    format!("shard-{}-{number:010}.wal", owner.shard)
}

/// Whether the disk holds a log.
pub(crate) fn exists(disk: &mut dyn Disk) -> Result<bool, Error> {
    Ok(disk::read(disk, &manifest_name(0), 0)?.is_some())
}

impl Manifest {
    pub(super) fn read(disk: &mut dyn Disk, owner: Owner) -> Result<Option<Self>, Error> {
        let name = manifest_name(owner.shard);
        let Some(contents) = disk::read(disk, &name, usize::MAX)? else { return Ok(None) };
        let (found, segments) = codec::unwrap(disk, &name, MANIFEST_MAGIC, &contents, |body| {
            let segment =
                |body: &mut Reader<'_>| Ok(Segment { number: body.u64()?, end: body.u64()? as usize });
            Ok((read_owner(body)?, body.list(segment)?))
        })?;
        expect_owner(disk, &name, owner, found)?;
        Ok(Some(Self { owner, segments }))
    }

    pub(super) fn last(&self) -> Segment {
        *self.segments.last().expect("an open log has a segment")
    }

    /// Closes the last segment at `end`, and opens one of `size`. Returns the files that make it so:
    /// the segment first, so that the manifest never names one that is not there.
    pub(super) fn roll(&mut self, end: usize, size: usize) -> Vec<NewFile> {
        let number = self.segments.last_mut().map_or(1, |last| {
            last.end = end;
            last.number + 1
        });
        self.segments.push(Segment { number, end: size });

        let (mut header, mut list) = (owner_bytes(self.owner), owner_bytes(self.owner));
        header.put_u64_le(number);
        put_list(&mut list, &self.segments, |list, segment| {
            list.put_u64_le(segment.number);
            list.put_u64_le(segment.end as u64);
        });
        vec![
            NewFile { size, ..codec::wrap(segment_name(self.owner, number), SEGMENT_MAGIC, &header) },
            codec::wrap(manifest_name(self.owner.shard), MANIFEST_MAGIC, &list),
        ]
    }

    /// The contents of a listed segment up to its end, with its header checked.
    pub(super) fn read_segment(&self, disk: &mut dyn Disk, segment: Segment) -> Result<Vec<u8>, Error> {
        let name = segment_name(self.owner, segment.number);
        let contents = disk::read(disk, &name, segment.end)?;
        let contents = contents.ok_or_else(|| disk::damaged(disk, &name, "it is missing"))?;
        if contents.len() < segment.end {
            let reason = format!("it is cut short, to {} bytes of {}", contents.len(), segment.end);
            return Err(disk::damaged(disk, &name, reason));
        }
        let header = |body: &mut Reader<'_>| Ok((read_owner(body)?, body.u64()?));
        let (owner, number) = codec::unwrap(disk, &name, SEGMENT_MAGIC, &contents, header)?;
        expect_owner(disk, &name, self.owner, owner)?;
        if number != segment.number {
            return Err(disk::damaged(disk, &name, format!("it holds segment {number}")));
        }
        Ok(contents)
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
