//! The bound on the size of a node's state.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// The one thing that a node's shards share: each posts its size every tick, and reads the others'.
#[derive(Clone, Debug)]
pub struct Quota {
    bytes: u64,
    by_shard: Arc<[AtomicU64]>,
    /// The size of all shards, as of its last post.
    used: u64,
}

impl Quota {
    /// A quota of `bytes`, to be cloned for each of `shards`.
    pub fn new(bytes: u64, shards: u16) -> Self {
        Self { bytes, by_shard: (0..shards).map(|_| AtomicU64::new(0)).collect(), used: 0 }
    }

    /// Takes the size of a shard's states, and of the replies that it `remembers` for clients. Only writes free
    /// those, so they never use up more than half of the quota.
    pub(crate) fn post(&mut self, shard: u16, size: u64, remembers: u64) {
        let size = size + remembers.min(self.bytes / 2 / self.by_shard.len() as u64);
        self.by_shard[usize::from(shard)].store(size, Relaxed);
        self.used = self.by_shard.iter().map(|size| size.load(Relaxed)).sum();
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The bytes that are left.
    pub(crate) fn room(&self) -> u64 {
        self.bytes.saturating_sub(self.used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn o8_remembered_replies_count_but_cannot_fill_an_empty_store() {
        let mut quota = Quota::new(1000, 2);
        quota.post(0, 100, 50);
        assert_eq!(quota.room(), 850);
        (0..2).for_each(|shard| quota.post(shard, 0, 5000));
        assert_eq!(quota.room(), 500);
    }
}
