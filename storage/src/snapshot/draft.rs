//! Writing a snapshot.

use std::io;

use bytes::BufMut;
use loggos_paxos::Record;

use super::layout::{CHUNK_HEADER, Coverage, HEADER, LAST, Label, MAGIC, STATE, TRAILER_MAGIC, Trailer};
use crate::{Disk, Error, SECTOR, disk, disk::failed, format::FIRST_FORMAT, header, names};

/// A snapshot that is being written.
#[derive(Debug)]
pub struct Draft {
    label: Label,
    format: u32,
    size: usize,
}

impl Draft {
    /// Touches no file yet.
    pub fn new(label: Label, format: u32) -> Self {
        Self { label, format, size: 0 }
    }

    /// Which snapshot it is to be.
    pub fn label(&self) -> Label {
        self.label
    }

    /// Adds the next bytes of the state. Each chunk is synced, so that the disk never has a mass of
    /// them to flush in the log's way.
    pub fn append(&mut self, disk: &mut dyn Disk, state: &[u8]) -> Result<(), Error> {
        let bytes = self.chunk(disk, STATE, state)?;
        self.put(disk, &bytes)
    }

    /// Completes it, and puts it in the old snapshot's place.
    pub fn finish(&mut self, disk: &mut dyn Disk, coverage: &Coverage) -> Result<(), Error> {
        let mut bytes = self.chunk(disk, LAST, &coverage.bytes(self.label))?;
        if self.format > FIRST_FORMAT {
            let (state_end, offset) =
                (self.size.max(HEADER), (self.size + bytes.len()).next_multiple_of(SECTOR));
            let trailer = Trailer { offset, state_end, label: self.label, coverage: coverage.clone() };
            bytes.resize(offset - self.size, 0);
            bytes.extend(header::wrap(TRAILER_MAGIC, self.format, &trailer.bytes()));
        }
        self.put(disk, &bytes)?;
        let name = names::snapshot(self.label.group);
        // The old file is then all that this node has of the state, damaged as it is.
        if let Some(&Record::Lost(slot, _)) =
            coverage.residue.iter().find(|it| matches!(it, Record::Lost(_, None)))
            && let Err(error) = disk.link(&name, &names::kept(&name, slot))
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(failed(disk, "keep", &name)(error));
        }
        disk.rename(&names::draft(&name), &name).map_err(failed(disk, "write", &name))
    }

    /// Removes what there is of it.
    pub fn discard(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        disk::remove(disk, &self.name())
    }

    fn name(&self) -> String {
        names::draft(&names::snapshot(self.label.group))
    }

    /// The bytes of the next chunk, behind the file's header if it is the first.
    fn chunk(&self, disk: &dyn Disk, kind: u32, body: &[u8]) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(HEADER + CHUNK_HEADER + body.len());
        if self.size == 0 {
            bytes.extend(header::wrap(MAGIC, self.format, &self.label.bytes()));
        }
        let length = u32::try_from(body.len())
            .map_err(|_| failed(disk, "write", &self.name())(io::ErrorKind::FileTooLarge.into()))?;
        let checksum = self.label.checksum(self.size + bytes.len(), kind, body);
        for word in [kind, length, checksum] {
            bytes.put_u32_le(word);
        }
        bytes.extend_from_slice(body);
        Ok(bytes)
    }

    fn put(&mut self, disk: &mut dyn Disk, bytes: &[u8]) -> Result<(), Error> {
        let name = self.name();
        disk.put(&name, self.size, bytes, self.size + bytes.len()).map_err(failed(disk, "write", &name))?;
        self.size += bytes.len();
        Ok(())
    }
}
