//! What all of a node's connections share.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use loggos::Handle;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{sync::Semaphore, task::JoinSet};
use xxhash_rust::xxh3::xxh3_64;

use super::{Retention, compactor, group::Group, members::Members, tail::Tail};
use crate::{Changes, proto::ResponseHeader};

/// The release of etcd whose behaviour this is. Kubernetes asks for watch progress only from 3.5.13 on.
pub(crate) const ETCD_VERSION: &str = "3.5.16";
/// Clients only check that it never falls.
pub(crate) const RAFT_TERM: u64 = 1;
/// The watches on one node.
pub(crate) const WATCHES: usize = 100_000;
/// Unless that is over half of the files that the process may open. More wait in the kernel's queue.
const CONNECTIONS: usize = 10_000;

/// How a node serves etcd's clients.
pub struct Settings {
    /// The node's name in its cluster.
    pub name: String,
    /// Where clients are told to find it.
    pub client_urls: Vec<String>,
    /// The node's quota, for its alarm.
    pub quota: u64,
    /// The most operations in a transaction.
    pub txn_ops: usize,
    /// How often a quiet watch that asks for it is told the revision.
    pub progress_interval: Duration,
    /// What automatic compaction keeps, if there is to be any.
    pub retention: Option<Retention>,
}

/// etcd's calls, on one node.
pub struct Server {
    pub(super) node: Handle,
    pub(super) group: Group,
    pub(super) settings: Settings,
    pub(super) members: Members,
    pub(super) tail: Tail,
    pub(super) watches: Arc<Semaphore>,
    pub(super) connections: Arc<Semaphore>,
    cluster_id: OnceLock<u64>,
    member_id: u64,
}

pub(super) fn member_id(name: &str) -> u64 {
    xxh3_64(name.as_bytes())
}

/// Clients must never take the last file descriptor: a node stops if it cannot open its log.
fn most_connections() -> usize {
    let files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files });
    getrlimit(Resource::Nofile).current.map_or(CONNECTIONS, |files| CONNECTIONS.min(files as usize / 2))
}

impl Server {
    /// One for a node whose [`Store`](crate::Store) has these `changes`. Its background work ends when the set of tasks is dropped.
    pub fn start(node: Handle, changes: Changes, settings: Settings) -> (Arc<Self>, JoinSet<()>) {
        let (group, mut tasks) = (Group(node.with_nearest_reads()), JoinSet::new());
        let (members, tail) = (Members::new(&settings.name, &settings.client_urls), Tail::default());
        let (member_id, watches) = (member_id(&settings.name), Semaphore::new(WATCHES).into());
        let server = Arc::new(Self {
            node,
            group,
            settings,
            members,
            tail,
            watches,
            connections: Semaphore::new(most_connections()).into(),
            cluster_id: OnceLock::new(),
            member_id,
        });
        let [one, two] = [server.clone(), server.clone()];
        tasks.spawn(async move { one.tail.follow(&one.group, changes).await });
        tasks.spawn(async move { two.members.keep_announced(&two.group).await });
        if let Some(retention) = server.settings.retention {
            tasks.spawn(compactor::run(server.node.clone(), server.group.clone(), retention));
        }
        (server, tasks)
    }

    pub(super) fn header(&self, revision: i64) -> Option<ResponseHeader> {
        // Any call that has been answered has made the layout known.
        let known = || futures_util::FutureExt::now_or_never(self.node.layout())?.ok();
        let cluster_id = self.cluster_id.get().copied().or_else(|| {
            let id = xxh3_64(known()?.cluster.to_string().as_bytes());
            Some(*self.cluster_id.get_or_init(|| id))
        });
        Some(ResponseHeader {
            cluster_id: cluster_id.unwrap_or(0),
            member_id: self.member_id,
            revision,
            raft_term: RAFT_TERM,
        })
    }

    /// Fills in a header from the store, which has only the revision.
    pub(super) fn sign(&self, header: &mut Option<ResponseHeader>) {
        *header = self.header(header.as_ref().map_or(0, |header| header.revision));
    }
}
