//! What all connections share.

use std::{ffi::OsString, hash::BuildHasher, sync::atomic::AtomicUsize, time::Instant};

use loggos_client::{Client, Mode, internal::ClusterTime};
use loggos_kv::{Kv, VALUE_BYTES, internal, internal::Backlog};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex, MutexGuard, Semaphore, SemaphorePermit, watch};

use crate::{
    budget::BufferReservation,
    closing::{Closing, ClosingSignal},
    cursors::Cursors,
    interpreters::Interpreters,
    limits::{BATCH_BYTES, CONNECTIONS, LARGE_BATCHES, PROCEDURES, TIMEOUT, UNFINISHED_BYTES},
    script_cache::ScriptCache,
};

/// The values of the longest kind that a large batch may read.
const BATCH_VALUES: u32 = (BATCH_BYTES / VALUE_BYTES) as u32;

/// The queues for turns. Keys share them by their hashes.
const TURNS: usize = 4096;

/// How a port is served.
pub struct Settings {
    /// What clients must give, if anything.
    pub password: Option<Vec<u8>>,
    /// That of one connection's commands.
    pub order: Order,
    /// The command line, from the program's name on, that has this executable [interpret](loggos_lua) scripts.
    pub interpreter: Vec<OsString>,
}

/// The order in which the pipelined commands of one connection take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// That in which they came, among those on the same key.
    PerKey,
    /// That in which they came.
    Strict,
}

pub(crate) struct Server {
    kv: Kv,
    time: ClusterTime,
    backlog: Backlog,
    password: Option<Vec<u8>>,
    order: Order,
    cursors: Cursors,
    scripts: ScriptCache,
    interpreters: Interpreters,
    procedures: Semaphore,
    turns: Box<[Mutex<()>]>,
    /// The sum of the connections' [reservations](BufferReservation).
    buffered: AtomicUsize,
    /// It has a permit for each value of the longest kind that commands may be reading at once.
    read_room: Semaphore,
    /// Each connection has a receiver.
    connections: watch::Sender<()>,
    closing: Closing,
    info: ServerInfo,
}

/// What `INFO` and `CONFIG GET` report. None of it changes.
pub(crate) struct ServerInfo {
    pub(crate) max_connections: usize,
    pub(crate) port: u16,
    pub(crate) started: Instant,
    pub(crate) mode: Mode,
    pub(crate) quota: u64,
}

impl Server {
    pub(crate) fn new(
        client: &Client,
        time: ClusterTime,
        Settings { password, order, interpreter }: Settings,
        port: u16,
        mode: Mode,
        quota: u64,
    ) -> Self {
        Self {
            kv: Kv::new(client.with_timeout(TIMEOUT)),
            time,
            backlog: Backlog::new(UNFINISHED_BYTES),
            password,
            order,
            cursors: Cursors::new(),
            scripts: ScriptCache::default(),
            interpreters: Interpreters::new(interpreter),
            procedures: Semaphore::new(PROCEDURES),
            turns: (0..TURNS).map(|_| Mutex::default()).collect(),
            buffered: AtomicUsize::new(0),
            read_room: Semaphore::new(LARGE_BATCHES * BATCH_VALUES as usize),
            connections: watch::Sender::new(()),
            closing: Closing::default(),
            info: ServerInfo {
                max_connections: max_connections(),
                port,
                started: Instant::now(),
                mode,
                quota,
            },
        }
    }

    /// The store, for a new connection. Its transactions run on that connection's runtime.
    pub(crate) fn kv(&self) -> Kv {
        internal::resident(&self.kv, &self.backlog)
    }

    pub(crate) fn time(&self) -> &ClusterTime {
        &self.time
    }

    pub(crate) fn cursors(&self) -> &Cursors {
        &self.cursors
    }

    pub(crate) fn order(&self) -> Order {
        self.order
    }

    pub(crate) fn scripts(&self) -> &ScriptCache {
        &self.scripts
    }

    pub(crate) fn interpreters(&self) -> &Interpreters {
        &self.interpreters
    }

    /// Waits for the node's earlier procedures that begin with this key. Run together, all but one would have to run again.
    pub(crate) async fn take_turn(&self, key: &[u8]) -> MutexGuard<'_, ()> {
        let hash = foldhash::fast::FixedState::default().hash_one(key);
        self.turns[hash as usize % TURNS].lock().await
    }

    /// Waits for a place among the procedures.
    pub(crate) async fn admit_procedure(&self) -> Option<SemaphorePermit<'_>> {
        self.procedures.acquire().await.ok()
    }

    pub(crate) fn info(&self) -> &ServerInfo {
        &self.info
    }

    pub(crate) fn needs_password(&self) -> bool {
        self.password.is_some()
    }

    /// Whether `password` is right. Any is, if none is needed.
    pub(crate) fn accepts(&self, password: &[u8]) -> bool {
        self.password.as_ref().is_none_or(|right| right.ct_eq(password).into())
    }

    /// An empty reservation, for a new connection.
    pub(crate) fn reserve_buffers(&self) -> BufferReservation<'_> {
        BufferReservation::of(&self.buffered)
    }

    /// Waits for a place among the batches that may read the full amount.
    pub(crate) async fn admit_large_batch(&self) -> Option<SemaphorePermit<'_>> {
        self.read_room.acquire_many(BATCH_VALUES).await.ok()
    }

    /// The same if one is free now.
    pub(crate) fn try_admit_large_batch(&self) -> Option<SemaphorePermit<'_>> {
        self.read_room.try_acquire_many(BATCH_VALUES).ok()
    }

    /// Takes the part of such a place that one value needs, if that is free now.
    pub(crate) fn try_admit_value(&self) -> Option<SemaphorePermit<'_>> {
        self.read_room.try_acquire().ok()
    }

    /// Counts a connection until the receiver is dropped.
    pub(crate) fn register(&self) -> watch::Receiver<()> {
        self.connections.subscribe()
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.receiver_count()
    }

    /// It ends when the connections are to close.
    pub(crate) fn closing(&self) -> ClosingSignal<'_> {
        self.closing.signal()
    }

    /// Tells all connections to close.
    pub(crate) fn close_connections(&self) {
        self.closing.set();
    }

    pub(crate) async fn connections_closed(&self) {
        self.connections.closed().await;
    }

    /// Waits until no transaction that has been answered is unfinished.
    pub(crate) async fn transactions_finished(&self) {
        self.backlog.drained().await;
    }
}

/// Clients must never take the last file descriptor: a node stops if it cannot open its log.
fn max_connections() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.map_or(CONNECTIONS, |files| CONNECTIONS.min(files as usize / 2))
}
