//! How good one link to a peer is: its round trip, and its loss.

use std::time::Duration;

/// How much of the packet counts is kept from one tick to the next. They then cover some ten seconds.
const DECAY: f64 = 0.995;

#[derive(Default)]
pub(super) struct Quality {
    round_trip: Option<Duration>,
    /// The shortest ever.
    base_round_trip: Option<Duration>,
    /// The shortest since it was last taken.
    least_round_trip: Option<Duration>,
    /// The packets sent and lost in all, and lately.
    packets: (u64, u64),
    recent_packets: (f64, f64),
}

impl Quality {
    /// Takes the time that a heartbeat has taken to be answered.
    pub(super) fn note_round_trip(&mut self, sample: Duration) {
        self.round_trip = Some(self.round_trip.map_or(sample, |smoothed| (smoothed * 7 + sample) / 8));
        self.base_round_trip = Some(self.base_round_trip.map_or(sample, |base| base.min(sample)));
        self.least_round_trip = Some(self.least_round_trip.map_or(sample, |least| least.min(sample)));
    }

    /// Takes the packets that have been sent and lost so far, once a tick.
    pub(super) fn note_packets(&mut self, (sent, lost): (u64, u64)) {
        let ((sent_before, lost_before), (recent_sent, recent_lost)) = (self.packets, self.recent_packets);
        self.recent_packets = (
            recent_sent * DECAY + sent.saturating_sub(sent_before) as f64,
            recent_lost * DECAY + lost.saturating_sub(lost_before) as f64,
        );
        self.packets = (sent, lost);
    }

    /// The smoothed round trip.
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// The round trip of the link with nothing on it, or zero if none is known.
    pub(super) fn base_round_trip(&self) -> Duration {
        self.base_round_trip.unwrap_or_default()
    }

    /// The shortest round trip since this was last called. A passing queue or pause does not show in it.
    pub(super) fn take_least_round_trip(&mut self) -> Option<Duration> {
        self.least_round_trip.take()
    }

    /// How many of a million packets have lately been lost.
    pub(super) fn loss_ppm(&self) -> u32 {
        let (sent, lost) = self.recent_packets;
        ((lost / sent.max(1.0)).min(1.0) * 1e6) as u32
    }
}
