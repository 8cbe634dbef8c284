//! What `loadgen` does, as a library for the experiments in `bench/`.
//!
//! The command line and its JSON are stable. This is not.

pub mod chart;
mod clients;
mod cost;
mod etcd;
mod failures;
mod faults;
mod flags;
mod generator;
mod history;
mod load;
mod machine;
mod pace;
mod pauses;
mod plan;
mod relay;
pub mod report;
mod resp;
mod runtime_thread;
mod store;
mod tally;
mod testbed;
mod totals;
mod workload;

use std::{env, fs::File, process::ExitCode};

use anyhow::bail;
pub use flags::Flags;
pub use load::write_keys;
use loggos::Mode;
use loggos_server::{Cli, Signals};
pub use machine::{hardware, kibibytes};
pub use relay::{Conditions, Relay, Traffic};
pub use report::Report;
pub use resp::Resp;
pub use testbed::{AS_LOGGOS, Testbed, scratch};
pub use workload::key;

/// The whole of a program that measures. An interrupted `run` is dropped, and takes its nodes and files with
/// it.
pub fn main(run: impl AsyncFnOnce() -> anyhow::Result<()>) -> ExitCode {
    let until_interrupted = async {
        let mut signals = Signals::catch()?;
        tokio::select! {
            () = signals.next() => bail!("interrupted"),
            ended = run() => ended,
        }
    };
    let ended = match env::args_os().nth(1) {
        Some(first) if first == testbed::AS_LOGGOS => return Cli::main(env::args_os().skip(1).collect()),
        Some(first) if first == etcd::AS_ETCD => Err(etcd::become_member(env::args_os().skip(2))),
        _ => match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(until_interrupted),
            Err(error) => Err(error.into()),
        },
    };
    ended
        .inspect_err(|error| eprintln!("loadgen: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Makes one run, on a cluster of its own unless the flags name one. Each second's histogram goes to `log`.
pub async fn measure(flags: &Flags, mode: Mode, log: Option<&File>) -> anyhow::Result<Report> {
    measure_on(&mut Testbed::open(flags, mode).await?, flags, log).await
}

/// The same on a cluster that is open already. The flags must describe it as those that opened it did.
pub async fn measure_on(testbed: &mut Testbed, flags: &Flags, log: Option<&File>) -> anyhow::Result<Report> {
    let measured = load::run(flags, testbed, log).await?;
    testbed.check()?;
    Ok(Report::new(flags, testbed, measured))
}
