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

/// The protocol's bounds and time-outs. Tests shrink them, so that edge cases become routine.
///
/// They are not for operators: `lease` decides what is safe, and `semantics` what a log means. Those
/// must be the same on every node and at every start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProtocolLimits {
    /// The period of heartbeats and of all other timers of a shard.
    pub tick: Duration,
    /// How long a member that renewed a lease promises nothing to anyone else.
    pub lease: Duration,
    /// Silent ticks before a peer is suspected, at first.
    pub patience_ticks: u32,
    /// The most that false suspicions can raise `patience_ticks` to.
    pub patience_ticks_max: u32,
    /// Ticks after which one restart, or one step of added patience, is forgiven.
    pub forgive_ticks: u32,
    /// Ticks for which a peer must have been trusted before it is handed a group.
    pub settle_ticks: u32,
    /// How long a protocol message goes unanswered before it is sent again.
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
    /// Soft: bytes that an acceptor holds beyond a gap in its log.
    pub gap_bytes: usize,
    /// For each cluster version from 1 on, the limits that decide what a log means.
    pub semantics: [Semantics; Version::NEWEST_CLUSTER as usize],
}

impl Default for ProtocolLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            tick: ms(50),
            lease: ms(250),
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
    /// The semantics of a version that this build can run.
    pub fn semantics(&self, version: Version) -> &Semantics {
        &self.semantics[version.cluster as usize - 1]
    }
}
