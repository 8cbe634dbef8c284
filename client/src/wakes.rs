//! Waking a session's driver once for all the calls that a thread's tasks make in one go.
//!
//! A shard that is woken by the first call starts on that one alone, and each turn of a shard costs far more
//! than a call does.

use std::{
    cell::RefCell,
    convert::Infallible,
    future::poll_fn,
    task::{Poll, Waker},
};

thread_local! {
    static DEFERRED: RefCell<Option<Deferred>> = const { RefCell::new(None) };
}

struct Deferred {
    /// The task that passes the wakes on.
    task: Waker,
    drivers: Vec<Waker>,
}

/// Wakes a driver: at once, unless this thread [defers](defer_wakes) that.
pub(crate) fn wake(driver: Waker) {
    let defer = |deferred: &RefCell<Option<Deferred>>| {
        let mut deferred = deferred.borrow_mut();
        let Deferred { task, drivers } = deferred.as_mut()?;
        drivers.push(driver.clone());
        Some(task.clone())
    };
    DEFERRED.try_with(defer).ok().flatten().unwrap_or(driver).wake();
}

/// While this runs as a task, the calls that its thread makes reach their shards only after the tasks that
/// are ready have had their turn. The runtime must have a single thread, and nothing on it may block.
pub async fn defer_wakes() -> Infallible {
    /// Passes on what is left when the task is dropped.
    struct Undo;

    impl Drop for Undo {
        fn drop(&mut self) {
            pass_on(DEFERRED.try_with(RefCell::take).ok().flatten());
        }
    }

    let _undo = Undo;
    poll_fn(|cx| {
        pass_on(DEFERRED.replace(Some(Deferred { task: cx.waker().clone(), drivers: Vec::new() })));
        Poll::Pending
    })
    .await
}

fn pass_on(deferred: Option<Deferred>) {
    for driver in deferred.into_iter().flat_map(|deferred| deferred.drivers) {
        driver.wake();
    }
}
