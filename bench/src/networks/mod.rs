//! Loggos on networks that are long, slow or lossy, and under more load than it can carry.

mod deployments;
mod faults;
mod nodes;
mod overload;
mod timeouts;

use std::io::{self, Write};

use clap::{Args, ValueEnum};

use crate::rig::Rig;

#[derive(Args)]
pub(crate) struct Options {
    /// The parts to measure [default: all, which takes about an hour].
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// In `overload`: how long each run goes before it measures. It takes the place of --warm-up.
    #[arg(long, value_name = "DURATION", default_value = "8s")]
    overload_warm_up: humantime::Duration,
    /// In `faults` and `timeouts`: how long a bad network is kept up. It takes the place of --duration.
    #[arg(long, value_name = "DURATION", default_value = "20s")]
    case_duration: humantime::Duration,
    #[command(flatten)]
    faults: faults::Options,
    /// In `timeouts`: how long to count elections under a steady load.
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    soak: humantime::Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Writes and reads on a LAN, across three zones and across three regions.
    Deployments,
    /// From half to ten times the load that a slow link, or else the machine, can carry.
    Overload,
    /// A slow link, a lossy one, a slow node, a wiped node and an MTU that shrinks.
    Faults,
    /// A short election time-out on a fast network, and a long one on a slow network.
    Timeouts,
}

/// Each part prints its table when it ends, so one that fails does not cost the earlier ones.
pub(crate) async fn run(rig: &Rig, options: &Options) -> anyhow::Result<()> {
    writeln!(
        io::stdout(),
        "Three nodes, all on {}.\nA relay plays the network between them, and clients reach them directly.\n\
         Rounds: {}. Figures are medians, unless they say otherwise.\n",
        loadgen::hardware(),
        rig.rounds,
    )?;
    let is_picked = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    for part in Part::value_variants().iter().filter(is_picked) {
        match part {
            Part::Deployments => deployments::run(rig).await?,
            Part::Overload => overload::run(rig, options.overload_warm_up).await?,
            Part::Faults => faults::run(rig, &options.faults, *options.case_duration).await?,
            Part::Timeouts => timeouts::run(rig, *options.soak, *options.case_duration).await?,
        }
    }
    Ok(())
}
