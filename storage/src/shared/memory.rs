//! A shared disk in memory, for tests.

use std::{
    collections::BTreeMap,
    io::{self, ErrorKind},
    path::PathBuf,
    sync::{Mutex, MutexGuard},
};

use super::{Sectors, VolumeIo};

/// By their whole names. A folder is an empty file.
type Files = BTreeMap<String, Vec<u8>>;

/// A [`VolumeIo`] whose files are open to inspection, and to damage.
#[derive(Debug, Default)]
pub struct MemoryVolume(Mutex<Files>);

impl MemoryVolume {
    /// Its files and folders.
    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().expect("no test goes on after a panic")
    }

    fn with<T>(&self, name: &str, act: impl FnOnce(&mut Vec<u8>) -> T) -> io::Result<T> {
        self.files().get_mut(name).map(act).ok_or(ErrorKind::NotFound.into())
    }

    fn find_folder(&self, name: &str) -> io::Result<()> {
        name.rsplit_once('/').map_or(Ok(()), |(folder, _)| self.with(folder, |_| ()))
    }

    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.find_folder(name)?;
        self.files().insert(name.into(), bytes);
        Ok(())
    }
}

impl VolumeIo for MemoryVolume {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let prefix =
            if folder.is_empty() { String::new() } else { self.with(folder, |_| format!("{folder}/"))? };
        let files = self.files();
        let inside = files.range(prefix.clone()..).map_while(|(name, _)| name.strip_prefix(&prefix));
        Ok(inside.filter(|name| !name.contains('/')).map(Into::into).collect())
    }

    fn size(&self, name: &str) -> io::Result<usize> {
        self.with(name, |file| file.len())
    }

    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Option<Sectors>> {
        self.find_folder(name)?;
        Ok(self.files().get(name).map(|file| {
            let (rest, mut bytes) = (file.get(offset..).unwrap_or_default(), Sectors::new());
            bytes.extend_from_slice(&rest[..length.min(rest.len())]);
            bytes
        }))
    }

    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()> {
        self.put(name, bytes.to_vec())
    }

    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()> {
        self.with(name, |file| {
            file.resize(offset, 0);
            file.extend_from_slice(bytes);
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let file = self.files().remove(from).ok_or(ErrorKind::NotFound)?;
        self.put(to, file)
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        let file = self.with(from, |file| file.clone())?;
        if self.size(to).is_ok() { Err(ErrorKind::AlreadyExists.into()) } else { self.put(to, file) }
    }

    fn make_folder(&self, name: &str) -> io::Result<()> {
        self.put(name, Vec::new())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let is_inside = |rest: &str| rest.is_empty() || rest.starts_with('/');
        self.files().retain(|other, _| !other.strip_prefix(name).is_some_and(is_inside));
        Ok(())
    }
}
