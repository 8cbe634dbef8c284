//! A real shared disk: a directory, read and written with direct I/O.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rustix::fs::OFlags;

use super::{Sectors, Volume};
use crate::SECTOR;

/// A directory that all nodes see. Nothing is kept open, so each call finds what is at that path now.
#[derive(Debug)]
pub struct Mount(pub PathBuf);

impl Mount {
    /// A file system that has no direct I/O, such as one in memory, has no second cache to bypass either.
    fn open(&self, name: &str, options: &mut OpenOptions, flags: OFlags) -> io::Result<File> {
        let mut open = |flags: OFlags| options.custom_flags(flags.bits() as i32).open(self.path(name));
        match open(flags | OFlags::DIRECT) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => open(flags),
            opened => opened,
        }
    }

    /// Makes a change to the folder of `name`, and syncs that very folder, wherever it has gone meanwhile.
    fn change(&self, name: &str, make: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        let path = self.path(name);
        let folder = File::open(path.parent().expect("a name is inside the directory"))?;
        make(&path).and_then(|()| folder.sync_all())
    }
}

impl Volume for Mount {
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

    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Sectors> {
        let file = self.open(name, OpenOptions::new().read(true), OFlags::empty())?;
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
        Ok(bytes)
    }

    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()> {
        self.change(name, |_| {
            let options = &mut OpenOptions::new();
            let file = self.open(name, options.write(true).create(true).truncate(true), OFlags::empty())?;
            file.write_all_at(bytes, 0).and_then(|()| file.sync_all())
        })
    }

    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()> {
        self.open(name, OpenOptions::new().write(true), OFlags::DSYNC)?.write_all_at(bytes, offset as u64)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(to, |to| fs::rename(self.path(from), to))
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(to, |to| fs::hard_link(self.path(from), to))
    }

    fn make_folder(&self, name: &str) -> io::Result<()> {
        self.change(name, |path| fs::create_dir(path))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path(name);
        match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
