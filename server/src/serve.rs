//! `loggos serve`: one node.

use std::{ffi::OsString, io, net::SocketAddr, path::PathBuf, thread};

use clap::{Arg, Args, Command, builder::BoolishValueParser};
use loggos::{Cluster, Mode, Node, block_on};
use loggos_kv::Kv;

use crate::{
    NodeFlags, Signals, allocator, config, http,
    logs::{Log, LogFlags},
    resp::RespFlags,
    sweeper,
};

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
    /// Where this node is, such as a data centre or a rack. Each group's replicas are spread over the zones.
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// Follow every group and answer reads, but never vote. Such a node joins a cluster, and cannot found one.
    #[arg(long, value_parser = BoolishValueParser::new())]
    read_only: bool,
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

impl Serve {
    /// The names of the environment variables that stand for its flags.
    pub(crate) fn variables() -> Vec<OsString> {
        let serve = Self::augment_args(Command::new("serve"));
        serve.get_arguments().filter_map(Arg::get_env).map(OsString::from).collect()
    }

    pub(crate) fn open_log(&self) -> Log {
        self.logs.install()
    }

    pub(crate) async fn run(self) -> anyhow::Result<()> {
        // First of all, since it would otherwise end a node that is still reading its files.
        let mut hangups = Signals::catch_hangups()?;
        allocator::return_freed_memory()?;
        let mut node = Node::builder(self.name, self.cluster, self.certs).mode(self.mode).join(self.join);
        if let Some(address) = self.listen {
            node = node.listen(address);
        }
        if let Some(zone) = self.zone {
            node = node.zone(zone);
        }
        node = node.disks(self.disks).read_only(self.read_only);
        if let Some(dir) = self.dir {
            node = node.dir(dir);
        }
        let node = self.flags.apply(node);

        let resp = self.resp.bind().await?;
        let monitor = http::bind(self.http.as_deref()).await?;
        let mut signals = Signals::catch_except_hangups()?;
        let node = self.flags.store.start(node, self.flags.cache)?;
        let handle = node.handle();
        if self.supervised {
            let handle = handle.clone();
            thread::spawn(move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                block_on(handle.shutdown());
            });
        }
        if let Some(listener) = monitor {
            tokio::spawn(http::serve(listener, handle.clone()));
        }
        let reloader = handle.clone();
        tokio::spawn(async move {
            loop {
                hangups.next().await;
                reloader.reload_certificates();
            }
        });
        tokio::spawn(sweeper::run(Kv::new(handle.clone())));
        let stop = async {
            tokio::select! {
                () = signals.next() => {}
                () = handle.stopped() => {}
            }
        };
        match resp {
            Some(listener) => {
                let client = if self.read_only { handle.with_nearest_reads() } else { handle.clone().into() };
                listener
                    .serve(
                        &client,
                        handle.cluster_time().clone(),
                        node.shards().into(),
                        self.mode,
                        node.quota(),
                        stop,
                    )
                    .await?
            }
            None => stop.await,
        }
        handle.shutdown().await;
        Ok(node.wait()?)
    }
}
