//! What acknowledgements and losses show of a path: its queue, its loss and its reordering.

use std::time::{Duration, Instant};

/// The round trip of the empty path is the shortest of the last one or two such periods. If it never
/// expired, a route that has become longer would look like a queue for ever.
const BASE_PERIOD: Duration = Duration::from_secs(2);
/// A round trip shows a queue if it is longer than that of the empty path by this much, and by a 16th.
const QUEUE: Duration = Duration::from_millis(2);
/// Loss is heavy from one byte in so many.
const HEAVY_LOSS: u64 = 20;
/// Loss is taken as a share of at least so many packets, or two unlucky ones would count as heavy.
const SAMPLE_PACKETS: u64 = 200;

/// quinn discards a packet that more than 128 have overtaken. This leaves room for bursts.
const OVERTAKING_PACKETS: u128 = 96;

/// The packets that one acknowledgement covers for the first time.
#[derive(Clone, Copy)]
pub(super) struct Ack {
    pub(super) bytes: u64,
    pub(super) first_sent: Instant,
    pub(super) last_sent: Instant,
}

#[derive(Clone)]
pub(super) struct Gauge {
    /// A round ends when a packet is acknowledged that was sent after it began.
    round_start: Instant,
    round: Round,
    last_round: Round,
    /// When the latest packet was sent that has been acknowledged.
    newest: Instant,
    period_start: Instant,
    /// The shortest round trips of this period and the last.
    base: [Duration; 2],
    /// Recent bytes. Both fade by half with each sample's worth.
    delivered: u64,
    lost: u64,
}

#[derive(Clone, Copy)]
struct Round {
    /// Jitter and delayed acknowledgements hold up some packets. Only a queue holds up the quickest too.
    shortest: Duration,
    longest: Duration,
    /// The most by which a packet was sent before one that overtook it.
    overtaken: Duration,
    delivered: u64,
    most_in_flight: u64,
}

impl Round {
    const EMPTY: Self = Self {
        shortest: Duration::MAX,
        longest: Duration::ZERO,
        overtaken: Duration::ZERO,
        delivered: 0,
        most_in_flight: 0,
    };
}

impl Gauge {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            round_start: now,
            round: Round::EMPTY,
            last_round: Round::EMPTY,
            newest: now,
            period_start: now,
            base: [Duration::MAX; 2],
            delivered: 0,
            lost: 0,
        }
    }

    /// Notes an acknowledgement that leaves `in_flight` bytes unanswered.
    pub(super) fn note_ack(&mut self, now: Instant, ack: Ack, in_flight: u64, mtu: u64) {
        let Ack { bytes, first_sent, last_sent: sent } = ack;
        self.round.overtaken = self.round.overtaken.max(self.newest.saturating_duration_since(first_sent));
        self.newest = self.newest.max(sent);
        let round_trip = now - sent;
        if now - self.period_start >= BASE_PERIOD {
            (self.period_start, self.base) = (now, [round_trip, self.base[0]]);
        }
        self.base[0] = self.base[0].min(round_trip);
        self.round.shortest = self.round.shortest.min(round_trip);
        self.round.longest = self.round.longest.max(round_trip);
        self.round.delivered += bytes;
        self.round.most_in_flight = self.round.most_in_flight.max(in_flight + bytes);
        if sent >= self.round_start {
            (self.round_start, self.last_round, self.round) = (now, self.round, Round::EMPTY);
        }
        self.delivered += bytes;
        if self.delivered > 2 * SAMPLE_PACKETS * mtu {
            (self.delivered, self.lost) = (self.delivered / 2, self.lost / 2);
        }
    }

    pub(super) fn note_loss(&mut self, bytes: u64) {
        self.lost += bytes;
    }

    /// Forgets the losses so far, which have been answered.
    pub(super) fn forget_losses(&mut self) {
        (self.delivered, self.lost) = (0, 0);
    }

    pub(super) fn shows_queue(&self) -> bool {
        let base = self.base[0].min(self.base[1]);
        let Round { shortest, longest, .. } = self.last_round;
        // With much jitter, even the quickest packet of a round is often a little late.
        let noise = longest.saturating_sub(shortest) / 4;
        shortest.saturating_sub(base) > QUEUE.max(base / 16).max(noise)
    }

    pub(super) fn shows_heavy_loss(&self, mtu: u64) -> bool {
        self.lost * HEAVY_LOSS > (self.delivered + self.lost).max(SAMPLE_PACKETS * mtu)
    }

    /// Whether the path reorders so much that a larger `window` would have packets discarded on arrival.
    pub(super) fn is_at_reordering_limit(&self, window: u64, mtu: u64) -> bool {
        let overtaken = self.round.overtaken.max(self.last_round.overtaken).as_nanos();
        let round_trip = self.last_round.shortest.as_nanos() + overtaken / 2;
        u128::from(window) * overtaken > OVERTAKING_PACKETS * u128::from(mtu) * round_trip
    }

    /// The bytes that the path has lately delivered in one round trip.
    pub(super) fn delivered_per_round(&self) -> u64 {
        self.round.delivered.max(self.last_round.delivered)
    }

    /// The most bytes that were lately in flight.
    pub(super) fn most_in_flight(&self) -> u64 {
        self.round.most_in_flight.max(self.last_round.most_in_flight)
    }
}
