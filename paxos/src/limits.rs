//! The protocol's bounds and time-outs.

use std::time::Duration;

use loggos_core::{Version, limits::MIB};

use crate::Semantics;

/// The deepest pipeline.
pub const PIPELINE: usize = 128;
/// Messages that wait for one shard's disk. Further ones are dropped, and later sent again.
pub const HELD_MESSAGES: usize = 1 << 17;
/// Restarts that are held against a node.
pub const RESTARTS: u32 = 6;
/// A leader gives up this share of its lease, so clock rates may differ by that much.
pub const DRIFT_PERCENT: u32 = 10;
/// Heartbeats are never rarer than this, or a node with a short time-out would give up on one with a long one.
const LONGEST_TICK: Duration = Duration::from_millis(50);
/// The fewest heartbeats in an election time-out. A lease lasts for all but one of these parts of it.
const BEATS: u32 = 6;

/// The protocol's bounds and time-outs. Tests shrink them, so that edge cases become routine.
///
/// Operators set only the [election time-out](Self::with_election_timeout). `first_lease` and `semantics`
/// must be the same on every node and at every start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProtocolLimits {
    /// The period of heartbeats and of all other timers of a shard.
    pub tick: Duration,
    /// How long a member that renewed a lease promises nothing to anyone else.
    pub lease: Duration,
    /// The same in release 1, which cannot be told of any other length.
    pub first_lease: Duration,
    /// The longest lease that an earlier process of this node may have granted.
    pub earlier_lease: Duration,
    /// Silent ticks before a peer is suspected, at first.
    pub patience_ticks: u32,
    /// The most that false suspicions can raise `patience_ticks` to.
    pub patience_ticks_max: u32,
    /// Ticks after which one restart, or one step of added patience, is forgiven.
    pub forgive_ticks: u32,
    /// Ticks for which a peer must have been trusted before it is handed a group.
    pub settle_ticks: u32,
    /// How long a protocol message goes unanswered before it is first sent again.
    pub resend: Duration,
    /// The slots after which a change of voters takes effect. A cluster keeps the one that it was
    /// founded with. No pipeline is deeper.
    pub window: u32,
    /// Soft: bytes in one slot.
    pub batch_bytes: usize,
    /// Soft: bytes in one page of a promise or of catch-up.
    pub page_bytes: usize,
    /// How far beyond its last chosen slot an acceptor accepts. No less than the pipeline.
    pub accept_ahead: usize,
    /// Soft: bytes of decided slots that an acceptor holds beyond a gap in its log.
    pub gap_bytes: usize,
    /// For each cluster version from 1 on, the limits that decide what a log means.
    pub semantics: [Semantics; Version::NEWEST_CLUSTER as usize],
}

impl Default for ProtocolLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            tick: LONGEST_TICK,
            lease: ms(250),
            first_lease: ms(250),
            earlier_lease: Duration::ZERO,
            patience_ticks: 6,
            patience_ticks_max: 20,
            forgive_ticks: 200,
            settle_ticks: 20,
            resend: ms(250),
            window: PIPELINE as u32,
            batch_bytes: MIB,
            page_bytes: MIB,
            accept_ahead: 4096,
            gap_bytes: 2 * MIB,
            semantics: Semantics::BY_VERSION,
        }
    }
}

impl ProtocolLimits {
    /// The same, with the heartbeats, the lease and the resends that suit this election time-out.
    pub fn with_election_timeout(self, timeout: Duration) -> Self {
        let (tick, lease) = ((timeout / BEATS).min(LONGEST_TICK), timeout * (BEATS - 1) / BEATS);
        let ticks = |span: Duration| (span.div_duration_f64(tick).round() as u32).max(1);
        let patience_ticks = ticks(timeout);
        Self {
            tick,
            lease,
            resend: lease,
            patience_ticks,
            patience_ticks_max: self.patience_ticks_max * patience_ticks / self.patience_ticks,
            forgive_ticks: ticks(self.tick * self.forgive_ticks),
            settle_ticks: ticks(self.tick * self.settle_ticks),
            ..self
        }
    }

    /// How long a leader may be silent before it is suspected, at first.
    pub fn election_timeout(&self) -> Duration {
        // A tick is rounded down to whole nanoseconds.
        Duration::from_micros((self.tick * self.patience_ticks).as_nanos().div_ceil(1000) as u64)
    }

    /// The lease that a node must have on record before it grants any. Every start waits out release 1's.
    pub fn lease_to_record(&self) -> Duration {
        if self.lease > self.first_lease { self.lease } else { Duration::ZERO }
    }

    /// How long a node that starts must assume that a lease which it has forgotten still runs.
    pub fn forgotten_lease(&self) -> Duration {
        self.lease.max(self.first_lease).max(self.earlier_lease)
    }

    /// The semantics of a version that this build can run.
    pub fn semantics(&self, version: Version) -> &Semantics {
        &self.semantics[version.cluster as usize - 1]
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::limits::{DEFAULT_ELECTION_TIMEOUT, ELECTION_TIMEOUTS};

    use super::*;

    #[test]
    fn the_defaults_are_those_of_the_default_election_timeout() {
        let limits = ProtocolLimits::default();
        assert_eq!(limits.with_election_timeout(DEFAULT_ELECTION_TIMEOUT), limits);
    }

    #[test]
    fn the_shortest_lease_outlasts_the_rarest_heartbeat() {
        let [shortest, longest] = [*ELECTION_TIMEOUTS.start(), *ELECTION_TIMEOUTS.end()]
            .map(|timeout| ProtocolLimits::default().with_election_timeout(timeout));
        assert!(shortest.lease * (100 - DRIFT_PERCENT) / 100 > longest.tick);
        assert_eq!(longest.election_timeout(), *ELECTION_TIMEOUTS.end());
    }
}
