//! A page of chosen slots that waits on the disk for a follower, because there is no room for it in memory.
//!
//! Only the process that wrote it reads it, and a start removes it. So its layout is not part of any format.

use loggos_core::GroupId;
use loggos_paxos::Batch;

use crate::{Disk, Error, codec::put_list, disk, format::FIRST_FORMAT, header, names, record};

const MAGIC: &[u8; 8] = b"LOGGOSSP";

/// Which file holds a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpillFile {
    /// The page's group.
    pub group: GroupId,
    /// A number that no other page of that group has.
    pub number: u64,
}

impl SpillFile {
    /// Stores the page.
    pub fn write(self, disk: &mut dyn Disk, batches: &[Batch]) -> Result<(), Error> {
        let (name, mut body) = (self.name(), self.number.to_le_bytes().to_vec());
        put_list(&mut body, batches, record::put_batch);
        let bytes = header::wrap(MAGIC, FIRST_FORMAT, &body);
        disk.put(&name, 0, &bytes, bytes.len()).map_err(disk::failed(disk, "write", &name))
    }

    /// Reads it back.
    pub fn read(self, disk: &mut dyn Disk) -> Result<Vec<Batch>, Error> {
        let name = self.name();
        let bytes = disk::read(disk, &name, usize::MAX)?;
        let bytes = bytes.ok_or_else(|| disk::damaged(disk, &name, "it is missing"))?;
        let (number, batches) =
            header::unwrap(disk, &name, MAGIC, &bytes, |body| Ok((body.u64()?, body.list(record::batch)?)))?;
        (number == self.number)
            .then_some(batches)
            .ok_or_else(|| disk::damaged(disk, &name, "it is another page"))
    }

    /// Removes it, if it is there.
    pub fn remove(self, disk: &mut dyn Disk) -> Result<(), Error> {
        disk::remove(disk, &self.name())
    }

    fn name(self) -> String {
        names::spill(self.group, self.number)
    }
}
