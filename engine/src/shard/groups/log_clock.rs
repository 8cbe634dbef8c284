//! A log's time between its slots.

use std::time::Duration;

use loggos_core::{Instant, Stamp};

/// A log that is ahead of the clocks loses one part in so many, until they have caught up. NTP slews a clock
/// at that rate too.
const SLEW_PARTS: u32 = 2000;
/// How long a leader's word on the time counts as news.
const FRESH: Duration = Duration::from_secs(1);

/// Runs on from the latest time that a log has had, at the pace of the steady clock.
///
/// A log's time never runs backwards. Without this, it would stand still once the wall clocks were set back,
/// and nothing would expire until they had caught up.
///
/// A follower's is set back whenever it has gained on its leader's, or keys would go early once it leads.
#[derive(Clone, Copy, Default)]
pub(super) struct LogClock {
    /// What it read, and when.
    anchor: Option<(Stamp, Instant)>,
    /// The time of the last slot that was applied.
    last_slot: Stamp,
    /// When a leader last told it the time.
    told: Option<Instant>,
}

impl LogClock {
    pub(super) fn read(self, now: Instant) -> Stamp {
        self.anchor.map_or(Stamp(0), |(time, since)| {
            let micros = now.0.saturating_sub(since.0) / 1000;
            Stamp(time.0.saturating_add(micros - micros / u64::from(SLEW_PARTS)))
        })
    }

    /// Takes a time that the log has reached by `now`.
    pub(super) fn observe(&mut self, time: Stamp, now: Instant) {
        if time > self.read(now) {
            self.anchor = Some((time, now));
        }
    }

    /// Takes the time of the last slot that its replica has applied.
    pub(super) fn observe_slot(&mut self, time: Stamp, is_leading: bool, now: Instant) {
        let is_new = std::mem::replace(&mut self.last_slot, time) < time;
        if is_new && !is_leading && !self.is_told(now) {
            self.anchor = None;
        }
        self.observe(time, now);
    }

    /// Takes the word of the leader: the log's `time` if that is ahead of the clocks, and otherwise that it is
    /// at most `limit`.
    pub(super) fn follow(&mut self, time: Option<Stamp>, limit: Stamp, now: Instant) {
        if time.is_some() || self.read(now) > limit {
            self.anchor = Some((self.last_slot.max(time.unwrap_or_default()), now));
        }
        self.told = Some(now);
    }

    /// Whether a leader has just told it the time.
    pub(super) fn is_told(self, now: Instant) -> bool {
        self.told.is_some_and(|told| now.since(told) < FRESH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant(0) + Duration::from_secs(seconds)
    }

    #[test]
    fn a_leaders_runs_on_a_little_slowly_and_is_never_set_back() {
        let mut clock = LogClock::default();
        assert_eq!(clock.read(at(5)), Stamp(0));
        clock.observe_slot(Stamp(100_000_000), true, at(10));
        clock.observe_slot(Stamp(100_000_001), true, at(11));
        assert_eq!(clock.read(at(12)), Stamp(101_999_000));
    }

    #[test]
    fn a_followers_is_set_back_by_its_leaders_word_and_otherwise_by_a_new_slot() {
        let mut clock = LogClock::default();
        clock.observe_slot(Stamp(100), false, at(10));
        clock.observe_slot(Stamp(200), false, at(20));
        assert_eq!(clock.read(at(20)), Stamp(200));
        clock.follow(Some(Stamp(500)), Stamp(0), at(30));
        clock.observe_slot(Stamp(300), false, at(30));
        assert_eq!(clock.read(at(30)), Stamp(500));
        clock.follow(None, Stamp(1000), at(40));
        assert_eq!(clock.read(at(40)), Stamp(300));
    }
}
