//! The shipped store, which tells the checkers what is applied to it, and can keep its own files.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
};

use loggos_kv::{
    Command, Reply, Store,
    transaction::{Request, Response},
};
use loggos_paxos::{Context, Durable, GroupId, Slot, Stamp, StateMachine};
use xxhash_rust::xxh3::xxh3_64;

/// Its commands are the store's, after 8 bytes that name the operation.
pub(crate) struct Probe {
    store: Store,
    /// How many commands and alarms have made its state.
    pub(crate) events: usize,
    folder: PathBuf,
    bench: Bench,
}

/// A command of a transaction, and its reply.
type Exchange = (Request, Response);

/// What all the probes of a world share.
#[derive(Clone, Default)]
pub(crate) struct Bench(Arc<Mutex<Shelves>>);

#[derive(Default)]
pub(crate) struct Shelves {
    /// What the checkers have yet to see, each with its place in its group's order.
    pub(crate) applied: Vec<(GroupId, usize, Applied, Option<Exchange>)>,
    /// Each folder's last commit: the checkpoint, and the state.
    commits: BTreeMap<PathBuf, (Vec<u8>, Vec<u8>)>,
    pub(crate) committed: u64,
    pub(crate) resumed: u64,
}

impl Bench {
    pub(crate) fn shelves(&self) -> MutexGuard<'_, Shelves> {
        self.0.lock().expect("a world ends with its first panic")
    }

    /// A probe as of the last commit in `folder`.
    pub(crate) fn open(&self, folder: &Path) -> Probe {
        let mut probe =
            Probe { store: Store::default(), events: 0, folder: folder.into(), bench: self.clone() };
        let shelves = &mut *self.shelves();
        if let Some((_, state)) = shelves.commits.get(folder) {
            probe.restore(&mut &state[..]).expect("a commit holds a snapshot");
            shelves.resumed += 1;
        }
        probe
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Applied {
    /// `None` for an alarm.
    pub(crate) operation: Option<usize>,
    pub(crate) slot: Slot,
    pub(crate) time: Stamp,
    pub(crate) reply: u64,
}

impl Applied {
    pub(crate) fn new(command: Option<&[u8]>, slot: Slot, time: Stamp, reply: &[u8]) -> Self {
        Self { operation: command.map(|command| untag(command).0), slot, time, reply: xxh3_64(reply) }
    }
}

pub(crate) fn tag(operation: usize, command: &[u8]) -> Vec<u8> {
    [&(operation as u64).to_le_bytes(), command].concat()
}

pub(crate) fn describe_command(bytes: &[u8]) -> String {
    Request::decode(bytes)
        .map_or_else(|| format!("{:?}", Command::decode(bytes)), |request| format!("{request:?}"))
}

pub(crate) fn describe_reply(bytes: &[u8]) -> String {
    Response::decode(bytes)
        .map_or_else(|| format!("{:?}", Reply::decode(bytes)), |response| format!("{response:?}"))
}

fn untag(tagged: &[u8]) -> (usize, &[u8]) {
    let (operation, command) = tagged.split_first_chunk().expect("the simulator's clients tag each command");
    (u64::from_le_bytes(*operation) as usize, command)
}

impl Probe {
    /// The answer to a scan of everything, and to a survey of open transactions.
    pub(crate) fn contents(&self) -> Vec<u8> {
        let (all, mut reply) = (
            Command::Scan { key: b"", after: false, end: None, count: u32::MAX, bytes: u32::MAX },
            Vec::new(),
        );
        self.store.query(&all.encode().expect("it is within the limits"), &mut reply);
        self.store.query(&Request::Survey.encode(), &mut reply);
        reply
    }

    fn note(&mut self, context: &Context, command: Option<&[u8]>, reply: &[u8]) {
        let applied = Applied::new(command, context.slot, context.time, reply);
        let request = command.and_then(|command| Request::decode(untag(command).1)?.ok());
        let exchange = request.and_then(|request| Some((request, Response::decode(reply)?)));
        self.bench.shelves().applied.push((context.group, self.events, applied, exchange));
        self.events += 1;
    }
}

impl StateMachine for Probe {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.store.apply(context, untag(command).1, reply);
        self.note(context, Some(command), reply);
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        self.store.query(untag(query).1, reply);
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        let own = (self.events as u64).to_le_bytes();
        Box::new(io::Cursor::new(own).chain(self.store.snapshot()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut own = [0; 8];
        snapshot.read_exact(&mut own)?;
        self.events = u64::from_le_bytes(own) as usize;
        self.store.restore(snapshot)
    }

    fn size(&self) -> u64 {
        self.store.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        Store::may_grow(untag(command).1)
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Store::check(untag(command).1)
    }

    fn alarm(&self) -> Option<Stamp> {
        self.store.alarm()
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        self.store.wake(context, report);
        self.note(context, None, report);
    }
}

impl Durable for Probe {
    fn commit(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        let mut state = Vec::new();
        self.snapshot().read_to_end(&mut state)?;
        let mut shelves = self.bench.shelves();
        shelves.commits.insert(self.folder.clone(), (checkpoint.into(), state));
        shelves.committed += 1;
        Ok(())
    }

    fn checkpoint(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.bench.shelves().commits.get(&self.folder).map(|(checkpoint, _)| checkpoint.clone()))
    }
}
