//! Whether this shard is so slow to reach its peers that others should lead in its place.
//!
//! Each shard measures its *delay*, which is how long it takes to hear back from a majority of the nodes, and
//! tells its peers. A slow node is far from all of them. To each of those it is only one far peer, which a
//! majority can do without. So the slow node alone finds its delay far above the best, and says so itself.
//! All then go by what it says, and cannot hand a group back and forth.

use std::time::Duration;

use loggos_core::Instant;

use crate::shard::limits::SlownessLimits;

/// A shard is slow beyond this many times the best delay, plus the margin.
const SLOW_FACTOR: u32 = 3;
/// It has recovered within this many times, plus half the margin.
const RECOVERED_FACTOR: u32 = 2;
/// The periods running that it takes to become slow, and to recover, at first.
const PERIODS: [u32; 2] = [2, 3];
/// A verdict that is reversed within this many periods was hasty. The next like it takes twice as long.
const HASTY_PERIODS: u32 = 20;
/// The most that either takes. After as long without a change, both start afresh.
const MOST_PERIODS: u32 = 300;

pub(super) struct Slowness {
    limits: SlownessLimits,
    period_end: Instant,
    delay: Option<Duration>,
    is_slow: bool,
    /// The periods since the verdict last changed, if it has, and those running that have spoken against it.
    age: Option<u32>,
    doubts: u32,
    /// How many of those it takes, by `is_slow`.
    patience: [u32; 2],
}

impl Slowness {
    pub(super) fn new(limits: SlownessLimits) -> Self {
        let (period_end, delay, is_slow, age, doubts) = Default::default();
        Self { limits, period_end, delay, is_slow, age, doubts, patience: PERIODS }
    }

    /// Its delay in the last period.
    pub(super) fn delay(&self) -> Option<Duration> {
        self.delay
    }

    /// Whether a period is over. If so, the next begins.
    pub(super) fn is_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.period_end;
        if is_due {
            self.period_end = now + self.limits.period;
        }
        is_due
    }

    /// Takes a period's shortest round trip to each node that has answered, and the best delay that any of
    /// them reports. Says whether the shard is slow.
    pub(super) fn judge(&mut self, mut round_trips: Vec<Duration>, best: Option<Duration>) -> bool {
        round_trips.sort_unstable();
        self.delay = round_trips.get(round_trips.len().saturating_sub(1) / 2).copied();
        let (factor, margin) = match self.is_slow {
            false => (SLOW_FACTOR, self.limits.margin),
            true => (RECOVERED_FACTOR, self.limits.margin / 2),
        };
        let seems_slow =
            self.delay.zip(best).is_some_and(|(own, best)| own.saturating_sub(margin) / factor > best);
        self.doubts = if seems_slow == self.is_slow { 0 } else { self.doubts + 1 };
        self.age = self.age.map(|age| age.saturating_add(1));
        if self.doubts >= self.patience[usize::from(self.is_slow)] {
            // A node that its own load has slowed recovers once it leads nothing, and would then be slowed
            // again.
            if self.age.is_some_and(|age| age - self.doubts < HASTY_PERIODS) {
                let patience = &mut self.patience[usize::from(seems_slow)];
                *patience = (*patience * 2).min(MOST_PERIODS);
            }
            (self.is_slow, self.age, self.doubts) = (seems_slow, Some(0), 0);
        } else if self.doubts == 0 && self.age > Some(MOST_PERIODS) {
            self.patience = PERIODS;
        }
        self.is_slow
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The periods until the verdict changes, if it does, with round trips and a best delay in milliseconds.
    fn change(slowness: &mut Slowness, round_trips: &[u64], best: u64) -> Option<u32> {
        let (before, ms) = (slowness.is_slow, Duration::from_millis);
        (1..1000)
            .find(|_| slowness.judge(round_trips.iter().copied().map(ms).collect(), Some(ms(best))) != before)
    }

    #[test]
    fn only_the_node_that_is_far_from_a_majority_is_slow() {
        let change =
            |round_trips, best| change(&mut Slowness::new(SlownessLimits::default()), round_trips, best);
        assert_eq!(change(&[80, 80], 1), Some(2));
        assert_eq!(change(&[1, 80], 1), None);
        assert_eq!(change(&[1, 80, 80, 80], 1), Some(2));
        assert_eq!(change(&[1, 1, 80, 80], 1), None);
        assert_eq!(change(&[150, 300], 70), None, "three regions");
        assert_eq!(change(&[15, 15], 0), None, "not worth a move");
        assert_eq!(change(&[], 1), None);
    }

    #[test]
    fn a_node_that_is_slow_only_while_it_leads_changes_its_mind_ever_more_rarely() {
        let mut slowness = Slowness::new(SlownessLimits::default());
        for (slow, recovered) in [(2, 3), (4, 6), (8, 12)] {
            assert_eq!(change(&mut slowness, &[80, 80], 1), Some(slow));
            assert_eq!(change(&mut slowness, &[1, 1], 1), Some(recovered));
        }
        assert_eq!(change(&mut slowness, &[1, 1], 1), None);
        assert_eq!(change(&mut slowness, &[80, 80], 1), Some(2));
    }
}
