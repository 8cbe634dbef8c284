//! `loadgen` drives a cluster through its public client, and prints throughput and latency.

use std::{
    env,
    fs::File,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Context;
use loadgen::{Flags, Report, report};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    loadgen::main(async || {
        run(Flags::parse_checked(env::args_os()).unwrap_or_else(|error| error.exit())).await
    })
}

async fn run(flags: Flags) -> anyhow::Result<()> {
    // First, so that a wrong path does not cost a run.
    let create = |path: &_| File::create(path).with_context(|| format!("cannot write {path:?}"));
    let page = flags.report.as_ref().map(create).transpose()?;
    let log = flags.hdr_log.as_ref().map(create).transpose()?;

    let mut reports = Vec::new();
    for &mode in &flags.mode {
        let report = loadgen::measure(&flags, mode, log.as_ref()).await?;
        if report.unsent > 0 {
            eprintln!(
                "loadgen: {} calls were due and never started, so the load fell short of --rate. \
                 A higher --max-in-flight lets more start.",
                report.unsent
            );
        }
        if flags.json {
            writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
        }
        reports.push(report);
    }
    if !flags.json {
        writeln!(io::stdout(), "{}", report::table(&reports))?;
    }
    if flags.timeline {
        writeln!(io::stdout(), "\n{}", report::timeline(&reports))?;
    }
    if let Some(mut page) = page {
        page.write_all(report::page(&reports)?.as_bytes()).context("cannot write the report")?;
    }
    // Under faults, a call may fail. That it said truly what became of it is for --check to find.
    reports.iter().filter(|_| !flags.has_faults()).try_for_each(Report::ensure_no_errors)
}
