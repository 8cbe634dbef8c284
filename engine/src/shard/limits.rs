//! A shard's bounds and time-outs.

use std::{sync::Arc, time::Duration};

use loggos_core::{
    WindowLimits,
    limits::{DEFAULT_DRAIN, DEFAULT_ELECTION_TIMEOUT, KIB, MIB},
};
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
    /// How fast its files are checked for rot.
    pub scrub: ScrubLimits,
    /// When leaders are spread.
    pub gathering: GatheringLimits,
    /// When it gives its groups away, though it is alive.
    pub slowness: SlownessLimits,
    /// Those of the writes that it has taken and not answered.
    pub window: WindowLimits,
    /// How far a wall clock may be from the median before it counts as off, and a log's time ahead of that
    /// before it counts as ahead.
    pub clock_tolerance: Duration,
    /// Soft: the time for which state machines are guessed to run in one turn. A slot or a read that would
    /// take longer by itself runs as a job.
    pub turn_work: Duration,
    /// How long one disk request may take before the shard stops leading.
    pub disk_stall: Duration,
    /// How long a shard's log is idle before its last write is sealed.
    pub seal_after: Duration,
    /// How long it stays in one segment before it gives back the room that it has no use for.
    pub tidy_after: Duration,
    /// How often it stores how far it has seen its peers, while they write.
    pub sightings_period: Duration,
    /// The pause before a write that found the disk full is made again.
    pub disk_retry: Duration,
    /// How long a snapshot's transfer, or a follower's catch-up, may go without a sign of life.
    pub transfer_silence: Duration,
    /// How often the receiver of a snapshot gives one. It does not grow with the election time-out, since the
    /// sender's may be shorter.
    pub transfer_heartbeat: Duration,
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
    /// Chunks of a snapshot that are sent ahead of the last that is stored.
    pub chunk_window: usize,
    /// Soft: bytes of decided slots that may be on their way to one follower, as accepts and again as pages.
    pub follower_bytes: usize,
    /// Bytes of one group's log that wait on the disk for a follower which is sent a snapshot, plus twice the
    /// group's state. Without a disk they wait in memory, and only the second part applies.
    pub spill_bytes: usize,
}

/// The pace at which a shard reads its files back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ScrubLimits {
    /// Soft: bytes in one step.
    pub step_bytes: usize,
    /// The least time between two steps.
    pub pause: Duration,
    /// The time between two passes over all files.
    pub rest: Duration,
}

impl Default for ScrubLimits {
    fn default() -> Self {
        Self { step_bytes: 2 * MIB, pause: Duration::from_millis(400), rest: Duration::from_secs(60) }
    }
}

/// When a shard counts as slow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlownessLimits {
    /// The time over which the delay is measured.
    pub period: Duration,
    /// A difference in delay that is not worth moving a group for.
    pub margin: Duration,
}

impl Default for SlownessLimits {
    fn default() -> Self {
        Self { period: Duration::from_secs(1), margin: Duration::from_millis(20) }
    }
}

impl Default for ShardLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            protocol: Arc::default(),
            link: LinkLimits::default(),
            wal: WalLimits::default(),
            scrub: ScrubLimits::default(),
            gathering: GatheringLimits::default(),
            slowness: SlownessLimits::default(),
            window: WindowLimits { initial_bytes: 256 * KIB, ..WindowLimits::default() },
            clock_tolerance: ms(500),
            turn_work: ms(4),
            disk_stall: ms(2000),
            seal_after: ms(200),
            tidy_after: ms(30_000),
            sightings_period: ms(1000),
            disk_retry: ms(500),
            transfer_silence: ms(3000),
            transfer_heartbeat: ms(750),
            idle_housekeeping: ms(500),
            crowd: 256,
            drain: DEFAULT_DRAIN,
            commit_after: ms(1000),
            round_bytes: 32 * MIB,
            queue_bytes: 32 * MIB,
            log_bytes: 32 * MIB,
            chunk_bytes: MIB,
            chunk_window: 8,
            follower_bytes: 8 * MIB,
            spill_bytes: 1024 * MIB,
        }
    }
}

impl ShardLimits {
    /// How long a follower holds a read, before it has the client ask another replica.
    pub(crate) fn follower_read_wait(&self) -> Duration {
        self.protocol.election_timeout() * 2
    }

    /// The same with this election time-out. A long one means a slow network, so all that must outlast a few
    /// round trips grows with it.
    pub fn with_election_timeout(self, timeout: Duration) -> Self {
        let margin = self.slowness.margin + timeout.saturating_sub(DEFAULT_ELECTION_TIMEOUT) / 3;
        Self {
            protocol: Arc::new(self.protocol.with_election_timeout(timeout)),
            link: LinkLimits { silence: self.link.silence.max(timeout * 4), ..self.link },
            slowness: SlownessLimits { margin, ..self.slowness },
            window: WindowLimits { target: self.window.target.max(timeout), ..self.window },
            transfer_silence: self.transfer_silence.max(timeout * 10),
            ..self
        }
    }
}
