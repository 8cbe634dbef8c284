//! The command line.

use std::{path::PathBuf, time::Duration};

use clap::{
    CommandFactory, Parser, ValueEnum, builder::RangedU64ValueParser, error::ErrorKind, value_parser,
};
use loggos::Mode;
use loggos_client::Cluster;
use loggos_server::{LocalCluster, NodeFlags};
use serde::Serialize;

use crate::faults::Fault;

/// Drives a Loggos cluster, and prints throughput and latency.
///
/// Without --cluster it starts its own nodes, as real processes, and removes them afterwards.
#[derive(Parser)]
#[command(version)]
pub(crate) struct Flags {
    /// A running cluster to drive. Its keys `key:000000000000` and up are overwritten.
    #[arg(long, value_name = "NAME=HOST:PORT,...", requires = "certs")]
    #[arg(conflicts_with_all = ["mode", "nodes", "dir", "faults", "NodeFlags"])]
    pub(crate) cluster: Option<Cluster>,
    /// The folder with that cluster's ca.pem, client.pem and client.key.
    #[arg(long, value_name = "DIR", requires = "cluster")]
    pub(crate) certs: Option<PathBuf>,
    /// forced-log, winter, summer, or several: one run for each.
    #[arg(long, value_delimiter = ',', default_value = "forced-log")]
    pub(crate) mode: Vec<Mode>,
    /// How many nodes to start.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = LocalCluster::size_parser())]
    pub(crate) nodes: usize,
    /// Where to make the scratch folder, and so which disk to measure [default: $TMPDIR, or
    /// /var/tmp if that is in memory].
    #[arg(long, value_name = "DIR")]
    pub(crate) dir: Option<PathBuf>,
    /// How long to measure.
    #[arg(long, default_value = "10s", value_parser = positive_duration)]
    pub(crate) duration: Duration,
    /// How long to run before measuring.
    #[arg(long, default_value = "1s", value_parser = duration)]
    pub(crate) warm_up: Duration,
    /// Operations under way at all times. With --check the default is 256.
    #[arg(default_value_if("check", "true", "256"))]
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) in_flight: u32,
    /// What each operation does.
    #[arg(long, value_enum, default_value_t = Workload::Put)]
    pub(crate) workload: Workload,
    /// Bytes in a value.
    #[arg(long, value_name = "N", default_value_t = 128)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(0..=loggos_kv::VALUE_BYTES as u64))]
    pub(crate) value_size: usize,
    /// How many keys to pick from, uniformly. With --check the default is 1000.
    #[arg(default_value_if("check", "true", "1000"))]
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    pub(crate) keys: u64,
    /// Faults to inject into its own nodes, in turn.
    #[arg(long, value_enum, value_name = "KIND,...", value_delimiter = ',')]
    pub(crate) faults: Vec<Fault>,
    /// Make a mix of all calls, on keys of its own, and check that their history is linearizable.
    #[arg(long, conflicts_with = "workload")]
    pub(crate) check: bool,
    /// Print one JSON object for each run, in place of the table.
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) node: NodeFlags,
}

impl Flags {
    /// Parses the command line, or exits with what is wrong with it.
    pub(crate) fn parse_checked() -> Self {
        let mut flags = Self::parse();
        let complaint = if let Err(error) = flags.node.check() {
            error.to_string()
        } else if flags.faults.contains(&Fault::Partition) && flags.nodes < 2 {
            "--faults partition needs at least 2 nodes".into()
        } else if flags.faults.iter().any(|fault| fault.needs_disks())
            && flags.mode.iter().any(|&mode| mode != Mode::Summer)
        {
            "--faults strand and replace need --mode summer".into()
        } else if flags.faults.iter().any(|fault| flags.mode.iter().any(|&mode| fault.erases(mode)))
            && flags.node.replicas.unwrap_or(u32::MAX).min(flags.nodes as u32) < 3
        {
            "a fault that erases a node needs at least 3 nodes and 3 replicas, since a majority must be left"
                .into()
        } else {
            flags.workload = if flags.check { Workload::Check } else { flags.workload };
            return flags;
        };
        Self::command().error(ErrorKind::ValueValidation, complaint).exit()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Workload {
    /// Overwrite a key.
    Put,
    /// Read a key, linearizably. All keys are written first.
    Get,
    /// The mix of --check.
    #[value(skip)]
    Check,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration > Duration::from_secs(365 * 86_400) {
        Err("it must be a year at most".into())
    } else {
        Ok(duration)
    }
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be more than zero".into())
}
