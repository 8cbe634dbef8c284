//! Linearizable reads at a follower.
//!
//! The follower asks its leader for a *read index*: the leader treats that as a read of its own, and names the slot
//! from which it would answer. The follower answers once it has applied that far. A read counts only on a request
//! that left after it came, since any write that was acknowledged before then is within that one's index.

use std::collections::VecDeque;

use loggos_core::{Instant, Slot, Stamp};
use loggos_net::wire::Queries;

use super::owner::StateSummary;
use crate::shard::replier::Caller;

/// One group's, in the order in which they came.
#[derive(Default)]
pub(super) struct FollowerReads {
    reads: VecDeque<Read>,
    /// The requests that have been made.
    rounds: u64,
}

struct Read {
    caller: Caller,
    queries: Queries,
    /// The first request that it can count on.
    round: u64,
    index: Option<ReadIndex>,
    /// When its client had better ask another replica.
    until: Instant,
}

/// What a read must see: all slots up to one, and the effect of all alarms until a time.
#[derive(Clone, Copy)]
pub(super) struct ReadIndex {
    pub(super) slot: Slot,
    pub(super) time: Stamp,
}

impl FollowerReads {
    pub(super) fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    /// The cost of all of them.
    pub(super) fn bytes(&self) -> usize {
        self.reads.iter().map(|read| read.queries.items.cost()).sum()
    }

    pub(super) fn admit(&mut self, caller: Caller, queries: Queries, until: Instant) {
        self.reads.push_back(Read { caller, queries, round: self.rounds + 1, index: None, until });
    }

    /// The number of a request to make now, if any read has come since the last.
    pub(super) fn poll_round(&mut self) -> Option<u64> {
        self.reads.back().filter(|read| read.round > self.rounds)?;
        self.rounds += 1;
        Some(self.rounds)
    }

    /// Takes the answer to a request: an index, or none if the node that was asked does not lead.
    pub(super) fn handle_answer(&mut self, round: u64, index: Option<ReadIndex>) {
        let covered = self.reads.iter_mut().take_while(|read| read.round <= round.min(self.rounds));
        for read in covered.filter(|read| read.index.is_none()) {
            match index {
                Some(_) => read.index = index,
                None => read.until = Instant::default(),
            }
        }
    }

    /// The next read that a state with this summary can answer.
    pub(super) fn pop_due(&mut self, summary: &StateSummary) -> Option<(Caller, Queries)> {
        // Whether a machine can answer past its alarm may differ between replicas, so this one checks that too.
        let is_reached = |ReadIndex { slot, time }| {
            summary.applied >= slot && summary.read_alarm.is_none_or(|alarm| alarm > time)
        };
        let read = self.reads.pop_front_if(|read| read.index.is_some_and(is_reached))?;
        Some((read.caller, read.queries))
    }

    /// The next read that has waited for too long.
    pub(super) fn pop_overdue(&mut self, now: Instant) -> Option<(Caller, Queries)> {
        self.reads.pop_front_if(|read| now >= read.until).map(|read| (read.caller, read.queries))
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::{Bundle, GroupId};
    use loggos_net::link::LinkId;

    use super::*;

    fn admit(reads: &mut FollowerReads, id: u64) {
        let caller =
            Caller { link: LinkId::Local(0), id, group: GroupId(0), splits: 0, deadline: Instant(9) };
        reads.admit(caller, Queries { version: 1, items: Bundle::from_iter([""]) }, Instant(9));
    }

    fn due(reads: &mut FollowerReads, applied: u64, read_alarm: Option<Stamp>) -> Option<u64> {
        let summary = StateSummary { applied: Slot(applied), read_alarm, ..StateSummary::default() };
        reads.pop_due(&summary).map(|(caller, _)| caller.id)
    }

    #[test]
    fn a_read_waits_for_a_later_request_then_for_its_slot_and_its_alarms() {
        let (mut reads, index) =
            (FollowerReads::default(), Some(ReadIndex { slot: Slot(5), time: Stamp(7) }));
        admit(&mut reads, 1);
        assert_eq!([reads.poll_round(), reads.poll_round()], [Some(1), None]);
        admit(&mut reads, 2);
        reads.handle_answer(1, index);
        assert_eq!([due(&mut reads, 4, None), due(&mut reads, 5, Some(Stamp(7)))], [None, None]);
        assert_eq!([due(&mut reads, 5, Some(Stamp(8))), due(&mut reads, 5, None)], [Some(1), None]);
        assert_eq!(reads.poll_round(), Some(2));
        assert!(reads.pop_overdue(Instant(0)).is_none());
        reads.handle_answer(2, None);
        assert_eq!(reads.pop_overdue(Instant(0)).map(|(caller, _)| caller.id), Some(2));
    }
}
