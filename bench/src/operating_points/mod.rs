//! Loggos at many operating points, each beside something that was measured in the same round.

mod baseline;
mod doubling;
mod failover;
mod idle;
mod redis;
mod redis_port;
mod row;
mod writes;

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use doubling::Sweeps;
use row::Row;

use crate::rig::{Rig, print_table};

#[derive(Args)]
pub(crate) struct Options {
    /// The parts to measure [default: all, which takes some 12 minutes]. `baseline` needs --baseline.
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// A shell command that measures the writes of a system to compare with, and prints `ops/s N`. The
    /// environment variable IN_FLIGHT tells it how many to keep in flight.
    #[arg(long, value_name = "COMMAND")]
    beside: Option<String>,
    /// An older release's loadgen.
    #[arg(long, value_name = "PATH", required_if_eq("parts", "baseline"))]
    baseline: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Writes at 64 and at 4,096 in flight, beside the command of --beside.
    Writes,
    /// 1,000 groups, beside the default.
    Groups,
    /// From 1 to 16,384 in flight: the lowest ratio of a rate to the rate with half as many.
    Doubling,
    /// 500 clients with one write each, beside redis-server.
    Clients,
    /// What 2,000 idle clients cost.
    Idle,
    /// redis-benchmark against the Redis port, beside redis-server.
    Redis,
    /// How long writes take to resume after a node is killed.
    Failover,
    /// Latency, reads and memory, beside the program of --baseline.
    Baseline,
}

/// What the parts have found so far.
#[derive(Default)]
struct Findings {
    rows: Vec<Row>,
    sweeps: Option<Sweeps>,
}

pub(crate) async fn run(rig: &Rig, options: &Options) -> anyhow::Result<()> {
    let is_picked = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    let parts = Vec::from_iter(Part::value_variants().iter().filter(is_picked).copied());
    if parts.iter().any(|part| matches!(part, Part::Clients | Part::Redis)) {
        redis::check_programs().await?;
    }
    if let Some(program) = &options.baseline {
        baseline::check_program(program).await?;
    }
    let mut findings = Findings::default();
    let measuring = async {
        for part in parts {
            findings.measure(part, rig, options).await?;
        }
        Ok(())
    };
    // A part that fails does not cost the minutes that the earlier ones took.
    let ended = measuring.await;
    findings.print(rig).and(ended)
}

impl Findings {
    async fn measure(&mut self, part: Part, rig: &Rig, options: &Options) -> anyhow::Result<()> {
        let rows = match part {
            Part::Writes => writes::beside_command(rig, options.beside.as_deref()).await?,
            Part::Groups => writes::with_many_groups(rig).await?,
            Part::Doubling => self.sweeps.insert(Sweeps::measure(rig).await?).worst_rows(),
            Part::Clients => writes::from_many_clients(rig).await?,
            Part::Idle => idle::measure(rig).await?,
            Part::Redis => redis_port::measure(rig).await?,
            Part::Failover => failover::measure(rig).await?,
            Part::Baseline => match &options.baseline {
                Some(program) => baseline::measure(rig, program).await?,
                None => Vec::new(),
            },
        };
        self.rows.extend(rows);
        Ok(())
    }

    fn print(&self, rig: &Rig) -> anyhow::Result<()> {
        if !self.rows.is_empty() {
            let title = format!(
                "Three nodes with their default settings, all on {}.\nRounds: {}, each run {} after {} of \
                 warm-up. Figures are medians, and a ratio is taken within each round.\nThe range is the \
                 ratio's, or where there is none, that of Loggos's figure.",
                loadgen::hardware(),
                rig.rounds,
                rig.duration,
                rig.warm_up,
            );
            print_table(&title, &Row::HEAD, self.rows.iter().map(Row::cells))?;
        }
        self.sweeps.as_ref().map_or(Ok(()), Sweeps::print)
    }
}
