//! Keeping down the number of bare acknowledgements on a long path.
//!
//! quinn discards a packet that more than 128 others have overtaken. The receiver of a fast stream sends
//! thousands of acknowledgements a second, so on a way back with jitter they would cost it its heartbeats.

use std::time::{Duration, Instant};

use quinn_proto::Transmit;

const PER_ROUND_TRIP: u32 = 64;
/// A shorter pause is not worth a timer, so nothing changes on a LAN.
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
/// A larger transmit is taken for data, after which more data may be due.
const ACK_BYTES: usize = 400;

#[derive(Default)]
pub(super) struct AckPacer {
    /// Whether the last transmit of this flush was small.
    has_acked: bool,
    pause_ends: Option<Instant>,
    /// Whether a flush was put off, and must be made up for.
    is_owed: bool,
}

impl AckPacer {
    /// Whether this flush must be put off until the [`deadline`](Self::deadline).
    pub(super) fn defers(&mut self, now: Instant) -> bool {
        self.is_owed = self.pause_ends.is_some_and(|end| now < end);
        self.is_owed
    }

    /// Notes what QUIC has given to send. Nothing means that the flush is over.
    pub(super) fn note(&mut self, now: Instant, transmit: Option<&Transmit>, round_trip: Duration) {
        let has_acked =
            std::mem::replace(&mut self.has_acked, transmit.is_some_and(|it| it.size <= ACK_BYTES));
        let pause = round_trip / PER_ROUND_TRIP;
        if transmit.is_none() && has_acked && pause >= SHORTEST_PAUSE {
            self.pause_ends = Some(now + pause);
        }
    }

    /// Ends the pause, since there is something to send that must not wait.
    pub(super) fn release(&mut self) {
        self.pause_ends = None;
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.pause_ends.filter(|_| self.is_owed)
    }
}
