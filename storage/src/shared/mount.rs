//! A real shared disk: a directory, read and written with direct I/O.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::PathBuf,
};

use rustix::{
    fs::{AtFlags, Mode, OFlags, linkat, mkdirat, openat, renameat, unlinkat},
    io::Errno,
};

use super::{Sectors, VolumeIo};
use crate::SECTOR;

/// A directory that all nodes see. Nothing is kept open, so each call finds what is at that path now.
#[derive(Debug)]
pub struct Mount(pub PathBuf);

/// A name in a folder that is open, so that all steps of one call meet the same one.
struct Place<'a>(File, &'a str);

impl Mount {
    fn place<'a>(&self, name: &'a str) -> io::Result<Place<'a>> {
        let (folder, name) = name.rsplit_once('/').unwrap_or(("", name));
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Place(rustix::fs::open(self.path(folder), flags, Mode::empty())?.into(), name))
    }
}

impl Place<'_> {
    /// A file system that has no direct I/O, such as one in memory, has no second cache to bypass either.
    fn open(&self, flags: OFlags) -> io::Result<File> {
        let open = |flags| openat(&self.0, self.1, flags | OFlags::CLOEXEC, Mode::from(0o660));
        Ok(match open(flags | OFlags::DIRECT) {
            Err(Errno::INVAL) => open(flags),
            opened => opened,
        }?
        .into())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }
}

impl VolumeIo for Mount {
    fn path(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.0.clone() } else { self.0.join(name) }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(self.path(folder))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    /// Opening the file is what makes a network file system ask its server.
    fn size(&self, name: &str) -> io::Result<usize> {
        Ok(File::open(self.path(name))?.metadata()?.len() as usize)
    }

    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Option<Sectors>> {
        let file = match self.place(name)?.open(OFlags::RDONLY) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let left = (file.metadata()?.len() as usize).saturating_sub(offset);
        let (mut bytes, mut filled) = (Sectors::new(), 0);
        bytes.resize(length.min(left.next_multiple_of(SECTOR)), 0);
        while filled < bytes.len() && filled.is_multiple_of(SECTOR) {
            match file.read_at(&mut bytes[filled..], (offset + filled) as u64)? {
                0 => break,
                count => filled += count,
            }
        }
        bytes.resize(filled, 0);
        Ok(Some(bytes))
    }

    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()> {
        let place = self.place(name)?;
        let file = place.open(OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        file.write_all_at(bytes, 0)?;
        file.sync_all()?;
        place.sync()
    }

    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()> {
        self.place(name)?.open(OFlags::WRONLY | OFlags::DSYNC)?.write_all_at(bytes, offset as u64)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.place(from)?, self.place(to)?);
        renameat(&from.0, from.1, &to.0, to.1)?;
        to.sync()
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.place(from)?, self.place(to)?);
        let linked = linkat(&from.0, from.1, &to.0, to.1, AtFlags::empty());
        // Whoever was first may not have synced it yet.
        to.sync()?;
        Ok(linked?)
    }

    fn make_folder(&self, name: &str) -> io::Result<()> {
        let place = self.place(name)?;
        mkdirat(&place.0, place.1, Mode::from(0o770))?;
        place.sync()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let place = self.place(name)?;
        match unlinkat(&place.0, place.1, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            Err(Errno::ISDIR) => fs::remove_dir_all(self.path(name)),
            removed => Ok(removed?),
        }
    }
}
