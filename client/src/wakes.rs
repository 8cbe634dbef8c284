//! One wake for each batch of calls between a thread and a shard, in both directions.
//!
//! A shard that is woken by the first call starts on that one alone, and each turn of a shard costs far more
//! than a call does. And for each task that another thread wakes, an executor such as tokio makes a system call.

use std::{
    cell::RefCell,
    convert::Infallible,
    future::poll_fn,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Poll, Waker},
};

use crate::prefetch::prefetch_bytes;

thread_local! {
    static RELAY: RefCell<Option<Relay>> = const { RefCell::new(None) };
}

/// How many wakes ahead a task is fetched into the cache.
const AHEAD: usize = 12;

/// The wakes that one thread's [`batch_wakes`] has yet to pass on.
#[derive(Clone, Default)]
pub(crate) struct Relay(Arc<Mutex<Pending>>);

#[derive(Default)]
struct Pending {
    wakers: Vec<Waker>,
    /// The task that passes them on, while it sleeps.
    task: Option<Waker>,
    has_ended: bool,
}

/// The tasks of calls that have ended.
#[derive(Default)]
pub(crate) struct Wakes(Vec<(Option<Relay>, Vec<Waker>)>);

/// A task that makes its thread's calls cheaper, where many tasks make calls through a node's own handle.
///
/// While it runs, the calls of the thread reach their shards together, after the tasks that are ready have had their
/// turn, and the replies to a batch wake the thread once. It never ends, and may be dropped at any time.
///
/// Spawn one on each executor that has **a single thread**. That thread must not block on a call, as
/// [`block_on`](crate::block_on) does: the call would wait for this task, and this task for the call.
/// While it blocks on anything else, other threads' calls through the same client may wait too.
///
/// ```
/// let runtime = tokio::runtime::Builder::new_current_thread().build()?;
/// runtime.spawn(loggos_client::batch_wakes());
/// # std::io::Result::Ok(())
/// ```
pub async fn batch_wakes() -> Infallible {
    /// Passes on what is left when the task is dropped.
    struct Running(Relay);

    impl Drop for Running {
        fn drop(&mut self) {
            self.0.pending().has_ended = true;
            self.0.pass_on(None);
        }
    }

    let running = Running(Relay::default());
    poll_fn(|cx| {
        RELAY.set(Some(running.0.clone()));
        running.0.pass_on(Some(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

/// Wakes a session's driver: at once, unless this thread has a relay.
pub(crate) fn wake_driver(driver: Waker) {
    match Relay::of_this_thread() {
        Some(relay) => relay.add(vec![driver]),
        None => driver.wake(),
    }
}

impl Relay {
    pub(crate) fn of_this_thread() -> Option<Self> {
        RELAY.try_with(|relay| relay.borrow().clone()).ok().flatten()
    }

    fn add(&self, mut wakers: Vec<Waker>) {
        let mut pending = self.pending();
        if pending.has_ended {
            drop(pending);
            return wake_all(wakers);
        }
        pending.wakers.append(&mut wakers);
        let task = pending.task.take();
        drop(pending);
        if let Some(task) = task {
            task.wake();
        }
    }

    fn pass_on(&self, task: Option<Waker>) {
        let mut pending = self.pending();
        pending.task = task;
        let wakers = std::mem::take(&mut pending.wakers);
        drop(pending);
        wake_all(wakers);
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Wakes {
    /// Adds a task that was last polled on a thread with this `relay`. Up to `more` may follow.
    pub(crate) fn push(&mut self, waker: Waker, relay: Option<Relay>, more: usize) {
        let address = |relay: &Option<Relay>| relay.as_ref().map(|relay| Arc::as_ptr(&relay.0));
        match self.0.iter_mut().find(|(other, _)| address(other) == address(&relay)) {
            Some((_, wakers)) => wakers.push(waker),
            None => self.0.push_mut((relay, Vec::with_capacity(1 + more))).1.push(waker),
        }
    }

    pub(crate) fn wake(self) {
        for (relay, wakers) in self.0 {
            match relay {
                Some(relay) => relay.add(wakers),
                None => wake_all(wakers),
            }
        }
    }
}

fn wake_all(wakers: Vec<Waker>) {
    let mut wakers = wakers.into_iter();
    while let Some(waker) = wakers.next() {
        if let Some(later) = wakers.as_slice().get(AHEAD) {
            prefetch_bytes(later.data(), 1);
        }
        waker.wake();
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::Pin,
        sync::atomic::{AtomicUsize, Ordering::Relaxed},
        task::{Context, Wake},
    };

    use super::*;

    #[derive(Default)]
    struct Count(AtomicUsize);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    fn poll(task: &mut Pin<Box<impl Future>>, count: &Arc<Count>) {
        assert!(task.as_mut().poll(&mut Context::from_waker(&count.clone().into())).is_pending());
    }

    /// Ends three calls that this thread has made.
    fn end_calls(count: &Arc<Count>) {
        let mut wakes = Wakes::default();
        for _ in 0..3 {
            wakes.push(count.clone().into(), Relay::of_this_thread(), 0);
        }
        wakes.wake();
    }

    #[test]
    fn batches_cost_their_thread_one_wake() {
        let (mut task, [thread, calls]) = (Box::pin(batch_wakes()), <[Arc<Count>; 2]>::default());
        poll(&mut task, &thread);
        end_calls(&calls);
        wake_driver(calls.clone().into());
        assert_eq!((thread.0.load(Relaxed), calls.0.load(Relaxed)), (1, 0));
        poll(&mut task, &thread);
        end_calls(&calls);
        assert_eq!((thread.0.load(Relaxed), calls.0.load(Relaxed)), (2, 4));
    }

    #[test]
    fn no_wake_is_lost_when_the_task_is_dropped() {
        let (mut task, [thread, calls]) = (Box::pin(batch_wakes()), <[Arc<Count>; 2]>::default());
        poll(&mut task, &thread);
        end_calls(&calls);
        drop(task);
        assert_eq!(calls.0.load(Relaxed), 3);
        end_calls(&calls);
        wake_driver(calls.clone().into());
        assert_eq!(calls.0.load(Relaxed), 7);
    }
}
