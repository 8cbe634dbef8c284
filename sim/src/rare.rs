//! Recognising, from outside the engine, the rare cases in which a seed once found a bug.
//!
//! `seeds_with_rare_cases` pins a seed to each of them, and fails when that seed no longer reaches it.

use std::{collections::BTreeSet, time::Duration};

use loggos_paxos::{ProtocolLimits, limits::DRIFT_PERCENT};

use crate::{
    Fired, Tally,
    history::{Action, Operation, Outcome},
};

// How many calls on one key are many. Each is among the most that 5,000 seeds reach.
const UNKNOWN_WRITES: usize = 64;
const UNKNOWN_INCREMENTS: usize = 10;
const UNREAD_PUTS: usize = 8;

/// Whether a shard's own disk hangs or fails. If it does neither, only a backlog can make the shard unfit.
#[derive(Default)]
pub(crate) struct DiskHealth {
    /// When the request in flight was made.
    requested: Option<Duration>,
    is_failing: bool,
    /// When it last recovered from a failure or a hang.
    recovered: Option<Duration>,
}

impl DiskHealth {
    pub(crate) fn note_request(&mut self, now: Duration) {
        self.requested = Some(now);
    }

    /// `stall` is the time after which the engine takes a request to hang.
    pub(crate) fn note_result(&mut self, is_ok: bool, now: Duration, stall: Duration) {
        if self.is_failing || self.may_hang(now, stall) {
            self.recovered = Some(now);
        }
        (self.requested, self.is_failing) = (None, !is_ok);
    }

    /// Whether no request has failed or hung during the last `stall`.
    pub(crate) fn is_steady(&self, now: Duration, stall: Duration) -> bool {
        !self.is_failing && !self.may_hang(now, stall) && self.recovered.is_none_or(|at| now - at >= stall)
    }

    fn may_hang(&self, now: Duration, stall: Duration) -> bool {
        self.requested.is_some_and(|at| now - at >= stall * (100 - DRIFT_PERCENT) / 100)
    }
}

/// A call on a shared disk that is part of some rare case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NotableCall {
    /// The size of a log was asked for.
    LogSize,
    /// Bytes of a log were read.
    LogRead,
    /// The ballots could not be read. That fails a visit, which a failed read of a log does not.
    BallotsFailed,
    /// A manifest that exists was not found, because the whole disk was out of reach.
    ManifestUnreachable,
}

/// What one task on a shared disk has done so far.
#[derive(Clone, Copy)]
pub(crate) struct TaskTrace {
    /// Since when it has been under way in a process that runs.
    since: Duration,
    log_sizes: u32,
    has_read_log: bool,
}

impl TaskTrace {
    pub(crate) fn new(now: Duration) -> Self {
        Self { since: now, log_sizes: 0, has_read_log: false }
    }

    /// A paused process repeats nothing, so that time does not count.
    pub(crate) fn note_pause(&mut self, now: Duration) {
        self.since = now;
    }

    pub(crate) fn note_call(&mut self, call: NotableCall, tally: &mut Tally) {
        match call {
            NotableCall::LogSize => self.log_sizes += 1,
            NotableCall::LogRead => self.has_read_log = true,
            NotableCall::BallotsFailed => tally.count_if(self.has_read_log, Fired::VisitFailedAfterRead),
            NotableCall::ManifestUnreachable => tally.count(Fired::ManifestUnreachable),
        }
    }

    /// Whether a follower's visit has tried to read the logs. One that only looks asks for one log's size.
    pub(crate) fn has_tried_to_read(&self) -> bool {
        self.log_sizes > 1
    }

    /// Whether a leader must have repeated the accepts that this task carries, if they are still not chosen.
    pub(crate) fn has_outlasted_resend(&self, now: Duration, limits: &ProtocolLimits) -> bool {
        now - self.since > (limits.resend + limits.tick) * (100 + DRIFT_PERCENT) / 100
    }
}

/// Counts the keys whose calls are of a kind that is hard for the linearizability checker.
pub(crate) fn count_hard_keys(history: &[Operation], tally: &mut Tally) {
    let mut history = history.to_vec();
    history.sort_by_key(|call| call.key);
    for calls in history.chunk_by(|a, b| a.key == b.key) {
        tally.count_if(unknown_writes(calls) >= UNKNOWN_WRITES, Fired::ManyUnknownWrites);
        tally.count_if(unknown_increments(calls) >= UNKNOWN_INCREMENTS, Fired::ManyUnknownIncrements);
        tally.count_if(concurrent_unread_puts(calls) >= UNREAD_PUTS, Fired::ManyUnreadPuts);
    }
}

/// A register's writes of unknown outcome.
fn unknown_writes(calls: &[Operation]) -> usize {
    let is_write = |call: &&Operation| matches!(call.action, Action::Put(_) | Action::Swap(..));
    calls.iter().filter(is_write).filter(|call| call.outcome == Outcome::Unknown).count()
}

/// The most increments that are open at once with a known outcome, or that have an unknown one by then,
/// whichever are fewer. Only both kinds together are hard to check.
fn unknown_increments(calls: &[Operation]) -> usize {
    let increments = || calls.iter().filter(|call| call.action == Action::Increment);
    let known = Vec::from_iter(increments().filter(|call| matches!(call.outcome, Outcome::Became(_))));
    let unknown = Vec::from_iter(increments().filter(|call| call.outcome == Outcome::Unknown));
    let at = |time| open_at(&known, time).min(unknown.iter().filter(|call| call.began <= time).count());
    known.iter().map(|call| at(call.ended)).max().unwrap_or(0)
}

/// The most acknowledged puts that are open at once, of values that no call saw.
fn concurrent_unread_puts(calls: &[Operation]) -> usize {
    let seen = BTreeSet::from_iter(calls.iter().filter_map(Operation::value_seen));
    let unread = Vec::from_iter(calls.iter().filter(|call| {
        call.outcome == Outcome::Done && matches!(call.action, Action::Put(value) if !seen.contains(&value))
    }));
    unread.iter().map(|call| open_at(&unread, call.ended)).max().unwrap_or(0)
}

fn open_at(calls: &[&Operation], time: u64) -> usize {
    calls.iter().filter(|call| (call.began..=call.ended).contains(&time)).count()
}
