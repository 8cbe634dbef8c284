//! The sizes of a log.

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
}

impl Default for WalLimits {
    fn default() -> Self {
        Self {
            write_bytes: 4 * MIB,
            backlog_bytes: 64 * MIB,
            segment_bytes: 32 * MIB,
            bytes: 160 * MIB,
            group_bytes: 128 * KIB,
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
