//! The front door's bounds. Those of one request are the [parser](super::parse)'s.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Connections, unless that is over half of the files that the process may open.
pub(super) const CONNECTIONS: usize = 10_000;
/// Commands of one connection that are under way at once.
pub(super) const WAVE_COMMANDS: usize = 256;
/// What they may read together. One that needs more than its share runs again, alone.
pub(super) const WAVE_BYTES: usize = 4 * MIB;
/// Waves on a node that may read that much at once. One of a few commands need not wait for its turn,
/// but may then read only [`FREE_BYTES`].
pub(super) const LARGE_WAVES: usize = 128;
pub(super) const FEW_COMMANDS: usize = 16;
/// Bytes in a pattern from its first wildcard on. Matching costs up to that for each byte of a key.
pub(super) const PATTERN_BYTES: usize = 256;
/// Unsent replies beyond which a connection's commands wait.
pub(super) const UNSENT_BYTES: usize = 64 * MIB;
/// What all connections may buffer together. Beyond it, one that wants more is closed.
pub(super) const BUFFER_BYTES: usize = 512 * MIB;
/// What a connection may buffer even then.
pub(super) const FREE_BYTES: usize = 64 * KIB;
/// What the cursors of `SCAN` may take. The oldest goes first.
pub(super) const CURSOR_BYTES: usize = 16 * MIB;
/// What a stored item is taken to cost beyond its bytes.
pub(super) const ITEM_BYTES: usize = 128;

/// How long a command keeps trying.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may take for its handshake, and then for its password.
pub(super) const GREETING: Duration = Duration::from_secs(10);
/// How long a client may read nothing while replies wait for it.
pub(super) const DEAFNESS: Duration = Duration::from_secs(30);
/// How long a connection that is being closed waits for its client to see why.
pub(super) const FAREWELL: Duration = Duration::from_secs(2);

/// One connection's part of [`BUFFER_BYTES`].
pub(super) struct Ration<'a> {
    total: &'a AtomicUsize,
    own: usize,
}

impl<'a> Ration<'a> {
    pub(super) fn of(total: &'a AtomicUsize) -> Self {
        Self { total, own: 0 }
    }

    /// Notes that the connection now buffers `bytes`, and says whether it may.
    pub(super) fn set(&mut self, bytes: usize) -> bool {
        let old = std::mem::replace(&mut self.own, bytes);
        let total = self.total.fetch_add(bytes.wrapping_sub(old), Relaxed) + bytes - old;
        bytes <= old.max(FREE_BYTES) || total <= BUFFER_BYTES
    }
}

impl Drop for Ration<'_> {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_bound_only_small_buffers_may_grow() {
        let total = AtomicUsize::new(0);
        let [mut large, mut small] = [Ration::of(&total), Ration::of(&total)];
        assert!(large.set(BUFFER_BYTES) && small.set(FREE_BYTES) && large.set(BUFFER_BYTES - 1));
        assert!(!small.set(FREE_BYTES + 1));
        drop(large);
        assert!(small.set(MIB) && total.load(Relaxed) == MIB);
    }
}
