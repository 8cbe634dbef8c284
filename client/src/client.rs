//! The handle that programs hold.

use std::{future::poll_fn, path::Path, sync::Arc, task::Poll, time::Duration};

use bytes::Bytes;
use loggos_paxos::{ClientId, Limits};

use crate::{
    Cause, Cluster, Credentials, Error, Quic, Role, Status, TlsError, Transport,
    exchange::{Closer, Exchange, Submission, cost},
    pump,
    router::{Kind, Router},
    survey,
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
    exchange: Closer,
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
        let (limits, transport) = (Arc::new(Limits::default()), Arc::new(transport));
        let exchange = Arc::new(Exchange::new(limits.client_bytes));
        let router = Router::new(ClientId(random()), &cluster, limits);
        tokio::spawn(pump::run(router, Closer(exchange.clone()), transport.clone()));
        Self {
            shared: Arc::new(Shared { cluster, transport, exchange: Closer(exchange) }),
            timeout: Self::TIMEOUT,
        }
    }

    /// The same client, with calls that keep trying for `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout }
    }

    /// Runs `command` exactly once, in the group numbered `route` modulo the number of groups.
    /// Returns the state machine's reply once a majority holds the command.
    pub async fn write(&self, route: u64, command: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Write, route, command).await
    }

    /// Answers `query` from a state that holds every write acknowledged before this call.
    pub async fn read(&self, route: u64, query: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Read, route, query).await
    }

    /// Asks every node how it is. It needs no majority, and fails only if no node answers.
    pub async fn status(&self) -> Result<Status, Error> {
        survey::gather(self.shared.cluster.nodes(), &self.shared.transport, self.timeout).await
    }

    async fn call(&self, kind: Kind, route: u64, bytes: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        let size = bytes.as_ref().len();
        Limits::check_command(size).map_err(|reason| Error::DidNotHappen(Cause::Invalid(reason)))?;
        let exchange = &self.shared.exchange.0;
        let timeout = match exchange.room.try_acquire_many(cost(size)).map(|room| room.forget()) {
            Ok(()) => self.timeout,
            // Boxed, to keep every call's future small.
            Err(_) => Box::pin(self.wait_for_room(cost(size))).await?,
        };
        let submission = Submission { kind, route, timeout };
        let outcome =
            poll_fn(move |cx| Poll::Ready(exchange.submit(submission, bytes.as_ref(), cx.waker()))).await?;
        outcome.await
    }

    /// Takes room as soon as there is some, and returns what is left of the time-out.
    async fn wait_for_room(&self, cost: u32) -> Result<Duration, Error> {
        let start = tokio::time::Instant::now();
        let room = tokio::time::timeout(self.timeout, self.shared.exchange.0.room.acquire_many(cost)).await;
        room.map_err(|_| Cause::Overloaded)
            .and_then(|room| room.map_err(|_| Cause::Closed))
            .map_err(Error::DidNotHappen)?
            .forget();
        Ok(self.timeout.saturating_sub(start.elapsed()))
    }
}

pub(crate) fn random() -> u128 {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    u128::from_le_bytes(bytes)
}
