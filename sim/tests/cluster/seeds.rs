//! A few hundred fixed seeds. `sim --seeds` runs as many more as there is time for.

use sim::{Software, run_seed, run_seed_with};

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

/// Seeds that have found a fault, in the engine or in a checker. They did so in release 1's formats, and the
/// sizes of records and snapshots steer a run.
#[test]
fn seeds_with_rare_cases() {
    for seed in [611, 1185, 1199, 1616, 1794, 2248, 3358, 3724, 4421, 4695, 10_679, 11_199, 13_742, 14_464] {
        run(seed..seed + 1);
        assert_eq!(
            run_seed_with(seed, Software::Release1, false).err(),
            None,
            "seed {seed} --software release1"
        );
    }
}

#[test]
fn a_seed_gives_the_same_run_every_time_and_another_seed_another() {
    let [first, again, other] = [7, 7, 8].map(|seed| run_seed(seed, false).unwrap());
    assert_eq!(first, again);
    assert_ne!(first.digest, other.digest);
}
