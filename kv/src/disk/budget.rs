//! The memory and the open files that all of a node's groups share.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use lsm_tree::{Cache, DescriptorTable};

/// The trees' files that are kept open.
const OPEN_FILES: usize = 512;
/// The changes that wait for a commit get one part in so many, and the cache of blocks the rest.
const PARTS: u64 = 4;

pub(super) struct Budget {
    pub(super) blocks: Arc<Cache>,
    pub(super) files: Arc<DescriptorTable>,
    pending_limit: u64,
    pending: AtomicU64,
    accounts: AtomicU64,
}

impl Budget {
    pub(super) fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            blocks: Cache::with_capacity_bytes(bytes - bytes / PARTS).into(),
            files: DescriptorTable::new(OPEN_FILES).into(),
            pending_limit: bytes / PARTS,
            pending: AtomicU64::new(0),
            accounts: AtomicU64::new(0),
        })
    }
}

/// One table's part of the changes that wait.
pub(super) struct Account {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Account {
    pub(super) fn new(budget: Arc<Budget>) -> Self {
        budget.accounts.fetch_add(1, Relaxed);
        Self { budget, bytes: 0 }
    }

    pub(super) fn change(&mut self, added: u64, freed: u64) {
        let change = added.wrapping_sub(freed);
        self.bytes = self.bytes.wrapping_add(change);
        self.budget.pending.fetch_add(change, Relaxed);
    }

    pub(super) fn clear(&mut self) {
        self.change(0, self.bytes);
    }

    /// Whether all together have too much, and this one at least half of an equal share.
    pub(super) fn is_overdrawn(&self) -> bool {
        let Budget { pending_limit, pending, accounts, .. } = &*self.budget;
        pending.load(Relaxed) > *pending_limit && self.bytes * 2 > pending_limit / accounts.load(Relaxed)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.clear();
        self.budget.accounts.fetch_sub(1, Relaxed);
    }
}
