//! `loggos-etcd serve`: one node.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    num::NonZero,
    path::PathBuf,
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::Context;
use bytesize::ByteSize;
use clap::{Arg, Args, builder::BoolishValueParser};
use loggos::{
    Builder, Cluster, Error::Config, Io, Mode, Node, NodeAddress, Reads, Retain, batch_wakes, block_on,
};
use loggos_etcd::{Changes, Retention, Server, Settings, Store, Tls, listen, listen_for_monitors};
use tokio::{
    net::TcpListener,
    runtime,
    signal::unix::{SignalKind, signal},
};

#[derive(Args)]
#[command(mut_args = with_variable)]
pub(super) struct Serve {
    /// Serve etcd's clients on this TCP address. Beyond loopback that needs the three flags for TLS.
    #[arg(long, value_name = "HOST:PORT")]
    etcd: String,
    /// Use TLS, with the certificate chain in this PEM file.
    #[arg(long, value_name = "FILE", requires_all = ["etcd_key", "etcd_client_ca"])]
    etcd_cert: Option<PathBuf>,
    /// The PEM file with that certificate's key.
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// Admit only clients whose certificates an authority in this PEM file has signed.
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_client_ca: Option<PathBuf>,
    /// The threads that serve etcd's clients [default: one for each core but one, at most 16].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    etcd_threads: Option<u8>,
    /// What the list of members gives for this node [default: --etcd, or this node's host if that is 0.0.0.0].
    #[arg(long, value_name = "URL,...", value_delimiter = ',')]
    advertise_client_urls: Vec<String>,
    /// Compact by itself, and keep this much history, such as 1h or 1000rev.
    #[arg(long, value_name = "DURATION|Nrev")]
    auto_compaction: Option<Retention>,
    /// The most operations in a transaction.
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    max_txn_ops: u16,
    /// How often a quiet watch that asks for it is told the revision.
    #[arg(long, value_name = "DURATION", default_value = "10m")]
    watch_progress_notify_interval: humantime::Duration,
    /// Serve /health, /ready and /metrics on this TCP address too, to anyone who can reach it.
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// The form of the log, on standard error.
    #[arg(long, default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// The least that is logged.
    #[arg(long, value_name = "error|warn|info|debug", default_value = "info")]
    log_level: tracing::Level,
    /// Stop when standard input closes, so as never to outlive the parent process.
    #[arg(long, hide = true)]
    supervised: bool,
    #[command(flatten)]
    node: NodeFlags,
}

#[derive(Args)]
#[command(next_help_heading = "As for `loggos serve`")]
struct NodeFlags {
    /// This node's name in --cluster.
    #[arg(long)]
    name: String,
    /// The founders; or later, this node and any others.
    #[arg(long, value_name = "NAME=HOST:PORT,...")]
    cluster: Cluster,
    /// Where to listen for other nodes, if that is not this node's address in --cluster.
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The folder with ca.pem, NAME.pem and NAME.key.
    #[arg(long, value_name = "DIR")]
    certs: PathBuf,
    /// The data directory.
    #[arg(long, value_name = "DATA")]
    dir: Option<PathBuf>,
    /// forced-log syncs each write to the nodes' disks, summer to shared ones; winter keeps all in memory.
    #[arg(long, default_value_t)]
    mode: Mode,
    /// For summer mode: directories that all nodes see.
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    disks: Vec<PathBuf>,
    /// With no data, wait until a running cluster adds this node.
    #[arg(long, value_parser = BoolishValueParser::new())]
    join: bool,
    /// Where this node is, such as a data centre.
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// Follow and answer reads, but never vote.
    #[arg(long, value_parser = BoolishValueParser::new())]
    read_only: bool,
    /// Copies of the data, at founding [default: one on each founder, at most 5].
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// The size of the keys with their history, at which puts are refused [default: 4 GiB, or what fits in its container].
    #[arg(long, value_name = "SIZE")]
    quota: Option<ByteSize>,
    /// How a leader confirms reads.
    #[arg(long, value_name = "lease|quorum", default_value_t)]
    reads: Reads,
    /// How it does I/O.
    #[arg(long, value_name = "auto|uring|portable", default_value_t)]
    io: Io,
    /// How long a node that is asked to stop waits for another to take over [default: 2s].
    #[arg(long, value_name = "DURATION")]
    drain_timeout: Option<humantime::Duration>,
    /// How long a leader may be silent before it is replaced [default: 300ms].
    #[arg(long, value_name = "DURATION")]
    election_timeout: Option<humantime::Duration>,
}

/// Lets `LOGGOS_SOME_FLAG` stand for `--some-flag`, unless that is hidden.
fn with_variable(flag: Arg) -> Arg {
    if flag.is_hide_set() {
        return flag;
    }
    let name = format!("LOGGOS_{}", flag.get_id().as_str().to_uppercase());
    flag.env(name)
}

fn resolve(flag: &str, text: &str) -> Result<SocketAddr, loggos::Error> {
    if text.contains("://") {
        return Err(Config(format!("{flag} {text}: expected HOST:PORT, with no scheme")));
    }
    let found = text.to_socket_addrs().map_err(|error| Config(format!("{flag} {text}: {error}")))?;
    NodeAddress::pick(found).ok_or_else(|| Config(format!("{flag} {text}: the name has no address")))
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// The engine takes one.
fn spare_cores() -> usize {
    (thread::available_parallelism().map_or(1, NonZero::get) - 1).clamp(1, 16)
}

/// The runtime for one of the threads that serve clients. A connection stays on the thread that accepts it.
fn client_runtime() -> io::Result<runtime::Runtime> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.spawn(batch_wakes());
    Ok(runtime)
}

fn share(socket: &std::net::TcpListener, runtime: &runtime::Handle) -> io::Result<TcpListener> {
    let _entered = runtime.enter();
    TcpListener::from_std(socket.try_clone()?)
}

impl Serve {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let log = tracing_subscriber::fmt()
            .with_writer(io::stderr)
            .with_target(false)
            .with_max_level(self.log_level);
        if self.log_format == "json" {
            log.json().flatten_event(true).init()
        } else {
            log.init()
        }
        client_runtime()?.block_on(self.serve())
    }

    async fn serve(self) -> anyhow::Result<()> {
        let [mut hangups, mut interrupts, mut terminations] = [
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ];
        let (address, tls) = (resolve("--etcd", &self.etcd)?, self.tls()?);
        if tls.is_none() && !address.ip().to_canonical().is_loopback() {
            let needs = "TLS and client certificates (--etcd-cert, --etcd-key and --etcd-client-ca)";
            return Err(Config(format!(
                "--etcd {} is not a loopback address, so it needs {needs}",
                self.etcd
            ))
            .into());
        }
        if *self.watch_progress_notify_interval < Duration::from_millis(100) {
            return Err(Config("--watch-progress-notify-interval must be at least 100ms".into()).into());
        }
        let socket = bind(address).await?;
        let monitors = match &self.http {
            Some(text) => Some(bind(resolve("--http", text)?).await?),
            None => None,
        };
        let (client_urls, changes) = (self.client_urls(socket.local_addr()?), Changes::default());
        let (name, of_store) = (self.node.name.clone(), changes.clone());
        let node = self.node.builder().start(move |_| Store::new(of_store.clone()))?;
        let settings = Settings {
            name,
            client_urls,
            quota: node.quota(),
            txn_ops: self.max_txn_ops.into(),
            progress_interval: self.watch_progress_notify_interval.into(),
            retention: self.auto_compaction,
        };
        let handle = node.handle();
        let (server, mut tasks) = Server::start(handle.clone(), changes, settings);
        tracing::info!("etcd's clients are served on {}", socket.local_addr()?);
        let socket = socket.into_std()?;
        for index in 1..self.etcd_threads.map_or_else(spare_cores, usize::from) {
            let runtime = client_runtime()?;
            let listening = listen(share(&socket, runtime.handle())?, tls.clone(), server.clone());
            thread::Builder::new()
                .name(format!("etcd-{index}"))
                .spawn(move || runtime.block_on(listening))?;
        }
        tasks.spawn(listen(TcpListener::from_std(socket)?, tls.clone(), server.clone()));
        if let Some(socket) = monitors {
            tasks.spawn(listen_for_monitors(socket, server));
        }
        if self.supervised {
            let handle = handle.clone();
            thread::spawn(move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                block_on(handle.shutdown());
            });
        }
        loop {
            tokio::select! {
                _ = hangups.recv() => handle.reload_certificates(),
                _ = interrupts.recv() => break,
                _ = terminations.recv() => break,
                () = handle.stopped() => break,
            }
            match tls.as_deref().map(Tls::reload) {
                Some(Ok(())) => tracing::info!("the certificates for etcd's clients were read again"),
                Some(Err(error)) => {
                    tracing::warn!("it keeps its old certificates for etcd's clients: {error:#}")
                }
                None => {}
            }
        }
        handle.shutdown().await;
        Ok(node.wait()?)
    }

    fn tls(&self) -> Result<Option<Arc<Tls>>, loggos::Error> {
        let files = self.etcd_cert.clone().zip(self.etcd_key.clone()).zip(self.etcd_client_ca.clone());
        let tls = files.map(|((chain, key), authorities)| Tls::load(chain, key, authorities).map(Arc::new));
        tls.transpose().map_err(|error| Config(format!("{error:#}")))
    }

    fn client_urls(&self, bound: SocketAddr) -> Vec<String> {
        if !self.advertise_client_urls.is_empty() {
            return self.advertise_client_urls.clone();
        }
        let own = self.node.cluster.nodes().iter().find(|node| node.name == self.node.name);
        let host = match own.filter(|_| bound.ip().is_unspecified()) {
            Some(own) if own.host.contains(':') => format!("[{}]", own.host),
            Some(own) => own.host.clone(),
            None => self.etcd.rsplit_once(':').map_or("", |(host, _)| host).into(),
        };
        vec![format!("{}://{host}:{}", if self.etcd_cert.is_some() { "https" } else { "http" }, bound.port())]
    }
}

impl NodeFlags {
    fn builder(&self) -> Builder {
        fn given<T>(node: Builder, value: Option<T>, set: impl FnOnce(Builder, T) -> Builder) -> Builder {
            match value {
                Some(value) => set(node, value),
                None => node,
            }
        }

        // The store has a history of its own, so the log need keep none.
        let node =
            Node::builder(&self.name, self.cluster.clone(), &self.certs).groups(1).shards(1).mode(self.mode);
        let node = given(node, (self.mode == Mode::ForcedLog).then_some(Retain::Size(0)), Builder::retain);
        let node =
            node.disks(&self.disks).join(self.join).read_only(self.read_only).reads(self.reads).io(self.io);
        let node = given(given(node, self.listen, Builder::listen), self.dir.as_ref(), Builder::dir);
        let node = given(given(node, self.zone.as_ref(), Builder::zone), self.replicas, Builder::replicas);
        let node = given(node, self.quota.map(|quota| quota.as_u64()), Builder::quota);
        let node = given(node, self.drain_timeout.map(Into::into), Builder::drain_timeout);
        given(node, self.election_timeout.map(Into::into), Builder::election_timeout)
    }
}
