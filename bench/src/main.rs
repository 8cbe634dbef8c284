//! `bench` runs the experiments of `docs/performance.md`, and prints their tables in Markdown.

mod beside;
mod child;
mod compare;
mod disk;
mod failover;
mod findings;
mod history;
mod leaders;
mod networks;
mod operating_points;
mod paper;
mod recovery;
mod reshaping;
mod rig;
mod sample;
mod settings;
mod waiting;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rig::Rig;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs an experiment in rounds, on clusters of its own, and prints medians. Run nothing else meanwhile.
#[derive(Parser)]
#[command(name = "bench")]
struct Cli {
    #[command(subcommand)]
    experiment: Experiment,
    #[command(flatten)]
    rig: Rig,
}

#[derive(Subcommand)]
enum Experiment {
    /// Loggos beside etcd, which must be on the PATH.
    Compare {
        /// A shell command that measures something else, and prints `ops/s N`. It takes its turn too.
        #[arg(long, value_name = "COMMAND")]
        beside: Option<String>,
    },
    /// Loggos under light and heavy load, with many groups and many clients, and through its Redis port.
    ///
    /// The parts `clients` and `redis` need redis-server and redis-benchmark on the PATH.
    OperatingPoints(operating_points::Options),
    /// Loggos on long, slow and lossy networks, under overload, and with other election time-outs.
    Networks(networks::Options),
    /// Quiet watches, a consumer that is away, and the space that deletes give back.
    History(history::Options),
    /// A cluster that grows while it serves, the split of a large group, and reads at a follower.
    Reshaping(reshaping::Options),
    /// The store on disk with more data than cache, restoring a backup, and the choice of a storage engine.
    ///
    /// The part `large` needs etcd on the PATH.
    Disk(disk::Options),
    /// Modes, workloads and tuning flags, beside the defaults.
    Settings,
    /// The experiments of appendix A of "Deconstructing Paxos".
    Paper {
        /// The numbers of its figures [default: all].
        #[arg(value_parser = clap::value_parser!(u8).range(23..=27))]
        figures: Vec<u8>,
    },
}

fn main() -> ExitCode {
    loadgen::main(async || {
        let Cli { experiment, rig } = Cli::parse();
        rig.prepare()?;
        match experiment {
            Experiment::Compare { beside } => compare::run(&rig, beside.as_deref()).await,
            Experiment::OperatingPoints(options) => operating_points::run(&rig, &options).await,
            Experiment::Networks(options) => networks::run(&rig, &options).await,
            Experiment::History(options) => history::run(&rig, &options).await,
            Experiment::Reshaping(options) => reshaping::run(&rig, &options).await,
            Experiment::Disk(options) => disk::run(&rig, &options).await,
            Experiment::Settings => settings::run(&rig).await,
            Experiment::Paper { figures } => paper::run(&rig, &figures).await,
        }
    })
}
