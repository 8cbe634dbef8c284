//! The handle that programs hold.

use std::{path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use loggos_paxos::{ClientId, Limits};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::{
    Cause, Cluster, Credentials, Error, Quic, Role, Status, TlsError, Transport,
    pump::{self, Submission, Token},
    router::{Kind, Router},
    status,
};

/// A handle on a cluster. Clones share their links, and their concurrent calls share requests.
///
/// Calls that overlap in time may take effect in any order. Dropping a call's future is safe, and
/// leaves its outcome unknown.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    cluster: Cluster,
    transport: Arc<dyn Transport>,
    /// Bounded by `room`, in which each submission holds its size.
    submissions: mpsc::UnboundedSender<Submission>,
    room: Arc<Semaphore>,
}

impl Client {
    /// How long a call keeps trying, by default.
    pub const TIMEOUT: Duration = Duration::from_secs(5);

    /// A client with `ca.pem`, `client.pem` and `client.key` from the folder `certs`.
    /// One node of `cluster` is enough to find the others. Links open with the first call.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn connect(cluster: Cluster, certs: impl AsRef<Path>) -> Result<Self, TlsError> {
        Ok(Self::over(cluster, Quic::new(&Credentials::load(certs.as_ref(), &Role::Client)?)))
    }

    /// A client on any transport.
    ///
    /// # Panics
    /// Outside a tokio runtime, or if the system has no source of randomness.
    pub fn over(cluster: Cluster, transport: impl Transport) -> Self {
        let mut id = [0; 16];
        getrandom::fill(&mut id).expect("the system has a source of randomness");
        let (limits, transport) = (Arc::new(Limits::default()), Arc::new(transport));
        let room = Arc::new(Semaphore::new(limits.client_bytes));
        let (submissions, queue) = mpsc::unbounded_channel();
        let router = Router::new(ClientId(u128::from_le_bytes(id)), &cluster, limits);
        tokio::spawn(pump::run(router, queue, transport.clone()));
        Self { shared: Arc::new(Shared { cluster, transport, submissions, room }), timeout: Self::TIMEOUT }
    }

    /// The same client, with calls that keep trying for `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout }
    }

    /// Runs `command` exactly once, in the group numbered `route` modulo the number of groups.
    /// Returns the state machine's reply once a majority holds the command.
    pub async fn write(&self, route: u64, command: Vec<u8>) -> Result<Bytes, Error> {
        self.call(Kind::Write, route, command).await
    }

    /// Answers `query` from a state that holds every write acknowledged before this call.
    pub async fn read(&self, route: u64, query: Vec<u8>) -> Result<Bytes, Error> {
        self.call(Kind::Read, route, query).await
    }

    /// Asks every node how it is. It needs no majority, and fails only if no node answers.
    pub async fn status(&self) -> Result<Status, Error> {
        status::gather(&self.shared.cluster, &self.shared.transport, self.timeout).await
    }

    async fn call(&self, kind: Kind, route: u64, bytes: Vec<u8>) -> Result<Bytes, Error> {
        let cost = (Limits::ITEM_BYTES + bytes.len().min(Limits::COMMAND_BYTES)) as u32;
        let (room, timeout) = match self.shared.room.clone().try_acquire_many_owned(cost) {
            Ok(room) => (room, self.timeout),
            // Boxed, to keep every call's future small.
            Err(_) => Box::pin(self.wait_for_room(cost)).await?,
        };
        let (reply, outcome) = oneshot::channel();
        let submission = Submission { kind, route, bytes, timeout, token: Token { reply, _room: room } };
        self.shared.submissions.send(submission).map_err(|_| Error::DidNotHappen(Cause::Closed))?;
        outcome.await.unwrap_or(Err(kind.doubt(Cause::Closed)))
    }

    /// Returns the room, and what is left of the time-out.
    async fn wait_for_room(&self, cost: u32) -> Result<(OwnedSemaphorePermit, Duration), Error> {
        let start = tokio::time::Instant::now();
        match tokio::time::timeout(self.timeout, self.shared.room.clone().acquire_many_owned(cost)).await {
            Ok(Ok(room)) => Ok((room, self.timeout.saturating_sub(start.elapsed()))),
            _ => Err(Error::DidNotHappen(Cause::Overloaded)),
        }
    }
}
