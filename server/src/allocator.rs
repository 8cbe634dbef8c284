//! Giving freed memory back to the system.

use std::{io, thread, time::Duration};

const PURGE_INTERVAL: Duration = Duration::from_secs(5);

/// Has the process shrink when its data does, from now on.
pub(crate) fn return_freed_memory() -> io::Result<()> {
    // To make huge pages, the kernel would fill the holes that the allocator has given back.
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
        tracing::warn!(
            "cannot turn transparent huge pages off, so memory may not shrink after deletes: {error}"
        );
    }
    // mimalloc returns a page once it has been free for a second, but looks for such pages only when it frees
    // another. A node that falls idle after many deletes would keep the last of them for good.
    let purge = || {
        loop {
            thread::sleep(PURGE_INTERVAL);
            purge_expired_pages();
        }
    };
    thread::Builder::new().name("purge".into()).spawn(purge).map(drop)
}

#[expect(unsafe_code, reason = "the mimalloc crate does not wrap this call")]
fn purge_expired_pages() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
