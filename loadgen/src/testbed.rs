//! The cluster under test: someone else's, or one made for the run.

use std::{
    env,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::Context;
use loggos::{Cluster, Mode, NodeAddress};
use loggos_client::{Client, Status};
use loggos_kv::Kv;
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

use crate::{
    Flags,
    cost::Gauge,
    etcd::{Etcd, Members},
    faults::{self, Fault, Injected},
    flags::Target,
    machine,
    relay::Relay,
    resp::Resp,
    store::Store,
};

/// With this first argument the program is `loggos`, which is how it starts its own nodes.
pub(crate) const AS_LOGGOS: &str = "loggos";

/// A cluster that is ready for load.
pub struct Testbed {
    pub(crate) store: Store,
    /// Where its nodes listen.
    pub(crate) addresses: Vec<SocketAddr>,
    /// A Loggos cluster as it was before the load.
    pub(crate) status: Option<Status>,
    relay: Option<Relay>,
    /// In this order, so that the nodes are gone before their folder is removed.
    pub(crate) own: Option<(Nodes, TempDir)>,
}

pub(crate) enum Nodes {
    Loggos(Box<LocalCluster>),
    Etcd(Members),
}

impl Testbed {
    /// Connects to the cluster that the flags name, or else starts one.
    pub async fn open(flags: &Flags, mode: Mode) -> anyhow::Result<Self> {
        match (&flags.cluster, flags.target) {
            (Some(cluster), _) => Self::visit(flags, cluster).await,
            (None, Target::Etcd) => {
                let scratch = scratch(flags, true)?;
                let (members, etcd) = Members::start(scratch.path(), flags.nodes, flags.workload).await?;
                let (addresses, own) = (members.addresses.clone(), Some((Nodes::Etcd(members), scratch)));
                Ok(Self { store: Store::Etcd(etcd), addresses, status: None, relay: None, own })
            }
            (None, _) => Self::start(flags, mode).await,
        }
    }

    async fn visit(flags: &Flags, cluster: &Cluster) -> anyhow::Result<Self> {
        let mut addresses = resolve(cluster).await;
        // To Loggos's client, one node is enough to find the rest.
        addresses.retain(|address| address.is_ok() || flags.target != Target::Loggos);
        let addresses: Vec<_> = addresses.into_iter().collect::<Result<_, _>>()?;
        let (store, status) = match flags.target {
            Target::Loggos => {
                let client = Client::connect(cluster.clone(), flags.certs.as_ref().expect("it is required"))?;
                (Store::Loggos(Kv::new(client.clone())), Some(client.status().await?))
            }
            Target::Etcd => (Store::Etcd(Etcd::connect(&addresses).await?), None),
            Target::Resp => (Store::Resp(Resp::connect(&addresses).await?), None),
        };
        Ok(Self { store, addresses, status, relay: None, own: None })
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
        let relay =
            flags.faults.contains(&Fault::Partition).then(|| Relay::insert(&mut cluster)).transpose()?;
        let status = Some(cluster.start_all().await?);
        if let Some((_, cause)) =
            cluster.log(0).lines().find_map(|line| line.split_once("io_uring is not available"))
        {
            eprintln!("loadgen: io_uring is not available{cause}");
        }
        let store = if flags.target == Target::Resp {
            let ports: Option<Vec<_>> = cluster.running().map(|node| cluster.resp_address(node)).collect();
            Store::Resp(Resp::connect(&ports.context("a node has no port for Redis clients")?).await?)
        } else {
            Store::Loggos(Kv::new(cluster.client()?))
        };
        let addresses = resolve(cluster.addresses()).await.into_iter().collect::<Result<_, _>>()?;
        Ok(Self { store, addresses, status, relay, own: Some((Nodes::Loggos(cluster.into()), scratch)) })
    }

    /// Its nodes, if they are this program's own and Loggos's.
    pub fn cluster(&mut self) -> Option<&mut LocalCluster> {
        if let Some((Nodes::Loggos(cluster), _)) = &mut self.own { Some(cluster) } else { None }
    }

    /// Loggos's mode, or else the target.
    pub(crate) fn label(&self) -> String {
        match (&self.status, &self.store) {
            (Some(status), _) => status.mode.to_string(),
            (None, Store::Etcd(_)) => "etcd".into(),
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

    /// Injects faults until `end`, if its nodes are this program's own and Loggos's.
    pub(crate) async fn inject(&mut self, kinds: &[Fault], end: Instant) -> anyhow::Result<Injected> {
        let (Some((Nodes::Loggos(cluster), _)), Some(status)) = (&mut self.own, &self.status) else {
            return Ok(Injected::new());
        };
        faults::inject(kinds, cluster, status.mode, self.relay.as_ref(), end).await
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
fn scratch(flags: &Flags, needs_disk: bool) -> anyhow::Result<TempDir> {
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
