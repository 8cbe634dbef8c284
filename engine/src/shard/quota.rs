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
    is_reached: bool,
}

impl Quota {
    /// A quota of `bytes`, to be cloned for each of `shards`.
    pub fn new(bytes: u64, shards: u16) -> Self {
        Self { bytes, by_shard: (0..shards).map(|_| AtomicU64::new(0)).collect(), is_reached: false }
    }

    pub(crate) fn post(&mut self, shard: u16, size: u64) {
        self.by_shard[usize::from(shard)].store(size, Relaxed);
        self.is_reached = self.by_shard.iter().map(|size| size.load(Relaxed)).sum::<u64>() >= self.bytes;
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn is_reached(&self) -> bool {
        self.is_reached
    }
}
