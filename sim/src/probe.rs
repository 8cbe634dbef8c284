//! The shipped store, which tells the checkers what is applied to it, and can keep its own files.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use loggos_core::{Context, Durable, GroupId, Slot, Split, Stamp, StateMachine};
use loggos_kv::{
    Store,
    internal::{Command, Reply, TxnRequest, TxnResponse},
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Build, Fired, Tally, check::Lifetimes};

/// Its commands are the store's, after 8 bytes that name the operation. In version 2 those are inverted, and
/// the state also has the slot of its migration.
pub(crate) struct Probe {
    store: Store,
    /// How many commands and alarms have made its state.
    pub(crate) events: usize,
    /// `None` in version 1.
    migrated: Option<Slot>,
    build: Build,
    /// It has none if it is in memory, or has been split off.
    folder: Option<PathBuf>,
    probes: Probes,
}

/// What a replica applied.
pub(crate) struct Application {
    pub(crate) group: GroupId,
    /// Its place in that group's order.
    pub(crate) place: usize,
    pub(crate) applied: Applied,
    /// That of a plain command's key.
    pub(crate) route: Option<u64>,
    /// A command of a transaction, and its reply.
    pub(crate) exchange: Option<(TxnRequest, TxnResponse)>,
    pub(crate) lifetimes: Option<Lifetimes>,
}

/// What all the probes of a world share.
#[derive(Clone, Default)]
pub(crate) struct Probes {
    /// What the checkers have yet to see.
    applied: Arc<Mutex<Vec<Application>>>,
    files: Arc<Mutex<MachineFiles>>,
    are_slow_to_snapshot: bool,
}

/// What durable state machines keep in their own folders.
#[derive(Default)]
struct MachineFiles {
    /// Each folder's last commit: the checkpoint, and the state with its version.
    commits: BTreeMap<PathBuf, (Vec<u8>, u32, Vec<u8>)>,
    /// The folders that have rotted, each with whether its machine has noticed.
    rotten: BTreeMap<PathBuf, bool>,
    committed: u64,
    resumed: u64,
    wrong_replies: u64,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a world ends with its first panic")
}

impl Probes {
    pub(crate) fn new(are_slow_to_snapshot: bool) -> Self {
        Self { are_slow_to_snapshot, ..Self::default() }
    }

    pub(crate) fn take_applied(&self) -> Vec<Application> {
        std::mem::take(&mut lock(&self.applied))
    }

    /// Brings the counts of commits, and of starts from one, up to date.
    pub(crate) fn count_commits(&self, tally: &mut Tally) {
        let files = lock(&self.files);
        tally.set(Fired::Committed, files.committed);
        tally.set(Fired::Resumed, files.resumed);
        tally.set(Fired::WrongReply, files.wrong_replies);
    }

    /// Has every later read in `folder` fail. If it `is_noticed`, one has failed already.
    pub(crate) fn rot(&self, folder: &Path, is_noticed: bool) {
        *lock(&self.files).rotten.entry(folder.into()).or_default() |= is_noticed;
    }

    pub(crate) fn blank(&self, build: Build) -> Probe {
        Probe {
            store: Store::default(),
            events: 0,
            migrated: None,
            build,
            folder: None,
            probes: self.clone(),
        }
    }

    /// A probe as of the last commit in `folder`.
    pub(crate) fn open(&self, build: Build, folder: &Path) -> io::Result<Probe> {
        let mut probe = Probe { folder: Some(folder.into()), ..self.blank(build) };
        let files = &mut *lock(&self.files);
        if files.rotten.contains_key(folder) {
            return Err(rot());
        }
        if let Some((_, version, state)) = files.commits.get(folder) {
            probe.restore_versioned(*version, &mut &state[..]).expect("a commit holds a snapshot");
            files.resumed += 1;
        }
        Ok(probe)
    }
}

fn rot() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a block fails its checksum")
}

/// A snapshot of files that have rotted.
struct Unreadable;

impl Read for Unreadable {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(rot())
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
    pub(crate) fn new(version: u32, command: Option<&[u8]>, slot: Slot, time: Stamp, reply: &[u8]) -> Self {
        Self {
            operation: command.map(|command| in_version(version, untag(command).0)),
            slot,
            time,
            reply: xxh3_64(reply),
        }
    }
}

/// What stands for an operation's number in a command of `version`, and the other way round.
pub(crate) fn in_version(version: u32, operation: usize) -> usize {
    if version == 1 { operation } else { !operation }
}

pub(crate) fn tag(operation: usize, command: &[u8]) -> Vec<u8> {
    [&(operation as u64).to_le_bytes(), command].concat()
}

pub(crate) fn describe_command(bytes: &[u8]) -> String {
    TxnRequest::decode(bytes)
        .map_or_else(|| format!("{:?}", Command::decode(bytes)), |request| format!("{request:?}"))
}

pub(crate) fn describe_reply(bytes: &[u8]) -> String {
    TxnResponse::decode(bytes)
        .map_or_else(|| format!("{:?}", Reply::decode(bytes)), |response| format!("{response:?}"))
}

pub(crate) fn untag(tagged: &[u8]) -> (usize, &[u8]) {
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
        self.store.query(&TxnRequest::ListOpen.encode(), &mut reply);
        reply.extend(self.migrated.iter().flat_map(|slot| slot.0.to_le_bytes()));
        reply
    }

    pub(crate) fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    /// Says whether its folder has rotted, which it has then noticed.
    fn meets_rot(&self) -> bool {
        let Some(folder) = &self.folder else { return false };
        lock(&self.probes.files).rotten.get_mut(folder).map(|is_noticed| *is_noticed = true).is_some()
    }

    /// The same, and if so replies as if it held no key.
    fn replies_wrongly(&self, reply: &mut Vec<u8>) -> bool {
        let is_wrong = self.meets_rot();
        if is_wrong {
            lock(&self.probes.files).wrong_replies += 1;
            Reply::Absent.encode(reply);
        }
        is_wrong
    }

    fn version(&self) -> u32 {
        if self.migrated.is_some() { 2 } else { 1 }
    }

    fn note(&mut self, context: &Context, command: Option<&[u8]>, reply: &[u8]) {
        let applied = Applied::new(context.command_version, command, context.slot, context.time, reply);
        let request = command.and_then(|command| TxnRequest::decode(untag(command).1)?.ok());
        let exchange = request.and_then(|request| Some((request, TxnResponse::decode(reply)?)));
        let plain = command.and_then(|command| Command::decode(untag(command).1).ok());
        let route = plain.as_ref().map(|command| loggos_kv::route(command.key()));
        let lifetimes = match (plain, Reply::decode(reply)) {
            (Some(Command::Write { key, micros: micros @ 1.., .. }), Some(Reply::Done(_))) => {
                Some(Lifetimes::Begun(key.into(), Duration::from_micros(micros)))
            }
            (None, Some(Reply::Expired(keys, _))) if command.is_none() => {
                Some(Lifetimes::Ended(keys.into_iter().map(Vec::from).collect()))
            }
            _ => None,
        };
        let (group, place) = (context.group, self.events);
        lock(&self.probes.applied).push(Application { group, place, applied, route, exchange, lifetimes });
        self.events += 1;
    }
}

impl StateMachine for Probe {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.try_apply(context, command, reply).expect("the engine calls `try_apply`");
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        assert!(
            context.version == self.version() && context.command_version <= context.version,
            "{context:?}"
        );
        if self.build == Build::Faulty
            && matches!(Command::decode(untag(command).1), Ok(Command::Delete { .. }))
        {
            return Err("it is a delete".into());
        }
        if self.replies_wrongly(reply) {
            return Ok(());
        }
        // The probe's versions are its own. The store within is always at its newest.
        let mut within = *context;
        within.command_version = *Store::VERSIONS.end();
        self.store.try_apply(&within, untag(command).1, reply)?;
        self.note(context, Some(command), reply);
        Ok(())
    }

    fn upgrade(&mut self, context: &Context) {
        assert_eq!((self.build, self.version(), context.version), (Build::Next, 1, 2));
        self.migrated = Some(context.slot);
    }

    fn query_versioned(&self, version: u32, query: &[u8], reply: &mut Vec<u8>) {
        assert!(version <= self.version(), "a query of version {version} has come before the upgrade");
        self.query(query, reply);
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        if !self.replies_wrongly(reply) {
            self.store.query(untag(query).1, reply);
        }
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        if self.meets_rot() {
            return Box::new(Unreadable);
        }
        let own = [self.events as u64].into_iter().chain(self.migrated.map(|slot| slot.0));
        Box::new(io::Cursor::new(Vec::from_iter(own.flat_map(u64::to_le_bytes))).chain(self.store.snapshot()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.restore_versioned(1, snapshot)
    }

    fn restore_versioned(&mut self, version: u32, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut word = || {
            let mut bytes = [0; 8];
            snapshot.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
        };
        self.events = word()? as usize;
        self.migrated = (version > 1).then(word).transpose()?.map(Slot);
        self.store.restore(snapshot)
    }

    fn is_slow_to_snapshot(&self) -> bool {
        self.probes.are_slow_to_snapshot
    }

    fn split_off(&mut self, split: &Split) -> Option<Self> {
        let store = self.store.split_off(split)?;
        Some(Self { store, folder: None, probes: self.probes.clone(), ..*self })
    }

    fn size(&self) -> u64 {
        self.store.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        Store::may_grow(untag(command).1)
    }

    fn extra_growth(command: &[u8]) -> u64 {
        Store::extra_growth(untag(command).1)
    }

    fn time_to_run(&self, item: &[u8]) -> Duration {
        self.store.time_to_run(untag(item).1)
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Store::check_versioned(*Store::VERSIONS.end(), untag(command).1)
    }

    fn alarm(&self) -> Option<Stamp> {
        self.store.alarm()
    }

    fn read_alarm(&self) -> Option<Stamp> {
        self.store.read_alarm()
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        if !self.replies_wrongly(report) {
            self.store.wake(context, report);
            self.note(context, None, report);
        }
    }
}

impl Durable for Probe {
    fn commit(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        let mut state = Vec::new();
        self.snapshot().read_to_end(&mut state)?;
        let folder = self.folder.clone().expect("a machine that was split off is never asked to commit");
        let mut files = lock(&self.probes.files);
        files.commits.insert(folder, (checkpoint.into(), self.version(), state));
        files.committed += 1;
        Ok(())
    }

    fn checkpoint(&self) -> io::Result<Option<Vec<u8>>> {
        let files = lock(&self.probes.files);
        Ok(self
            .folder()
            .and_then(|folder| files.commits.get(folder))
            .map(|(checkpoint, ..)| checkpoint.clone()))
    }

    /// Now and then, so that commits also come between the ones that the engine plans.
    fn wants_commit(&self) -> bool {
        self.events % 64 == 63
    }

    fn health(&self) -> io::Result<()> {
        let is_noticed = |folder| lock(&self.probes.files).rotten.get(folder) == Some(&true);
        if self.folder().is_some_and(is_noticed) { Err(rot()) } else { Ok(()) }
    }

    fn can_split() -> bool {
        true
    }
}
