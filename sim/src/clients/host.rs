//! The host on which a simulated client runs the store's transaction driver.

use std::{
    collections::{BTreeMap, VecDeque},
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use bytes::Bytes;
use loggos_client::{
    Error,
    internal::{Destination, Engine, Kind},
};
use loggos_core::{Instant, Routing, Version};
use loggos_kv::internal::{Backlog, Host, Sweeps, Unfinished};
use tokio::sync::oneshot;

/// Room for two or three of the bank's transactions, so that a resident teller sometimes finds none.
const BACKLOG_BYTES: u32 = 1300;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Runs tasks, in an order that depends on nothing but its input. Dropping it kills them.
pub(super) struct Executor {
    host: SimHost,
    unfinished: Unfinished,
    tasks: Vec<(Task, Arc<WakeFlag>)>,
}

/// Where tasks leave what they want of the world.
#[derive(Clone, Default)]
pub(crate) struct SimHost {
    queues: Arc<Mutex<CallQueues>>,
    sweeps: Sweeps,
    resident: Option<Unfinished>,
}

#[derive(Default)]
struct CallQueues {
    now: Instant,
    routing: Option<Routing>,
    ids: u128,
    calls: VecDeque<Call>,
    sleepers: BTreeMap<Instant, Vec<oneshot::Sender<()>>>,
    spawned: Vec<Task>,
}

pub(super) struct Call {
    pub(super) kind: Kind,
    pub(super) version: u32,
    pub(super) to: Destination,
    pub(super) bytes: Vec<u8>,
    pub(super) timeout: Duration,
    pub(super) reply: oneshot::Sender<Result<Bytes, Error>>,
}

struct WakeFlag(AtomicBool);

impl Default for Executor {
    fn default() -> Self {
        let unfinished = Unfinished::new(Backlog::new(BACKLOG_BYTES));
        Self { host: SimHost::default(), unfinished, tasks: Vec::new() }
    }
}

impl Executor {
    pub(super) fn host(&self) -> &SimHost {
        &self.host
    }

    /// The same host for a caller that has its reply at the commit, as the Redis port does.
    pub(super) fn resident_host(&self) -> SimHost {
        SimHost { resident: Some(self.unfinished.clone()), ..self.host.clone() }
    }

    /// Runs until all tasks wait.
    pub(super) fn run(&mut self, now: Instant, routing: Routing) {
        self.host.queues().now = now;
        self.host.queues().routing = Some(routing);
        self.host.queues().sleepers.retain(|&until, _| until > now);
        loop {
            let spawned = std::mem::take(&mut self.host.queues().spawned);
            self.tasks.extend(spawned.into_iter().map(|task| (task, Arc::new(WakeFlag(true.into())))));
            let Some(index) = self.tasks.iter().position(|(_, flag)| flag.0.swap(false, Relaxed)) else {
                return;
            };
            let (task, flag) = &mut self.tasks[index];
            if task.as_mut().poll(&mut Context::from_waker(&Waker::from(flag.clone()))).is_ready() {
                let _finished = self.tasks.remove(index);
            }
        }
    }

    pub(super) fn has_call(&self) -> bool {
        !self.host.queues().calls.is_empty()
    }

    pub(super) fn poll_call(&mut self) -> Option<Call> {
        self.host.queues().calls.pop_front()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.host.queues().sleepers.keys().next().copied()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.tasks.is_empty() && self.host.queues().spawned.is_empty()
    }
}

impl Drop for Executor {
    /// A task that has not started holds the host that holds it.
    fn drop(&mut self) {
        let unstarted = std::mem::take(&mut self.host.queues().spawned);
        // Outside the lock, which a task may take as it is dropped.
        drop(unstarted);
    }
}

impl SimHost {
    fn queues(&self) -> MutexGuard<'_, CallQueues> {
        self.queues.lock().expect("nothing panics while it holds them")
    }

    async fn send(
        &self,
        kind: Kind,
        version: u32,
        to: Destination,
        bytes: &[u8],
        timeout: Duration,
    ) -> Result<Bytes, Error> {
        let (reply, result) = oneshot::channel();
        self.queues().calls.push_back(Call { kind, version, to, bytes: bytes.into(), timeout, reply });
        result.await.expect("each call has an outcome")
    }
}

impl Engine for SimHost {
    async fn call(&self, kind: Kind, to: Destination, bytes: &[u8]) -> Result<Bytes, Error> {
        self.send(kind, Version::ENGINE, to, bytes, Duration::from_secs(30)).await
    }

    fn draw_id(&self) -> u128 {
        let mut queues = self.queues();
        queues.ids += 1;
        u128::from(queues.now.0) << 64 | queues.ids
    }
}

impl Host for SimHost {
    async fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
        timeout: Duration,
    ) -> Result<Bytes, Error> {
        self.send(kind, 1, to, bytes, timeout).await
    }

    fn routing(&self) -> Routing {
        self.queues().routing.expect("only a task that runs asks")
    }

    fn now(&self) -> Instant {
        self.queues().now
    }

    async fn sleep(&self, span: Duration) {
        let (until, (sleeper, woken)) = (self.now() + span, oneshot::channel());
        self.queues().sleepers.entry(until).or_default().push(sleeper);
        let _ = woken.await;
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.queues().spawned.push(Box::pin(task));
    }

    fn sweeps(&self) -> &Sweeps {
        &self.sweeps
    }

    fn resident(&self) -> Option<&Unfinished> {
        self.resident.as_ref()
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}
