//! Someone on whose behalf calls are made, and who may stop waiting for them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Tells the calls of one [`Caller`] from all others. The default is nobody's.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CallerId(u64);

pub(crate) struct Caller {
    pub(crate) id: CallerId,
    has_withdrawn: AtomicBool,
}

impl Caller {
    pub(crate) fn new() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self { id: CallerId(LAST.fetch_add(1, SeqCst) + 1), has_withdrawn: false.into() }
    }

    pub(crate) fn withdraw(&self) {
        self.has_withdrawn.store(true, SeqCst);
    }

    pub(crate) fn has_withdrawn(&self) -> bool {
        self.has_withdrawn.load(SeqCst)
    }
}
