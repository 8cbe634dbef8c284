//! The linearizability checker itself: against known anomalies, and against brute force.

use loggos_history::{
    Action::{self, *},
    Operation,
    Outcome::{self, *},
    check,
};
use proptest::{collection::vec, prelude::*};

fn passes(calls: &[(u64, u64, Action, Outcome)]) -> bool {
    let operation = |&(began, ended, action, outcome)| Operation { key: 0, action, outcome, began, ended };
    check(&mut Vec::from_iter(calls.iter().map(operation))).is_ok()
}

#[test]
fn known_anomalies_fail_and_their_innocent_twins_pass() {
    let one = (0, 1, Put(1), Done);
    // A stale read, and a read that overlaps the write.
    assert!(!passes(&[one, (2, 3, Put(2), Done), (4, 5, Get, Saw(Some(1)))]));
    assert!(passes(&[one, (2, 4, Put(2), Done), (4, 5, Get, Saw(Some(1)))]));
    // A write that did not happen is seen, and one of unknown outcome is, long after.
    assert!(!passes(&[(0, 1, Put(1), DidNotHappen), (2, 3, Get, Saw(Some(1)))]));
    assert!(passes(&[(0, 1, Put(1), Unknown), (2, 3, Get, Saw(None)), (8, 9, Get, Saw(Some(1)))]));
    // It is seen, and then unseen.
    assert!(!passes(&[(0, 1, Put(1), Unknown), (2, 3, Get, Saw(Some(1))), (8, 9, Get, Saw(None))]));
    // An increment is applied twice, and once.
    assert!(!passes(&[(0, 1, Increment, Unknown), (2, 3, Increment, Became(3))]));
    assert!(passes(&[(0, 1, Increment, Unknown), (2, 3, Increment, Became(2))]));
    // Two swaps win against the same value.
    assert!(!passes(&[one, (2, 5, Swap(Some(1), 2), Done), (2, 5, Swap(Some(1), 3), Done)]));
}

#[test]
fn many_unknown_writes_that_nobody_saw_are_no_burden() {
    let unknown = (0..60)
        .map(|value| (0, 1, if value % 2 == 0 { Put(value) } else { Swap(Some(value - 1), value) }, Unknown));
    let deletes = |count: u64| (0..count).map(|index| (2 + 2 * index, 3 + 2 * index, Delete, Done));
    assert!(passes(&Vec::from_iter(unknown.clone().chain(deletes(30)))));
    assert!(
        !passes(&Vec::from_iter(unknown.chain(deletes(31)))),
        "thirty puts cannot feed thirty-one deletes"
    );
}

#[test]
fn many_increments_of_both_kinds_at_once_are_no_burden() {
    let history = |last| {
        let known = (1..=40).map(|index| (0, 100 - index as u64, Increment, Became(2 * index)));
        Vec::from_iter(known.chain([(0, 1, Increment, Unknown); 40]).chain([(
            200,
            201,
            Get,
            Saw(Some(last)),
        )]))
    };
    assert!(passes(&history(80)) && !passes(&history(81)));
}

/// Tries every order of the calls that are left.
fn brute_force(left: &[(u64, u64, Action, Outcome)], value: Option<i64>) -> bool {
    let must_happen = || left.iter().filter(|call| !matches!(call.3, Unknown | DidNotHappen));
    let may_go_first = |index: usize| {
        let (began, _, action, outcome) = left[index];
        let (expected, value) = action.run(value);
        (outcome == expected || outcome == Unknown)
            && must_happen().all(|other| other.1 >= began)
            && brute_force(&[&left[..index], &left[index + 1..]].concat(), value)
    };
    must_happen().next().is_none() || (0..left.len()).any(may_go_first)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn it_agrees_with_brute_force(raw in vec((0..8u64, 0..6u64, 0..5usize, 0..3i64, 0..3i64, 0..6u8), 1..7)) {
        let calls = Vec::from_iter(raw.into_iter().map(|(began, span, kind, a, b, fate)| {
            let value = |number| Some(number).filter(|&number| number > 0);
            let action = [Get, Put(a + 1), Delete, Swap(value(a), b + 1), Increment][kind];
            let outcome = match fate { 0 => DidNotHappen, 1 | 2 => Unknown, _ => action.run(value(b)).0 };
            (began, began + span, action, outcome)
        }));
        prop_assert_eq!(passes(&calls), brute_force(&calls, None));
    }
}
