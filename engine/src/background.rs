//! Work that must not hold a shard's thread up: writing log messages, and freeing large states.
//!
//! A node gives each of the two a thread. On a thread that has [entered](Background::enter) them, this
//! module's macros and [`free`] only queue their work. On any other, as in the simulator, they do it at once.

use std::{
    cell::RefCell,
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, bounded};
use loggos_core::limits::{MACHINE_STACK_BYTES, THREAD_QUEUE};

/// How long a node that has stopped waits for its last lines to be logged.
const FLUSH_WITHIN: Duration = Duration::from_secs(1);

type Chore = Box<dyn FnOnce() + Send>;

thread_local! {
    static ENTERED: RefCell<Option<Background>> = const { RefCell::new(None) };
}

/// One node's queues. Their threads end when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Background {
    log: Sender<Chore>,
    trash: Sender<Chore>,
    dropped_lines: Arc<AtomicU64>,
}

impl Background {
    pub(crate) fn start() -> io::Result<Self> {
        Ok(Self { log: worker("log")?, trash: worker("free")?, dropped_lines: Arc::default() })
    }

    /// Has the calling thread use it from now on.
    pub(crate) fn enter(&self) {
        ENTERED.set(Some(self.clone()));
    }

    /// The lines that found the queue full, because the program's subscriber blocks or is too slow.
    pub(crate) fn dropped_lines(&self) -> u64 {
        self.dropped_lines.load(Relaxed)
    }

    /// Waits for the lines that are queued, unless the log is stuck.
    pub(crate) fn flush(&self) {
        let (done, flushed) = bounded::<()>(0);
        if self.log.try_send(Box::new(move || drop(done))).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_WITHIN);
        }
    }
}

fn worker(name: &str) -> io::Result<Sender<Chore>> {
    let (queue, chores): (_, Receiver<Chore>) = bounded(THREAD_QUEUE);
    thread_for_machines(name).spawn(move || chores.into_iter().for_each(|chore| chore()))?;
    Ok(queue)
}

/// A thread with stack enough for a state machine's most deeply nested command.
pub(crate) fn thread_for_machines(name: &str) -> thread::Builder {
    thread::Builder::new().name(name.into()).stack_size(MACHINE_STACK_BYTES)
}

/// Drops something that may be large.
pub(crate) fn free(garbage: impl Send + 'static) {
    // While the thread ends, or if the queue is full, it is dropped here.
    let _ = ENTERED.try_with(|entered| {
        entered.borrow().as_ref().map(|it| it.trash.try_send(Box::new(move || drop(garbage))).is_ok())
    });
}

/// Has `write` log its line. The macro [`log`] makes one.
pub(crate) fn defer_line(write: impl FnOnce() + Send + 'static) {
    ENTERED.with_borrow(|entered| match entered {
        Some(background) => {
            let is_dropped = background.log.try_send(Box::new(write)).is_err();
            background.dropped_lines.fetch_add(is_dropped.into(), Relaxed);
        }
        None => write(),
    });
}

/// `tracing::event!` at the named level, for a thread that must not wait for the subscriber.
macro_rules! log {
    ($level:ident, $($text:tt)*) => {{
        let text = format!($($text)*);
        $crate::background::defer_line(move || tracing::event!(tracing::Level::$level, "{text}"))
    }};
}

pub(crate) use log;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn p9_while_the_log_blocks_lines_are_dropped_and_counted_and_garbage_is_freed_elsewhere() {
        struct Garbage(Sender<Option<String>>);
        impl Drop for Garbage {
            fn drop(&mut self) {
                self.0.send(thread::current().name().map(String::from)).unwrap();
            }
        }

        let (background, (begun, stuck), (freed, freer)) =
            (Background::start().unwrap(), bounded(0), bounded(1));
        background.enter();
        defer_line(move || (0..2).for_each(|_| begun.send(()).unwrap_or(())));
        stuck.recv().unwrap();
        (0..THREAD_QUEUE + 5).for_each(|line| log!(WARN, "{line}"));
        assert_eq!(background.dropped_lines(), 5);
        free(Garbage(freed));
        assert_eq!(freer.recv().unwrap().as_deref(), Some("free"));
    }
}
