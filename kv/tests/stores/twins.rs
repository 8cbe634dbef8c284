//! A store in memory and one on disk, which are given the same and must say the same.

use std::io::{self, Cursor, Read};

use loggos_core::{Context, Durable, Split, Stamp, StateMachine};
use loggos_kv::{Disk, DiskStore, Store};
use tempfile::TempDir;

pub struct Twins {
    memory: Store,
    disk: DiskStore,
    /// The snapshot as of the last commit, which is also that commit's checkpoint.
    committed: Vec<u8>,
    /// The commands so far, unless the test says when to commit.
    commands: Option<u32>,
    folder: TempDir,
}

pub fn open(folder: &TempDir) -> io::Result<DiskStore> {
    Disk::new(Disk::LEAST_CACHE).open(folder.path())
}

pub fn image(store: &mut impl StateMachine) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    store.snapshot().read_to_end(&mut bytes).map(|_| bytes)
}

#[track_caller]
fn same<T: PartialEq + std::fmt::Debug>(in_memory: T, on_disk: T) -> T {
    assert_eq!(in_memory, on_disk, "in memory, and on disk");
    in_memory
}

impl Default for Twins {
    /// They commit after the first command, the second, the fourth and so on, so that tests find keys in files.
    fn default() -> Self {
        Self { commands: Some(0), ..Self::uncommitting() }
    }
}

impl Twins {
    pub fn uncommitting() -> Self {
        let (folder, mut memory) = (tempfile::tempdir().unwrap(), Store::default());
        Self {
            committed: image(&mut memory).unwrap(),
            memory,
            disk: open(&folder).unwrap(),
            commands: None,
            folder,
        }
    }

    pub fn commit(&mut self) {
        self.committed = image(&mut self.memory).unwrap();
        self.disk.commit(&self.committed[..self.committed.len().min(100)]).unwrap();
    }

    /// Drops all since the last commit.
    pub fn crash(self) -> Self {
        let Self { mut memory, disk, committed, commands, folder } = self;
        drop(disk);
        let disk = open(&folder).unwrap();
        assert!(disk.checkpoint().unwrap().is_none_or(|checkpoint| committed.starts_with(&checkpoint)));
        memory.restore(&mut &committed[..]).unwrap();
        Self { memory, disk, committed, commands, folder }
    }

    /// Snapshots of both, which are compared only when they are read.
    pub fn freeze(&mut self) -> impl FnOnce() -> Vec<u8> + use<> {
        let frozen = [self.memory.snapshot(), self.disk.snapshot()];
        move || {
            let [in_memory, on_disk] = frozen
                .map(|frozen| io::BufReader::new(frozen).bytes().map(Result::unwrap).collect::<Vec<_>>());
            assert!(in_memory == on_disk, "the snapshots differ");
            in_memory
        }
    }
}

impl StateMachine for Twins {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let mut other = Vec::new();
        self.memory.apply(context, command, reply);
        self.disk.apply(context, command, &mut other);
        same(&*reply, &other);
        self.commands = self.commands.map(|commands| commands + 1);
        if self.commands.is_some_and(u32::is_power_of_two) {
            self.commit();
        }
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        same(Store::check(command), DiskStore::check(command))
            .inspect_err(|_| {
                let refusals = [
                    self.memory.try_apply(context, command, reply),
                    self.disk.try_apply(context, command, reply),
                ];
                assert!(refusals.iter().all(Result::is_err));
            })
            .map(|()| self.apply(context, command, reply))
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        let mut other = Vec::new();
        self.memory.query(query, reply);
        self.disk.query(query, &mut other);
        same(&*reply, &other);
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        let mut other = Vec::new();
        self.memory.wake(context, report);
        self.disk.wake(context, &mut other);
        same(&*report, &other);
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.freeze()()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        let [in_memory, on_disk] = [self.memory.restore(&mut &bytes[..]), self.disk.restore(&mut &bytes[..])];
        same(in_memory.as_ref().map_err(io::Error::kind), on_disk.as_ref().map_err(io::Error::kind)).ok();
        in_memory
    }

    /// The child on disk is moved into a folder of its own, as a node does it.
    fn split_off(&mut self, split: &Split) -> Option<Self> {
        let mut child = Self { memory: self.memory.split_off(split)?, ..Self::uncommitting() };
        let mut scratch = self.disk.split_off(split)?;
        same((child.memory.size(), child.memory.alarm()), (scratch.size(), scratch.alarm()));
        child.disk.restore(&mut scratch.snapshot()).unwrap();
        // A snapshot leaves out when the last sweep was, so both must go through one.
        let own = image(&mut child.memory).unwrap();
        child.memory.restore(&mut &own[..]).unwrap();
        Some(child)
    }

    fn size(&self) -> u64 {
        self.disk.health().unwrap();
        same(self.memory.size(), self.disk.size())
    }

    fn alarm(&self) -> Option<Stamp> {
        same(self.memory.alarm(), self.disk.alarm())
    }

    fn read_alarm(&self) -> Option<Stamp> {
        same(self.memory.read_alarm(), self.disk.read_alarm())
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.memory.prefetch(items);
    }
}
