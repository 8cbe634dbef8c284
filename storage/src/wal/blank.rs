//! Segments of zeros, for a log that has none to recycle yet.
//!
//! A synced write over new blocks must sync the file system's records of them too. That hardly shows in a
//! large write, and doubles the time of a small one.

use crate::{Disk, Error, disk, names};

/// Once filled, it is a spare segment with this number, which none in use ever has.
pub(super) const NUMBER: u64 = 0;

/// A request to fill a file with zeros. It is carried out off the shard's thread, while the log goes on.
#[derive(Debug)]
pub struct Blank {
    pub(super) shard: u16,
    pub(super) size: usize,
    pub(super) step: usize,
    pub(super) filled: usize,
}

impl Blank {
    /// Fills one more chunk, which is all that other work on the disk has to wait for. If it fails, it gives
    /// back the room that it took.
    pub fn advance(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        let name = names::segment(self.shard, NUMBER);
        let (draft, end) = (names::draft(&name), self.size.min(self.filled + self.step));
        let zeroed = disk.zero(&draft, self.filled..end, self.size);
        let done = zeroed.and_then(|()| if end == self.size { disk.rename(&draft, &name) } else { Ok(()) });
        let done = done.map_err(disk::failed(disk, "write", &draft));
        done.or_else(|error| disk::remove(disk, &draft).and(Err(error))).map(|()| self.filled = end)
    }

    /// Whether no chunk is left.
    pub fn is_filled(&self) -> bool {
        self.filled == self.size
    }
}

/// How near a log is to having a blank segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stock {
    /// It has requested none, and made so many small writes since its last roll or failed request.
    Empty(usize),
    Ordered,
    Ready,
}
