//! Reading a snapshot, and what can be saved of a damaged one.
//!
//! | header or trailer | last chunk or trailer | the state | verdict |
//! | --- | --- | --- | --- |
//! | intact | intact | intact | usable |
//! | intact | intact | not | the state is lost, and nothing else |
//! | neither | either | either | the promise may be lost: the file is damaged |
//! | either | neither | either | the same |

use std::io::{self, Read};

use loggos_core::{GroupId, Incarnation};
use loggos_paxos::Record;

use super::layout::{CHUNK_HEADER, Coverage, HEADER, Label, MAGIC, STATE, TRAILER_MAGIC, Trailer};
use crate::{
    Disk, Error, Flaw, Part, SECTOR,
    codec::Reader,
    disk,
    disk::{damaged, failed},
    format::FIRST_FORMAT,
    header, names,
};

/// A snapshot that has been read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loaded {
    /// Which one it is.
    pub label: Label,
    /// Its format.
    pub format: u32,
    /// What it holds besides the state.
    pub coverage: Coverage,
    /// What is damaged in it, if anything. If that is the state, whatever was restored must not be used.
    pub flaw: Option<Flaw>,
}

impl Loaded {
    /// Whether that is so.
    pub fn has_lost_state(&self) -> bool {
        matches!(self.flaw, Some(Flaw { part: Part::State(..), .. }))
    }

    /// The records that follow from it, for a replica whose state may not have got as far as it did.
    pub fn into_residue(self) -> impl Iterator<Item = Record> {
        [Record::Lost(self.coverage.slot, None)].into_iter().chain(self.coverage.residue)
    }
}

/// Which snapshot a group has, if any.
pub fn label(disk: &mut dyn Disk, incarnation: Incarnation, group: GroupId) -> Result<Option<Label>, Error> {
    Ok(File::open(disk, incarnation, group, false)?.map(|file| file.label))
}

/// Gives the state in a group's snapshot to `restore`, which sees only bytes that passed their
/// checksum. Returns `None` if the group has no snapshot.
pub fn load(
    disk: &mut dyn Disk,
    incarnation: Incarnation,
    group: GroupId,
    restore: impl FnOnce(&mut dyn Read) -> io::Result<()>,
) -> Result<Option<Loaded>, Error> {
    let Some(file) = File::open(disk, incarnation, group, false)? else { return Ok(None) };
    let mut state = State { file, chunk: io::Cursor::default(), end: None };
    let restored = restore(&mut state).and_then(|()| io::copy(&mut state, &mut io::sink()));
    let State { file, end, .. } = state;
    match (end, restored) {
        (Some(Err(error)), _) => Err(error),
        (Some(Ok(loaded)), restored) if restored.is_ok() || loaded.has_lost_state() => Ok(Some(loaded)),
        (_, Err(cause)) => Err(failed(file.disk, "restore the state in", &file.name)(cause)),
        (_, Ok(_)) => unreachable!("the chunks were read to their end"),
    }
}

/// Checks about `bytes` of a snapshot from `offset` on, which is 0 at first. Returns where to go on, unless it has
/// ended or been replaced.
pub(crate) fn verify(
    disk: &mut dyn Disk,
    (incarnation, group, serial): (Incarnation, GroupId, u64),
    offset: usize,
    bytes: usize,
) -> Result<Option<usize>, Error> {
    let Some(mut file) = File::open(disk, incarnation, group, true)?.filter(|it| it.label.serial == serial)
    else {
        return Ok(None);
    };
    file.offset = offset.max(HEADER);
    while file.offset < offset.max(HEADER) + bytes {
        if let Chunk::Last(coverage) = file.next()? {
            let flaw = file.finish(coverage)?.flaw;
            return flaw.map_or(Ok(None), |flaw| Err(flaw.to_error(file.disk)));
        }
    }
    Ok(Some(file.offset))
}

/// Removes a group's snapshot. Only winter has no use for one that it has loaded.
pub fn remove(disk: &mut dyn Disk, group: GroupId) -> Result<(), Error> {
    disk::remove(disk, &names::snapshot(group))
}

/// The error for a snapshot that is missing, or older than the one that the log relies on.
pub fn expect_serial(disk: &dyn Disk, group: GroupId, found: u64, needed: u64) -> Result<(), Error> {
    match found {
        _ if found >= needed => Ok(()),
        0 => Err(damaged(disk, &names::snapshot(group), "it is missing")),
        _ => Err(damaged(
            disk,
            &names::snapshot(group),
            format!("it is number {found}, and the log needs number {needed}"),
        )),
    }
}

struct File<'a> {
    disk: &'a mut dyn Disk,
    name: String,
    label: Label,
    /// Unless its header is damaged.
    format: Option<u32>,
    offset: usize,
    is_direct: bool,
}

enum Chunk {
    State(Vec<u8>),
    Last(Coverage),
}

impl<'a> File<'a> {
    fn open(
        disk: &'a mut dyn Disk,
        incarnation: Incarnation,
        group: GroupId,
        is_direct: bool,
    ) -> Result<Option<Self>, Error> {
        let (name, label) = (names::snapshot(group), Label { incarnation, group, generation: 0, serial: 0 });
        let mut file = Self { disk, name, label, format: None, offset: HEADER, is_direct };
        let Some(start) = file.read(0, 1024)? else { return Ok(None) };
        let decode = |body: &mut Reader<'_>, format| Ok((Label::decode(body)?, Some(format)));
        (file.label, file.format) =
            match header::unwrap_at(&file.disk.path(&file.name), MAGIC, &start, decode) {
                Err(damage @ Error::Damaged { .. }) => (file.find_trailer()?.ok_or(damage)?.label, None),
                header => header?,
            };
        if (file.label.incarnation, file.label.group) != (incarnation, group) {
            let difference = format!(
                "expected group {group} of incarnation {incarnation}, found group {} of incarnation {}",
                file.label.group, file.label.incarnation
            );
            return Err(Error::Foreign { path: file.disk.path(&file.name), difference });
        }
        Ok(Some(file))
    }

    /// Reads a chunk. After one that fails its checksum, it goes on where that says it ends.
    fn next(&mut self) -> Result<Chunk, Error> {
        let start = self.offset;
        let header = self.take(CHUNK_HEADER)?;
        let [kind, length, checksum] = [0, 1, 2].map(|index| u32::from_le_bytes(header.as_chunks().0[index]));
        let body = self.take(length as usize)?;
        if checksum != self.label.checksum(start, kind, &body) {
            return Err(damaged(
                self.disk,
                &self.name,
                format!("the chunk at byte {start} fails its checksum"),
            ));
        }
        if kind == STATE {
            return Ok(Chunk::State(body));
        }
        Coverage::decode(Reader(&body))
            .map(Chunk::Last)
            .map_err(|error| damaged(self.disk, &self.name, error.to_string()))
    }

    /// Takes the last chunk, which has just been read.
    fn finish(&mut self, coverage: Coverage) -> Result<Loaded, Error> {
        let part = match self.format {
            None => Some(Part::Copy("its header")),
            Some(FIRST_FORMAT) => None,
            Some(_) => self
                .trailer_at(self.offset.next_multiple_of(SECTOR))?
                .is_none()
                .then_some(Part::Copy("its promise")),
        };
        Ok(self.loaded(coverage, part))
    }

    /// Saves what it can, when the chunk at `start` has this `damage`.
    fn salvage(&mut self, start: usize, damage: Error) -> Result<Loaded, Error> {
        if self.format == Some(FIRST_FORMAT) || !matches!(damage, Error::Damaged { .. }) {
            return Err(damage);
        }
        let coverage = match self.find_trailer()? {
            Some(trailer) if trailer.state_end == start => {
                return Ok(self.loaded(trailer.coverage, Some(Part::Copy("its promise"))));
            }
            Some(trailer) => trailer.coverage,
            None => self.find_last_chunk()?.ok_or(damage)?,
        };
        let part = Part::State(self.label.group, coverage.slot);
        Ok(self.loaded(coverage, Some(part)))
    }

    fn loaded(&self, coverage: Coverage, part: Option<Part>) -> Loaded {
        let flaw = part.map(|part| Flaw { file: self.name.clone(), part });
        Loaded { label: self.label, format: self.format.unwrap_or(FIRST_FORMAT + 1), coverage, flaw }
    }

    /// Reads on to the last chunk, unless another one is damaged too.
    fn find_last_chunk(&mut self) -> Result<Option<Coverage>, Error> {
        loop {
            match self.next() {
                Ok(Chunk::State(_)) => {}
                Ok(Chunk::Last(coverage)) => return Ok(Some(coverage)),
                Err(Error::Damaged { .. }) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    fn find_trailer(&mut self) -> Result<Option<Trailer>, Error> {
        let sectors = (SECTOR..disk::size(self.disk, &self.name)?).step_by(SECTOR);
        sectors.rev().find_map(|offset| self.trailer_at(offset).transpose()).transpose()
    }

    fn trailer_at(&mut self, offset: usize) -> Result<Option<Trailer>, Error> {
        if self.read(offset, TRAILER_MAGIC.len())?.as_deref() != Some(TRAILER_MAGIC) {
            return Ok(None);
        }
        let bytes = self.read(offset, usize::MAX)?.unwrap_or_default();
        let trailer = header::unwrap(self.disk, &self.name, TRAILER_MAGIC, &bytes, Trailer::decode).ok();
        let Label { incarnation, group, .. } = self.label;
        Ok(trailer
            .filter(|it| (it.offset, it.label.incarnation, it.label.group) == (offset, incarnation, group)))
    }

    fn take(&mut self, count: usize) -> Result<Vec<u8>, Error> {
        let bytes = self.read(self.offset, count)?.filter(|bytes| bytes.len() == count);
        self.offset += count;
        bytes.ok_or_else(|| damaged(self.disk, &self.name, "it is cut short"))
    }

    fn read(&mut self, offset: usize, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let Self { disk, name, .. } = self;
        let bytes = if self.is_direct {
            disk.read_direct(name, offset, limit)
        } else {
            disk.read(name, offset, limit)
        };
        bytes.map_err(failed(*disk, "read", name))
    }
}

/// The state in a file.
struct State<'a> {
    file: File<'a>,
    chunk: io::Cursor<Vec<u8>>,
    end: Option<Result<Loaded, Error>>,
}

impl Read for State<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.end.is_none() && self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let start = self.file.offset;
            match self.file.next() {
                Ok(Chunk::State(bytes)) => self.chunk = io::Cursor::new(bytes),
                Ok(Chunk::Last(coverage)) => self.end = Some(self.file.finish(coverage)),
                Err(error) => self.end = Some(self.file.salvage(start, error)),
            }
        }
        match &self.end {
            Some(end) if end.as_ref().ok().is_none_or(Loaded::has_lost_state) => {
                Err(io::ErrorKind::InvalidData.into())
            }
            _ => self.chunk.read(buffer),
        }
    }
}
