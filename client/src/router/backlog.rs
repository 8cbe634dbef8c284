//! The writes of one size class that wait in the client: since when some have, and how fast they move.

use std::time::Duration;

use loggos_core::Instant;

/// What a tick finds of one class's writes.
#[derive(Clone, Copy, Default)]
pub(super) struct Waiting {
    /// The bytes of those that wait only because so many are under way.
    pub(super) bytes: usize,
    /// Whether others wait for a group that is in trouble.
    pub(super) is_held_up: bool,
}

/// It lasts until it has drained. If an election or a pause ended it, each would let a flood in, whose writes
/// would be sent just as their time ran out.
#[derive(Default)]
pub(super) struct Backlog {
    since: Option<Instant>,
    /// The bytes that wait for earlier ones.
    bytes: usize,
    pace: Pace,
}

/// How fast writes finish while others wait for them, and so while the bottleneck is busy.
#[derive(Default)]
struct Pace {
    /// The last tick that found such writes.
    seen: Instant,
    /// The bytes that have finished since the last tick, if that found any.
    finished: Option<usize>,
    /// The time that has been measured, and the bytes that finished in it. Both fade together.
    span: Duration,
    carried: f64,
    /// Whether it has been too slow for some write.
    is_shedding: bool,
}

impl Backlog {
    /// Lets one tick pass. The pace is an average over about `memory`, and is forgotten after a break of
    /// `timeout`.
    pub(super) fn tick(&mut self, waiting: Waiting, memory: Duration, timeout: Duration, now: Instant) {
        let has_drained = waiting.bytes == 0 && !waiting.is_held_up;
        self.since = (!has_drained).then(|| self.since.unwrap_or(now));
        self.bytes = waiting.bytes;
        if waiting.bytes > 0 {
            self.pace.measure(memory, now);
        } else if has_drained || now.since(self.pace.seen) >= timeout {
            self.pace = Pace::default();
        } else {
            self.pace.finished = None;
        }
    }

    /// Whether writes have waited for `patience` without a break.
    pub(super) fn has_lasted(&self, patience: Duration, now: Instant) -> bool {
        self.since.is_some_and(|since| now.since(since) >= patience)
    }

    /// Whether its pace has been measured for `patience`, and is too slow to finish what waits and `under_way`
    /// bytes more within `timeout`.
    pub(super) fn outlasts(&self, under_way: usize, patience: Duration, timeout: Duration) -> bool {
        let Pace { span, carried, is_shedding, .. } = self.pace;
        // The cluster may yet spread its leaders. So until a write has failed, the wait must be far too long.
        let longest = timeout.as_secs_f64() * if is_shedding { 1.0 } else { 2.0 };
        self.bytes > 0
            && span >= patience
            && (self.bytes + under_way) as f64 * span.as_secs_f64() > carried * longest
    }

    pub(super) fn note_admitted(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    pub(super) fn note_finished(&mut self, bytes: usize) {
        self.pace.finished = self.pace.finished.map(|finished| finished + bytes);
    }

    /// Takes note that a write has been refused or given up.
    pub(super) fn note_shed(&mut self) {
        self.pace.is_shedding = true;
    }
}

impl Pace {
    fn measure(&mut self, memory: Duration, now: Instant) {
        if let Some(finished) = self.finished.replace(0) {
            self.span += now.since(self.seen);
            self.carried += finished as f64;
        }
        if self.span > memory {
            self.carried *= memory.div_duration_f64(self.span);
            self.span = memory;
        }
        self.seen = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);
    const MEMORY: Duration = Duration::from_secs(3);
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
                self.backlog.tick(waiting, MEMORY, TIMEOUT, self.now);
            }
        }

        fn refuses(&self, under_way: usize) -> bool {
            self.backlog.outlasts(under_way, MEMORY, TIMEOUT)
        }

        fn has_lasted(&self) -> bool {
            self.backlog.has_lasted(MEMORY, self.now)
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
        rig.run(1, QUEUED, 0);
        assert!(rig.has_lasted() && !rig.refuses(2900) && rig.refuses(3100));
    }

    #[test]
    fn its_pace_is_measured_afresh_once_it_has_drained_or_after_long_trouble() {
        for (ticks, waiting) in [(1, Waiting::default()), (500, HELD_UP)] {
            let mut rig = Rig::steady();
            rig.run(ticks, waiting, 0);
            rig.run(200, QUEUED, 0);
            assert!(!rig.refuses(1_000_000));
            assert_eq!(rig.has_lasted(), waiting.is_held_up);
        }
    }
}
