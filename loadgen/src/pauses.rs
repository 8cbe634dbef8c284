//! The time for which the machine itself stands still, as when a host pauses a virtual machine.
//!
//! A thread only sleeps, and adds up how late it wakes. It must not count its waits for a busy core. So it
//! runs at real-time priority, or where that is not allowed, subtracts the waits that the kernel reports.

use std::{
    fs::File,
    ops::Range,
    os::unix::fs::FileExt,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use tokio::sync::oneshot;

/// One sleep. The part of a pause that falls within it goes unseen.
const NAP: Duration = Duration::from_millis(2);
/// Waking less late than this is the ordinary slack of timers and idle cores.
const SHORTEST: Duration = Duration::from_millis(2);

/// The pauses during `window`, once that has passed. They are unknown if neither way to tell them from waits
/// for a core is open.
pub(crate) async fn watch(window: Range<Instant>) -> anyhow::Result<Option<Duration>> {
    // Dropping this future drops the sender, which ends the thread.
    let ((_running, cancelled), (report, total)) = (mpsc::channel::<()>(), oneshot::channel());
    let run = move || {
        let sleep = |length| cancelled.recv_timeout(length) == Err(RecvTimeoutError::Timeout);
        let _ = report.send(add_up(&window, sleep));
    };
    thread::Builder::new().name("pauses".into()).spawn(run).context("cannot start a thread")?;
    Ok(total.await?)
}

/// `sleep` says whether to go on.
fn add_up(window: &Range<Instant>, sleep: impl Fn(Duration) -> bool) -> Option<Duration> {
    let schedstat =
        if take_real_time() { None } else { Some(File::open("/proc/thread-self/schedstat").ok()?) };
    let wake = || {
        let queued = schedstat.as_ref().map_or(Some(Duration::ZERO), time_queued)?;
        Some(Waking { at: Instant::now(), queued })
    };
    let (mut last, mut total) = (wake()?, Duration::ZERO);
    while last.at < window.end {
        let length = NAP.max(window.start.saturating_duration_since(last.at));
        if !sleep(length) {
            return None;
        }
        let next = wake()?;
        total += pause(last, length, next, window);
        last = next;
    }
    Some(total)
}

#[derive(Clone, Copy)]
struct Waking {
    at: Instant,
    /// How long the thread has waited for a core since it began.
    queued: Duration,
}

/// The pause between two wakings with a sleep of `length` between them, as far as it lies in `window`.
fn pause(last: Waking, length: Duration, next: Waking, window: &Range<Instant>) -> Duration {
    let due = last.at + length;
    let late = next.at.saturating_duration_since(due).saturating_sub(next.queued.saturating_sub(last.queued));
    if late < SHORTEST {
        return Duration::ZERO;
    }
    (due + late).min(window.end).saturating_duration_since(due.max(window.start))
}

/// The second field, in nanoseconds.
fn time_queued(schedstat: &File) -> Option<Duration> {
    let mut line = [0; 64];
    let length = schedstat.read_at(&mut line, 0).ok()?;
    str::from_utf8(&line[..length]).ok()?.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
}

/// Gives this thread the lowest real-time priority, and says whether that was allowed.
#[expect(unsafe_code, reason = "neither std nor rustix sets a scheduling policy")]
fn take_real_time() -> bool {
    // SAFETY: `sched_param` is all integers, so zeros are a value of it. The call only reads it, and the
    // thread that it names is this one, which is alive.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = 1;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &parameters) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lateness_that_is_long_unexplained_and_in_the_window_counts() {
        let (origin, ms) = (Instant::now(), Duration::from_millis);
        let window = origin + ms(100)..origin + ms(200);
        let waking = |(at, queued)| Waking { at: origin + ms(at), queued: ms(queued) };
        for (last, next, expected, case) in [
            ((110, 0), (112, 0), 0, "on time"),
            ((110, 0), (113, 0), 0, "a timer's slack"),
            ((110, 0), (127, 0), 15, "a pause"),
            ((110, 40), (127, 55), 0, "a wait for a core"),
            ((110, 40), (127, 45), 10, "a pause and then a wait"),
            ((110, 40), (113, 50), 0, "a wait that began before the clock was read"),
            ((50, 0), (90, 0), 0, "in the warm-up"),
            ((90, 0), (107, 0), 7, "across the start"),
            ((190, 0), (230, 0), 8, "across the end"),
        ] {
            assert_eq!(pause(waking(last), ms(2), waking(next), &window), ms(expected), "{case}");
        }
    }
}
