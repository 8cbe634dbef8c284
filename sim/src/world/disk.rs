//! A disk that loses what was not synced.

use std::{io, path::PathBuf};

use fastrand::Rng;
use loggos_storage::{Disk, MemoryDisk, NewFile, Request, Write};

/// What a disk writes whole or not at all.
const ATOM: usize = 512;

#[derive(Default)]
pub(super) struct SimDisk {
    /// What a process would read.
    pub(super) cache: MemoryDisk,
    /// Stretches that are in the cache alone: the file, the offset, and what the platter has there.
    unsynced: Vec<(String, usize, Vec<u8>)>,
    /// How many more changes it makes before the power fails.
    pub(super) fuse: Option<u32>,
}

impl SimDisk {
    /// Takes a request whose process dies before it is done.
    pub(super) fn interrupt(&mut self, request: &Request, rng: &mut Rng) {
        match request {
            Request::Write(write) => {
                let old = self.cache.files[&write.file()][write.offset()..][..write.size()].to_vec();
                self.unsynced.push((write.file(), write.offset(), old));
                self.cache.write(write).expect("the segment exists");
            }
            Request::Replace(files) => {
                for file in &files[..rng.usize(..=files.len())] {
                    self.cache.replace(file).expect("memory does not fail");
                }
            }
        }
    }

    /// Keeps any subset of the unsynced sectors. Returns whether any data was lost, and any kept.
    pub(super) fn cut_power(&mut self, rng: &mut Rng) -> (bool, bool) {
        let (mut lost, mut kept) = (false, false);
        for (name, offset, old) in self.unsynced.drain(..) {
            let Some(file) = self.cache.files.get_mut(&name) else { continue };
            let survival = crate::plan::pick(rng, [0.0, 0.5, 0.5, 0.9]);
            for (new, old) in
                file[offset..].chunks_mut(ATOM).zip(old.chunks(ATOM)).filter(|(new, old)| new != old)
            {
                if rng.f64() < survival {
                    kept = true;
                } else {
                    new.copy_from_slice(old);
                    lost = true;
                }
            }
        }
        (lost, kept)
    }

    fn burn_fuse(&mut self) -> io::Result<()> {
        match &mut self.fuse {
            Some(0) => return Err(io::Error::other("the power failed")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }
}

impl Disk for SimDisk {
    fn path(&self, name: &str) -> PathBuf {
        self.cache.path(name)
    }

    fn read(&mut self, name: &str, limit: usize) -> io::Result<Option<Vec<u8>>> {
        self.cache.read(name, limit)
    }

    fn replace(&mut self, file: &NewFile) -> io::Result<()> {
        self.burn_fuse()?;
        self.cache.replace(file)
    }

    fn write(&mut self, write: &Write) -> io::Result<()> {
        self.burn_fuse()?;
        self.cache.write(write)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.burn_fuse()?;
        self.unsynced.retain(|(file, ..)| file != name);
        Ok(())
    }
}
