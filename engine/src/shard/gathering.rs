//! Whether this shard agrees to gather the leaders of its groups on one node.
//!
//! With one leader, a wave of calls over many groups costs one round of messages and one synced write on each
//! node. With three leaders it costs three rounds, and twice the writes. So gathering is faster, until the
//! one leader's thread or links are the limit. The failure detector picks the node, once all shards agree.

use std::time::Duration;

use loggos_core::{Instant, Leaders, limits::MIB};
use loggos_paxos::map::Map;

use crate::background::log;

/// When leaders are spread, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GatheringLimits {
    /// The time over which load is measured.
    pub window: Duration,
    /// The share of a window for which a busy shard's thread runs.
    pub busy_percent: u32,
    /// Bytes of calls that wait on a busy shard all through a window. Under such a load, bytes cost more than
    /// messages do, and each node's links should carry their share.
    pub busy_bytes: usize,
    /// How long leaders stay spread after the last sign that they should be.
    pub hold: Duration,
    /// How long a shard goes by the load at which it was last busy. That may have been a passing trouble.
    pub memory: Duration,
}

impl Default for GatheringLimits {
    fn default() -> Self {
        let secs = Duration::from_secs;
        Self { window: secs(1), busy_percent: 85, busy_bytes: 4 * MIB, hold: secs(10), memory: secs(600) }
    }
}

pub(super) struct Gathering {
    limits: GatheringLimits,
    leaders: Leaders,
    /// The processor time that the shard's thread has used.
    cpu_time: Duration,
    window: LoadSample,
    last_tick: Instant,
    /// For how much longer accepts have lately waited for the links than they have not.
    congestion: Duration,
    /// The most bytes of calls that it has taken in a window while it was busy, and when it last was.
    peak: Option<(usize, Instant)>,
    spread_until: Instant,
    /// Whether load has spread them, and not an administrator.
    was_busy: bool,
    /// How long it holds the leaders spread when it is busy. That doubles while gathering again proves too
    /// early, as it does when the busy groups are not among those that this shard keeps.
    hold: Duration,
}

struct LoadSample {
    start: Instant,
    cpu_time_at_start: Duration,
    taken_bytes: usize,
    least_waiting_bytes: usize,
    /// The time for which accepts waited for the links.
    congested: Duration,
}

impl Gathering {
    pub(super) fn new(leaders: Leaders, limits: GatheringLimits, now: Instant) -> Self {
        let (cpu_time, peak, spread_until, was_busy) = Default::default();
        Self {
            limits,
            leaders,
            cpu_time,
            window: LoadSample::new(now, cpu_time),
            last_tick: now,
            congestion: Duration::ZERO,
            peak,
            spread_until,
            was_busy,
            hold: limits.hold,
        }
    }

    pub(super) fn set_cpu_time(&mut self, total: Duration) {
        self.cpu_time = total;
    }

    /// Counts a call that the shard has taken.
    pub(super) fn note_call(&mut self, bytes: usize) {
        self.window.taken_bytes += bytes;
    }

    /// Has the leaders spread for a while.
    pub(super) fn spread(&mut self, now: Instant) {
        self.was_busy &= now < self.spread_until;
        self.spread_until = self.spread_until.max(now + self.limits.hold);
    }

    /// Lets one tick pass, and says whether the shard agrees to gather. Where nodes hold different groups,
    /// each would hear from several leaders all the same. Where a zone is to have the leaders, the map says which they are.
    pub(super) fn tick(
        &mut self,
        map: Option<&Map>,
        waiting_bytes: usize,
        is_congested: bool,
        now: Instant,
    ) -> bool {
        let voting = map.filter(|map| map.leader_zone.is_none()).map(|map| {
            (map.nodes.iter().filter(|entry| !entry.profile.is_read_only).count(), map.replicas as usize)
        });
        let Some((nodes, _)) = voting.filter(|(nodes, replicas)| nodes <= replicas) else { return false };
        // After a pause of its own, all accepts look late.
        let span = now.since(std::mem::replace(&mut self.last_tick, now)).min(self.limits.window / 10);
        self.window.congested += if is_congested { span } else { Duration::ZERO };
        self.congestion = match is_congested {
            true => (self.congestion + span).min(self.limits.window),
            false => self.congestion.saturating_sub(span),
        };
        self.measure(nodes, waiting_bytes, now);
        self.leaders == Leaders::Auto && now >= self.spread_until
    }

    fn measure(&mut self, nodes: usize, waiting_bytes: usize, now: Instant) {
        self.window.least_waiting_bytes = self.window.least_waiting_bytes.min(waiting_bytes);
        let length = now.since(self.window.start);
        // Behind such a link, calls are soon near their time-outs, and cannot wait for the window to end.
        let is_urgent = self.congestion > self.limits.window / 2 && now >= self.spread_until;
        if length < self.limits.window && !(is_urgent && self.window.taken_bytes > 0) {
            return;
        }
        let LoadSample { cpu_time_at_start, taken_bytes, least_waiting_bytes, congested, .. } =
            std::mem::replace(&mut self.window, LoadSample::new(now, self.cpu_time));
        let is_running =
            self.cpu_time.saturating_sub(cpu_time_at_start) >= length * self.limits.busy_percent / 100;
        self.peak.take_if(|(_, at)| now.since(*at) >= self.limits.memory);
        let causes = [
            (is_running, "its thread hardly rests"),
            (is_urgent || congested * 2 > length, "its links to other nodes do not keep up"),
            (least_waiting_bytes >= self.limits.busy_bytes, "many bytes of calls wait on it"),
        ];
        // A shard that takes no calls would be no less busy if the leaders were spread.
        if let Some((_, cause)) = causes.into_iter().find(|&(holds, _)| holds && taken_bytes > 0) {
            self.peak = Some((self.peak.map_or(0, |(bytes, _)| bytes).max(taken_bytes), now));
            if now >= self.spread_until {
                log!(INFO, "a shard is busy, so the leaders of its groups are spread: {cause}");
                let was_too_early = self.was_busy && now < self.spread_until + self.limits.hold;
                self.hold =
                    if was_too_early { (self.hold * 2).min(self.limits.memory) } else { self.limits.hold };
            }
            (self.spread_until, self.was_busy) = (now + self.hold, true);
        } else if now >= self.spread_until {
            self.peak = None;
        } else if self.peak.is_some_and(|(bytes, _)| taken_bytes * nodes > bytes / 2) {
            // Its thread has time to spare now, but it would not if it took the other nodes' calls again.
            self.spread(now);
        }
    }
}

impl LoadSample {
    fn new(start: Instant, cpu_time_at_start: Duration) -> Self {
        Self {
            start,
            cpu_time_at_start,
            taken_bytes: 0,
            least_waiting_bytes: usize::MAX,
            congested: Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One shard of three, whose load is given second by second.
    struct Load {
        gathering: Gathering,
        now: Instant,
    }

    impl Load {
        fn new() -> Self {
            Self { gathering: Gathering::new(Leaders::Auto, Default::default(), Instant(0)), now: Instant(0) }
        }

        /// Says whether the leaders are spread at the end.
        fn run(&mut self, seconds: u32, cpu_percent: u64, taken: usize, waiting: usize) -> bool {
            for _ in 0..seconds {
                self.now = self.now + Duration::from_secs(1);
                self.gathering
                    .set_cpu_time(self.gathering.cpu_time + Duration::from_millis(10 * cpu_percent));
                self.gathering.note_call(taken);
                self.gathering.measure(3, waiting, self.now);
            }
            self.now < self.gathering.spread_until
        }
    }

    #[test]
    fn leaders_spread_once_the_thread_is_busy_and_gather_once_the_load_has_halved() {
        let mut load = Load::new();
        assert!(!load.run(5, 80, 800, 0));
        assert!(load.run(1, 95, 900, 0));
        assert!(load.run(60, 50, 300, 0), "it takes a third of the same load");
        assert!(load.run(9, 30, 140, 0));
        assert!(!load.run(1, 30, 140, 0));
        assert!(!load.run(5, 50, 420, 0));
    }

    #[test]
    fn a_standing_queue_of_bytes_spreads_them_and_a_busy_follower_does_not() {
        assert!(Load::new().run(1, 10, 900, 4 * MIB));
        assert!(!Load::new().run(5, 100, 0, 0));
    }

    #[test]
    fn links_that_do_not_keep_up_spread_them() {
        let mut load = Load::new();
        load.gathering.window.congested = Duration::from_millis(600);
        assert!(load.run(1, 10, 900, 0));
    }

    #[test]
    fn a_load_that_all_moves_away_comes_back_ever_more_rarely() {
        let mut load = Load::new();
        for hold in [10, 20, 40, 80, 160, 320, 600, 600] {
            assert!(load.run(1, 95, 900, 0) && load.run(hold - 1, 5, 0, 0));
            assert!(!load.run(1, 5, 0, 0));
        }
        assert!(!load.run(10, 5, 0, 0) && load.run(1, 95, 900, 0) && !load.run(10, 5, 0, 0));
    }

    #[test]
    fn an_administrators_request_does_not_lengthen_the_next_hold() {
        let mut load = Load::new();
        load.gathering.spread(load.now);
        assert!(load.run(9, 5, 0, 0) && !load.run(1, 5, 0, 0));
        assert!(load.run(1, 95, 900, 0) && !load.run(10, 5, 0, 0));
    }

    #[test]
    fn an_old_peak_is_forgotten() {
        let mut load = Load::new();
        assert!(load.run(1, 95, 900, 0) && load.run(600, 50, 300, 0));
        assert!(!load.run(10, 50, 300, 0));
    }
}
