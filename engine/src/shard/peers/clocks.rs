//! What time it is, by the clocks of most nodes.
//!
//! Each answer to a heartbeat carries its sender's wall clock. A shard goes by its own while that is near the
//! median of all, and otherwise by the median. So one wrong clock moves no log's time, even while its node
//! leads.
//!
//! A clock is kept as its *offset* from this shard's steady clock. That outlasts a jump of this node's wall
//! clock, which is outvoted in the very turn in which it is first read. It also lets a node that is down keep
//! its vote.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{Instant, NodeId, Stamp};
use loggos_net::wire::ClockStatus;
use smallvec::SmallVec;

/// How long a silent node keeps its vote. Unadjusted, two clocks drift apart by some 0.2 s in that time.
const MEMORY: Duration = Duration::from_secs(3600);

/// A wall clock's microseconds, less the steady clock's.
type Offset = i128;

pub(crate) struct Clocks {
    tolerance: Offset,
    /// This node's own, once it has been read.
    own: Option<Offset>,
    readings: BTreeMap<NodeId, Reading>,
    /// The one that it last went by. It breaks a tie, so that of two clocks the one that jumps is outvoted.
    last: Option<Offset>,
    /// If it has no links to compare clocks on: whether it led at the last tick.
    unaided: Option<bool>,
    /// The least and the most that each of the other votes can be, each in order.
    least: SmallVec<[Offset; 8]>,
    most: SmallVec<[Offset; 8]>,
}

/// What is known of a peer's clock, which was read at some moment between a heartbeat and its answer.
#[derive(Clone, Copy)]
struct Reading {
    least: Offset,
    most: Offset,
    taken: Instant,
}

impl Clocks {
    /// A clock is off if it is more than `tolerance` from the median.
    pub(crate) fn new(tolerance: Duration) -> Self {
        let (own, readings, last, unaided, least, most) = Default::default();
        Self { tolerance: tolerance.as_micros() as Offset, own, readings, last, unaided, least, most }
    }

    /// Takes this node's wall clock.
    pub(crate) fn set_own(&mut self, wall: Stamp, now: Instant) {
        self.own = Some(offset(wall, now));
    }

    /// What that says, for a peer.
    pub(super) fn own(&self, now: Instant) -> Option<Stamp> {
        self.own.map(|own| stamp(own, now))
    }

    /// Takes a peer's wall clock, from its answer to a heartbeat that was `sent` then.
    pub(super) fn handle_reading(&mut self, node: NodeId, wall: Stamp, sent: Instant, now: Instant) {
        let mut reading = Reading { least: offset(wall, now), most: offset(wall, sent.min(now)), taken: now };
        // A slow answer says little, and must not undo what quick ones have shown.
        if let Some(old) =
            self.readings.get(&node).filter(|it| it.least <= reading.most && reading.least <= it.most)
        {
            (reading.least, reading.most) = (reading.least.max(old.least), reading.most.min(old.most));
        }
        self.readings.insert(node, reading);
        self.count_votes();
    }

    /// Forgets the nodes that are not `kept`.
    pub(super) fn retain(&mut self, kept: impl Fn(NodeId) -> bool) {
        self.readings.retain(|&node, _| kept(node));
    }

    /// For a shard that has no links to the other nodes, before each tick. It cannot tell a clock that jumps
    /// ahead from one that is put right. So it goes on as before, and lets another node lead, until the log
    /// bears its clock out. If it is elected all the same, no other node knows better.
    pub(crate) fn compare_with_log(&mut self, log_time: Stamp, is_leading: bool, now: Instant) {
        let is_elected = self.unaided.replace(is_leading) != Some(true) && is_leading;
        if is_elected || self.own <= Some(offset(log_time, now) + self.tolerance) {
            self.last = self.own;
        }
        self.count_votes();
    }

    /// Lets one tick pass.
    pub(super) fn tick(&mut self, now: Instant) {
        self.readings.retain(|_, reading| now.since(reading.taken) < MEMORY);
        let has_votes = !self.readings.is_empty() || self.unaided.is_some();
        self.last = self.correction().or(self.own).filter(|_| has_votes);
        self.count_votes();
    }

    /// The time to go by.
    pub(crate) fn time(&self, now: Instant) -> Stamp {
        self.correction().or(self.own).map_or(Stamp(0), |offset| stamp(offset, now))
    }

    /// How its own clock compares, if there is anything to compare it with.
    pub(crate) fn status(&self) -> Option<ClockStatus> {
        let own = self.own.filter(|_| !self.least.is_empty())?;
        let middles = self.least.iter().zip(&self.most).map(|(least, most)| (least + most) / 2);
        let mut all = Vec::from_iter(middles.chain([own]));
        all.sort_unstable();
        let offset = (own - all[self.least.len() / 2]).clamp(i64::MIN.into(), i64::MAX.into());
        Some(ClockStatus { offset_micros: offset as i64, is_off: self.correction().is_some() })
    }

    /// The median, if its own clock is certainly off. Of two in the middle it is the earlier, since a log's
    /// time can catch up but never go back.
    fn correction(&self) -> Option<Offset> {
        let (own, middle) = (self.own?, self.least.len() / 2);
        if own > self.most.get(middle)? + self.tolerance {
            return Some(self.least[middle]);
        }
        Some(self.least[middle.checked_sub(1)?]).filter(|floor| own < floor - self.tolerance)
    }

    fn count_votes(&mut self) {
        let last = self.last.filter(|_| self.readings.len() % 2 == 1 || self.unaided.is_some());
        self.least = self.readings.values().map(|reading| reading.least).chain(last).collect();
        self.most = self.readings.values().map(|reading| reading.most).chain(last).collect();
        self.least.sort_unstable();
        self.most.sort_unstable();
    }
}

fn offset(wall: Stamp, now: Instant) -> Offset {
    Offset::from(wall.0) - Offset::from(now.0 / 1000)
}

fn stamp(offset: Offset, now: Instant) -> Stamp {
    Stamp((offset + Offset::from(now.0 / 1000)).clamp(0, u64::MAX.into()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Instant = Instant(1 << 50);

    fn hour(hour: u64) -> Stamp {
        Stamp(hour * 3_600_000_000)
    }

    /// Gives it the hours by its own clock and its peers'. Returns the one that it then goes by.
    fn judge(clocks: &mut Clocks, own: u64, peers: &[u64]) -> u64 {
        clocks.set_own(hour(own), NOW);
        for (node, &peer) in (0..).zip(peers) {
            clocks.handle_reading(NodeId(node), hour(peer), NOW, NOW);
        }
        clocks.tick(NOW);
        clocks.time(NOW).0 / hour(1).0
    }

    fn fresh() -> Clocks {
        Clocks::new(Duration::from_millis(500))
    }

    #[test]
    fn it_goes_by_the_median_and_in_a_tie_by_the_earlier() {
        for (own, peers, expected) in [
            (9, &[][..], 9),
            (9, &[5, 5], 5),
            (1, &[5, 5], 5),
            (5, &[5, 9], 5),
            (5, &[1, 5], 5),
            (9, &[5], 5),
            (5, &[9], 5),
            (9, &[9, 5, 5, 5], 5),
            (9, &[9, 9, 5, 5], 9),
        ] {
            let mut clocks = fresh();
            assert_eq!(judge(&mut clocks, own, peers), expected, "{own} among {peers:?}");
            assert_eq!(clocks.status().is_some_and(|it| it.is_off), own != expected);
        }
    }

    #[test]
    fn of_two_clocks_the_one_that_jumps_is_outvoted_unless_both_do() {
        let mut clocks = fresh();
        let steps = [(5, 5), (5, 1), (5, 5), (1, 5), (9, 5), (9, 9), (5, 5)];
        assert_eq!(steps.map(|(own, peer)| judge(&mut clocks, own, &[peer])), [5, 5, 5, 5, 5, 9, 5]);
    }

    #[test]
    fn answers_that_take_long_do_not_put_a_right_clock_in_doubt() {
        let (mut clocks, late) = (fresh(), Duration::from_secs(20));
        for wall in [hour(5), hour(5) + late] {
            clocks.set_own(hour(5) + late, NOW + late);
            (0..2).for_each(|node| clocks.handle_reading(NodeId(node), wall, NOW, NOW + late));
            assert_eq!(clocks.time(NOW + late), hour(5) + late);
            clocks.retain(|_| false);
        }
    }
}
