//! The little that summer asks of a shared disk.

use std::{fmt, io, path::PathBuf};

/// Bytes that direct I/O can take.
pub type Sectors = rkyv::util::AlignedVec<{ crate::SECTOR }>;

/// A tree of files that other processes use too. Every call blocks, sees all calls of any process that
/// have returned, and has made its change durable when it returns. One that fails may have made any part.
///
/// Offsets and lengths are multiples of [`SECTOR`](crate::SECTOR).
pub trait VolumeIo: fmt::Debug + Send + Sync {
    /// How to name a file to an operator.
    fn path(&self, name: &str) -> PathBuf;

    /// The names in a folder. One that comes or goes meanwhile may be missed.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// The size of a file.
    fn size(&self, name: &str) -> io::Result<usize>;

    /// Up to `length` bytes of a file from `offset` on, or `None` if its folder is there and lacks it. A disk
    /// that is away for a moment must not pass for one that has no such file.
    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Option<Sectors>>;

    /// Makes a file that holds `bytes`, in a folder that is there, in the place of any of that name.
    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()>;

    /// Writes at `offset`, the end of a file that is there.
    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()>;

    /// Moves a file over another, in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Gives a file a second name, unless that is taken.
    fn link(&self, from: &str, to: &str) -> io::Result<()>;

    /// Makes a folder, in one that is there.
    fn make_folder(&self, name: &str) -> io::Result<()>;

    /// Removes a file or a folder, if it is there. A crash may bring it back.
    fn remove(&self, name: &str) -> io::Result<()>;
}
