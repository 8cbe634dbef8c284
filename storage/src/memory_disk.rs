//! A disk in memory, for tests and simulation.

use std::{collections::BTreeMap, io, path::PathBuf};

use crate::{Disk, NewFile, Write};

/// A [`Disk`] whose files are open to inspection, and to damage.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryDisk {
    /// The files, by name.
    pub files: BTreeMap<String, Vec<u8>>,
}

impl Disk for MemoryDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn read(&mut self, name: &str, limit: usize) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files.get(name).map(|file| file[..limit.min(file.len())].to_vec()))
    }

    fn replace(&mut self, file: &NewFile) -> io::Result<()> {
        let mut contents = vec![0; file.size];
        contents[..file.contents.len()].copy_from_slice(&file.contents);
        self.files.insert(file.name.clone(), contents);
        Ok(())
    }

    fn write(&mut self, write: &Write) -> io::Result<()> {
        let file = self.files.get_mut(&write.file()).ok_or(io::ErrorKind::NotFound)?;
        write.encode(&mut file[write.offset()..][..write.size()]);
        Ok(())
    }

    fn sync(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }
}
