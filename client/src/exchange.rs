//! Where callers leave their commands for the pump, and pick up their outcomes.
//!
//! With thousands of calls in flight, each object that a call has to itself is a cache miss. So a
//! call allocates nothing here: its bytes join a shared buffer, and its outcome lands in a slab.

use std::{
    pin::Pin,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use loggos_core::limits::ITEM_BYTES;
use slab::Slab;
use tokio::sync::{Notify, Semaphore};

use crate::{Cause, Error, Layout, router::Kind};

pub(crate) struct Exchange {
    state: Mutex<State>,
    /// Rung when the tray stops being empty, and on closing.
    pub(crate) bell: Notify,
    /// Bytes that calls may still take. A call gives its share back when the pump is done with it.
    pub(crate) room: Semaphore,
    /// Set before any call succeeds.
    pub(crate) layout: OnceLock<Layout>,
}

#[derive(Default)]
struct State {
    tray: Tray,
    calls: Slab<Progress>,
    is_closed: bool,
}

enum Progress {
    Waiting(Waker),
    Ended(Result<Bytes, Error>),
    /// Its future was dropped.
    Abandoned,
}

/// Submissions, and all their bytes in the same order.
#[derive(Default)]
pub(crate) struct Tray {
    pub(crate) submissions: Vec<(Submission, Token)>,
    pub(crate) bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) struct Submission {
    pub(crate) kind: Kind,
    pub(crate) version: u32,
    pub(crate) route: u64,
    pub(crate) timeout: Duration,
}

/// Names a call to the pump.
pub(crate) struct Token {
    key: u32,
    pub(crate) length: u32,
}

/// The room that a command of this length takes.
pub(crate) fn cost(length: usize) -> u32 {
    (ITEM_BYTES + length) as u32
}

impl Exchange {
    pub(crate) fn new(room: usize) -> Self {
        Self {
            state: Mutex::default(),
            bell: Notify::new(),
            room: Semaphore::new(room),
            layout: OnceLock::new(),
        }
    }

    /// Leaves a command whose room has been taken.
    pub(crate) fn submit(&self, submission: Submission, bytes: &[u8]) -> Result<Outcome<'_>, Error> {
        let mut state = self.state();
        if state.is_closed {
            return Err(Error::DidNotHappen(Cause::Closed));
        }
        if state.tray.submissions.is_empty() {
            self.bell.notify_one();
        }
        let key = state.calls.insert(Progress::Waiting(Waker::noop().clone())) as u32;
        state.tray.submissions.push((submission, Token { key, length: bytes.len() as u32 }));
        state.tray.bytes.extend_from_slice(bytes);
        Ok(Outcome { exchange: self, kind: submission.kind, key: Some(key) })
    }

    /// Swaps the tray for an empty one. Returns false once the exchange is closed.
    pub(crate) fn collect(&self, empty: &mut Tray) -> bool {
        let mut state = self.state();
        std::mem::swap(&mut state.tray, empty);
        !state.is_closed
    }

    pub(crate) fn settle(&self, outcomes: impl Iterator<Item = (Token, Result<Bytes, Error>)>) {
        let (mut state, mut wakers, mut room) = (self.state(), Vec::with_capacity(outcomes.size_hint().0), 0);
        for (Token { key, length }, outcome) in outcomes {
            room += cost(length as usize) as usize;
            match std::mem::replace(&mut state.calls[key as usize], Progress::Ended(outcome)) {
                Progress::Waiting(waker) => wakers.push(waker),
                _ => drop(state.calls.remove(key as usize)),
            }
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        self.room.add_permits(room);
    }

    /// Ends the pump, or says that it has ended, and fails the calls that wait.
    pub(crate) fn close(&self) {
        let mut state = self.state();
        state.is_closed = true;
        let waiting = Vec::from_iter(state.calls.iter().filter_map(|(_, progress)| match progress {
            Progress::Waiting(waker) => Some(waker.clone()),
            _ => None,
        }));
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
        self.room.close();
        self.bell.notify_one();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The future end of a submitted call.
pub(crate) struct Outcome<'a> {
    exchange: &'a Exchange,
    kind: Kind,
    key: Option<u32>,
}

impl Future for Outcome<'_> {
    type Output = Result<Bytes, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let key = self.key.expect("a future is not polled after its end") as usize;
        let state = &mut *self.exchange.state();
        match &mut state.calls[key] {
            Progress::Waiting(_) if state.is_closed => Poll::Ready(Err(self.kind.doubt(Cause::Closed))),
            Progress::Waiting(waker) => {
                waker.clone_from(cx.waker());
                Poll::Pending
            }
            _ => {
                self.key = None;
                let Progress::Ended(outcome) = state.calls.remove(key) else {
                    unreachable!("its future is here")
                };
                Poll::Ready(outcome)
            }
        }
    }
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut state = self.exchange.state();
        let progress = std::mem::replace(&mut state.calls[key as usize], Progress::Abandoned);
        if matches!(progress, Progress::Ended(_)) {
            state.calls.remove(key as usize);
        }
    }
}

/// Closes the exchange when dropped. The handles share one, and the pump has another.
pub(crate) struct Closer(pub(crate) std::sync::Arc<Exchange>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.close();
    }
}
