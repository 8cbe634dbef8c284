//! A shared disk that can be out of reach, fill up, fail part-way through a call, and rot.

use std::{
    collections::BTreeSet,
    io::{self, ErrorKind},
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
};

use fastrand::Rng;
use loggos::shard::DiskTask;
use loggos_core::{GroupId, Incarnation};
use loggos_paxos::register::DiskRecord;
use loggos_storage::{
    SECTOR,
    shared::{MemoryVolume, Sectors, Volume, VolumeIo, records_in},
};

use crate::{
    node::{ATOM, INJECTED},
    rare::NotableCall,
};

#[derive(Clone, Debug)]
pub(crate) struct SimVolume {
    name: String,
    state: Arc<Mutex<State>>,
    /// Whose way to the disk this is.
    node: usize,
}

#[derive(Debug)]
struct State {
    files: MemoryVolume,
    /// The nodes for which it is not there.
    hidden_from: BTreeSet<usize>,
    is_full: bool,
    /// How many more calls it takes before one fails.
    fuse: Option<u32>,
    /// What has been synced to the logs of which disk, since the checkers last looked.
    written: Vec<(Incarnation, GroupId, DiskRecord)>,
    torn: u64,
    /// Set by the call in the present step.
    notable: Option<NotableCall>,
    rng: Rng,
}

/// What one step of a disk task did.
pub(crate) struct TaskStep {
    pub(crate) is_done: bool,
    /// The records that it synced to a log, each with the disk's incarnation.
    pub(crate) written: Vec<(Incarnation, GroupId, DiskRecord)>,
    pub(crate) is_torn: bool,
    pub(crate) notable: Option<NotableCall>,
}

impl SimVolume {
    pub(super) fn new(name: String, rng: Rng) -> Self {
        let (files, hidden_from, is_full, fuse, written, torn, notable) = Default::default();
        let state = State { files, hidden_from, is_full, fuse, written, torn, notable, rng };
        Self { name, state: Arc::new(Mutex::new(state)), node: 0 }
    }

    /// The disk as `node` sees it.
    pub(super) fn volume(&self, node: usize) -> Volume {
        Volume(Arc::new(Self { node, ..self.clone() }))
    }

    /// Makes a task's next call. The step includes what dying processes have written since the last one.
    pub(super) fn advance(&self, task: &mut DiskTask) -> TaskStep {
        self.state().notable = None;
        let is_done = task.advance();
        let state = &mut *self.state();
        let (written, torn) = (std::mem::take(&mut state.written), std::mem::take(&mut state.torn));
        TaskStep { is_done, written, is_torn: torn > 0, notable: state.notable }
    }

    /// Makes a task's next call fail part-way.
    pub(super) fn cut_short(&self, mut task: DiskTask) {
        let fuse = self.state().fuse.replace(0);
        task.advance();
        self.state().fuse = fuse;
    }

    /// Its files and folders, with their sizes.
    pub(super) fn files(&self) -> Vec<(String, usize)> {
        Vec::from_iter(self.state().files.files().iter().map(|(name, file)| (name.clone(), file.len())))
    }

    pub(super) fn has_file(&self, name: &str) -> bool {
        self.state().files.files().contains_key(name)
    }

    /// Returns all the nodes that it is now hidden from.
    pub(crate) fn hide(&self, nodes: impl IntoIterator<Item = usize>) -> BTreeSet<usize> {
        let mut state = self.state();
        state.hidden_from.extend(nodes);
        state.hidden_from.clone()
    }

    pub(crate) fn fill(&self) {
        self.state().is_full = true;
    }

    /// Makes one call fail, after `calls` that succeed.
    pub(crate) fn fail_after(&self, calls: u32) {
        self.state().fuse = Some(calls);
    }

    /// Undoes those three.
    pub(crate) fn mend(&self) {
        let state = &mut *self.state();
        (state.hidden_from, state.is_full, state.fuse) = Default::default();
    }

    pub(super) fn rot(&self) -> Option<String> {
        self.state().rot()
    }

    pub(super) fn erase(&self) {
        self.state().files.files().clear();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a run ends at its first panic")
    }

    fn note_failure(&self, name: &str) {
        if name.contains("/ballots") {
            self.state().notable = Some(NotableCall::BallotsFailed);
        }
    }

    /// A call that fails has had its effect or not.
    fn call<T>(&self, grows: bool, call: impl FnOnce(&MemoryVolume) -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.state();
        match state.admit(self.node, grows)? {
            Ok(()) => call(&state.files),
            Err(error) if state.rng.bool() => call(&state.files).and(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// A write that fails leaves any of its sectors, in a file of any size between.
    fn write(
        &self,
        bytes: &Sectors,
        write: impl FnOnce(&MemoryVolume, &Sectors) -> io::Result<()>,
    ) -> io::Result<()> {
        let state = &mut *self.state();
        let Err(error) = state.admit(self.node, true)? else { return write(&state.files, bytes) };
        let mut torn = bytes.clone();
        torn.resize(state.rng.usize(..=bytes.len() / SECTOR) * SECTOR, 0);
        torn.chunks_mut(ATOM).filter(|_| state.rng.u8(..4) == 0).for_each(|atom| atom.fill(0));
        state.torn += u64::from(!torn.is_empty() && torn[..] != bytes[..]);
        write(&state.files, &torn).and(Err(error))
    }
}

impl State {
    /// The outer error is for a call that never got to the disk.
    fn admit(&mut self, node: usize, grows: bool) -> io::Result<io::Result<()>> {
        if self.hidden_from.contains(&node) {
            return Err(ErrorKind::NotFound.into());
        }
        if self.fuse.take_if(|left| *left == 0).is_some() {
            return Ok(Err(io::Error::other(INJECTED)));
        }
        self.fuse = self.fuse.map(|left| left - 1);
        Ok(if grows && self.is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) })
    }

    /// Flips a bit of a file, or removes it, as far as the format promises to notice: it spares the last
    /// block of a log, and removes no ballot and no manifest.
    fn rot(&mut self) -> Option<String> {
        let files = &mut *self.files.files();
        let (name, file) =
            self.rng.choice(Vec::from_iter(files.iter_mut().filter(|(_, file)| !file.is_empty())))?;
        let name = name.clone();
        if !name.ends_with(".manifest") && self.rng.u8(..4) == 0 {
            return files.remove(&name).map(|_| name);
        }
        let is_block = |&offset: &usize| records_in(&name, offset, &file[offset..]).is_some();
        let end = if name.ends_with(".log") {
            (0..file.len()).step_by(SECTOR).rfind(is_block)?
        } else {
            file.len()
        };
        let index = self.rng.choice(Vec::from_iter((0..end).filter(|&index| file[index] != 0)))?;
        file[index] ^= 1 << self.rng.u8(..8);
        Some(name)
    }
}

impl VolumeIo for SimVolume {
    fn path(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.name.clone() } else { format!("{}/{name}", self.name) }.into()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.call(false, |files| files.list(folder)).inspect_err(|_| self.note_failure(folder))
    }

    fn size(&self, name: &str) -> io::Result<usize> {
        if name.ends_with(".log") {
            self.state().notable = Some(NotableCall::LogSize);
        }
        self.call(false, |files| files.size(name)).inspect_err(|_| self.note_failure(name))
    }

    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Option<Sectors>> {
        let read = self.call(false, |files| files.read(name, offset, length));
        let state = &mut *self.state();
        if name.ends_with(".log") && matches!(&read, Ok(Some(bytes)) if !bytes.is_empty()) {
            state.notable = Some(NotableCall::LogRead);
        } else if name.ends_with(".manifest")
            && state.hidden_from.contains(&self.node)
            && state.files.files().contains_key(name)
        {
            state.notable = Some(NotableCall::ManifestUnreachable);
        }
        read
    }

    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()> {
        self.write(bytes, |files, bytes| files.create(name, bytes))
    }

    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()> {
        self.write(bytes, |files, bytes| files.append(name, offset, bytes))?;
        let disk = name.split(['-', '/']).nth(1).and_then(|hex| u64::from_str_radix(hex, 16).ok());
        let disk = Incarnation(disk.expect("a file is in its disk's folder"));
        let records = records_in(name, offset, bytes).unwrap_or_default();
        self.state().written.extend(records.into_iter().map(|(group, record)| (disk, group, record)));
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(false, |files| files.rename(from, to))
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(true, |files| files.link(from, to))
    }

    fn make_folder(&self, name: &str) -> io::Result<()> {
        self.call(true, |files| files.make_folder(name))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(false, |files| files.remove(name))
    }
}
