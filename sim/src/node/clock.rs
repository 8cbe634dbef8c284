//! A node's own idea of the time.

use std::time::Duration;

use loggos_core::{Instant, Stamp};

const MILLION: u128 = 1_000_000;

/// Runs at its own rate from its own origin. True time is a [`Duration`] since the world began.
pub(crate) struct Clock {
    /// A true time, and the reading then.
    anchor: (Duration, Instant),
    /// Ticks for each million true ones.
    rate: u32,
    /// The wall clock's reading when the steady clock reads zero.
    wall: Duration,
}

impl Clock {
    pub(crate) fn new(now: Duration, reading: Instant) -> Self {
        Self { anchor: (now, reading), rate: MILLION as u32, wall: Duration::from_secs(1_800_000_000) }
    }

    pub(crate) fn read(&self, now: Duration) -> Instant {
        self.anchor.1
            + Duration::from_nanos(
                ((now - self.anchor.0).as_nanos() * u128::from(self.rate) / MILLION) as u64,
            )
    }

    pub(crate) fn stamp(&self, now: Duration) -> Stamp {
        Stamp(self.wall.as_micros() as u64 + self.read(now).0 / 1000)
    }

    /// The true time at which it will read `reading`.
    pub(crate) fn when(&self, reading: Instant) -> Duration {
        let nanos = (reading.since(self.anchor.1).as_nanos() * MILLION).div_ceil(self.rate.into());
        self.anchor.0 + Duration::from_nanos(nanos as u64)
    }

    /// Makes the wall clock read `wall` at the true time `now`.
    pub(crate) fn set_wall(&mut self, now: Duration, wall: Duration) {
        self.wall = wall - Duration::from_nanos(self.read(now).0);
    }

    pub(crate) fn jump_wall(&mut self, span: Duration, forwards: bool) {
        self.wall = if forwards { self.wall + span } else { self.wall - span };
    }

    pub(crate) fn set_rate(&mut self, now: Duration, rate: u32) {
        (self.anchor, self.rate) = ((now, self.read(now)), rate);
    }
}
