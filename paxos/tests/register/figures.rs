//! The two examples of the paper's section 3.

use crate::harness::{
    End::{Abort, Commit},
    Harness,
    Kind::{Propose, Read, Write},
    Medium, ballot,
};

const P1: usize = 0;
const P2: usize = 1;
const P3: usize = 2;
const X: u64 = 10;
const Y: u64 = 20;
const Z: u64 = 30;

#[test]
fn figure_1_round_based_register() {
    for medium in Medium::ALL {
        let mut harness = Harness::new(medium, 3);
        assert_eq!(harness.run(ballot(1, P1), Write(X)), Commit(Some(X)));
        assert_eq!(harness.run(ballot(2, P2), Read), Commit(Some(X)));
        assert_eq!(harness.run(ballot(1, P3), Write(Y)), Abort);
        assert_eq!(harness.run(ballot(3, P1), Read), Commit(Some(X)), "the aborted write left no trace");
        assert_eq!(harness.run(ballot(3, P3), Write(Y)), Commit(Some(Y)));
        assert_eq!(harness.run(ballot(4, P1), Read), Commit(Some(Y)));
    }
}

#[test]
fn figure_2_round_based_consensus() {
    for medium in Medium::ALL {
        let mut harness = Harness::new(medium, 3);
        assert_eq!(harness.run(ballot(2, P2), Propose(Y)), Commit(Some(Y)));
        assert_eq!(harness.run(ballot(1, P1), Propose(X)), Abort);
        assert_eq!(harness.run(ballot(4, P1), Propose(X)), Commit(Some(Y)), "it decides what p2 did");
        assert_eq!(harness.run(ballot(3, P3), Propose(Z)), Abort);
    }
}
