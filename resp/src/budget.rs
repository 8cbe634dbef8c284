//! The bound on what all connections buffer together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::limits::{BUFFER_BYTES, FREE_BYTES};

/// One connection's part of [`BUFFER_BYTES`].
pub(crate) struct BufferReservation<'a> {
    total: &'a AtomicUsize,
    own: usize,
}

impl<'a> BufferReservation<'a> {
    pub(crate) fn of(total: &'a AtomicUsize) -> Self {
        Self { total, own: 0 }
    }

    /// Notes that the connection now buffers `bytes`, and says whether it may.
    pub(crate) fn set(&mut self, bytes: usize) -> bool {
        let old = std::mem::replace(&mut self.own, bytes);
        if bytes == old {
            return true;
        }
        let total = self.total.fetch_add(bytes.wrapping_sub(old), Relaxed) + bytes - old;
        bytes <= old.max(FREE_BYTES) || total <= BUFFER_BYTES
    }
}

impl Drop for BufferReservation<'_> {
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
        let [mut large, mut small] = [BufferReservation::of(&total), BufferReservation::of(&total)];
        assert!(large.set(BUFFER_BYTES) && small.set(FREE_BYTES) && large.set(BUFFER_BYTES - 1));
        assert!(!small.set(FREE_BYTES + 1));
        drop(large);
        assert!(small.set(1 << 20) && total.load(Relaxed) == (1 << 20));
    }
}
