//! The little that storage asks of a disk.

use std::{io, path::PathBuf};

use crate::{Error, Write};

/// A flat folder of files. Every call blocks, and what it changes is durable when it returns.
pub trait Disk {
    /// How to name a file to an operator.
    fn path(&self, name: &str) -> PathBuf;

    /// The first `limit` bytes of a file, or `None` if there is no such file.
    fn read(&mut self, name: &str, limit: usize) -> io::Result<Option<Vec<u8>>>;

    /// Creates or replaces a file. A crash leaves the old file or the new one.
    fn replace(&mut self, file: &NewFile) -> io::Result<()>;

    /// Writes into an existing file. A crash may keep any of the sectors.
    fn write(&mut self, write: &Write) -> io::Result<()>;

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
    /// Its size. Zeros follow the contents.
    pub size: usize,
}

/// Work for a disk, to be done off the shard's thread.
#[derive(Debug)]
pub enum Request {
    /// One synced write to the log.
    Write(Write),
    /// Files to replace, each durable before the next is touched.
    Replace(Vec<NewFile>),
}

impl Request {
    /// Does the work, and blocks until it is durable.
    pub fn perform(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        match self {
            Self::Write(write) => disk.write(write).map_err(failed(disk, "write", &write.file())),
            Self::Replace(files) => files
                .iter()
                .try_for_each(|file| disk.replace(file).map_err(failed(disk, "write", &file.name))),
        }
    }
}

pub(crate) fn failed(disk: &dyn Disk, action: &'static str, name: &str) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: disk.path(name), cause }
}

pub(crate) fn damaged(disk: &dyn Disk, name: &str, reason: impl Into<String>) -> Error {
    Error::Damaged { path: disk.path(name), reason: reason.into() }
}

pub(crate) fn read(disk: &mut dyn Disk, name: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
    disk.read(name, limit).map_err(failed(disk, "read", name))
}
