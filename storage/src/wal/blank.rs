//! Segments of zeros, for a log that has none to recycle yet.
//!
//! A synced write over new blocks must sync the file system's records of them too. That hardly shows in a
//! large write, and doubles the time of a small one.

use crate::{Disk, Error, disk, names};

/// The order to fill a file with zeros. It is carried out off the shard's thread, while the log goes on.
#[derive(Debug)]
pub struct Blank {
    pub(super) shard: u16,
    pub(super) size: usize,
}

impl Blank {
    /// Does the work, and blocks until it is durable. If it fails, it gives back the room that it took.
    pub fn fill(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        let name = names::blank(self.shard);
        let filled = disk.zero(&name, self.size).map_err(disk::failed(disk, "write", &name));
        filled.or_else(|error| disk::remove(disk, &name).and(Err(error)))
    }
}

/// How near a log is to having a blank segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stock {
    /// It has ordered none, and made so many small writes since its last roll or failed order.
    Empty(usize),
    Ordered,
    Ready,
}
