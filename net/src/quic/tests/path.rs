//! One direction of a network path, in virtual time.

use std::{collections::BTreeMap, time::Duration};

use bytes::BytesMut;
use fastrand::Rng;

/// The bytes of the IPv4 and UDP headers.
pub(super) const HEADERS: usize = 28;

/// What a path does to datagrams. A test may change it at any time.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) delay: Duration,
    /// Each datagram takes up to this much more or less, whatever the others take.
    pub(super) jitter: Duration,
    /// The share of datagrams that is lost at random.
    pub(super) loss: f64,
    pub(super) megabits: u64,
    /// A datagram that would wait longer for the uplink is dropped.
    pub(super) queue: Duration,
    /// A larger IP packet vanishes.
    pub(super) mtu: usize,
}

pub(super) struct Path {
    pub(super) shape: Shape,
    /// When the uplink will have sent all that is in its queue.
    idle_at: Duration,
    /// Datagrams and their links, by when they arrive and then by when they were sent.
    in_transit: BTreeMap<(Duration, u64), (usize, BytesMut)>,
    sent: u64,
    rng: Rng,
}

impl Path {
    pub(super) fn new(shape: Shape, seed: u64) -> Self {
        Self {
            shape,
            idle_at: Duration::ZERO,
            in_transit: BTreeMap::new(),
            sent: 0,
            rng: Rng::with_seed(seed),
        }
    }

    pub(super) fn send(&mut self, now: Duration, link: usize, datagram: &[u8]) {
        let Shape { delay, jitter, loss, megabits, queue, mtu } = self.shape;
        // The size of a handshake varies with its signatures, and would make each run differ.
        let is_handshake = datagram[0] & 0x80 != 0;
        let bytes = if is_handshake { 1200 } else { datagram.len() } + HEADERS;
        if bytes > mtu || self.idle_at > now + queue {
            return;
        }
        self.idle_at = self.idle_at.max(now) + Duration::from_nanos(bytes as u64 * 8000 / megabits);
        if self.rng.f64() >= loss {
            let arrival = self.idle_at + delay - jitter + jitter.mul_f64(2.0 * self.rng.f64());
            self.sent += 1;
            self.in_transit.insert((arrival, self.sent), (link, datagram.into()));
        }
    }

    pub(super) fn next_arrival(&self) -> Option<Duration> {
        self.in_transit.first_key_value().map(|(&(at, _), _)| at)
    }

    pub(super) fn receive(&mut self, now: Duration) -> Option<(usize, BytesMut)> {
        self.in_transit.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
