//! The command line.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{
    Args, CommandFactory, FromArgMatches, Parser, ValueEnum, builder::RangedU64ValueParser, error::ErrorKind,
    parser::ValueSource, value_parser,
};
use loggos::Mode;
use loggos_client::Cluster;
use loggos_server::{LocalCluster, NodeFlags, StoreKind};
use serde::Serialize;

use crate::{
    faults::Fault,
    machine,
    plan::{Neighbours, Plan},
    relay::Conditions,
    workload::{Distribution, KEYS, Workload},
};

/// The most operations that may be under way.
const IN_FLIGHT: i64 = 1_000_000;
/// The same in an open loop, where each call that an overloaded cluster leaves waiting takes a place.
const OPEN_IN_FLIGHT: i64 = 10_000_000;
/// The most clients of either kind. Each takes a port of this machine.
const CLIENTS: i64 = 50_000;
const WATCHES: i64 = 100_000;
const THREADS: i64 = 1024;

/// Drives a cluster, and prints throughput and latency.
///
/// Without --cluster it starts its own nodes, as real processes, and removes them afterwards.
#[derive(Parser)]
#[command(version)]
pub struct Flags {
    /// What to drive.
    #[arg(long, value_enum, default_value_t = Target::Loggos)]
    pub(crate) target: Target,
    /// A running cluster to drive. Its keys `key:000000000000` and up are overwritten.
    #[arg(long, value_name = "NAME=HOST:PORT,...")]
    #[arg(conflicts_with_all = ["mode", "nodes", "dir", "faults", "NodeFlags"])]
    pub(crate) cluster: Option<Cluster>,
    /// For Loggos, the folder with that cluster's ca.pem, client.pem and client.key.
    #[arg(long, value_name = "DIR", requires = "cluster")]
    pub(crate) certs: Option<PathBuf>,
    /// forced-log, winter, summer, or several: one run for each.
    #[arg(long, value_delimiter = ',', default_value = "forced-log")]
    pub mode: Vec<Mode>,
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
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(1..=IN_FLIGHT))]
    pub(crate) in_flight: u32,
    /// Start so many operations a second instead, answered or not, and time each from when it was due.
    #[arg(long, value_name = "N", conflicts_with = "in_flight")]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    pub(crate) rate: Option<u64>,
    /// With --rate: while so many are under way, the next ones start late. A call times out after 5 s, so
    /// 10 times the rate holds none back.
    #[arg(long, value_name = "N", default_value_t = 65_536, requires = "rate", conflicts_with = "in_flight")]
    #[arg(value_parser = value_parser!(u32).range(1..=OPEN_IN_FLIGHT))]
    pub(crate) max_in_flight: u32,
    /// Clients that share the operations in flight, each with links of its own [default: 1, and at least
    /// one for each thread].
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=CLIENTS))]
    clients: Option<u32>,
    /// More clients, which make one call and then stay connected and silent.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(0..=CLIENTS))]
    pub(crate) idle_clients: u32,
    /// Watches on prefixes that no operation writes to. They share one more client.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(0..=WATCHES))]
    pub(crate) watches: u32,
    /// Threads that share the clients [default: by the cores that the nodes leave, and 1 on a small machine].
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=THREADS))]
    threads: Option<u32>,
    /// What the operations do. If any reads, all keys are written first.
    #[arg(long, value_enum, default_value_t = Workload::Put)]
    pub(crate) workload: Workload,
    /// How keys are picked. For the YCSB mixes the default is zipfian.
    #[arg(default_value_ifs(["a", "b", "c", "f"].map(|mix| ("workload", mix, "zipfian"))))]
    #[arg(long, value_enum, default_value_t = Distribution::Uniform)]
    pub(crate) distribution: Distribution,
    /// Bytes in a value.
    #[arg(long, value_name = "N", default_value_t = 128)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(0..=loggos_kv::VALUE_BYTES as u64))]
    pub(crate) value_size: usize,
    /// How many keys to pick from. With --check the default is 1000.
    #[arg(default_value_if("check", "true", "1000"))]
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=KEYS))]
    pub(crate) keys: u64,
    /// For etcd: send the puts or gets in transactions of so many. Each counts as an operation.
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "rate")]
    #[arg(value_parser = value_parser!(u32).range(1..=128))]
    pub(crate) etcd_batch: u32,
    /// Faults to inject into its own nodes, in turn.
    #[arg(long, value_enum, value_name = "KIND,...", value_delimiter = ',')]
    pub(crate) faults: Vec<Fault>,
    /// The network between its own nodes, such as rtt=50ms,jitter=10ms,loss=1%,rate=100Mbit,mtu=1500.
    /// Each key is optional. The rate is what each node may send. Clients reach the nodes directly.
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub(crate) net: Option<Conditions>,
    /// Send the reads to this node, such as n2. Where it does not lead, it answers them as a follower.
    #[arg(long, value_name = "NODE")]
    pub(crate) read_at: Option<String>,
    /// Make a mix of all calls, on keys of its own, and check that their history is linearizable.
    #[arg(long, conflicts_with_all = ["workload", "distribution"])]
    pub(crate) check: bool,
    /// Print one JSON object for each run, in place of the table.
    #[arg(long)]
    pub json: bool,
    /// Print each second's figures too. JSON always has them.
    #[arg(long, conflicts_with = "json")]
    pub timeline: bool,
    /// Write the results and their charts to one HTML page.
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Write each second's latencies, in microseconds, as an HdrHistogram interval log.
    #[arg(long, value_name = "FILE")]
    pub hdr_log: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) node: NodeFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    /// Loggos, through its own client.
    Loggos,
    /// etcd, over gRPC without TLS. Its own members are run by the `etcd` on the PATH.
    Etcd,
    /// Anything that speaks the Redis protocol, without TLS or a password. Its own nodes are Loggos's.
    Resp,
}

impl Flags {
    /// Parses a command line, or says what is wrong with it.
    pub fn parse_checked(
        words: impl IntoIterator<Item: Into<OsString> + Clone>,
    ) -> Result<Self, clap::Error> {
        let matches = Self::command().try_get_matches_from(words)?;
        let mut flags = Self::from_arg_matches(&matches)?;
        let tuning = NodeFlags::augment_args(clap::Command::default());
        let mut ours = tuning.get_arguments().map(|flag| flag.get_id().as_str()).chain(["mode"]);
        let is_tuned = ours.any(|id| matches.value_source(id) == Some(ValueSource::CommandLine));
        flags.workload = if flags.check { Workload::Check } else { flags.workload };
        match flags.node.check().err().map(|error| error.to_string()).as_deref().or(flags.complaint(is_tuned))
        {
            Some(complaint) => Err(Self::command().error(ErrorKind::ValueValidation, complaint)),
            None => Ok(flags),
        }
    }

    /// Whether any fault is to be injected.
    pub fn has_faults(&self) -> bool {
        !self.faults.is_empty()
    }

    /// The most operations that are under way, in either kind of loop.
    pub(crate) fn most_in_flight(&self) -> u32 {
        self.rate.map_or(self.in_flight, |_| self.max_in_flight)
    }

    pub(crate) fn plan(&self) -> Plan {
        let neighbours = match (&self.cluster, self.node.shards) {
            (Some(_), _) => Neighbours::Threads(0),
            (None, Some(shards)) => Neighbours::Threads(self.nodes as u32 * u32::from(shards)),
            (None, None) => Neighbours::Nodes(self.nodes as u32),
        };
        let workers = self.most_in_flight() / self.etcd_batch;
        Plan::new(self.threads, self.clients, workers, neighbours.spare_threads(machine::cores()))
    }

    fn complaint(&self, is_tuned: bool) -> Option<&'static str> {
        let (is_loggos, is_batched) = (self.target == Target::Loggos, self.etcd_batch > 1);
        let needs_disks = self.faults.iter().any(|fault| fault.needs_disks());
        let erases = self.faults.iter().any(|fault| self.mode.iter().any(|&mode| fault.erases(mode)));
        let replicas = self.node.replicas.unwrap_or(u32::MAX).min(self.nodes as u32);
        let Plan { clients, workers, .. } = self.plan();
        let rules = [
            (
                self.net.is_some() && (self.cluster.is_some() || self.target == Target::Etcd),
                "--net applies only between Loggos nodes that loadgen starts, so not with --cluster or --target etcd",
            ),
            (self.net.is_some() && self.nodes < 2, "--net applies between nodes, so it needs at least 2"),
            (is_loggos && self.cluster.is_some() && self.certs.is_none(), "--cluster needs --certs"),
            (
                !is_loggos && (self.check || self.has_faults() || self.certs.is_some()),
                "--check, --faults and --certs need --target loggos",
            ),
            (!is_loggos && self.read_at.is_some(), "--read-at needs --target loggos"),
            (!is_loggos && self.watches > 0, "--watches needs --target loggos"),
            (
                self.node.retain.is_some() && self.mode.iter().any(|&mode| mode != Mode::ForcedLog),
                "--retain needs --mode forced-log",
            ),
            (
                self.node.store == StoreKind::Disk && self.mode.iter().any(|&mode| mode != Mode::ForcedLog),
                "--store disk needs --mode forced-log",
            ),
            (self.target == Target::Etcd && is_tuned, "--mode and the tuning flags mean nothing to etcd"),
            (
                is_batched
                    && (self.target != Target::Etcd
                        || !matches!(self.workload, Workload::Put | Workload::Get)),
                "--etcd-batch needs --target etcd and --workload put or get",
            ),
            (
                !self.in_flight.is_multiple_of(self.etcd_batch) || self.keys < self.etcd_batch.into(),
                "--etcd-batch must divide --in-flight, and be no more than --keys",
            ),
            (
                clients > workers,
                "each client and thread needs a call in flight: --clients and --threads must be no more than \
                 --in-flight (256 with --check, and divided by --etcd-batch), or with --rate, than --max-in-flight",
            ),
            (
                self.faults.contains(&Fault::Partition) && self.nodes < 2,
                "--faults partition needs at least 2 nodes",
            ),
            (
                needs_disks && self.mode.iter().any(|&mode| mode != Mode::Summer),
                "--faults strand and replace need --mode summer",
            ),
            (
                erases && replicas < 3,
                "a fault that erases a node needs at least 3 nodes and 3 replicas, since a majority must be left",
            ),
        ];
        rules.into_iter().find_map(|(is_broken, rule)| is_broken.then_some(rule))
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration > Duration::from_secs(7 * 86_400) {
        Err("it must be a week at most".into())
    } else {
        Ok(duration)
    }
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be more than zero".into())
}
