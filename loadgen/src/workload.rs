//! Which operation comes next, and on which key.

use clap::ValueEnum;
use rand::{RngExt, rngs::SmallRng};
use rand_distr::Zipf;
use serde::Serialize;

/// The most keys that twelve digits can number.
pub(crate) const KEYS: u64 = 1_000_000_000_000;
/// A prime above that. Multiplying by it permutes any number of keys, so popular ones are not neighbours.
const SCATTER: u128 = 2_305_843_009_213_693_951;
/// The keys that one operation of [`Workload::Mset`] sets.
pub(crate) const MSET_KEYS: usize = 10;
/// YCSB's exponent.
const SKEW: f64 = 0.99;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Workload {
    /// Overwrite a key.
    Put,
    /// Read a key, linearizably.
    Get,
    /// Overwrite 10 keys atomically, as one operation.
    Mset,
    /// YCSB A: half reads, half writes.
    A,
    /// YCSB B: 95% reads, 5% writes.
    B,
    /// YCSB C: all reads.
    C,
    /// YCSB F: half reads, half a read and then a write of the same key.
    F,
    /// The mix of --check.
    #[value(skip)]
    Check,
}

impl Workload {
    fn read_percent(self) -> u32 {
        match self {
            Self::Put | Self::Mset | Self::Check => 0,
            Self::A | Self::F => 50,
            Self::B => 95,
            Self::Get | Self::C => 100,
        }
    }

    /// Whether all keys must be written before it starts.
    pub(crate) fn needs_keys(self) -> bool {
        self.read_percent() > 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Distribution {
    /// Each key as often as any other.
    Uniform,
    /// The key of rank n in proportion to 1 / n^0.99.
    Zipfian,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Write,
    ReadThenWrite,
    /// Of its key and of more, which are drawn when it starts.
    WriteMany,
}

/// A source of operations.
pub(crate) struct Mix {
    workload: Workload,
    keys: u64,
    ranks: Option<Zipf<f64>>,
    random: SmallRng,
}

impl Mix {
    pub(crate) fn new(workload: Workload, distribution: Distribution, keys: u64, random: SmallRng) -> Self {
        let ranks = (distribution == Distribution::Zipfian)
            .then(|| Zipf::new(keys as f64, SKEW).expect("there is a key"));
        Self { workload, keys, ranks, random }
    }

    /// An operation, and the number of its key.
    pub(crate) fn draw(&mut self) -> (Operation, u64) {
        let operation = match self.workload {
            _ if self.random.random_ratio(self.workload.read_percent(), 100) => Operation::Read,
            Workload::F => Operation::ReadThenWrite,
            Workload::Mset => Operation::WriteMany,
            _ => Operation::Write,
        };
        (operation, self.draw_key())
    }

    /// The number of a key.
    pub(crate) fn draw_key(&mut self) -> u64 {
        match self.ranks {
            Some(ranks) => (self.random.sample(ranks) as u128 * SCATTER % u128::from(self.keys)) as u64,
            None => self.random.random_range(0..self.keys),
        }
    }
}

pub(crate) type Key = [u8; 16];

/// `key:` and twelve digits.
pub fn key(mut number: u64) -> Key {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::Flags;

    fn draws(flags: &str) -> Vec<(Operation, u64)> {
        let flags = Flags::parse_checked(format!("loadgen --keys=100 {flags}").split(' ')).unwrap();
        let mut mix = Mix::new(flags.workload, flags.distribution, flags.keys, SmallRng::seed_from_u64(1));
        (0..100_000).map(|_| mix.draw()).collect()
    }

    fn percent(count: usize) -> usize {
        (count + 500) / 1000
    }

    #[test]
    fn each_mix_has_its_shares() {
        for (name, shares) in [
            ("put", [0, 100, 0]),
            ("get", [100, 0, 0]),
            ("a", [50, 50, 0]),
            ("b", [95, 5, 0]),
            ("c", [100, 0, 0]),
            ("f", [50, 0, 50]),
        ] {
            let drawn = draws(&format!("--workload={name}"));
            let share = |kind| percent(drawn.iter().filter(|(operation, _)| *operation == kind).count());
            assert_eq!(
                [Operation::Read, Operation::Write, Operation::ReadThenWrite].map(share),
                shares,
                "{name}"
            );
        }
    }

    #[test]
    fn every_key_is_drawn_and_only_zipfian_has_favourites() {
        // The sum of 1 / n^0.99 over 100 ranks is 5.29.
        for (flags, top) in [("--workload=a", [19, 10, 6]), ("--workload=a --distribution=uniform", [1; 3])] {
            let mut counts = [0; 100];
            for (_, number) in draws(flags) {
                counts[number as usize] += 1;
            }
            counts.sort_unstable();
            assert!(counts[0] > 0);
            assert_eq!([99, 98, 97].map(|rank| percent(counts[rank])), top, "{flags}");
        }
    }
}
