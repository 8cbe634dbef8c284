//! A group's snapshot file: a header, chunks of its state, and a last chunk that says what it covers.
//!
//! It is written a chunk at a time under a draft's name, and renamed when whole. So a crash leaves
//! the old snapshot or the new one.

use std::io::{self, Read};

use bytes::BufMut;
use loggos_core::{GroupId, Incarnation, Slot};
use loggos_paxos::{DurableState, Record, ReplicaId};

use crate::{
    Disk, Error,
    codec::Reader,
    disk,
    disk::{damaged, failed},
    format::FIRST_FORMAT,
    header, names, record,
};

const MAGIC: &[u8; 8] = b"LOGGOSSN";
/// The wrapping, and the fields of a [`Label`].
const HEADER: usize = 20 + 24;
const CHUNK_HEADER: usize = 12;
const STATE: u32 = 1;
const LAST: u32 = 2;

/// Which snapshot a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The node's incarnation.
    pub incarnation: Incarnation,
    /// The group.
    pub group: GroupId,
    /// The number of the replica's [`ReplicaId`].
    pub generation: u32,
    /// Counts the group's snapshots on this node, from 1.
    pub serial: u64,
}

/// What a snapshot holds besides the state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage {
    /// The last slot that the state has had applied.
    pub slot: Slot,
    /// The acceptor's promise and the later slots, which free the log of all earlier records.
    pub residue: Vec<Record>,
}

impl Coverage {
    /// What goes with a snapshot of `slot`.
    pub fn of(durable: &DurableState, slot: Slot) -> Self {
        Self { slot, residue: durable.residue(slot) }
    }
}

impl Label {
    fn bytes(self) -> Vec<u8> {
        [
            &self.incarnation.0.to_le_bytes()[..],
            &self.group.0.to_le_bytes(),
            &self.generation.to_le_bytes(),
            &self.serial.to_le_bytes(),
        ]
        .concat()
    }

    /// It covers the chunk's place too, so that no chunk can stand in for another.
    fn checksum(self, offset: usize, kind: u32, body: &[u8]) -> u32 {
        let parts = [&self.bytes()[..], &(offset as u64).to_le_bytes(), &kind.to_le_bytes(), body];
        parts.into_iter().fold(0, crc32c::crc32c_append)
    }
}

/// A snapshot that is being written.
#[derive(Debug)]
pub struct Draft {
    label: Label,
    size: usize,
}

impl Draft {
    /// Touches no file yet.
    pub fn new(label: Label) -> Self {
        Self { label, size: 0 }
    }

    /// Which snapshot it is to be.
    pub fn label(&self) -> Label {
        self.label
    }

    /// Adds the next bytes of the state. Each chunk is synced, so that the disk never has a mass of
    /// them to flush in the log's way.
    pub fn append(&mut self, disk: &mut dyn Disk, state: &[u8]) -> Result<(), Error> {
        self.put(disk, STATE, state)
    }

    /// Completes it, and puts it in the old snapshot's place.
    pub fn finish(&mut self, disk: &mut dyn Disk, coverage: &Coverage) -> Result<(), Error> {
        let replica = ReplicaId { group: self.label.group, generation: self.label.generation };
        let mut body = coverage.slot.0.to_le_bytes().to_vec();
        for record in &coverage.residue {
            record::encode(replica, record, &mut body);
        }
        self.put(disk, LAST, &body)?;
        let name = names::snapshot(self.label.group);
        disk.rename(&names::draft(&name), &name).map_err(failed(disk, "write", &name))
    }

    /// Removes what there is of it.
    pub fn discard(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        disk::remove(disk, &names::draft(&names::snapshot(self.label.group)))
    }

    fn put(&mut self, disk: &mut dyn Disk, kind: u32, body: &[u8]) -> Result<(), Error> {
        let name = names::draft(&names::snapshot(self.label.group));
        let mut bytes = Vec::with_capacity(HEADER + CHUNK_HEADER + body.len());
        if self.size == 0 {
            bytes.extend(header::wrap(MAGIC, FIRST_FORMAT, &self.label.bytes()));
        }
        let length = u32::try_from(body.len())
            .map_err(|_| failed(disk, "write", &name)(io::ErrorKind::FileTooLarge.into()))?;
        let checksum = self.label.checksum(self.size + bytes.len(), kind, body);
        for word in [kind, length, checksum] {
            bytes.put_u32_le(word);
        }
        bytes.extend_from_slice(body);
        disk.put(&name, self.size, &bytes, self.size + bytes.len()).map_err(failed(disk, "write", &name))?;
        self.size += bytes.len();
        Ok(())
    }
}

/// Which snapshot a group has, if any.
pub fn label(disk: &mut dyn Disk, incarnation: Incarnation, group: GroupId) -> Result<Option<Label>, Error> {
    let name = names::snapshot(group);
    let Some(header) = disk::read(disk, &name, 1024)? else { return Ok(None) };
    let label = header::unwrap(disk, &name, MAGIC, &header, |body| {
        Ok(Label {
            incarnation: Incarnation(body.u64()?),
            group: GroupId(body.u32()?),
            generation: body.u32()?,
            serial: body.u64()?,
        })
    })?;
    if (label.incarnation, label.group) != (incarnation, group) {
        let difference = format!(
            "expected group {group} of incarnation {incarnation}, found group {} of incarnation {}",
            label.group, label.incarnation
        );
        return Err(Error::Foreign { path: disk.path(&name), difference });
    }
    Ok(Some(label))
}

/// Gives the state in a group's snapshot to `restore`, which sees only bytes that passed their
/// checksum. Returns `None` if the group has no snapshot.
pub fn load(
    disk: &mut dyn Disk,
    incarnation: Incarnation,
    group: GroupId,
    restore: impl FnOnce(&mut dyn Read) -> io::Result<()>,
) -> Result<Option<(Label, Coverage)>, Error> {
    let (Some(label), name) = (label(disk, incarnation, group)?, names::snapshot(group)) else {
        return Ok(None);
    };
    let mut chunks =
        Chunks { disk, name: &name, label, offset: HEADER, state: io::Cursor::default(), end: None };
    let restored = restore(&mut chunks).and_then(|()| io::copy(&mut chunks, &mut io::sink()));
    match (chunks.end, restored) {
        (Some(Err(error)), _) => Err(error),
        (Some(Ok(coverage)), Ok(_)) => Ok(Some((label, coverage))),
        (_, Err(cause)) => Err(failed(disk, "restore the state in", &name)(cause)),
        (None, Ok(_)) => unreachable!("the chunks were read to their end"),
    }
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

struct Chunks<'a> {
    disk: &'a mut dyn Disk,
    name: &'a str,
    label: Label,
    offset: usize,
    state: io::Cursor<Vec<u8>>,
    end: Option<Result<Coverage, Error>>,
}

impl Chunks<'_> {
    /// Reads a chunk. Returns the coverage if that was the last.
    fn next(&mut self) -> Result<Option<Coverage>, Error> {
        let start = self.offset;
        let header = self.take(CHUNK_HEADER)?;
        let [kind, length, checksum] = [0, 1, 2].map(|index| u32::from_le_bytes(header.as_chunks().0[index]));
        let body = self.take(length as usize)?;
        if checksum != self.label.checksum(start, kind, &body) {
            return Err(damaged(
                self.disk,
                self.name,
                format!("the chunk at byte {start} fails its checksum"),
            ));
        }
        if kind == STATE {
            self.state = io::Cursor::new(body);
            return Ok(None);
        }
        let mut body = Reader(&body);
        let coverage = body.u64().and_then(|slot| {
            let residue = record::decode(body.0)?.into_iter().map(|(_, record)| record).collect();
            Ok(Coverage { slot: Slot(slot), residue })
        });
        coverage.map(Some).map_err(|malformed| damaged(self.disk, self.name, malformed.to_string()))
    }

    fn take(&mut self, count: usize) -> Result<Vec<u8>, Error> {
        let bytes =
            self.disk.read(self.name, self.offset, count).map_err(failed(self.disk, "read", self.name))?;
        self.offset += count;
        bytes
            .filter(|bytes| bytes.len() == count)
            .ok_or_else(|| damaged(self.disk, self.name, "it is cut short"))
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.end.is_none() && self.state.position() == self.state.get_ref().len() as u64 {
            self.end = self.next().transpose();
        }
        match self.end {
            Some(Err(_)) => Err(io::ErrorKind::InvalidData.into()),
            _ => self.state.read(buffer),
        }
    }
}
