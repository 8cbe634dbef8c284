//! All that a driver needs from the world. The simulator has a host of its own.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock, Mutex, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use loggos_client::{
    Client, Error, internal,
    internal::{Destination, Kind},
};
use loggos_core::{GroupId, Instant, Routing};

use super::Unfinished;

/// Calls, a clock and tasks.
pub trait Host: Clone + Send + Sync + 'static {
    /// Makes one call, as a client does.
    fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
        timeout: Duration,
    ) -> impl Future<Output = Result<Bytes, Error>> + Send;

    /// The routing as far as it has heard, which has any split that a call has failed for.
    fn routing(&self) -> Routing;

    /// The time, on a clock that only this host uses.
    fn now(&self) -> Instant;

    /// Waits. It is used only within what is [spawned](Self::spawn), and by a [resident](Self::resident).
    fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Send;

    /// Runs `task` to its end, unless the host ends first.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static);

    /// The same host, for work that must go on though its caller has withdrawn.
    fn for_background(&self) -> Self {
        self.clone()
    }

    /// What its drivers share.
    fn sweeps(&self) -> &Sweeps;

    /// The unfinished transactions of its caller, if that is *resident*: it runs where the host's tasks do,
    /// drops no call's future, and lets those tasks end before it stops. Such a caller drives a transaction
    /// on its own task, and has the reply as soon as that has committed.
    fn resident(&self) -> Option<&Unfinished>;
}

/// The groups that are being swept, so that a thousand waiting calls start one sweep.
#[derive(Clone, Default)]
pub struct Sweeps(Arc<Mutex<BTreeSet<GroupId>>>);

impl Sweeps {
    /// Notes that a sweep of `group` begins. Returns false if one is under way already.
    pub(super) fn begin(&self, group: GroupId) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(group)
    }

    pub(super) fn end(&self, group: GroupId) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).remove(&group);
    }
}

/// The host that ships: a client, and the runtime that it works on, or else that of its resident caller.
#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) client: Client,
    pub(crate) sweeps: Sweeps,
    pub(crate) resident: Option<Unfinished>,
}

impl Host for Network {
    async fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
        timeout: Duration,
    ) -> Result<Bytes, Error> {
        internal::call(&self.client.with_timeout(timeout), kind, to, bytes).await
    }

    fn routing(&self) -> Routing {
        internal::routing(&self.client)
    }

    fn now(&self) -> Instant {
        static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
        Instant::default() + START.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        tokio::time::sleep(span).await;
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self.resident {
            Some(_) => tokio::spawn(task),
            None => internal::runtime(&self.client).spawn(task),
        };
    }

    fn for_background(&self) -> Self {
        Self { client: internal::unwithdrawable(&self.client), ..self.clone() }
    }

    fn sweeps(&self) -> &Sweeps {
        &self.sweeps
    }

    fn resident(&self) -> Option<&Unfinished> {
        self.resident.as_ref()
    }
}
