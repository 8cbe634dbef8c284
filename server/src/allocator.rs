//! Giving freed memory back to the system.
//!
//! mimalloc returns a page once it has been free for a second, but looks for such pages only when it frees another.
//! So a node that falls idle after many deletes would keep the last of them for good.

use std::{io, thread, time::Duration};

const PURGE_INTERVAL: Duration = Duration::from_secs(5);

/// Starts a thread that runs for as long as the process does.
pub(crate) fn purge_in_background() -> io::Result<()> {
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
