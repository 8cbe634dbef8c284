//! The relay's counters.

use std::iter::Sum;

use serde::Serialize;

/// What became of the datagrams that a node sent to its peers. Bytes are UDP payload.
///
/// A datagram that is still on its way counts only in `sent_bytes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    /// The bytes that the node sent, whether or not they arrived.
    pub sent_bytes: u64,
    /// The datagrams that were delivered.
    pub passed_datagrams: u64,
    /// Their bytes.
    pub passed_bytes: u64,
    /// Datagrams that were lost at random.
    pub dropped_by_loss: u64,
    /// Datagrams that found the uplink's queue full.
    pub dropped_by_queue: u64,
    /// Datagrams that were too large.
    pub dropped_by_mtu: u64,
    /// Datagrams that were sent over a link that was cut.
    pub dropped_by_cut: u64,
    /// Datagrams that should have passed, but the delay line was full or the relay's socket failed.
    pub dropped_by_relay: u64,
}

impl Traffic {
    /// The datagrams that were dropped, for any reason.
    pub fn dropped(&self) -> u64 {
        self.dropped_by_loss
            + self.dropped_by_queue
            + self.dropped_by_mtu
            + self.dropped_by_cut
            + self.dropped_by_relay
    }

    /// What has been counted since an `earlier` reading.
    pub fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            sent_bytes: with(self.sent_bytes, other.sent_bytes),
            passed_datagrams: with(self.passed_datagrams, other.passed_datagrams),
            passed_bytes: with(self.passed_bytes, other.passed_bytes),
            dropped_by_loss: with(self.dropped_by_loss, other.dropped_by_loss),
            dropped_by_queue: with(self.dropped_by_queue, other.dropped_by_queue),
            dropped_by_mtu: with(self.dropped_by_mtu, other.dropped_by_mtu),
            dropped_by_cut: with(self.dropped_by_cut, other.dropped_by_cut),
            dropped_by_relay: with(self.dropped_by_relay, other.dropped_by_relay),
        }
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| sum.combine(part, u64::saturating_add))
    }
}
