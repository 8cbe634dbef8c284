//! The model: whether a datagram that a node sends arrives, and when. It does no I/O and reads no clock.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::{conditions::Conditions, traffic::Traffic};

/// The IPv4 and UDP headers.
const HEADER_BYTES: usize = 28;
/// The queue holds what the uplink sends in this time, or `QUEUE_BYTES_MIN` if that is more.
const QUEUE_TIME: Duration = Duration::from_millis(50);
const QUEUE_BYTES_MIN: usize = 64 << 10;
/// The most that one node may have in the delay line, with headers. It is a second at 1 Gbit.
const DELAYED_BYTES: usize = 128 << 20;

/// One node's way to all its peers.
pub(super) struct Uplink {
    conditions: Conditions,
    /// The peers that it cannot send to.
    pub(super) cuts: BTreeSet<usize>,
    pub(super) traffic: Traffic,
    /// When the latest datagram was sent.
    now: Instant,
    /// When all that is queued will have left.
    idle_at: Instant,
    /// The bytes that were admitted and have not been released.
    delayed_bytes: usize,
}

impl Uplink {
    pub(super) fn new(now: Instant) -> Self {
        let (conditions, cuts, traffic) = Default::default();
        Self { conditions, cuts, traffic, now, idle_at: now, delayed_bytes: 0 }
    }

    /// The delay before jitter and queueing.
    pub(super) fn delay(&self) -> Duration {
        self.conditions.rtt / 2
    }

    /// Datagrams that were admitted earlier keep their times.
    pub(super) fn set_conditions(&mut self, conditions: Conditions) {
        let conditions = conditions.clamped();
        if conditions.rate != self.conditions.rate {
            // Or the backlog of a slow rate would block a fast one, for up to minutes.
            self.idle_at = self.now;
        }
        self.conditions = conditions;
    }

    /// Says when a datagram of `bytes` reaches the node `to`, unless it is dropped. If it does, the caller
    /// must [`release`](Self::release) it.
    pub(super) fn admit(
        &mut self,
        to: usize,
        bytes: usize,
        sent: Instant,
        random: &mut Rng,
    ) -> Option<Instant> {
        // Time never runs back, so that only jitter reorders.
        self.now = self.now.max(sent);
        self.traffic.sent_bytes += bytes as u64;
        let packet_bytes = bytes + HEADER_BYTES;
        if self.cuts.contains(&to) {
            self.traffic.dropped_by_cut += 1;
            return None;
        }
        if self.conditions.mtu.is_some_and(|mtu| packet_bytes > mtu.into()) {
            self.traffic.dropped_by_mtu += 1;
            return None;
        }
        let Some(departure) = self.enqueue(packet_bytes) else {
            self.traffic.dropped_by_queue += 1;
            return None;
        };
        // It is lost beyond the uplink, so it has used its share of the rate.
        if random.f64() < self.conditions.loss {
            self.traffic.dropped_by_loss += 1;
            return None;
        }
        if self.delayed_bytes + packet_bytes > DELAYED_BYTES {
            self.traffic.dropped_by_relay += 1;
            return None;
        }
        self.delayed_bytes += packet_bytes;
        let jitter = self.conditions.jitter;
        let offset = Duration::from_nanos(random.u64(..=2 * jitter.as_nanos() as u64));
        Some(departure + (self.delay() + offset).saturating_sub(jitter))
    }

    /// Counts `datagrams`, of `bytes` in all, that have left the delay line.
    pub(super) fn release(&mut self, datagrams: usize, bytes: usize, were_delivered: bool) {
        self.delayed_bytes -= bytes + datagrams * HEADER_BYTES;
        if were_delivered {
            self.traffic.passed_datagrams += datagrams as u64;
            self.traffic.passed_bytes += bytes as u64;
        } else {
            self.traffic.dropped_by_relay += datagrams as u64;
        }
    }

    /// Says when the packet's last bit leaves, unless the queue has no room for it.
    fn enqueue(&mut self, packet_bytes: usize) -> Option<Instant> {
        let Some(rate) = self.conditions.rate else { return Some(self.now) };
        let time_for = |bytes: usize| Duration::from_nanos(bytes as u64 * 8_000_000_000 / rate);
        let departure = self.idle_at.max(self.now) + time_for(packet_bytes);
        if departure - self.now > QUEUE_TIME.max(time_for(QUEUE_BYTES_MIN)) {
            return None;
        }
        self.idle_at = departure;
        Some(departure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    struct Fixture {
        uplink: Uplink,
        origin: Instant,
        random: Rng,
    }

    impl Fixture {
        fn new(conditions: &str) -> Self {
            let origin = Instant::now();
            let mut uplink = Uplink::new(origin);
            uplink.set_conditions(conditions.parse().unwrap());
            Self { uplink, origin, random: Rng::with_seed(1) }
        }

        /// Both times count from the origin.
        fn send(&mut self, to: usize, bytes: usize, at: Duration) -> Option<Duration> {
            Some(self.uplink.admit(to, bytes, self.origin + at, &mut self.random)? - self.origin)
        }

        /// Sends packets of 1,000 bytes to two peers in turn, and returns the times of those that arrive.
        fn burst(&mut self, count: usize, at: Duration) -> Vec<Duration> {
            (0..count).filter_map(|index| self.send(1 + index % 2, 972, at)).collect()
        }
    }

    #[test]
    fn a_datagram_takes_half_the_round_trip_and_overtakes_none() {
        assert_eq!(Fixture::new("").send(1, 65_507, MS), Some(MS));
        let mut fixture = Fixture::new("rtt=50ms");
        assert_eq!([2, 1, 3].map(|at| fixture.send(1, 100, at * MS).unwrap()), [27 * MS, 27 * MS, 28 * MS]);
    }

    #[test]
    fn jitter_is_uniform_and_never_makes_a_delay_negative() {
        let delays = Fixture::new("rtt=50ms,jitter=10ms").burst(20_000, Duration::ZERO);
        assert!(!delays.is_sorted() && delays.iter().all(|delay| (15 * MS..=35 * MS).contains(delay)));
        for millisecond in 15..35 {
            let count = delays.iter().filter(|delay| delay.as_millis() == millisecond).count();
            assert!((850..1150).contains(&count), "{count} at {millisecond} ms");
        }
        let arrivals = Fixture::new("rtt=2ms,jitter=10ms").burst(1000, 20 * MS);
        assert_eq!(arrivals.iter().min(), Some(&(20 * MS)));
    }

    #[test]
    fn loss_takes_its_share() {
        for (conditions, expected) in
            [("loss=0%", 0..=0), ("loss=1%", 900..=1100), ("loss=100%", 100_000..=100_000)]
        {
            let mut fixture = Fixture::new(conditions);
            let lost = 100_000 - fixture.burst(100_000, MS).len() as u64;
            assert!(expected.contains(&lost) && fixture.uplink.traffic.dropped_by_loss == lost, "{lost}");
        }
    }

    #[test]
    fn the_mtu_counts_the_headers() {
        let mut fixture = Fixture::new("mtu=1500");
        assert_eq!([1472, 1473].map(|bytes| fixture.send(1, bytes, MS)), [Some(MS), None]);
        fixture.uplink.release(1, 1472, true);
        let passed = Traffic { passed_datagrams: 1, passed_bytes: 1472, ..Traffic::default() };
        assert_eq!(fixture.uplink.traffic, Traffic { sent_bytes: 2945, dropped_by_mtu: 1, ..passed });
    }

    #[test]
    fn all_peers_share_the_rate_and_a_queue_of_50_ms() {
        let mut fixture = Fixture::new("rate=80Mbit,rtt=2ms");
        let expected = Vec::from_iter((1..=500).map(|count| MS + count * MS / 10));
        assert_eq!(fixture.burst(600, Duration::ZERO), expected);
        assert_eq!(fixture.uplink.traffic.dropped_by_queue, 100);
        assert_eq!(fixture.burst(600, 10 * MS).len(), 100);
        // An idle uplink saves nothing up.
        assert_eq!(fixture.burst(1, 1000 * MS), [1001 * MS + MS / 10]);
    }

    #[test]
    fn a_slow_uplink_queues_64_kib_which_do_not_hold_up_a_faster_one() {
        let mut fixture = Fixture::new("rate=8kbit");
        assert_eq!(fixture.burst(100, Duration::ZERO).last(), Some(&(65_000 * MS)));
        fixture.uplink.set_conditions("rate=8kbit,rtt=1ms".parse().unwrap());
        assert!(fixture.burst(1, MS).is_empty());
        fixture.uplink.set_conditions("rate=8Mbit".parse().unwrap());
        assert_eq!(fixture.burst(1, MS), [2 * MS]);
    }

    #[test]
    fn a_cut_stops_only_its_own_link() {
        let mut fixture = Fixture::new("");
        fixture.uplink.cuts.insert(2);
        assert_eq!([1, 2].map(|to| fixture.send(to, 100, MS)), [Some(MS), None]);
        assert_eq!(fixture.uplink.traffic.dropped_by_cut, 1);
    }

    #[test]
    fn the_delay_line_is_bounded() {
        let mut fixture = Fixture::new("rtt=10s");
        assert_eq!(fixture.burst(DELAYED_BYTES / 1000 + 7, MS).len(), DELAYED_BYTES / 1000);
        assert_eq!(fixture.uplink.traffic.dropped_by_relay, 7);
        fixture.uplink.release(2, 2 * 972, true);
        assert_eq!(fixture.burst(5, MS).len(), 2);
    }

    #[test]
    fn fields_beyond_their_limits_do_no_harm() {
        let (mut fixture, forever) = (Fixture::new(""), Duration::MAX);
        let absurd = Conditions { rtt: forever, jitter: forever, loss: f64::NAN, rate: Some(0), mtu: None };
        fixture.uplink.set_conditions(absurd);
        assert!(fixture.send(1, 97, Duration::ZERO).is_some_and(|arrival| arrival <= 16_000 * MS));
    }
}
