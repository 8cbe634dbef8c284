//! `loggos serve`: one node.

use std::{io, net::SocketAddr, path::PathBuf, thread};

use bytesize::ByteSize;
use clap::{
    ArgAction, Args,
    builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser},
};
use loggos::{Builder, Cluster, Io, Mode, Node, Reads, block_on};
use loggos_core::limits::{DEFAULT_DRAIN, DEFAULT_GROUPS, DEFAULT_QUOTA};
use loggos_kv::{Kv, Store};
use loggos_paxos::Tuning;

use crate::{Signals, config, http, logs::LogFlags, resp::RespFlags, sweeper};

#[derive(Args)]
#[command(mut_args = config::with_variable)]
pub(crate) struct Serve {
    /// A TOML file, whose keys are these flags' names. Flags go before variables, and those before the file.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// This node's name in --cluster.
    #[arg(long)]
    name: String,
    /// The founders; or later, this node and any others. Shard i of a node listens on UDP port PORT + i.
    #[arg(long, value_name = "NAME=HOST:PORT,...")]
    cluster: Cluster,
    /// Where to listen, if that is not this node's address in --cluster.
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The folder with ca.pem, NAME.pem and NAME.key. New files there are taken on while it runs.
    #[arg(long, value_name = "DIR")]
    certs: PathBuf,
    /// The data directory. Only forced-log mode needs one, or writes to it.
    #[arg(long, value_name = "DATA")]
    dir: Option<PathBuf>,
    /// For summer mode: directories that all nodes see, each on a disk of its own. They must exist.
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    disks: Vec<PathBuf>,
    /// forced-log syncs each write to the nodes' disks, summer to shared ones; winter keeps all in memory.
    #[arg(long, default_value_t)]
    mode: Mode,
    /// With no data, wait until a running cluster adds this node, and never found one.
    #[arg(long, value_parser = BoolishValueParser::new())]
    join: bool,
    /// Serve /metrics and /ready on this TCP address, to anyone who can reach it.
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    #[command(flatten)]
    logs: LogFlags,
    #[command(flatten)]
    flags: NodeFlags,
    #[command(flatten)]
    resp: RespFlags,
    /// Stop when standard input closes, so as never to outlive the parent process.
    #[arg(long, hide = true)]
    supervised: bool,
}

/// The flags that tune a node. Commands that start nodes pass them on.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Tuning")]
pub struct NodeFlags {
    /// Threads on each node [default: as at the last start, or the node's share of the cores].
    #[arg(long, value_name = "N")]
    pub shards: Option<u16>,
    /// Independent logs that the keys are spread over. Fixed at founding.
    #[arg(long, value_name = "N", default_value_t = DEFAULT_GROUPS)]
    pub groups: u32,
    /// Copies of each group. Fixed at founding [default: one on each founder, at most 5].
    #[arg(long, value_name = "N")]
    pub replicas: Option<u32>,
    /// Whether a stable leader skips phase 1.
    #[arg(long, default_value = "on", action = ArgAction::Set)]
    #[arg(value_parser = PossibleValuesParser::new(["on", "off"]).map(|text| text == "on"))]
    pub fast_path: bool,
    /// Undecided slots in one group.
    #[arg(long, value_name = "N", default_value_t = Tuning::default().pipeline)]
    pub pipeline: usize,
    /// Commands in one slot.
    #[arg(long, value_name = "N", default_value_t = Tuning::default().max_batch)]
    pub max_batch: usize,
    /// How a leader confirms reads: by its lease, or by asking a quorum.
    #[arg(long, value_name = "lease|quorum", default_value_t)]
    pub reads: Reads,
    /// The size of a node's keys and values, with 56 bytes for each pair, at which writes are refused.
    #[arg(long, value_name = "SIZE", default_value_t = ByteSize(DEFAULT_QUOTA))]
    pub quota: ByteSize,
    /// How shards do I/O. auto takes io_uring where it works.
    #[arg(long, value_name = "auto|uring|portable", default_value_t)]
    pub io: Io,
    /// How long a node that is asked to stop waits for others to take its groups over.
    #[arg(long, value_name = "DURATION", default_value_t = DEFAULT_DRAIN.into())]
    pub drain_timeout: humantime::Duration,
}

impl NodeFlags {
    /// The same flags, as arguments for `serve`.
    pub fn to_args(&self) -> Vec<String> {
        let mut args = vec![
            format!("--groups={}", self.groups),
            format!("--fast-path={}", if self.fast_path { "on" } else { "off" }),
            format!("--pipeline={}", self.pipeline),
            format!("--max-batch={}", self.max_batch),
            format!("--reads={}", self.reads),
            format!("--quota={}", self.quota.as_u64()),
            format!("--io={}", self.io),
            format!("--drain-timeout={}", self.drain_timeout),
        ];
        args.extend(self.shards.map(|shards| format!("--shards={shards}")));
        args.extend(self.replicas.map(|replicas| format!("--replicas={replicas}")));
        args
    }

    /// Checks that each is within its range.
    pub fn check(&self) -> Result<(), loggos::Error> {
        let alone = "n1=localhost:1".parse().expect("it is an address");
        self.apply(Node::builder("n1", alone, "").mode(Mode::Winter)).check()
    }

    fn apply(&self, node: Builder) -> Builder {
        let node = node.groups(self.groups).quota(self.quota.as_u64()).io(self.io).reads(self.reads);
        let node = node.fast_path(self.fast_path).pipeline(self.pipeline).max_batch(self.max_batch);
        let node = node.drain_timeout(self.drain_timeout.into());
        let node = self.replicas.into_iter().fold(node, Builder::replicas);
        self.shards.into_iter().fold(node, Builder::shards)
    }
}

impl Serve {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        self.logs.install();
        let node = Node::builder(self.name, self.cluster, self.certs).mode(self.mode).join(self.join);
        let node = self.listen.into_iter().fold(node, Builder::listen);
        let node = self.flags.apply(self.dir.into_iter().fold(node.disks(self.disks), Builder::dir));

        let entrance = self.resp.bind().await?;
        let monitor = http::bind(self.http.as_deref()).await?;
        let mut signals = Signals::catch_as_server()?;
        let node = node.start(|_| Store::default())?;
        let handle = node.handle();
        if self.supervised {
            let handle = handle.clone();
            thread::spawn(move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                block_on(handle.shutdown());
            });
        }
        monitor.map(|listener| tokio::spawn(http::serve(listener, handle.clone())));
        tokio::spawn(sweeper::run(Kv::new(handle.clone())));
        let stop = async {
            tokio::select! {
                () = signals.next() => {}
                () = handle.stopped() => {}
            }
        };
        match entrance {
            Some(entrance) => entrance.serve(&handle, self.mode, self.flags.quota.as_u64(), stop).await?,
            None => stop.await,
        }
        handle.shutdown().await;
        Ok(node.wait()?)
    }
}
