//! Making clients, each with links of its own.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use loggos_client::{Client, Cluster, internal::connect_beside};
use loggos_kv::Kv;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{etcd::Etcd, resp::Resp, runtime_thread::RuntimeThread, store::Store, workload::key};

/// Clients that connect at a time. Thousands of handshakes at once would time out.
const CONNECTING: usize = 16;
/// How long a watch rests after a failure.
const WATCH_PAUSE: Duration = Duration::from_millis(100);
/// Open files that a run needs besides its clients' sockets, and that each of its threads does.
const OTHER_FILES: u64 = 64;
const THREAD_FILES: u64 = 8;
/// So many more are asked for where the hard limit allows, for the relay and a large cluster's ports.
const SPARE_FILES: u64 = 1024;

/// All that it takes to make another client.
#[derive(Clone)]
pub(crate) enum Connector {
    Loggos { cluster: Cluster, certs: PathBuf, read_at: Option<String> },
    Etcd(Vec<SocketAddr>),
    Resp(Vec<SocketAddr>),
}

/// Clients that have made a first call, and the thread that they live on.
pub(crate) struct Clients {
    /// In this order, so that the thread still runs when they close their links.
    pub(crate) stores: Vec<Store>,
    pub(crate) thread: RuntimeThread,
}

impl Connector {
    /// For Loggos's own clients, whose reads go to the leaders unless they are to `read_at` a node.
    pub(crate) fn loggos(cluster: Cluster, certs: PathBuf, read_at: Option<String>) -> anyhow::Result<Self> {
        if let Some(name) = &read_at {
            ensure!(
                cluster.nodes().iter().any(|node| node.name == *name),
                "--read-at: {name:?} is none of {cluster}"
            );
        }
        Ok(Self::Loggos { cluster, certs, read_at })
    }

    /// A client on the current runtime.
    pub(crate) async fn connect(&self) -> anyhow::Result<Store> {
        Ok(match self {
            Self::Loggos { cluster, certs, read_at: Some(node) } => {
                Store::Loggos(Kv::new(connect_beside(cluster.clone(), certs, node)?))
            }
            Self::Loggos { cluster, certs, read_at: None } => {
                Store::Loggos(Kv::new(Client::connect(cluster.clone(), certs)?))
            }
            Self::Etcd(members) => Store::Etcd(Etcd::connect(members).await?),
            Self::Resp(servers) => Store::Resp(Resp::connect(servers).await?),
        })
    }

    /// Starts a thread, and connects `count` clients on it.
    pub(crate) async fn connect_on_thread(&self, name: String, count: u32) -> anyhow::Result<Clients> {
        let (thread, connector) = (RuntimeThread::start(name)?, self.clone());
        let connecting = stream::iter(0..count).map(move |number| {
            let connector = connector.clone();
            async move {
                let store = connector.connect().await?;
                store.get(&key(number.into())).await.context("a client's first call failed")?;
                anyhow::Ok(store)
            }
        });
        let stores = thread.run(connecting.buffer_unordered(CONNECTING).try_collect()).await?;
        Ok(Clients { stores, thread })
    }

    /// Starts a thread with one client, which keeps `count` watches on prefixes that no key of the load has.
    pub(crate) async fn watch_on_thread(&self, count: u32) -> anyhow::Result<Clients> {
        let clients = self.connect_on_thread("watches".into(), 1).await?;
        let kv = clients.stores[0].kv().context("only Loggos has watches")?.clone();
        let watching = stream::iter(0..count).map(move |number| {
            let kv = kv.clone();
            async move {
                let mut watch = kv.watch(format!("watched:{number}:")).await?;
                tokio::spawn(async move {
                    loop {
                        // A fault may make it fail, and it then goes on.
                        if watch.next().await.is_err() {
                            tokio::time::sleep(WATCH_PAUSE).await;
                        }
                    }
                });
                anyhow::Ok(())
            }
        });
        clients.thread.run(watching.buffer_unordered(CONNECTING).try_collect::<()>()).await?;
        Ok(clients)
    }

    /// Raises the limit on open files, if it is too low for so many clients on so many threads.
    pub(crate) fn reserve_files(&self, clients: u32, threads: u32) -> anyhow::Result<()> {
        let sockets = if let Self::Resp(servers) = self { servers.len() * Resp::CONNECTIONS } else { 1 };
        let needed = u64::from(clients) * sockets as u64 + u64::from(threads) * THREAD_FILES + OTHER_FILES;
        let limit = getrlimit(Resource::Nofile);
        let most = limit.maximum.unwrap_or(u64::MAX);
        ensure!(
            needed <= most,
            "{clients} clients need {needed} open files, and the hard limit is {most}: raise it, as root, with `ulimit -Hn {needed}`"
        );
        let wanted = most.min(needed + SPARE_FILES);
        if limit.current.is_some_and(|current| current < wanted) {
            setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit })
                .with_context(|| format!("cannot raise the limit on open files to {wanted}"))?;
        }
        Ok(())
    }
}
