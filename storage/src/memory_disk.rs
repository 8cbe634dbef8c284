//! A disk in memory: for tests, and for winter's snapshots in transit.

use std::{collections::BTreeMap, io, path::PathBuf};

use crate::{Disk, Write};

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

    fn list(&mut self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.files.iter().map(|(name, file)| (name.clone(), file.len() as u64)).collect())
    }

    fn read(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>> {
        let rest = self.files.get(name).map(|file| file.get(offset..).unwrap_or_default());
        Ok(rest.map(|rest| rest[..limit.min(rest.len())].to_vec()))
    }

    fn put(&mut self, name: &str, offset: usize, bytes: &[u8], size: usize) -> io::Result<()> {
        let file = self.files.entry(name.into()).or_default();
        file.resize(size, 0);
        file[offset..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn write(&mut self, write: &Write) -> io::Result<()> {
        let file = self.files.get_mut(&write.file()).ok_or(io::ErrorKind::NotFound)?;
        write.encode(&mut file[write.offset()..][..write.size()]);
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let file = self.files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        self.files.insert(to.into(), file);
        Ok(())
    }

    fn link(&mut self, name: &str, second: &str) -> io::Result<()> {
        let file = self.files.get(name).ok_or(io::ErrorKind::NotFound)?.clone();
        self.files.entry(second.into()).or_insert(file);
        Ok(())
    }

    fn folder(&mut self, name: &str) -> io::Result<PathBuf> {
        self.files.entry(name.into()).or_default();
        Ok(name.into())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.files.remove(name);
        Ok(())
    }

    fn sync(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }
}
