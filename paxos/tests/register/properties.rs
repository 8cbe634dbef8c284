//! The five properties of the paper's section 3.1, under any delivery, loss and repetition, and any
//! order of the accesses to disks.
//!
//! As in Paxos, a ballot is used for at most one read and then at most one write.

use loggos_paxos::Ballot;
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::harness::{End, Harness, Kind, Medium, ballot};

#[derive(Clone, Debug)]
enum Move {
    Invoke(u64, usize, Kind),
    Deliver(Index),
    Repeat(Index),
    Lose(Index),
}

#[derive(Clone, Copy, Debug)]
struct Call {
    ballot: Ballot,
    kind: Kind,
    invoked: usize,
    ended: Option<(usize, End)>,
}

fn executions(
    medium: Medium,
    kinds: impl Strategy<Value = Kind> + 'static,
) -> impl Strategy<Value = Vec<Call>> {
    // An operation takes more steps on disks.
    let pace = if medium == Medium::Disks { 2 } else { 1 };
    let moves = prop_oneof![
        2 => (1..6u64, 0..3usize, kinds).prop_map(|(round, process, kind)| Move::Invoke(round, process, kind)),
        20 * pace as u32 => any::<Index>().prop_map(Move::Deliver),
        1 => any::<Index>().prop_map(Move::Repeat),
        1 => any::<Index>().prop_map(Move::Lose),
    ];
    (3..=5usize, vec(moves, 50 * pace..250 * pace))
        .prop_map(move |(size, moves)| execute(Harness::new(medium, size), moves))
}

fn register_executions(medium: Medium) -> impl Strategy<Value = Vec<Call>> {
    executions(medium, prop_oneof![Just(Kind::Read), (1..4u64).prop_map(Kind::Write)])
}

fn execute(mut harness: Harness, moves: Vec<Move>) -> Vec<Call> {
    let mut calls = Vec::<Call>::new();
    for (time, next) in moves.into_iter().enumerate() {
        let waiting = harness.in_transit.len();
        match next {
            Move::Invoke(round, process, kind) => {
                let ballot = ballot(round, process);
                let may_precede = |call: &Call| {
                    matches!((call.kind, kind), (Kind::Read, Kind::Write(_))) && call.ended.is_some()
                };
                if calls.iter().filter(|call| call.ballot == ballot).all(may_precede) {
                    harness.invoke(ballot, kind);
                    calls.push(Call { ballot, kind, invoked: time, ended: None });
                }
            }
            _ if waiting == 0 => {}
            Move::Repeat(index) => harness.in_transit.push(index.get(&harness.in_transit).clone()),
            Move::Lose(index) => {
                harness.in_transit.swap_remove(index.index(waiting));
            }
            Move::Deliver(index) => {
                let message = harness.in_transit.swap_remove(index.index(waiting));
                harness.deliver(message);
            }
        }
        for (operation, end) in harness.ends() {
            calls[operation].ended.get_or_insert((time, end));
        }
    }
    calls
}

impl Call {
    fn is_read(&self) -> bool {
        matches!(self.kind, Kind::Read)
    }

    fn aborted_at(&self) -> Option<usize> {
        self.ended.filter(|(_, end)| *end == End::Abort).map(|(time, _)| time)
    }

    fn committed(&self) -> Option<(usize, Option<u64>)> {
        if let Some((time, End::Commit(value))) = self.ended { Some((time, value)) } else { None }
    }
}

/// Whether the abort of `call`, if any, is explained by a higher ballot.
fn is_excused(call: &Call, calls: &[Call]) -> bool {
    call.aborted_at()
        .is_none_or(|time| calls.iter().any(|other| other.invoked < time && other.ballot > call.ballot))
}

macro_rules! properties {
    ($medium:expr) => { proptest! {
    #[test]
    fn read_abort(calls in register_executions($medium)) {
        prop_assert!(calls.iter().filter(|call| call.is_read()).all(|read| is_excused(read, &calls)));
    }

    #[test]
    fn write_abort(calls in register_executions($medium)) {
        prop_assert!(calls.iter().filter(|call| !call.is_read()).all(|write| is_excused(write, &calls)));
    }

    #[test]
    fn read_write_commit(calls in register_executions($medium)) {
        for first in &calls {
            let Some((time, _)) = first.committed() else { continue };
            for later in calls.iter().filter(|later| later.invoked > time && later.committed().is_some()) {
                prop_assert!(later.ballot > first.ballot || (later.ballot == first.ballot && !later.is_read()));
            }
        }
    }

    #[test]
    fn read_commit(calls in register_executions($medium)) {
        for read in calls.iter().filter(|call| call.is_read()) {
            let Some((time, Some(value))) = read.committed() else { continue };
            let wrote_it = |call: &Call| matches!(call.kind, Kind::Write(written) if written == value);
            prop_assert!(calls.iter().any(|call| wrote_it(call) && call.ballot < read.ballot && call.invoked < time));
        }
    }

    /// This is stronger than the paper's: a rival write excuses a read only if its ballot lies between the
    /// two.
    #[test]
    fn write_commit(calls in register_executions($medium)) {
        for write in calls.iter().filter(|call| !call.is_read()) {
            let Some((_, value)) = write.committed() else { continue };
            for read in calls.iter().filter(|call| call.is_read() && call.ballot > write.ballot) {
                let is_rival = |call: &Call| {
                    (write.ballot..read.ballot).contains(&call.ballot)
                        && matches!(call.kind, Kind::Write(other) if Some(other) != value)
                };
                if let Some((_, seen)) = read.committed().filter(|_| !calls.iter().any(is_rival)) {
                    prop_assert_eq!(seen, value);
                }
            }
        }
    }

    #[test]
    fn consensus_has_validity_agreement_and_termination(calls in executions($medium, (1..100u64).prop_map(Kind::Propose))) {
        let decisions = Vec::from_iter(calls.iter().filter_map(|call| call.committed()?.1));
        for &decision in &decisions {
            prop_assert!(calls.iter().any(|call| matches!(call.kind, Kind::Propose(value) if value == decision)));
            prop_assert_eq!(decision, decisions[0]);
        }
        prop_assert!(calls.iter().all(|call| is_excused(call, &calls)));
    }
    }};
}

mod on_acceptors {
    use super::*;
    properties!(Medium::Acceptors);
}

mod on_disks {
    use super::*;
    properties!(Medium::Disks);
}

/// Without this, the properties could hold for want of cases.
#[test]
fn the_executions_reach_every_kind_of_end() {
    use proptest::{strategy::ValueTree, test_runner::TestRunner};
    for (medium, is_read) in Medium::ALL.into_iter().flat_map(|medium| [(medium, true), (medium, false)]) {
        let (strategy, mut runner) = (register_executions(medium), TestRunner::deterministic());
        let calls = Vec::from_iter((0..100).flat_map(|_| strategy.new_tree(&mut runner).unwrap().current()));
        let of_kind = || calls.iter().filter(|call| call.is_read() == is_read);
        assert!(of_kind().filter(|call| call.aborted_at().is_some()).count() > 30);
        assert!(of_kind().filter(|call| matches!(call.committed(), Some((_, Some(_))))).count() > 30);
    }
}
