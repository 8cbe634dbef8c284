//! The cluster under test: someone else's, or one made for the run.

use std::{
    env,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use loggos::{Cluster, Mode, NodeAddress};
use loggos_client::{Client, Status};
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

use crate::{
    Flags,
    clients::{Clients, Connector},
    cost::Gauge,
    etcd::{Etcd, Members},
    faults::{self, Fault, Injected},
    flags::Target,
    machine,
    relay::Relay,
};

/// With this first argument the program is `loggos`, which is how it starts its own nodes.
pub const AS_LOGGOS: &str = "loggos";

/// A cluster that is ready for load.
pub struct Testbed {
    pub(crate) connector: Connector,
    /// They stay connected and silent for as long as it lasts.
    idle: Option<Clients>,
    watches: Option<Clients>,
    pub(crate) etcd_version: Option<String>,
    /// Where its nodes listen.
    pub(crate) addresses: Vec<SocketAddr>,
    /// A Loggos cluster as it was before the load.
    pub(crate) status: Option<Status>,
    relay: Option<Arc<Relay>>,
    /// In this order, so that the nodes are gone before their folder is removed.
    pub(crate) own: Option<(Nodes, TempDir)>,
}

pub(crate) enum Nodes {
    Loggos(Box<LocalCluster>),
    Etcd(Members),
}

impl Testbed {
    /// Connects to the cluster that the flags name, or else starts one. Then connects the idle clients, and
    /// makes the watches.
    pub async fn open(flags: &Flags, mode: Mode) -> anyhow::Result<Self> {
        let mut testbed = Self::find_or_start(flags, mode).await?;
        testbed.reserve_files(flags)?;
        if flags.idle_clients > 0 {
            let idle = testbed.connector.connect_on_thread("idle clients".into(), flags.idle_clients).await;
            testbed.idle = Some(idle.context("cannot connect the idle clients")?);
        }
        if flags.watches > 0 {
            testbed.watches = Some(
                testbed.connector.watch_on_thread(flags.watches).await.context("cannot make the watches")?,
            );
        }
        Ok(testbed)
    }

    /// Makes room for the sockets of all clients that the flags ask for.
    pub(crate) fn reserve_files(&self, flags: &Flags) -> anyhow::Result<()> {
        let plan = flags.plan();
        self.connector.reserve_files(plan.clients + flags.idle_clients, plan.threads)
    }

    fn new(connector: Connector, addresses: Vec<SocketAddr>) -> Self {
        Self {
            connector,
            idle: None,
            watches: None,
            etcd_version: None,
            addresses,
            status: None,
            relay: None,
            own: None,
        }
    }

    async fn of_etcd(members: Vec<SocketAddr>) -> anyhow::Result<Self> {
        let etcd_version = Some(Etcd::connect(&members).await?.version.escape_debug().to_string());
        Ok(Self { etcd_version, ..Self::new(Connector::Etcd(members.clone()), members) })
    }

    async fn find_or_start(flags: &Flags, mode: Mode) -> anyhow::Result<Self> {
        match (&flags.cluster, flags.target) {
            (Some(cluster), _) => Self::visit(flags, cluster).await,
            (None, Target::Etcd) => {
                let scratch = scratch(flags, true)?;
                let members = Members::start(scratch.path(), flags.nodes, flags.workload).await?;
                let testbed = Self::of_etcd(members.addresses.clone()).await?;
                Ok(Self { own: Some((Nodes::Etcd(members), scratch)), ..testbed })
            }
            (None, _) => Self::start(flags, mode).await,
        }
    }

    async fn visit(flags: &Flags, cluster: &Cluster) -> anyhow::Result<Self> {
        let mut addresses = resolve(cluster).await;
        // To Loggos's client, one node is enough to find the rest.
        addresses.retain(|address| address.is_ok() || flags.target != Target::Loggos);
        let addresses: Vec<_> = addresses.into_iter().collect::<Result<_, _>>()?;
        match flags.target {
            Target::Loggos => {
                let (cluster, certs) = (cluster.clone(), flags.certs.clone().expect("it is required"));
                let status = Some(Client::connect(cluster.clone(), &certs)?.status().await?);
                Ok(Self {
                    status,
                    ..Self::new(Connector::loggos(cluster, certs, flags.read_at.clone())?, addresses)
                })
            }
            Target::Etcd => Self::of_etcd(addresses).await,
            Target::Resp => Ok(Self::new(Connector::Resp(addresses.clone()), addresses)),
        }
    }

    async fn start(flags: &Flags, mode: Mode) -> anyhow::Result<Self> {
        let (scratch, any_port) = (scratch(flags, mode != Mode::Winter)?, (Ipv4Addr::LOCALHOST, 0).into());
        let mut cluster =
            LocalCluster::new(Program::this(&[AS_LOGGOS])?, scratch.path(), flags.nodes, flags.node.shards)?;
        let node_flags =
            [cluster.mode_flags(mode)?, flags.node.to_args(), vec![format!("--http={any_port}")]];
        cluster.set_flags(node_flags.concat());
        if flags.target == Target::Resp {
            cluster.set_resp(any_port);
        }
        let needs_relay = flags.net.is_some() || flags.faults.contains(&Fault::Partition);
        let relay = needs_relay.then(|| Relay::insert(&mut cluster)).transpose()?.map(Arc::new);
        if let (Some(relay), Some(conditions)) = (&relay, flags.net) {
            // From the start, so that path discovery never sees a better network.
            relay.set_conditions(conditions);
        }
        let status = Some(cluster.start_all().await?);
        if let Some((_, cause)) =
            cluster.log(0).lines().find_map(|line| line.split_once("io_uring is not available"))
        {
            eprintln!("loadgen: io_uring is not available{cause}");
        }
        let connector = if flags.target == Target::Resp {
            let ports: Option<Vec<_>> = cluster.running().map(|node| cluster.resp_address(node)).collect();
            Connector::Resp(ports.context("a node has no port for Redis clients")?)
        } else {
            Connector::loggos(cluster.addresses().clone(), cluster.certs(), flags.read_at.clone())?
        };
        let addresses = resolve(cluster.addresses()).await.into_iter().collect::<Result<_, _>>()?;
        let own = Some((Nodes::Loggos(cluster.into()), scratch));
        Ok(Self { status, relay, own, ..Self::new(connector, addresses) })
    }

    /// Its nodes, if they are this program's own and Loggos's.
    pub fn cluster(&mut self) -> Option<&mut LocalCluster> {
        if let Some((Nodes::Loggos(cluster), _)) = &mut self.own { Some(cluster) } else { None }
    }

    /// The same cluster, as if it were someone else's. A run on that leaves this testbed free, for a second
    /// run or to stop and start nodes. Its report has nothing of the nodes' costs or traffic.
    pub fn visitor(&self) -> Self {
        let (status, etcd_version) = (self.status.clone(), self.etcd_version.clone());
        Self { status, etcd_version, ..Self::new(self.connector.clone(), self.addresses.clone()) }
    }

    /// The network between its nodes, if it was opened with `--net` or `--faults partition`. A clone can
    /// change the network while a run has the testbed.
    pub fn relay(&self) -> Option<Arc<Relay>> {
        self.relay.clone()
    }

    /// Loggos's mode, or else the target.
    pub(crate) fn label(&self) -> String {
        match (&self.status, &self.connector) {
            (Some(status), _) => status.mode.to_string(),
            (None, Connector::Etcd(_)) => "etcd".into(),
            (None, _) => "resp".into(),
        }
    }

    /// The driver that the nodes settled on, if they are this program's own and Loggos's.
    pub(crate) fn io(&self) -> Option<String> {
        let (Nodes::Loggos(cluster), _) = self.own.as_ref()? else { return None };
        let log = cluster.log(0);
        log.lines().find_map(|line| Some(line.split_once(" is up: ")?.1.rsplit_once("io ")?.1.to_owned()))
    }

    /// One for each of its own nodes.
    pub(crate) fn gauges(&self) -> Vec<Gauge> {
        match &self.own {
            Some((Nodes::Loggos(cluster), _)) => {
                let gauge = |node| Some(Gauge { pid: cluster.pid(node)?, http: cluster.http_address(node) });
                cluster.running().filter_map(gauge).collect()
            }
            Some((Nodes::Etcd(members), _)) => members.pids().map(|pid| Gauge { pid, http: None }).collect(),
            None => Vec::new(),
        }
    }

    /// The processor time that its own nodes have used together, since they began.
    pub fn cpu_time(&self) -> Option<Duration> {
        self.gauges().iter().map(Gauge::cpu_time).sum()
    }

    /// Injects faults until `end`, if its nodes are this program's own and Loggos's.
    pub(crate) async fn inject(&mut self, kinds: &[Fault], end: Instant) -> anyhow::Result<Injected> {
        let (Some((Nodes::Loggos(cluster), _)), Some(status)) = (&mut self.own, &self.status) else {
            return Ok(Injected::new());
        };
        faults::inject(kinds, cluster, status.mode, self.relay.as_deref(), end).await
    }

    /// Fails if one of its own nodes has died.
    pub(crate) fn check(&mut self) -> anyhow::Result<()> {
        match &mut self.own {
            Some((Nodes::Loggos(cluster), _)) => cluster.check(),
            Some((Nodes::Etcd(members), _)) => members.check(),
            None => Ok(()),
        }
    }
}

async fn resolve(cluster: &Cluster) -> Vec<anyhow::Result<SocketAddr>> {
    let resolve = async |NodeAddress { host, port, .. }: &NodeAddress| {
        let found = tokio::net::lookup_host((host.as_str(), *port)).await;
        found.ok().and_then(NodeAddress::pick).with_context(|| format!("{host} does not resolve"))
    };
    futures_util::future::join_all(cluster.nodes().iter().map(resolve)).await
}

/// A folder for the nodes' files, which is removed when it is dropped.
pub fn scratch(flags: &Flags, needs_disk: bool) -> anyhow::Result<TempDir> {
    let parent = flags.dir.clone().unwrap_or_else(default_parent);
    if needs_disk && is_in_memory(&parent) {
        eprintln!("loadgen: {} is in memory, so a sync costs nothing. --dir picks a disk.", parent.display());
    }
    let scratch = tempfile::Builder::new().prefix("loadgen-").tempdir_in(&parent);
    scratch.with_context(|| format!("cannot make a scratch folder in {}", parent.display()))
}

fn default_parent() -> PathBuf {
    let (usual, on_disk) = (env::temp_dir(), Path::new("/var/tmp"));
    let is_chosen = env::var_os("TMPDIR").is_some();
    if !is_chosen && is_in_memory(&usual) && on_disk.is_dir() { on_disk.into() } else { usual }
}

fn is_in_memory(path: &Path) -> bool {
    machine::file_system(path).is_some_and(|kind| kind == "tmpfs")
}
