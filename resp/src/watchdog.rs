//! Withdraws a connection's calls once nobody is waiting for them any more.

use std::{os::fd::RawFd, pin::Pin, task::Context, time::Duration};

use loggos_client::{Client, internal::withdraw};
use tokio::time::{Instant, Sleep, sleep};

/// How often it looks, while a command is under way.
const PERIOD: Duration = Duration::from_millis(50);
/// A client that has only shut down its own side, as `nc` does, looks like one that has gone. So that counts only once
/// nothing has passed either way for so long, which is more than an election takes by default.
const GRACE: Duration = Duration::from_millis(500);
// Linux's states of a TCP connection.
const ESTABLISHED: u8 = 1;
const CLOSE_WAIT: u8 = 8;

pub(crate) struct Watchdog {
    socket: RawFd,
    /// It is set again only once it has run out, which spares most commands a timer.
    next_look: Pin<Box<Sleep>>,
    verdict: Option<Verdict>,
}

/// Why calls were withdrawn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    ClientHasGone,
    TimeIsUp,
}

impl Watchdog {
    pub(crate) fn new(socket: RawFd) -> Self {
        Self { socket, next_look: Box::pin(sleep(Duration::ZERO)), verdict: None }
    }

    /// Must come before each poll of the work, so that a node which has been paused begins nothing for a client that
    /// has left meanwhile.
    pub(crate) fn look(&mut self, client: &Client, is_late: bool, now: Instant) {
        if now >= self.next_look.deadline() {
            self.next_look.as_mut().reset(now + PERIOD);
            let is_late = is_late.then_some(Verdict::TimeIsUp);
            if let Some(verdict) = self.has_client_gone().then_some(Verdict::ClientHasGone).or(is_late) {
                self.verdict = Some(verdict);
                withdraw(client);
            }
        }
    }

    /// Has the task woken for the next look.
    pub(crate) fn register(&mut self, cx: &mut Context<'_>) {
        if self.next_look.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }

    pub(crate) fn take_verdict(&mut self) -> Option<Verdict> {
        self.verdict.take()
    }

    /// The kernel knows that without the commands which came before the end being read.
    fn has_client_gone(&self) -> bool {
        tcp_info(self.socket).is_some_and(|info| match info.tcpi_state {
            ESTABLISHED => false,
            CLOSE_WAIT => {
                Duration::from_millis(info.tcpi_last_data_recv.min(info.tcpi_last_data_sent).into()) >= GRACE
            }
            _ => true,
        })
    }
}

#[expect(unsafe_code, reason = "neither std nor rustix reads TCP_INFO")]
fn tcp_info(socket: RawFd) -> Option<libc::tcp_info> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the struct has only integers, so any bytes are valid, and the kernel writes at most `length` of them.
    unsafe {
        let mut info = std::mem::zeroed::<libc::tcp_info>();
        let status =
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length);
        (status == 0).then_some(info)
    }
}
