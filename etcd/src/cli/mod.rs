//! The commands.

mod import;
mod serve;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::Parser;

/// A server for etcd's v3 API, on Loggos. The `loggos` command makes its certificates, and administers it.
#[derive(Parser)]
#[command(
    name = "loggos-etcd",
    version,
    after_help = "Exit status: 0 done, 2 bad usage, 3 any other failure."
)]
enum Cli {
    /// Run one node.
    Serve(Box<serve::Serve>),
    /// Copy the keys and leases of a running etcd into a new cluster.
    Import(import::Import),
}

pub(crate) fn main() -> ExitCode {
    let outcome = match Cli::parse() {
        Cli::Serve(serve) => serve.run(),
        Cli::Import(import) => import.run(),
    };
    outcome.map_or_else(
        |error| {
            let _ = writeln!(io::stderr(), "loggos-etcd: {error:#}");
            ExitCode::from(if matches!(error.downcast_ref(), Some(loggos::Error::Config(_))) { 2 } else { 3 })
        },
        |()| ExitCode::SUCCESS,
    )
}
