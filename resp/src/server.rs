//! What all connections share.

use std::{sync::atomic::AtomicUsize, time::Instant};

use loggos_client::{Client, Mode};
use loggos_kv::Kv;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, watch};

use crate::{
    budget::BufferReservation,
    limits::{CONNECTIONS, LARGE_BATCHES, TIMEOUT},
    scan::Cursors,
};

pub(crate) struct Server {
    kv: Kv,
    password: Option<Vec<u8>>,
    cursors: Cursors,
    /// The sum of the connections' [reservations](BufferReservation).
    buffered: AtomicUsize,
    large_batches: Semaphore,
    /// Each connection has a receiver.
    closing: watch::Sender<()>,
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
    pub(crate) fn new(client: &Client, password: Option<Vec<u8>>, port: u16, mode: Mode, quota: u64) -> Self {
        Self {
            kv: Kv::new(client.with_timeout(TIMEOUT)),
            password,
            cursors: Cursors::new(),
            buffered: AtomicUsize::new(0),
            large_batches: Semaphore::new(LARGE_BATCHES),
            closing: watch::Sender::new(()),
            info: ServerInfo {
                max_connections: max_connections(),
                port,
                started: Instant::now(),
                mode,
                quota,
            },
        }
    }

    pub(crate) fn kv(&self) -> &Kv {
        &self.kv
    }

    pub(crate) fn cursors(&self) -> &Cursors {
        &self.cursors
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

    /// It has a permit for each batch that may read the full amount at once.
    pub(crate) fn large_batches(&self) -> &Semaphore {
        &self.large_batches
    }

    /// Counts a connection until the receiver is dropped. That changes when the connection is to close.
    pub(crate) fn register(&self) -> watch::Receiver<()> {
        self.closing.subscribe()
    }

    pub(crate) fn connections(&self) -> usize {
        self.closing.receiver_count()
    }

    /// Tells all connections to close, and waits until they have.
    pub(crate) async fn close_connections(&self) {
        self.closing.send_replace(());
        self.closing.closed().await;
    }
}

/// Clients must never take the last file descriptor: a node stops if it cannot open its log.
fn max_connections() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.map_or(CONNECTIONS, |files| CONNECTIONS.min(files as usize / 2))
}
