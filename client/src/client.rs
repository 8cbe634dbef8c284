//! The handle that programs hold.

use std::{io, path::Path, sync::Arc, thread, time::Duration};

use bytes::Bytes;
use futures_util::future::Either;
use loggos_core::{ClientId, Routing, Sharding, limits::check_command};
use loggos_net::{Role, wire::Greeting};
use tokio::runtime;

use crate::{
    Cause, Cluster, Error, Layout, Position, Status, TlsError,
    caller::Caller,
    destination::Destination,
    exchange::{CallFuture, CloseOnDrop, Exchange, Submission},
    links::Certificates,
    pump,
    random::random_id,
    router::{ClientLimits, Kind, Router},
    session::Session,
    survey::Surveyor,
    watch::Watches,
};

/// A handle on a cluster. Clones share their links, and their concurrent calls share requests.
///
/// A call names its group by a `route`, which is taken modulo the number of groups: a hash of a key,
/// say, or 0 if there is one group. When groups are split, calls follow their routes. A call keeps trying until the client's [time-out](Self::with_timeout).
/// Calls that overlap in time may take effect in any order. Dropping a call's future is safe, and
/// leaves its outcome unknown. The futures work on any executor, and with [`block_on`].
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
    version: u32,
    reads_nearby: bool,
    caller: Option<Arc<Caller>>,
}

struct Shared {
    cluster: Cluster,
    surveyor: Surveyor,
    /// One, or for a node's handle one for each shard.
    exchanges: Vec<CloseOnDrop>,
    /// With several exchanges, this says whose group a route is.
    sharding: Sharding,
    runtime: runtime::Handle,
    watches: Watches,
}

impl Shared {
    fn exchange(&self, route: u64) -> &Exchange {
        match &self.exchanges[..] {
            [only] => only,
            all => {
                let dealt = Routing::new(self.sharding.groups).group_of(route);
                &all[usize::from(self.sharding.shard_of(dealt))]
            }
        }
    }

    fn layout(&self) -> Option<Layout> {
        self.exchanges.iter().filter_map(|exchange| exchange.layout()).max_by_key(|layout| layout.groups)
    }
}

/// A new session, and the callers' end of it. `home` is the node that is nearest, if that is known. If the session is
/// part of that, it has a `shard` there, and knows how the groups are dealt out.
pub(crate) fn new_session(
    cluster: &Cluster,
    home: Option<&str>,
    shard: Option<(u16, Sharding)>,
) -> (CloseOnDrop, Session) {
    let limits = Arc::new(ClientLimits::default());
    let exchange = Arc::new(Exchange::new(limits.bytes));
    let mut router = Router::new(ClientId(random_id()), cluster, home, limits);
    if let Some((shard, sharding)) = shard {
        router.set_home_shard(shard, sharding);
    }
    (CloseOnDrop(exchange.clone()), Session::new(router, CloseOnDrop(exchange)))
}

pub(crate) fn new_runtime() -> io::Result<runtime::Runtime> {
    runtime::Builder::new_current_thread().enable_all().build()
}

/// Gives a runtime a thread, for as long as `task` runs.
pub(crate) fn run_on_thread(
    runtime: runtime::Runtime,
    task: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    thread::Builder::new().name("client".into()).spawn(move || runtime.block_on(task)).map(drop)
}

/// Runs a call to its end on this thread, for code that is not async.
///
/// A client that was made inside a tokio runtime needs that runtime to go on running meanwhile.
/// It must not be used on a thread that runs [`batch_wakes`](crate::batch_wakes).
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
        Ok(Self::over(cluster, Certificates::open(certs.as_ref(), Role::Client)?))
    }

    pub(crate) fn over(cluster: Cluster, certificates: Certificates) -> Self {
        let Ok(runtime) = runtime::Handle::try_current() else {
            return Self::on_thread(cluster, certificates).expect("the system can start a thread");
        };
        Self::on_runtime(cluster, certificates, &runtime, None)
    }

    /// A client that does its work on `runtime`, and takes the node `beside` it, if any, for the nearest.
    pub(crate) fn on_runtime(
        cluster: Cluster,
        certificates: Certificates,
        runtime: &runtime::Handle,
        beside: Option<&str>,
    ) -> Self {
        let (client, pump) = Self::remote(cluster, certificates, runtime.clone(), beside);
        runtime.spawn(pump);
        client
    }

    /// A client with a thread of its own.
    pub(crate) fn on_thread(cluster: Cluster, certificates: Certificates) -> io::Result<Self> {
        let runtime = new_runtime()?;
        let (client, pump) = Self::remote(cluster, certificates, runtime.handle().clone(), None);
        run_on_thread(runtime, pump).map(|()| client)
    }

    /// A client with one session, and the task that must drive it.
    fn remote(
        cluster: Cluster,
        certificates: Certificates,
        runtime: runtime::Handle,
        beside: Option<&str>,
    ) -> (Self, impl Future<Output = ()> + use<>) {
        let ((exchange, session), surveyor) =
            (new_session(&cluster, beside, None), Surveyor::new(certificates.clone(), None));
        (
            Self::new(cluster, surveyor, vec![exchange], Sharding::unsplit(1), runtime),
            pump::run(session, certificates),
        )
    }

    pub(crate) fn new(
        cluster: Cluster,
        surveyor: Surveyor,
        exchanges: Vec<CloseOnDrop>,
        sharding: Sharding,
        runtime: runtime::Handle,
    ) -> Self {
        let shared =
            Arc::new(Shared { cluster, surveyor, exchanges, sharding, runtime, watches: Watches::default() });
        Self { shared, timeout: Self::TIMEOUT, version: 1, reads_nearby: false, caller: None }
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

    /// The same client, with [reads](Self::read) that are answered by the nearest replica, be that a follower
    /// or a read-only node. For a node's handle the nearest is its own.
    ///
    /// They are just as linearizable. A follower first asks the leader how far it must have applied, which takes
    /// one round trip between the two, but neither the query nor its answer goes that way.
    pub fn with_nearest_reads(&self) -> Self {
        Self { reads_nearby: true, ..self.clone() }
    }

    /// Runs `command` exactly once. Returns the state machine's reply once a majority holds the command.
    pub async fn propose(&self, route: u64, command: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Write, route, command).await
    }

    /// Answers `query` from a state that holds every write acknowledged before this call.
    pub async fn read(&self, route: u64, query: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::Read, route, query).await
    }

    /// Answers `query` from a nearby replica: for a node's handle that node's own, if it has a copy of
    /// the group. It needs no leader and no majority, and **may miss any number of acknowledged writes**,
    /// this client's own included. A later one may see an earlier state.
    pub async fn read_stale(&self, route: u64, query: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.call(Kind::StaleRead, route, query).await
    }

    /// The cluster's id, and how many groups it has. It asks only once: nodes tell their clients when that changes.
    pub async fn layout(&self) -> Result<Layout, Error> {
        // Any call has a node say it, whatever its route, and even if the call then fails.
        if self.shared.layout().is_none()
            && let Err(error) = self.follow(0, Position::NOW, &[]).await
            && self.shared.layout().is_none()
        {
            return Err(error);
        }
        Ok(self.shared.layout().expect("a node has answered"))
    }

    /// Asks every node how it is. It needs no majority, only one of the nodes that the client was made with.
    pub async fn status(&self) -> Result<Status, Error> {
        let (shared, timeout) = (self.shared.clone(), self.timeout);
        let gather =
            async move { shared.surveyor.gather(shared.cluster.nodes(), Greeting::STATUS, timeout).await };
        self.shared.runtime.spawn(gather).await.unwrap_or(Err(Error::DidNotHappen(Cause::Closed)))
    }

    /// The routing, as far as it has heard. The [layout](Self::layout) must be known.
    pub(crate) fn routing(&self) -> Routing {
        self.shared.layout().expect("a node has answered").routing()
    }

    pub(crate) fn watches(&self) -> &Watches {
        &self.shared.watches
    }

    pub(crate) fn for_caller(&self, caller: Option<Caller>) -> Self {
        Self { caller: caller.map(Arc::new), ..self.clone() }
    }

    /// Ends the time of its caller's calls, present and future.
    pub(crate) fn withdraw(&self) {
        if let Some(caller) = &self.caller {
            caller.withdraw();
            self.shared.exchanges.iter().for_each(|exchange| exchange.withdraw(caller.id));
        }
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
        to: impl Into<Destination>,
        bytes: impl AsRef<[u8]>,
    ) -> impl Future<Output = Result<Bytes, Error>> {
        let to = to.into();
        match self.try_begin(kind, to, bytes.as_ref()) {
            Some(outcome) => Either::Left(outcome),
            None => Either::Right(Box::pin(async move { self.begin(kind, to, bytes).await?.await })),
        }
    }

    /// Begins a call, if nothing stands in its way.
    fn try_begin(&self, kind: Kind, to: Destination, bytes: &[u8]) -> Option<CallFuture<'_>> {
        let (exchange, submission) =
            (self.shared.exchange(to.route), self.submission(kind, to, self.timeout));
        let has_room = check_command(bytes.len()).is_ok() && exchange.try_reserve(bytes.len());
        has_room.then(|| exchange.submit(submission, self.caller.as_deref(), bytes).ok())?
    }

    /// Begins a call as soon as there is room for it, with what is left of its time, or says why not.
    pub(crate) async fn begin(
        &self,
        kind: Kind,
        to: Destination,
        bytes: impl AsRef<[u8]>,
    ) -> Result<CallFuture<'_>, Error> {
        if let Some(outcome) = self.try_begin(kind, to, bytes.as_ref()) {
            return Ok(outcome);
        }
        let (start, exchange, length) =
            (std::time::Instant::now(), self.shared.exchange(to.route), bytes.as_ref().len());
        check_command(length).map_err(|reason| Error::DidNotHappen(Cause::Invalid(reason)))?;
        // A call that had spent all its time here would be sent only to time out.
        exchange
            .reserve(length, self.timeout / 2, &self.shared.runtime)
            .await
            .map_err(Error::DidNotHappen)?;
        let timeout = self.timeout.saturating_sub(start.elapsed());
        exchange.submit(self.submission(kind, to, timeout), self.caller.as_deref(), bytes.as_ref())
    }

    fn submission(&self, kind: Kind, to: Destination, timeout: Duration) -> Submission {
        let kind = if kind == Kind::Read && self.reads_nearby { Kind::NearRead } else { kind };
        Submission { kind, version: self.version, to, timeout }
    }
}
