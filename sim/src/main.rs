//! `sim` runs seeds, and reports what they covered.

use std::{process::ExitCode, sync::Mutex, thread, time::Instant};

use clap::{Parser, ValueEnum, value_parser};
use indicatif::{HumanCount, ProgressBar};
use sim::{Fired, Software, Tally, check::Violation, is_summer, run_seed_with};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With this many seeds, a fault or a path that never fired is a failure.
const THOROUGH: u64 = 5000;

/// Runs Loggos clusters on a simulated clock, network and disk, and checks every promise.
#[derive(Parser)]
#[command(version)]
struct Flags {
    /// Run this one seed, and print its digest.
    #[arg(long, value_name = "N", conflicts_with_all = ["seeds", "first"])]
    seed: Option<u64>,
    /// With --seed: print the plan, and every frame and fault.
    #[arg(long, requires = "seed")]
    trace: bool,
    /// Run this many seeds.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(1..=1 << 40))]
    seeds: u64,
    /// The first of them.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u64).range(..=1 << 62))]
    first: u64,
    /// Of those, run only the ones whose clusters are in summer mode.
    #[arg(long, conflicts_with = "seed")]
    summer: bool,
    /// List the seeds in which this counter fires. Names are those of `sim::Fired`.
    #[arg(
        long,
        value_name = "COUNTER",
        conflicts_with = "seed",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    find: Vec<Fired>,
    /// List every seed that breaks a promise, and not only the first.
    #[arg(long, conflicts_with = "seed")]
    keep_going: bool,
    /// What the nodes have installed [default: mixed for two seeds in nine, and else current].
    #[arg(long)]
    software: Option<Software>,
    /// How many seeds to run at once, each on one thread [default: the number of cores].
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    jobs: Option<u16>,
}

#[derive(Default)]
struct Totals {
    tally: Tally,
    liveness: f64,
    failure: Option<(u64, Violation)>,
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    let outcome = match flags.seed {
        Some(seed) => one(seed, flags.software, flags.trace),
        None => many(&flags),
    };
    outcome.unwrap_or_else(|(seed, violation)| {
        let software = flags.software.and_then(|software| software.to_possible_value());
        let software = software.map(|value| format!(" --software {}", value.get_name())).unwrap_or_default();
        eprintln!(
            "seed {seed}: {violation}\nreplay it with: cargo run --release -p sim -- --seed {seed}{software} --trace"
        );
        ExitCode::FAILURE
    })
}

fn one(seed: u64, software: Option<Software>, trace: bool) -> Result<ExitCode, (u64, Violation)> {
    let report = run_seed_with(seed, software.unwrap_or(Software::of(seed)), trace)
        .map_err(|violation| (seed, violation))?;
    let (commands, changes) = (report.tally[Fired::Command], report.tally[Fired::LeaderChange]);
    println!(
        "seed {seed} passed: {commands} commands, {changes} changes of leader, digest {:016x}",
        report.digest
    );
    Ok(ExitCode::SUCCESS)
}

fn many(
    &Flags { seeds, first, summer, software, jobs, keep_going, ref find, .. }: &Flags,
) -> Result<ExitCode, (u64, Violation)> {
    let jobs = jobs.map_or(thread::available_parallelism().map_or(1, usize::from), usize::from);
    let chosen = (first..first + seeds).filter(|&seed| !summer || is_summer(seed));
    let seeds = if summer { chosen.clone().count() as u64 } else { seeds };
    let (next, totals) = (Mutex::new(chosen), Mutex::new(Totals::default()));
    let next = || next.lock().expect("no job panics").next();
    let (progress, start) = (ProgressBar::new(seeds), Instant::now());
    let work = || {
        while let Some(seed) = next() {
            let (outcome, mut totals) = (
                run_seed_with(seed, software.unwrap_or(Software::of(seed)), false),
                totals.lock().expect("no job panics"),
            );
            match outcome {
                Ok(report) => {
                    for &fired in find.iter().filter(|&&fired| report.tally[fired] > 0) {
                        progress.suspend(|| println!("seed {seed}: {fired:?} {}", report.tally[fired]));
                    }
                    totals.tally += &report.tally;
                    totals.liveness = totals.liveness.max(report.liveness);
                }
                Err(violation) => {
                    if keep_going {
                        progress.suspend(|| println!("seed {seed}: {violation}"));
                    }
                    totals.failure.get_or_insert((seed, violation));
                }
            }
            progress.inc(1);
            if totals.failure.is_some() && !keep_going {
                return;
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(work);
        }
    });
    progress.finish_and_clear();

    let Totals { tally, liveness, failure } = totals.into_inner().expect("no job panics");
    failure.map_or(Ok(()), Err)?;
    for &(fired, text) in Fired::ALL {
        println!("{:>14}  {text}", HumanCount(tally[fired]).to_string());
    }
    let (rate, mean) =
        (seeds as f64 / start.elapsed().as_secs_f64(), |fired| tally[fired] as f64 / seeds as f64);
    println!("\n{seeds} seeds passed, {rate:.0} a second on {jobs} threads");
    println!(
        "an average seed: {:.0} commands, {:.1} changes of leader",
        mean(Fired::Command),
        mean(Fired::LeaderChange)
    );
    println!("the slowest recovery took {:.0}% of the liveness bound", liveness * 100.0);
    match Fired::ALL
        .iter()
        .find(|&&(fired, _)| tally[fired] == 0 && seeds >= THOROUGH && !summer && software.is_none())
    {
        Some((_, text)) => eprintln!("but this never fired: {text}"),
        None => return Ok(ExitCode::SUCCESS),
    }
    Ok(ExitCode::FAILURE)
}
