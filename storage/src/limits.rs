//! The sizes of a log.

use std::time::Duration;

use loggos_core::limits::{KIB, MIB};

/// The sizes of a shard's log, on its own disk or on a shared one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WalLimits {
    /// Soft: bytes in one write to the log.
    pub write_bytes: usize,
    /// Bytes that wait for the disk before a shard takes no more slots.
    pub backlog_bytes: usize,
    /// Soft: the size of a segment file.
    pub segment_bytes: usize,
    /// Bytes of log on disk beyond which a shard takes snapshots, or half its state if that is more.
    /// At four times as much it takes no more slots.
    pub bytes: usize,
    /// What each group adds to `bytes`, since even a tiny snapshot costs a few syncs.
    pub group_bytes: usize,
    /// What is kept of the log that snapshots have replaced.
    pub retention: Retention,
}

/// Which segments a log keeps as history, for subscribers and for replicas that are behind. Sizes count from the
/// end of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Retention {
    /// It keeps what is younger than this.
    pub age: Duration,
    /// Soft: it keeps this much, however old.
    pub least_bytes: usize,
    /// Soft: it keeps no more than this, however young.
    pub most_bytes: usize,
}

impl Retention {
    /// No history.
    pub const NONE: Self = Self { age: Duration::ZERO, least_bytes: 0, most_bytes: 0 };

    /// Whether to keep a segment of this `age`, which so many bytes of log follow.
    pub(crate) fn keeps(&self, age: Duration, later_bytes: usize) -> bool {
        later_bytes < self.least_bytes || (age < self.age && later_bytes < self.most_bytes)
    }

    /// One shard's share of a node's.
    pub fn share(self, shards: u16) -> Self {
        let shards = usize::from(shards);
        Self { least_bytes: self.least_bytes / shards, most_bytes: self.most_bytes / shards, ..self }
    }
}

impl Default for Retention {
    fn default() -> Self {
        Self { age: Duration::from_secs(120), least_bytes: 64 * MIB, most_bytes: 2048 * MIB }
    }
}

impl Default for WalLimits {
    fn default() -> Self {
        Self {
            write_bytes: 4 * MIB,
            backlog_bytes: 64 * MIB,
            segment_bytes: 32 * MIB,
            bytes: 160 * MIB,
            group_bytes: 128 * KIB,
            retention: Retention::default(),
        }
    }
}

impl WalLimits {
    /// How far the log of a shard with so many groups and so large a state may grow, before snapshots are
    /// due.
    pub fn budget(&self, groups: usize, state_bytes: usize) -> usize {
        self.bytes.max(state_bytes / 2) + groups * self.group_bytes
    }
}
