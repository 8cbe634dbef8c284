//! A few hundred fixed seeds. `sim --seeds` runs as many more as there is time for.

use sim::{Fired, Software, run_seed, run_seed_with};

fn run(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        if let Err(violation) = run_seed(seed, false) {
            panic!("{violation}\nreplay it with: cargo run --release -p sim -- --seed {seed} --trace");
        }
    }
}

#[test]
fn seeds_0_to_149() {
    run(0..150);
}

#[test]
fn seeds_150_to_299() {
    run(150..300);
}

/// Each rare case in which a seed once found a bug, with a seed that reaches it today. The comments name the
/// seeds that found it.
///
/// Keep these below 5,000, and under their default software: `sim --seeds 5000` needs every counter to fire.
const RARE_CASES: [(u64, Software, Fired); 12] = [
    (41, Software::Current, Fired::AlwaysBehind),            // 611
    (84, Software::Current, Fired::DraftSetAside),           // 1185, 1616 or 2248
    (118, Software::Current, Fired::LockDuringSweep),        // 1185, 1616 or 2248
    (740, Software::Current, Fired::LockAfterLastCaller),    // 3724
    (313, Software::Current, Fired::AcceptedOnlyInSnapshot), // 13742
    (29, Software::Current, Fired::AcceptRepeatedWhileOwed), // 1199, 4695
    (29, Software::Current, Fired::DamagedDiskReread),       // 4421
    (263, Software::Current, Fired::VisitFailedAfterRead),   // 10679 or 11199
    (69, Software::Current, Fired::ManifestUnreachable),     // 10679 or 11199
    (506, Software::Current, Fired::ManyUnknownWrites),      // 3358
    (776, Software::Current, Fired::ManyUnknownIncrements),  // 14464
    (785, Software::Current, Fired::ManyUnreadPuts),         // 1794
];

#[test]
fn seeds_with_rare_cases() {
    let mut missed = Vec::new();
    for (seed, software, case) in RARE_CASES {
        let report = run_seed_with(seed, software, false)
            .unwrap_or_else(|violation| panic!("seed {seed} with {software:?}: {violation}"));
        if report.tally[case] == 0 {
            missed.push(format!(
                "seed {seed} no longer reaches {case:?}. To list the seeds that do, run:\n    \
                 cargo run --release -p sim -- --seeds 5000 --find {case:?}"
            ));
        }
    }
    assert!(missed.is_empty(), "{}\nThen put one of them in RARE_CASES.", missed.join("\n"));
}

/// Seeds that have found a bug, in the engine or in a checker. They did so in release 1's formats, and the
/// sizes of records and snapshots steer a run. Most now take another course.
#[test]
fn seeds_that_once_had_rare_cases() {
    for seed in [611, 1185, 1199, 1616, 1794, 2248, 3358, 3724, 4421, 4695, 10_679, 11_199, 13_742, 14_464] {
        run(seed..seed + 1);
        assert_eq!(
            run_seed_with(seed, Software::Release1, false).err(),
            None,
            "seed {seed} --software release1"
        );
    }
}

/// Its groups are slower than a client's resend, and forget clients, so only a sweeper that stays can finish.
#[test]
fn seed_with_sweeps_that_end_in_doubt() {
    run(3237..3238);
}

/// Its links are too slow for any slot, so few are chosen, and its window holds only a few accepts.
#[test]
fn seed_with_little_traffic_and_a_small_window() {
    run(9082..9083);
}

/// Its links are so slow that the hellos of two nodes, which wait to be added, can fill them.
#[test]
fn seed_with_slow_links_and_waiting_nodes() {
    run(15_306..15_307);
}

/// In each, a group moves away from a blank replica and from the node that this was about to get a snapshot from.
#[test]
fn seeds_with_a_catch_up_that_has_become_needless() {
    run(18_568..18_569);
    run(18_898..18_899);
}

/// In each, a machine's files rot just before a snapshot is loaded into them.
#[test]
fn seeds_with_rot_under_a_restore() {
    run(6027..6028);
    run(15_971..15_972);
}

#[test]
fn a_seed_gives_the_same_run_every_time_and_another_seed_another() {
    let [first, again, other] = [7, 7, 8].map(|seed| run_seed(seed, false).unwrap());
    assert_eq!(first, again);
    assert_ne!(first.digest, other.digest);
}

/// The power fails while a node saves its groups for another number of shards.
#[test]
fn a_run_does_not_depend_on_the_order_of_a_hash_map() {
    let first = run_seed(194, false).unwrap();
    (0..8).for_each(|_| assert_eq!(run_seed(194, false).unwrap().digest, first.digest));
}
