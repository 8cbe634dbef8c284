//! Waking thousands of callers.
//!
//! A caller's task has left the cache since its call began, and reading it back line by line is much of what
//! a call costs. On the usual executors a waker points at its task, so the lines can be asked for together.

use std::task::Waker;

/// A processor drops hints beyond a few dozen, so each wake sends those for one task, this far ahead.
const AHEAD: usize = 2;

pub(crate) fn wake_all(wakers: Vec<Waker>) {
    let mut wakers = wakers.into_iter();
    while let Some(waker) = wakers.next() {
        wakers.as_slice().get(AHEAD - 1).into_iter().for_each(fetch);
        waker.wake();
    }
}

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code)]
fn fetch(waker: &Waker) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for offset in (0..512).step_by(64) {
        // SAFETY: every x86-64 has the instruction. It is only a hint, and faults on no address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(waker.data().cast::<i8>().wrapping_add(offset)) }
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn fetch(_: &Waker) {}
