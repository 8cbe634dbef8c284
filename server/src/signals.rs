//! The ways in which a process is asked to end, or to reload.

use std::{future::poll_fn, io, task::Poll};

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Catches signals from the moment that it is made.
pub struct Signals(Vec<Signal>);

impl Signals {
    /// Catches Ctrl-C, SIGTERM and SIGHUP.
    pub fn catch() -> io::Result<Self> {
        Self::of(&[SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])
    }

    /// Catches Ctrl-C and SIGTERM, and leaves SIGHUP as it is.
    pub(crate) fn catch_except_hangups() -> io::Result<Self> {
        Self::of(&[SignalKind::interrupt(), SignalKind::terminate()])
    }

    /// Catches SIGHUP alone.
    pub(crate) fn catch_hangups() -> io::Result<Self> {
        Self::of(&[SignalKind::hangup()])
    }

    fn of(kinds: &[SignalKind]) -> io::Result<Self> {
        kinds.iter().copied().map(signal).collect::<Result<_, _>>().map(Self)
    }

    /// Waits for one.
    pub async fn next(&mut self) {
        poll_fn(|cx| {
            self.0.iter_mut().map(|signal| signal.poll_recv(cx)).find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await;
    }
}
