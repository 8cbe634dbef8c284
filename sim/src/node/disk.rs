//! A disk that loses what was not synced, and that can fill up, fail and rot.

use std::{collections::BTreeMap, io, path::PathBuf};

use fastrand::Rng;
use loggos_storage::{Disk, MemoryDisk, SECTOR, Write};

/// What a disk writes whole or not at all.
pub(crate) const ATOM: usize = 512;

/// What an injected failure says.
pub(crate) const INJECTED: &str = "the simulated disk failed";

pub(crate) struct SimDisk {
    /// What a process would read.
    cache: MemoryDisk,
    /// Stretches that are in the cache alone: the file, the offset, and what the medium has there.
    unsynced: Vec<(String, usize, Vec<u8>)>,
    /// How many more changes it makes before one fails, part-way.
    fuse: Option<u32>,
    is_full: bool,
    /// A file that has rotted, as it was before.
    rotted: Option<(String, Vec<u8>)>,
    /// Whether it holds an older copy of itself, and no start has set that aside yet.
    has_gone_back: bool,
    /// Whether a file has been set aside while a draft was there, since this was last taken.
    has_set_aside_with_draft: bool,
    rng: Rng,
}

impl SimDisk {
    pub(crate) fn new(rng: Rng) -> Self {
        Self {
            cache: MemoryDisk::default(),
            unsynced: Vec::new(),
            fuse: None,
            is_full: false,
            rotted: None,
            has_gone_back: false,
            has_set_aside_with_draft: false,
            rng,
        }
    }

    /// What a process would read.
    pub(super) fn files(&self) -> &BTreeMap<String, Vec<u8>> {
        &self.cache.files
    }

    /// Makes a change fail, after `changes` that succeed.
    pub(crate) fn fail_after(&mut self, changes: u32) {
        self.fuse = Some(changes);
    }

    /// Undoes that. Returns whether the failure was due.
    pub(crate) fn disarm(&mut self) -> bool {
        self.fuse.take() == Some(0)
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_full
    }

    pub(crate) fn set_full(&mut self, is_full: bool) {
        self.is_full = is_full;
    }

    pub(super) fn take_set_aside_with_draft(&mut self) -> bool {
        std::mem::take(&mut self.has_set_aside_with_draft)
    }

    /// Keeps any subset of the unsynced sectors. Returns whether any data was lost, and any kept.
    pub(crate) fn cut_power(&mut self) -> (bool, bool) {
        let (mut lost, mut kept) = (false, false);
        for (name, offset, old) in self.unsynced.drain(..).rev() {
            let Some(file) = self.cache.files.get_mut(&name).and_then(|file| file.get_mut(offset..)) else {
                continue;
            };
            let survival = crate::plan::pick(&mut self.rng, [0.0, 0.5, 0.5, 0.9]);
            for (new, old) in file.chunks_mut(ATOM).zip(old.chunks(ATOM)).filter(|(new, old)| new != old) {
                if self.rng.f64() < survival {
                    kept = true;
                } else {
                    new.iter_mut().zip(old).for_each(|(new, old)| *new = *old);
                    lost = true;
                }
            }
        }
        (lost, kept)
    }

    /// Its files, unless a power cut could still change them.
    pub(crate) fn synced_files(&mut self) -> Option<&mut MemoryDisk> {
        self.unsynced.is_empty().then_some(&mut self.cache)
    }

    /// Puts an older copy in the place of all files.
    pub(crate) fn go_back(&mut self, copy: MemoryDisk) {
        (self.cache, self.unsynced, self.has_gone_back) = (copy, Vec::new(), true);
    }

    pub(crate) fn has_gone_back(&self) -> bool {
        self.has_gone_back
    }

    pub(super) fn note_set_aside(&mut self) {
        self.has_gone_back = false;
    }

    /// Flips a bit of one of the files that `may_rot`, blanks some of it, cuts it short, or removes it.
    pub(crate) fn rot(&mut self, may_rot: impl Fn(&str) -> bool) -> Option<String> {
        let names =
            Vec::from_iter(self.cache.files.keys().filter(|name| may_rot(name) && self.rotted.is_none()));
        let name = self.rng.choice(names)?.clone();
        let mut file = self.cache.files.remove(&name)?;
        self.rotted = Some((name.clone(), file.clone()));
        let used = Vec::from_iter((0..file.len()).filter(|&index| file[index] != 0));
        match (self.rng.choice(used), self.rng.u8(..6)) {
            (None, _) | (_, 0) => return Some(name),
            (Some(index), 1) => file.truncate(index),
            // The loss of the very last writes cannot be told from a torn one.
            (Some(index), 2) if is_followed_by_a_write(&name, &file, index / SECTOR + 2) => {
                file[index - index % SECTOR..][..2 * SECTOR].fill(0)
            }
            (Some(index), _) => file[index] ^= 1 << self.rng.u8(..8),
        }
        self.cache.files.insert(name.clone(), file);
        Some(name)
    }

    /// Leaves only the first few bytes of a file.
    pub(crate) fn cut_short(&mut self, name: &str) {
        let file = self.cache.files.get_mut(name).expect("there is such a file");
        self.rotted = Some((name.into(), file.clone()));
        file.truncate(10);
    }

    pub(super) fn has_rotted(&self) -> bool {
        self.rotted.is_some()
    }

    /// Puts the rotted file back as it was.
    pub(crate) fn undo_rot(&mut self) {
        self.cache.files.extend(self.rotted.take());
    }

    /// Leaves the rotted file as it is, so that another may rot.
    pub(super) fn forget_rot(&mut self) {
        self.rotted = None;
    }

    fn burn_fuse(&mut self) -> io::Result<()> {
        match &mut self.fuse {
            Some(0) => return Err(io::Error::other(INJECTED)),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    /// Makes a change to one stretch of a file. One that fails is left in the cache, unsynced.
    fn change(
        &mut self,
        name: &str,
        offset: usize,
        size: usize,
        make: impl FnOnce(&mut MemoryDisk) -> io::Result<()>,
    ) -> io::Result<()> {
        let verdict = if self.is_full { Err(io::ErrorKind::StorageFull.into()) } else { self.burn_fuse() };
        if verdict.is_err() {
            let mut old = self.cache.read(name, offset, size)?.unwrap_or_default();
            old.resize(size, 0);
            self.unsynced.push((name.into(), offset, old));
        } else {
            self.unsynced.retain(|(file, start, _)| (file.as_str(), *start) != (name, offset));
        }
        make(&mut self.cache).and(verdict)
    }
}

/// Whether a file is a segment with a write that starts at this `sector` or later. Each starts with the segment's number.
fn is_followed_by_a_write(name: &str, file: &[u8], sector: usize) -> bool {
    let number = name.strip_suffix(".wal").and_then(|stem| stem.rsplit('-').next()?.parse::<u32>().ok());
    number.is_some_and(|number| {
        number > 0 && file.chunks(SECTOR).skip(sector).any(|it| it.starts_with(&number.to_le_bytes()))
    })
}

impl Disk for SimDisk {
    fn path(&self, name: &str) -> PathBuf {
        self.cache.path(name)
    }

    fn list(&mut self) -> io::Result<Vec<(String, u64)>> {
        self.cache.list()
    }

    fn read(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>> {
        self.cache.read(name, offset, limit)
    }

    fn put(&mut self, name: &str, offset: usize, bytes: &[u8], size: usize) -> io::Result<()> {
        self.change(name, offset, bytes.len(), |cache| cache.put(name, offset, bytes, size))
    }

    fn write(&mut self, write: &Write) -> io::Result<()> {
        self.change(&write.file(), write.offset(), write.size(), |cache| cache.write(write))
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        // The identity's own draft is overwritten when files are set aside. Any other has to be removed.
        let is_draft = |name: &String| name.ends_with(".tmp") && name != "identity.tmp";
        self.has_set_aside_with_draft |= to.starts_with("damaged-") && self.cache.files.keys().any(is_draft);
        let verdict = self.burn_fuse();
        if verdict.is_ok() || self.rng.bool() {
            self.cache.rename(from, to)?;
            self.unsynced.retain(|(file, ..)| file != to);
            self.unsynced
                .iter_mut()
                .filter(|(file, ..)| file == from)
                .for_each(|(file, ..)| *file = to.into());
        }
        verdict
    }

    fn link(&mut self, name: &str, second: &str) -> io::Result<()> {
        self.burn_fuse()?;
        self.cache.link(name, second)
    }

    /// A folder is a file with a random name in it, under which a probe keeps its commits. So what
    /// is committed goes wherever the file goes, and is lost if that rots.
    fn folder(&mut self, name: &str) -> io::Result<PathBuf> {
        if !self.cache.files.contains_key(name) {
            if self.is_full {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.burn_fuse()?;
            self.cache.files.insert(name.into(), self.rng.u64(..).to_string().into());
        }
        Ok(self.cache.files[name].escape_ascii().to_string().into())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.burn_fuse()?;
        self.unsynced.retain(|(file, ..)| file != name);
        self.cache.remove(name)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.burn_fuse()?;
        self.unsynced.retain(|(file, ..)| file != name);
        Ok(())
    }
}
