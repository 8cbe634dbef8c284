//! When to send something again that has gone unanswered.

use std::time::Duration;

use loggos_core::Instant;

/// The wait doubles with each repeat, up to [`MOST`](Self::MOST) times the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Backoff {
    sent: Instant,
    repeats: u32,
}

impl Backoff {
    /// The longest wait, in units of the first.
    pub const MOST: u32 = 4;

    /// For something that is first sent at `now`.
    pub fn new(now: Instant) -> Self {
        Self { sent: now, repeats: 0 }
    }

    /// When the last copy was sent.
    pub fn sent(&self) -> Instant {
        self.sent
    }

    /// How many copies have followed the first.
    pub fn repeats(&self) -> u32 {
        self.repeats
    }

    /// Whether it is time for another copy, if the first wait is `first`.
    pub fn is_due(&self, first: Duration, now: Instant) -> bool {
        now >= self.sent + Self::wait(first, self.repeats)
    }

    /// The wait after so many repeats.
    pub fn wait(first: Duration, repeats: u32) -> Duration {
        first * 2u32.saturating_pow(repeats).min(Self::MOST)
    }

    /// Takes note of another copy.
    pub fn repeat(&mut self, now: Instant) {
        (self.sent, self.repeats) = (now, self.repeats.saturating_add(1));
    }

    /// Goes back to the first wait, because there is reason to think that the next copy will get through.
    pub fn reset(&mut self) {
        self.repeats = 0;
    }
}
