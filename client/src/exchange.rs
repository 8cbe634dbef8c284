//! Where callers leave their commands for the session, and pick up their outcomes.
//!
//! With thousands of calls in flight, each object that a call has to itself is a cache miss. So a
//! call allocates nothing here: its bytes join a shared buffer, and its outcome lands in a slab.

use std::{
    collections::BTreeSet,
    ops::Deref,
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicU32, Ordering},
    },
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
    vec::Drain,
};

use bytes::Bytes;
use loggos_core::limits::ITEM_BYTES;
use slab::Slab;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use crate::{
    Cause, Error, Layout,
    caller::{Caller, CallerId},
    destination::Destination,
    prefetch::{prefetch, prefetch_bytes},
    router::Kind,
    wakes::{self, Relay, Wakes},
};

pub(crate) struct Exchange {
    state: Mutex<State>,
    /// Bytes that calls may still take. A call gives its share back when the session is done with it.
    room: Semaphore,
    /// Until then, a call that finds no room does not wait for it.
    shut_until: Mutex<Option<Instant>>,
    /// Set before any call succeeds.
    layout: OnceLock<Layout>,
    /// The number of groups since. It is raised before a call fails for a split.
    groups: AtomicU32,
}

#[derive(Default)]
struct State {
    queue: SubmissionQueue,
    calls: Slab<CallState>,
    /// Those whose calls the session has yet to end.
    withdrawn: BTreeSet<CallerId>,
    /// Whoever drives the session. It is woken when the queue stops being empty, and on closing.
    driver: Option<Waker>,
    is_closed: bool,
}

enum CallState {
    Waiting(Waker, CallerId, Option<Relay>),
    Ended(Result<Bytes, Error>, Successor),
    /// Its future was dropped.
    Abandoned,
}

/// A call that is woken a little after another, and so is likely to be polled a little after it. The earlier
/// one has it fetched into the cache.
#[derive(Clone, Copy, Default)]
struct Successor {
    key: u32,
    /// The address in its waker. In the common executors that is where its task is.
    task: usize,
}

/// How many calls later a successor is woken.
const AHEAD: usize = 3;
/// How much of its task is fetched.
const TASK_BYTES: usize = 576;

impl Successor {
    fn prefetch(self, calls: &Slab<CallState>) {
        if let Some(call) = calls.get(self.key as usize).filter(|_| self.task != 0) {
            prefetch(call);
            prefetch_bytes(std::ptr::without_provenance(self.task), TASK_BYTES);
        }
    }
}

/// Submissions, and all their bytes in the same order.
#[derive(Default)]
pub(crate) struct SubmissionQueue {
    submissions: Vec<(Submission, Token)>,
    bytes: Vec<u8>,
    /// The keys of the calls, these or earlier ones, whose callers have withdrawn them.
    withdrawn: BTreeSet<u32>,
}

impl SubmissionQueue {
    /// If any calls have been withdrawn, a test for them. It holds until the next call ends.
    pub(crate) fn take_withdrawn(&mut self) -> Option<impl Fn(&Token) -> bool + use<>> {
        let keys = Some(std::mem::take(&mut self.withdrawn)).filter(|keys| !keys.is_empty())?;
        Some(move |token: &Token| keys.contains(&token.key))
    }

    /// Empties it, and gives each submission to `take` with its bytes.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(Submission, Token, &[u8])) {
        let mut rest = &self.bytes[..];
        for (submission, token) in self.submissions.drain(..) {
            let bytes = rest.split_off(..token.length as usize).expect("each submission left its bytes");
            take(submission, token, bytes);
        }
        self.bytes.clear();
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Submission {
    pub(crate) kind: Kind,
    pub(crate) version: u32,
    pub(crate) to: Destination,
    pub(crate) timeout: Duration,
}

/// Names a call to the session.
pub(crate) struct Token {
    key: u32,
    length: u32,
}

/// How long room must not have run out before callers wait for it again, once one has waited in vain.
const SHUT_FOR: Duration = Duration::from_millis(100);
/// How long a call that is refused for want of room takes, so that a caller who tries again does not spin.
const REFUSAL: Duration = Duration::from_millis(10);

/// The room that a command of this length takes.
fn cost(length: usize) -> u32 {
    (ITEM_BYTES + length) as u32
}

impl Exchange {
    pub(crate) fn new(room: usize) -> Self {
        Self {
            state: Mutex::default(),
            room: Semaphore::new(room),
            shut_until: Mutex::default(),
            layout: OnceLock::new(),
            groups: AtomicU32::new(0),
        }
    }

    /// Takes the room for a command of this length, if there is enough now.
    pub(crate) fn try_reserve(&self, length: usize) -> bool {
        self.room.try_acquire_many(cost(length)).map(SemaphorePermit::forget).is_ok()
    }

    /// The same, but it waits for up to `patience`, on the timer of `runtime`. It fails once the exchange is
    /// closed.
    ///
    /// If one caller has waited in vain, so would those behind it. So from then on they are refused at once,
    /// for as long as the room keeps running out.
    pub(crate) async fn reserve(
        &self,
        length: usize,
        patience: Duration,
        runtime: &Handle,
    ) -> Result<(), Cause> {
        let shut_until = || self.shut_until.lock().expect("no holder panics");
        let is_shut = shut_until().is_some_and(|until| Instant::now() < until);
        let acquiring = {
            let _entered = runtime.enter();
            timeout(
                if is_shut { patience.min(REFUSAL) } else { patience },
                self.room.acquire_many(cost(length)),
            )
        };
        let Ok(acquired) = acquiring.await else {
            *shut_until() = Some(Instant::now() + SHUT_FOR);
            return Err(Cause::Overloaded);
        };
        acquired.map(SemaphorePermit::forget).map_err(|_| Cause::Closed)
    }

    pub(crate) fn layout(&self) -> Option<Layout> {
        let first = self.layout.get()?;
        Some(Layout::new(first.cluster, first.routing().grown_to(self.groups.load(Ordering::Acquire))))
    }

    pub(crate) fn set_layout(&self, layout: Layout) {
        self.groups.store(layout.groups, Ordering::Release);
        self.layout.get_or_init(|| layout);
    }

    /// Leaves a command whose room has been taken.
    pub(crate) fn submit(
        &self,
        submission: Submission,
        caller: Option<&Caller>,
        bytes: &[u8],
    ) -> Result<CallFuture<'_>, Error> {
        let mut state = self.state();
        if state.is_closed {
            return Err(Error::DidNotHappen(Cause::Closed));
        }
        let id = caller.map_or_else(CallerId::default, |caller| caller.id);
        if caller.is_some_and(Caller::has_withdrawn) {
            state.withdrawn.insert(id);
        }
        let key = state.calls.insert(CallState::Waiting(Waker::noop().clone(), id, None)) as u32;
        state.queue.submissions.push((submission, Token { key, length: bytes.len() as u32 }));
        state.queue.bytes.extend_from_slice(bytes);
        Self::wake_driver(state);
        Ok(CallFuture { exchange: self, kind: submission.kind, key: Some(key) })
    }

    /// Has the session end a caller's calls at its next turn, before it sends anything.
    pub(crate) fn withdraw(&self, caller: CallerId) {
        let mut state = self.state();
        state.withdrawn.insert(caller);
        Self::wake_driver(state);
    }

    /// Swaps the queue for an empty one. `driver` is woken by the next submission. Returns false once the
    /// exchange is closed.
    pub(crate) fn collect(&self, empty: &mut SubmissionQueue, driver: Option<&Waker>) -> bool {
        let mut state = self.state();
        if let Some(driver) = driver.filter(|new| state.driver.as_ref().is_none_or(|old| !old.will_wake(new)))
        {
            state.driver = Some(driver.clone());
        }
        std::mem::swap(&mut state.queue, empty);
        if !state.withdrawn.is_empty() {
            let callers = std::mem::take(&mut state.withdrawn);
            let is_theirs =
                |call: &CallState| matches!(call, CallState::Waiting(_, id, _) if callers.contains(id));
            empty
                .withdrawn
                .extend(state.calls.iter().filter(|(_, call)| is_theirs(call)).map(|(key, _)| key as u32));
        }
        !state.is_closed
    }

    pub(crate) fn complete(&self, outcomes: Drain<'_, (Token, Result<Bytes, Error>)>) {
        if outcomes.len() == 0 {
            return;
        }
        let (mut state, mut room) = (self.state(), 0);
        let hint = |(token, _): &(Token, _)| match state.calls.get(token.key as usize) {
            Some(CallState::Waiting(waker, ..)) => Successor { key: token.key, task: waker.data().addr() },
            _ => Successor::default(),
        };
        let hints = Vec::from_iter(outcomes.as_slice().iter().skip(AHEAD).map(hint));
        let (mut hints, mut wakes) = (hints.into_iter(), Wakes::default());
        for (Token { key, length }, outcome) in outcomes {
            room += cost(length as usize) as usize;
            let ended = CallState::Ended(outcome, hints.next().unwrap_or_default());
            match std::mem::replace(&mut state.calls[key as usize], ended) {
                CallState::Waiting(waker, _, relay) => wakes.push(waker, relay, hints.len() + AHEAD),
                _ => {
                    state.calls.remove(key as usize);
                }
            }
        }
        drop(state);
        wakes.wake();
        self.room.add_permits(room);
    }

    /// Ends the session, or says that it has ended, and fails the calls that wait.
    pub(crate) fn close(&self) {
        let mut state = self.state();
        state.is_closed = true;
        let waiting = Vec::from_iter(state.calls.iter().filter_map(|(_, progress)| match progress {
            CallState::Waiting(waker, ..) => Some(waker.clone()),
            _ => None,
        }));
        Self::wake_driver(state);
        waiting.into_iter().for_each(Waker::wake);
        self.room.close();
    }

    /// Lets go of the lock first, which the driver is about to need.
    fn wake_driver(mut state: MutexGuard<'_, State>) {
        let driver = state.driver.take();
        drop(state);
        if let Some(driver) = driver {
            wakes::wake_driver(driver);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The caller's end of a submitted call.
pub(crate) struct CallFuture<'a> {
    exchange: &'a Exchange,
    kind: Kind,
    key: Option<u32>,
}

impl Future for CallFuture<'_> {
    type Output = Result<Bytes, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let key = self.key.expect("a future is not polled after its end") as usize;
        let state = &mut *self.exchange.state();
        match &mut state.calls[key] {
            CallState::Waiting(..) if state.is_closed => Poll::Ready(Err(self.kind.doubt(Cause::Closed))),
            CallState::Waiting(waker, _, relay) => {
                waker.clone_from(cx.waker());
                *relay = Relay::of_this_thread();
                Poll::Pending
            }
            _ => {
                self.key = None;
                let CallState::Ended(outcome, successor) = state.calls.remove(key) else {
                    unreachable!("its future is here")
                };
                successor.prefetch(&state.calls);
                Poll::Ready(outcome)
            }
        }
    }
}

impl Drop for CallFuture<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut state = self.exchange.state();
        let progress = std::mem::replace(&mut state.calls[key as usize], CallState::Abandoned);
        if matches!(progress, CallState::Ended(..)) {
            state.calls.remove(key as usize);
        }
    }
}

/// Closes the exchange when dropped. The handles share one, and the session has another.
pub(crate) struct CloseOnDrop(pub(crate) Arc<Exchange>);

impl Deref for CloseOnDrop {
    type Target = Exchange;

    fn deref(&self) -> &Exchange {
        &self.0
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}
