//! What watches and their history cost, and what a node gives back after deletes.

mod away;
mod deletes;
mod watches;

use clap::{Args, ValueEnum, value_parser};

use crate::{findings::Findings, rig::Rig};

#[derive(Args)]
pub(crate) struct Options {
    /// The parts to measure [default: all, which takes about a quarter of an hour].
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// In `away`: for how long the consumer is away.
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    absence: humantime::Duration,
    /// In `deletes`: the megabytes that are written first.
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = value_parser!(u32).range(1..=4000))]
    data_mb: u32,
    /// In `deletes`: how long after the last delete the nodes are measured again.
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    wait: humantime::Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// The write rate beside a thousand quiet watches.
    Watches,
    /// A consumer that is away under load, while each node is killed and started again.
    Away,
    /// Memory and disk space before and after most keys are deleted.
    Deletes,
}

pub(crate) async fn run(rig: &Rig, options: &Options) -> anyhow::Result<()> {
    let mut findings = Findings::default();
    let is_picked = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    let measuring = async {
        for part in Part::value_variants().iter().filter(is_picked) {
            match part {
                Part::Watches => watches::measure(rig, &mut findings).await?,
                Part::Away => away::measure(rig, *options.absence, &mut findings).await?,
                Part::Deletes => deletes::measure(rig, options.data_mb, *options.wait, &mut findings).await?,
            }
        }
        Ok(())
    };
    let ended = measuring.await;
    findings
        .print(&format!("Three nodes, all on {}. Rounds: {}.", loadgen::hardware(), rig.rounds))
        .and(ended)
}
