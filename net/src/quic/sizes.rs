//! When a path was last seen to carry a packet of each size.

use std::time::Instant;

/// The datagram that every path carries, and that links start with.
pub(super) const MTU_MIN: u16 = 1200;
/// The largest datagram that path discovery tries: a jumbo frame's worth.
pub(super) const MTU_MAX: u16 = 8900;
/// Sizes are told apart in steps of so many bytes.
const STEP: u64 = 128;
/// Full packets differ by up to so many bytes, since QUIC starts no frame in the last few.
const SLACK: u64 = 32;
const CLASSES: usize = class(MTU_MAX as u64) + 1;

#[derive(Clone)]
pub(super) struct Sizes {
    /// For each class of sizes, when the latest packet was sent that has been acknowledged.
    sent: [Option<Instant>; CLASSES],
    /// When a packet of the full MTU was last acknowledged.
    full_acked: Option<Instant>,
}

impl Sizes {
    pub(super) fn new() -> Self {
        Self { sent: [None; CLASSES], full_acked: None }
    }

    pub(super) fn note_ack(&mut self, now: Instant, sent: Instant, bytes: u64, mtu: u64) {
        if bytes > u64::from(MTU_MIN) {
            let latest = &mut self.sent[class(bytes).min(CLASSES - 1)];
            *latest = Some(sent).max(*latest);
        }
        if bytes + SLACK >= mtu {
            self.full_acked = Some(now);
        }
    }

    /// Whether a packet of about `bytes` or more has arrived that was sent at `time` or later.
    pub(super) fn has_carried(&self, bytes: u64, time: Instant) -> bool {
        self.sent.iter().skip(class(bytes.saturating_sub(SLACK))).any(|&at| at >= Some(time))
    }

    pub(super) fn full_acked(&self) -> Option<Instant> {
        self.full_acked
    }
}

const fn class(bytes: u64) -> usize {
    (bytes.saturating_sub(MTU_MIN as u64) / STEP) as usize
}
