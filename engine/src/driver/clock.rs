//! The real clocks.

use std::time::{Duration, SystemTime};

use loggos_core::{Instant, Stamp};
use rustix::time::{ClockId, clock_gettime};

/// `CLOCK_BOOTTIME`. Unlike `CLOCK_MONOTONIC` it runs during a suspend, as the peers' clocks do.
pub(crate) fn now() -> Instant {
    let time = clock_gettime(ClockId::Boottime);
    Instant(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

pub(crate) fn stamp() -> Stamp {
    Stamp(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64)
}

/// Both clocks at one moment. A pause between the two readings would pass for a jump of the wall clock.
pub(crate) fn both() -> (Instant, Stamp) {
    loop {
        let (before, wall, after) = (now(), stamp(), now());
        if after.since(before) < Duration::from_millis(1) {
            return (after, wall);
        }
    }
}

/// The processor time that this thread has used. Unlike the other clocks, it takes a system call.
pub(crate) fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
