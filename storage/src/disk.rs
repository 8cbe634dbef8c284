//! The little that storage asks of a disk.

use std::{io, ops::Range, path::PathBuf};

use crate::{
    Error, Write,
    names::{self, Kind},
};

/// A folder of files, and of folders that it does not look into. Every call blocks, and what it changes is
/// durable when it returns.
pub trait Disk {
    /// How to name a file to an operator.
    fn path(&self, name: &str) -> PathBuf;

    /// The names of all files, sorted, with their sizes.
    fn list(&mut self) -> io::Result<Vec<(String, u64)>>;

    /// Up to `limit` bytes of a file from `offset` on, or `None` if there is no such file.
    fn read(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>>;

    /// The same from the medium itself. A cache would hide rot, and must not be filled from a file that is being
    /// written past it.
    fn read_direct(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>> {
        self.read(name, offset, limit)
    }

    /// Writes `bytes` at `offset`, and makes the file `size` long. At offset 0 it is created if need
    /// be, but its name is durable only after a [`rename`](Self::rename). A crash may keep any part.
    fn put(&mut self, name: &str, offset: usize, bytes: &[u8], size: usize) -> io::Result<()>;

    /// Like [`put`](Self::put), of zeros in whole sectors. Nothing depends on them, so a disk that is short
    /// of room may call itself full.
    fn zero(&mut self, name: &str, sectors: Range<usize>, size: usize) -> io::Result<()> {
        self.put(name, sectors.start, &vec![0; sectors.len()], size)
    }

    /// Allocates the blocks of a file of this `size`, if it can and has room to spare. Nothing depends on that.
    fn reserve(&mut self, name: &str, size: usize) {
        let _ = (name, size);
    }

    /// Writes to the log. A crash may keep any of the sectors.
    fn write(&mut self, write: &Write) -> io::Result<()>;

    /// Gives a file another name, which may be in a folder that is yet to be made. A crash leaves both
    /// names as they were, or both changed.
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;

    /// Gives a file a second name, unless that is taken.
    fn link(&mut self, name: &str, second: &str) -> io::Result<()>;

    /// Makes a folder for someone else's files, unless it is there, and says where it is.
    fn folder(&mut self, name: &str) -> io::Result<PathBuf>;

    /// Removes a file or a folder, if it is there.
    fn remove(&mut self, name: &str) -> io::Result<()>;

    /// Makes a file durable as it now reads, in case a process died before it had synced it.
    fn sync(&mut self, name: &str) -> io::Result<()>;
}

/// A whole file.
#[derive(Clone, Debug)]
pub struct NewFile {
    /// Its name.
    pub name: String,
    /// How it starts.
    pub contents: Vec<u8>,
    /// Its size. What follows the contents is of no account.
    pub size: usize,
    /// A file that is no longer needed, and whose blocks it is to take over.
    pub recycles: Option<String>,
    /// Whether to allocate all its blocks at once.
    pub reserves: bool,
}

impl NewFile {
    /// One that has just these contents.
    pub(crate) fn new(name: String, contents: Vec<u8>) -> Self {
        Self { name, size: contents.len(), contents, recycles: None, reserves: false }
    }
}

/// Work for a disk, to be done off the shard's thread. It can be done again after a failure.
#[derive(Debug)]
pub enum DiskRequest {
    /// One synced write to the log.
    Write(Write),
    /// Files to create or replace, each whole and durable before the next is touched; then files to remove.
    Files(Vec<NewFile>, Vec<String>),
}

impl DiskRequest {
    /// A request to store one file.
    pub fn store(file: NewFile) -> Self {
        Self::Files(vec![file], Vec::new())
    }

    /// Does the work, and blocks until it is durable.
    pub fn perform(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        match self {
            Self::Write(write) => disk.write(write).map_err(failed(disk, "write", &write.file())),
            Self::Files(new, old) => {
                new.iter()
                    .try_for_each(|file| replace(disk, file).map_err(failed(disk, "write", &file.name)))?;
                old.iter().try_for_each(|name| remove(disk, name))
            }
        }
    }
}

fn replace(disk: &mut dyn Disk, file: &NewFile) -> io::Result<()> {
    let draft = file.recycles.clone().unwrap_or_else(|| names::draft(&file.name));
    disk.put(&draft, 0, &file.contents, file.size)?;
    if file.reserves {
        disk.reserve(&draft, file.size);
    }
    disk.rename(&draft, &file.name)
}

/// The size of a file, or 0 if there is none. It lists them all.
pub(crate) fn size(disk: &mut dyn Disk, name: &str) -> Result<usize, Error> {
    Ok(list(disk)?.into_iter().find(|(listed, _)| listed == name).map_or(0, |(_, size)| size as usize))
}

pub(crate) fn failed(disk: &dyn Disk, action: &'static str, name: &str) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(action, disk.path(name), cause)
}

pub(crate) fn damaged(disk: &dyn Disk, name: &str, reason: impl Into<String>) -> Error {
    Error::Damaged { path: disk.path(name), reason: reason.into() }
}

pub(crate) fn list(disk: &mut dyn Disk) -> Result<Vec<(String, u64)>, Error> {
    disk.list().map_err(failed(disk, "list", ""))
}

pub(crate) fn read(disk: &mut dyn Disk, name: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
    disk.read(name, 0, limit).map_err(failed(disk, "read", name))
}

/// A whole file as the medium has it, so that a cached copy hides no rot.
pub(crate) fn read_direct(disk: &mut dyn Disk, name: &str) -> Result<Option<Vec<u8>>, Error> {
    disk.read_direct(name, 0, usize::MAX).map_err(failed(disk, "read", name))
}

pub(crate) fn remove(disk: &mut dyn Disk, name: &str) -> Result<(), Error> {
    disk.remove(name).map_err(failed(disk, "remove", name))
}

/// Removes the files of which `is_litter` holds. Names that are not a node's are left alone.
pub(crate) fn sweep(disk: &mut dyn Disk, is_litter: impl Fn(Kind) -> bool) -> Result<(), Error> {
    let mut litter = list(disk)?.into_iter().filter(|(name, _)| names::kind(name).is_some_and(&is_litter));
    litter.try_for_each(|(name, _)| remove(disk, &name))
}
