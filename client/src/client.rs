//! The handle that programs hold.

use std::{io, path::Path, sync::Arc, thread, time::Duration};

use bytes::Bytes;
use futures_util::future::Either;
use loggos_core::{ClientId, limits::check_command};
use loggos_net::Role;
use tokio::runtime;

use crate::{
    Cause, Cluster, Error, Layout, Position, Status, TlsError,
    exchange::{CloseOnDrop, Exchange, Submission},
    pump,
    quic::Quic,
    random::random_id,
    router::{ClientLimits, Kind, Router},
    survey,
    transport::Transport,
};

/// A handle on a cluster. Clones share their links, and their concurrent calls share requests.
///
/// A call names its group by a `route`, which is taken modulo the number of groups: a hash of a key,
/// say, or 0 if there is one group. It keeps trying until the client's [time-out](Self::with_timeout).
/// Calls that overlap in time may take effect in any order. Dropping a call's future is safe, and
/// leaves its outcome unknown. The futures work on any executor, and with [`block_on`].
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
    version: u32,
}

struct Shared {
    cluster: Cluster,
    transport: Arc<dyn Transport>,
    exchange: CloseOnDrop,
    runtime: runtime::Handle,
}

/// Runs a call to its end on this thread, for code that is not async.
///
/// A client that was made inside a tokio runtime needs that runtime to go on running meanwhile.
pub fn block_on<F: Future>(call: F) -> F::Output {
    futures_lite::future::block_on(call)
}

impl Client {
    /// How long a call keeps trying, by default.
    pub const TIMEOUT: Duration = Duration::from_secs(5);

    /// A client with `ca.pem`, `client.pem` and `client.key` from the folder `certs`.
    /// One node of `cluster` is enough to find the others. Links open with the first call, each
    /// with the files as they are then.
    ///
    /// Inside a tokio runtime it does its work there, and otherwise on a thread of its own.
    ///
    /// # Panics
    /// If the system has no source of randomness, or cannot start that thread.
    pub fn connect(cluster: Cluster, certs: impl AsRef<Path>) -> Result<Self, TlsError> {
        Ok(Self::over(cluster, Quic::new(certs.as_ref(), Role::Client)?))
    }

    pub(crate) fn over(cluster: Cluster, transport: Quic) -> Self {
        let Ok(runtime) = runtime::Handle::try_current() else {
            return Self::on_thread(cluster, transport, None).expect("the system can start a thread");
        };
        let (client, pump) = Self::new(cluster, transport, None, runtime.clone());
        runtime.spawn(pump);
        client
    }

    /// A client on any transport, with a thread of its own. Its stale reads go to the node `home`.
    pub(crate) fn on_thread(
        cluster: Cluster,
        transport: impl Transport,
        home: Option<&str>,
    ) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (client, pump) = Self::new(cluster, transport, home, runtime.handle().clone());
        thread::Builder::new().name("client".into()).spawn(move || runtime.block_on(pump))?;
        Ok(client)
    }

    fn new<T: Transport>(
        cluster: Cluster,
        transport: T,
        home: Option<&str>,
        runtime: runtime::Handle,
    ) -> (Self, impl Future<Output = ()> + use<T>) {
        let (limits, transport) = (Arc::new(ClientLimits::default()), Arc::new(transport));
        let exchange = Arc::new(Exchange::new(limits.bytes));
        let router = Router::new(ClientId(random_id()), &cluster, home, limits);
        let pump = pump::run(router, CloseOnDrop(exchange.clone()), transport.clone());
        let shared = Arc::new(Shared { cluster, transport, exchange: CloseOnDrop(exchange), runtime });
        (Self { shared, timeout: Self::TIMEOUT, version: 1 }, pump)
    }

    /// Fails all calls of this client and its clones, now and from now on.
    pub(crate) fn close(&self) {
        self.shared.exchange.close();
    }

    /// How long its calls keep trying.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The same client, with calls that keep trying for `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// The same client, with commands and queries that are written for this
    /// [version](crate::StateMachine::VERSIONS) of the state machine. The default is 1. Until the cluster has
    /// been upgraded to it, they fail with [`Cause::NeedsUpgrade`].
    pub fn with_version(&self, version: u32) -> Self {
        Self { version, ..self.clone() }
    }

    /// Runs `command` exactly once. Returns the state machine's reply once a majority holds the command.
    pub async fn propose(&self, route: u64, command: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Write, route, command).await
    }

    /// Answers `query` from a state that holds every write acknowledged before this call.
    pub async fn read(&self, route: u64, query: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Read, route, query).await
    }

    /// Answers `query` from a nearby replica: for a node's handle that node's own, if it votes in the
    /// group. It needs no leader and no majority, and **may miss any number of acknowledged writes**,
    /// this client's own included. A later one may see an earlier state.
    pub async fn read_stale(&self, route: u64, query: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::StaleRead, route, query).await
    }

    /// The cluster's id, and how many groups it has.
    pub async fn layout(&self) -> Result<Layout, Error> {
        let exchange = &self.shared.exchange;
        // Any call has a node say it, whatever its route, and even if the call then fails.
        if exchange.layout().is_none()
            && let Err(error) = self.follow(0, Position::NOW, &[]).await
            && exchange.layout().is_none()
        {
            return Err(error);
        }
        Ok(exchange.layout().expect("a node has answered"))
    }

    /// Asks every node how it is. It needs no majority, only one of the nodes that the client was made with.
    pub async fn status(&self) -> Result<Status, Error> {
        let (shared, timeout) = (self.shared.clone(), self.timeout);
        let gather = async move { survey::gather(shared.cluster.nodes(), &shared.transport, timeout).await };
        self.shared.runtime.spawn(gather).await.unwrap_or(Err(Error::DidNotHappen(Cause::Closed)))
    }

    /// Where it does its work.
    pub(crate) fn runtime(&self) -> &runtime::Handle {
        &self.shared.runtime
    }

    /// Makes a call of any kind. It begins at once, so that its future need not keep the bytes, and what is
    /// rare is boxed: with thousands in flight, each cache line of a future is a miss.
    pub(crate) fn call(
        &self,
        kind: Kind,
        route: u64,
        bytes: impl AsRef<[u8]>,
    ) -> impl Future<Output = Result<Bytes, Error>> {
        let (exchange, length) = (&self.shared.exchange, bytes.as_ref().len());
        let submission = Submission { kind, version: self.version, route, timeout: self.timeout };
        if check_command(length).is_ok()
            && exchange.try_reserve(length)
            && let Ok(outcome) = exchange.submit(submission, bytes.as_ref())
        {
            return Either::Left(outcome);
        }
        Either::Right(Box::pin(self.call_later(submission, bytes)))
    }

    /// Makes a call as soon as there is room for it, with what is left of its time, or says why not.
    async fn call_later(&self, submission: Submission, bytes: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        let (start, exchange, length) =
            (std::time::Instant::now(), &self.shared.exchange, bytes.as_ref().len());
        check_command(length).map_err(|reason| Error::DidNotHappen(Cause::Invalid(reason)))?;
        // The timer is the client's runtime's, wherever this is polled.
        let room = {
            let _entered = self.shared.runtime.enter();
            tokio::time::timeout(self.timeout, exchange.reserve(length))
        }
        .await;
        room.unwrap_or(Err(Cause::Overloaded)).map_err(Error::DidNotHappen)?;
        let timeout = self.timeout.saturating_sub(start.elapsed());
        let outcome = exchange.submit(Submission { timeout, ..submission }, bytes.as_ref())?;
        drop(bytes);
        outcome.await
    }
}
