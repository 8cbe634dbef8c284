//! A shard's bounds and time-outs.

use std::{sync::Arc, time::Duration};

use loggos_core::limits::{DEFAULT_DRAIN, MIB};
use loggos_net::limits::LinkLimits;
use loggos_paxos::ProtocolLimits;
use loggos_storage::WalLimits;

use super::gathering::GatheringLimits;

/// A shard's bounds and time-outs. Tests shrink them, so that edge cases become routine.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ShardLimits {
    /// Those of its replicas.
    pub protocol: Arc<ProtocolLimits>,
    /// Those of its links.
    pub link: LinkLimits,
    /// Those of its log.
    pub wal: WalLimits,
    /// When leaders are spread.
    pub gathering: GatheringLimits,
    /// How long one disk request may take before the shard stops leading.
    pub disk_stall: Duration,
    /// How long a shard's log is idle before its last write is sealed.
    pub seal_after: Duration,
    /// The pause before a write that found the disk full is made again.
    pub disk_retry: Duration,
    /// How long a snapshot's transfer, or a follower's catch-up, may go without progress.
    pub transfer_silence: Duration,
    /// The period at which an idle shard looks over its groups.
    pub idle_housekeeping: Duration,
    /// The groups from which on an idle shard sends only every second heartbeat, since each visits them all.
    pub crowd: usize,
    /// How long a node that is asked to stop waits for others to take over its groups.
    pub drain: Duration,
    /// How often a state machine that keeps its own files commits, while it has anything to.
    pub commit_after: Duration,
    /// Soft: bytes of replies that one round of applying keeps. Callers must ask again for the rest, and
    /// subscribers lose their place.
    pub round_bytes: usize,
    /// Soft: bytes of calls that one shard has taken and not answered.
    pub queue_bytes: usize,
    /// Bytes of applied slots that a shard keeps in memory for followers, plus an eighth of its state.
    /// For a follower that is catching up it keeps four times as much.
    pub log_bytes: usize,
    /// Bytes in one chunk of a snapshot.
    pub chunk_bytes: usize,
}

impl Default for ShardLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            protocol: Arc::default(),
            link: LinkLimits::default(),
            wal: WalLimits::default(),
            gathering: GatheringLimits::default(),
            disk_stall: ms(2000),
            seal_after: ms(200),
            disk_retry: ms(500),
            transfer_silence: ms(3000),
            idle_housekeeping: ms(500),
            crowd: 256,
            drain: DEFAULT_DRAIN,
            commit_after: ms(1000),
            round_bytes: 32 * MIB,
            queue_bytes: 32 * MIB,
            log_bytes: 32 * MIB,
            chunk_bytes: MIB,
        }
    }
}
