//! A node's own idea of the time.

use std::time::Duration;

use loggos_core::{Instant, Stamp};

const MILLION: u128 = 1_000_000;
/// What a right wall clock reads when the world begins.
const BEGINNING: Duration = Duration::from_secs(1_800_000_000);

/// Runs at its own rate from its own origin. True time is a [`Duration`] since the world began.
pub(crate) struct Clock {
    /// A true time, and the reading then.
    anchor: (Duration, Instant),
    /// Ticks for each million true ones.
    rate: u32,
    /// The wall clock's reading when the steady clock reads zero, were it right.
    wall: Duration,
    /// The seconds by which it has been set wrong.
    error: i64,
}

impl Clock {
    pub(crate) fn new(now: Duration, reading: Instant) -> Self {
        let wall = BEGINNING + now - Duration::from_nanos(reading.0);
        Self { anchor: (now, reading), rate: MILLION as u32, wall, error: 0 }
    }

    pub(crate) fn read(&self, now: Duration) -> Instant {
        self.anchor.1
            + Duration::from_nanos(
                ((now - self.anchor.0).as_nanos() * u128::from(self.rate) / MILLION) as u64,
            )
    }

    pub(crate) fn stamp(&self, now: Duration) -> Stamp {
        Stamp(
            (self.wall.as_micros() as u64 + self.read(now).0 / 1000)
                .saturating_add_signed(self.error * 1_000_000),
        )
    }

    /// The true time at which it will read `reading`.
    pub(crate) fn when(&self, reading: Instant) -> Duration {
        let nanos = (reading.since(self.anchor.1).as_nanos() * MILLION).div_ceil(self.rate.into());
        self.anchor.0 + Duration::from_nanos(nanos as u64)
    }

    /// The seconds by which the wall clock has been set ahead, apart from its drift.
    pub(crate) fn error(&self) -> i64 {
        self.error
    }

    pub(crate) fn set_error(&mut self, seconds: i64) {
        self.error = seconds;
    }

    pub(crate) fn set_rate(&mut self, now: Duration, rate: u32) {
        (self.anchor, self.rate) = ((now, self.read(now)), rate);
    }
}
