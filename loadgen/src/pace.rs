//! The open loop's timetable.

use std::{
    io,
    time::{Duration, Instant},
};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::{io::AsyncReadExt, net::unix::pipe};

const NANOS: u128 = 1_000_000_000;

/// When each operation is meant to start: at even steps, whatever became of the earlier ones.
///
/// Latency counts from that moment. So a stall shows in every operation that it held up, and not only in
/// those that happened to be under way.
pub(crate) struct Timetable {
    origin: Instant,
    rate: u64,
    /// The number of the next operation, among those of all threads.
    next: u64,
    threads: u64,
    total: u64,
}

impl Timetable {
    pub(crate) fn new(origin: Instant, rate: u64, length: Duration) -> Self {
        let total = (length.as_nanos() * u128::from(rate)).div_ceil(NANOS) as u64;
        Self { origin, rate, next: 0, threads: 1, total }
    }

    /// The part of it that falls to one of `threads`, which take the operations in turn.
    pub(crate) fn share(self, thread: u32, threads: u32) -> Self {
        Self { next: thread.into(), threads: threads.into(), ..self }
    }

    /// When the first operation that has not been taken is due.
    pub(crate) fn next(&self) -> Option<Instant> {
        let (seconds, rest) = (self.next / self.rate, self.next % self.rate);
        (self.next < self.total)
            .then(|| self.origin + Duration::new(seconds, (rest * NANOS as u64 / self.rate) as u32))
    }

    /// Takes that operation, if it is due by `now`.
    pub(crate) fn take(&mut self, now: Instant) -> Option<Instant> {
        self.next().filter(|&due| due <= now).inspect(|_| self.next += self.threads)
    }

    pub(crate) fn left(&self) -> u64 {
        self.total.saturating_sub(self.next).div_ceil(self.threads)
    }
}

/// A timer that is finer than tokio's, whose millisecond would be added to every latency.
pub(crate) struct Alarm(pipe::Receiver);

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        // It is no pipe, but is read like one.
        pipe::Receiver::from_owned_fd_unchecked(timerfd_create(TimerfdClockId::Monotonic, flags)?).map(Self)
    }

    pub(crate) async fn sleep_until(&mut self, at: Instant) -> io::Result<()> {
        // Zero would turn it off.
        let wait = at.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
        let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
        self.0.read_u64().await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_operation_that_starts_late_keeps_the_time_at_which_it_was_due() {
        let (origin, ms) = (Instant::now(), Duration::from_millis);
        let mut timetable = Timetable::new(origin, 4, ms(1600));
        let mut due_by =
            |now| Vec::from_iter(std::iter::from_fn(|| Some(timetable.take(origin + now)? - origin)));
        assert_eq!(due_by(ms(249)), [ms(0)]);
        assert_eq!(due_by(ms(1000)), [250, 500, 750, 1000].map(ms));
        assert_eq!(due_by(ms(9000)), [1250, 1500].map(ms));
        assert_eq!(timetable.left(), 0);
    }

    #[test]
    fn threads_take_the_operations_in_turn() {
        let (origin, ms) = (Instant::now(), Duration::from_millis);
        let due = [0, 1, 2].map(|thread| {
            let mut timetable = Timetable::new(origin, 10, ms(400)).share(thread, 3);
            let left = timetable.left();
            let due = std::iter::from_fn(|| Some((timetable.take(origin + ms(400))? - origin).as_millis()));
            (left, Vec::from_iter(due))
        });
        assert_eq!(due, [(2, vec![0, 300]), (1, vec![100]), (1, vec![200])]);
    }
}
