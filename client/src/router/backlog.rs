//! The writes of one size class that wait for earlier ones, and the pace at which those finish.

use std::time::Duration;

use loggos_core::Instant;

/// About how far back the pace is averaged. A write waits for seconds, so one slow second must not count for much.
const MEMORY: Duration = Duration::from_secs(3);

/// What a tick finds of one class's writes.
#[derive(Clone, Copy, Default)]
pub(super) struct Waiting {
    /// The bytes of those that wait only because so many are under way.
    pub(super) bytes: usize,
    /// Whether others wait for a group that is in trouble.
    pub(super) is_held_up: bool,
}

/// An election or a pause only interrupts it. If that ended it, each would let a flood in.
#[derive(Default)]
pub(super) struct Backlog {
    bytes: usize,
    /// The last tick that found it.
    seen: Instant,
    /// The bytes that have finished since the last tick, if that found it.
    finished: Option<usize>,
    /// The time for which it has been found, and the bytes that finished meanwhile. Both fade together.
    span: Duration,
    carried: f64,
    /// Whether it has cost a write.
    is_shedding: bool,
}

impl Backlog {
    /// Lets one tick pass. A break of `timeout` ends it, since none of its writes is left by then.
    pub(super) fn tick(&mut self, waiting: Waiting, timeout: Duration, now: Instant) {
        if waiting.bytes == 0 {
            self.finished = None;
            if !waiting.is_held_up || now.since(self.seen) >= timeout {
                *self = Self::default();
            }
            return;
        }
        if let Some(finished) = self.finished.replace(0) {
            self.span += now.since(self.seen);
            self.carried += finished as f64;
        }
        if self.span > MEMORY {
            self.carried *= MEMORY.div_duration_f64(self.span);
            self.span = MEMORY;
        }
        (self.bytes, self.seen) = (waiting.bytes, now);
    }

    /// Takes a new write of `bytes`, unless it [outlasts](Self::outlasts) the `wait` that the write can afford.
    pub(super) fn admit(
        &mut self,
        bytes: usize,
        under_way: usize,
        patience: Duration,
        wait: Duration,
    ) -> bool {
        if self.outlasts(under_way, patience, wait) {
            self.note_shed();
            return false;
        }
        self.bytes += bytes;
        true
    }

    /// Whether it has lasted for `patience`, and moves too slowly to finish within `wait`, along with
    /// `under_way` bytes more. Until something has finished, it has no pace to judge by.
    fn outlasts(&self, under_way: usize, patience: Duration, wait: Duration) -> bool {
        let has_pace = self.finished.is_some() && self.span >= patience.min(MEMORY) && self.carried > 0.0;
        // The cluster may yet spread its leaders. So until a write has failed, the wait must be far too long.
        let longest = wait.as_secs_f64() * if self.is_shedding { 1.0 } else { 2.0 };
        has_pace && (self.bytes + under_way) as f64 * self.span.as_secs_f64() > self.carried * longest
    }

    pub(super) fn note_finished(&mut self, bytes: usize) {
        self.finished = self.finished.map(|finished| finished + bytes);
    }

    /// Takes note that a write has been refused or given up.
    pub(super) fn note_shed(&mut self) {
        self.is_shedding = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);
    const TIMEOUT: Duration = Duration::from_secs(5);
    const QUEUED: Waiting = Waiting { bytes: 2000, is_held_up: false };
    const HELD_UP: Waiting = Waiting { bytes: 0, is_held_up: true };

    #[derive(Default)]
    struct Rig {
        backlog: Backlog,
        now: Instant,
    }

    impl Rig {
        /// A backlog that has long moved at 1,000 bytes a second, and has cost a write.
        fn steady() -> Self {
            let mut rig = Self::default();
            rig.run(1000, QUEUED, 10);
            rig.backlog.note_shed();
            rig
        }

        fn run(&mut self, ticks: u32, waiting: Waiting, bytes_a_tick: usize) {
            for _ in 0..ticks {
                self.now = self.now + TICK;
                self.backlog.note_finished(bytes_a_tick);
                self.backlog.tick(waiting, TIMEOUT, self.now);
            }
        }

        fn refuses(&self, under_way: usize) -> bool {
            self.backlog.outlasts(under_way, MEMORY, TIMEOUT)
        }
    }

    #[test]
    fn it_takes_as_many_bytes_as_finish_within_the_timeout() {
        let rig = Rig::steady();
        assert!(!rig.refuses(2900) && rig.refuses(3100));
    }

    #[test]
    fn a_slow_second_refuses_nothing_and_a_lasting_slowdown_does() {
        let mut rig = Rig::steady();
        rig.run(100, QUEUED, 1);
        assert!(!rig.refuses(1000));
        rig.run(200, QUEUED, 1);
        assert!(rig.refuses(1000));
    }

    #[test]
    fn trouble_neither_ends_it_nor_counts_against_its_pace() {
        let mut rig = Rig::steady();
        rig.run(400, HELD_UP, 0);
        assert!(!rig.refuses(1_000_000));
        rig.run(1, QUEUED, 0);
        assert!(!rig.refuses(2900) && rig.refuses(3100));
    }

    #[test]
    fn its_pace_is_measured_afresh_once_it_has_drained_or_after_long_trouble() {
        for (ticks, waiting) in [(1, Waiting::default()), (500, HELD_UP)] {
            let mut rig = Rig::steady();
            rig.run(ticks, waiting, 0);
            rig.run(200, QUEUED, 10);
            assert!(!rig.refuses(1_000_000));
        }
    }

    #[test]
    fn an_outage_is_not_taken_for_a_pace() {
        let mut rig = Rig::default();
        rig.run(400, QUEUED, 0);
        assert!(!rig.refuses(1_000_000));
    }
}
