//! `loadgen` drives a Loggos cluster through its public client, and prints throughput and latency.

mod faults;
mod flags;
mod history;
mod load;
mod relay;
mod report;
mod testbed;

use std::{
    env,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{bail, ensure};
use flags::Flags;
use loggos_server::{Cli, Signals};
use report::Report;
use testbed::Testbed;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With this first argument the program is `loggos`, which is how it starts its own nodes.
const AS_LOGGOS: &str = "loggos";

fn main() -> ExitCode {
    if env::args_os().nth(1).is_some_and(|first| first == AS_LOGGOS) {
        return Cli::main(env::args_os().skip(1));
    }
    let flags = Flags::parse_checked();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(until_interrupted(&flags))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("loadgen: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// An interrupted run is dropped, and takes its nodes and files with it.
async fn until_interrupted(flags: &Flags) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    tokio::select! {
        () = signals.next() => bail!("interrupted"),
        ended = run_all(flags) => ended,
    }
}

async fn run_all(flags: &Flags) -> anyhow::Result<()> {
    let mut reports = Vec::new();
    for &mode in &flags.mode {
        let mut testbed = Testbed::open(flags, mode).await?;
        let measured = load::run(flags, &mut testbed).await?;
        testbed.check()?;
        let report = Report::new(flags, &testbed, &measured);
        if flags.json {
            writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
        }
        reports.push(report);
    }
    if !flags.json {
        writeln!(io::stdout(), "{}", report::table(&reports))?;
    }
    // Under faults, a call may fail. That it said truly what became of it is for --check to find.
    for Report { errors, first_error, .. } in reports.iter().filter(|_| flags.faults.is_empty()) {
        ensure!(
            *errors == 0,
            "{errors} operations failed. The first: {}",
            first_error.as_deref().unwrap_or_default()
        );
    }
    Ok(())
}
