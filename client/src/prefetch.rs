//! Asking the processor for memory ahead of its use.
//!
//! With thousands of calls in flight, hardly any is still in the cache when its outcome comes. Fetched one by
//! one, each costs a full trip to memory. Asked for together, the trips overlap.

const LINE_BYTES: usize = 64;

/// Starts to load `value` into the cache.
#[inline]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_bytes(std::ptr::from_ref(value).cast(), size_of::<T>());
}

/// The same for `count` bytes at any address, valid or not. On other processors than x86-64 it does nothing.
#[inline]
pub(crate) fn prefetch_bytes(start: *const (), count: usize) {
    let skew = start.addr() % LINE_BYTES;
    for offset in (0..skew + count).step_by(LINE_BYTES) {
        prefetch_line(start.cast::<i8>().wrapping_sub(skew).wrapping_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "stable Rust has no portable prefetch")]
#[inline]
fn prefetch_line(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes anything.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: *const i8) {}
