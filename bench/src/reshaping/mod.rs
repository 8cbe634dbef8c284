//! What it costs to change a cluster's shape while it serves, and to read at a follower.

mod follower;
mod goal;
mod growth;
mod split;

use clap::{Args, ValueEnum, value_parser};

use crate::{findings::Findings, rig::Rig};

#[derive(Args)]
pub(crate) struct Options {
    /// The parts to measure [default: all, which takes about five minutes].
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// In `growth`: for how long the load runs, which must be longer than the changes take.
    #[arg(long, value_name = "DURATION", default_value = "40s")]
    load: humantime::Duration,
    /// In `split`: the keys in the group.
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    keys: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// One node grows to six in three zones under a checked load, and then loses a zone.
    Growth,
    /// The longest call while a large group is split.
    Split,
    /// Linearizable reads at a follower that is far from its leader.
    Follower,
}

pub(crate) async fn run(rig: &Rig, options: &Options) -> anyhow::Result<()> {
    let mut findings = Findings::default();
    let is_picked = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    let measuring = async {
        for part in Part::value_variants().iter().filter(is_picked) {
            match part {
                Part::Growth => growth::measure(rig, *options.load, &mut findings).await?,
                Part::Split => split::measure(rig, options.keys, &mut findings).await?,
                Part::Follower => follower::measure(rig, &mut findings).await?,
            }
        }
        Ok(())
    };
    let ended = measuring.await;
    findings.print(&format!("All nodes on {}. Rounds: {}.", loadgen::hardware(), rig.rounds)).and(ended)
}
