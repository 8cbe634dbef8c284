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
    taken: u64,
    total: u64,
}

impl Timetable {
    pub(crate) fn new(origin: Instant, rate: u64, length: Duration) -> Self {
        Self { origin, rate, taken: 0, total: (length.as_nanos() * u128::from(rate)).div_ceil(NANOS) as u64 }
    }

    /// When the first operation that has not been taken is due.
    pub(crate) fn next(&self) -> Option<Instant> {
        let (seconds, rest) = (self.taken / self.rate, self.taken % self.rate);
        (self.left() > 0)
            .then(|| self.origin + Duration::new(seconds, (rest * NANOS as u64 / self.rate) as u32))
    }

    /// Takes that operation, if it is due by `now`.
    pub(crate) fn take(&mut self, now: Instant) -> Option<Instant> {
        self.next().filter(|&due| due <= now).inspect(|_| self.taken += 1)
    }

    pub(crate) fn left(&self) -> u64 {
        self.total - self.taken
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
}
