//! A whole cluster inside one process, for your own tests.

use std::{
    net::{Ipv4Addr, TcpListener, UdpSocket},
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use loggos_client::internal::client_on_thread;
use loggos_net::{Keyring, Role};
use tempfile::TempDir;

use crate::{
    Builder, Client, Cluster, Error, GroupId, Handle, Io, Node, StateMachine, admin::Admin, block_on,
    driver::Command,
};

type Start = dyn Fn(Builder) -> Result<Node, Error> + Send + Sync;

const READY_WITHIN: Duration = Duration::from_secs(60);
/// Below the ports that the kernel hands out, so that a stopped node's are still free when it returns.
const PORTS: std::ops::Range<u16> = 10_000..30_000;

/// Real nodes, with real files and QUIC on loopback. It makes its own certificates, and removes
/// everything when it is dropped. Nodes are numbered from 0, and named `n1`, `n2` and so on.
///
/// Its methods block, and may be called from async tests too.
///
/// ```
/// # use loggos::{block_on, testing::TestCluster};
/// # use loggos_kv::{Kv, Store};
/// let mut cluster = TestCluster::start(3, |_| Store::default())?;
/// block_on(Kv::new(cluster.handle(0)).put("greeting", "hello"))?;
/// cluster.stop(0)?;
/// assert_eq!(block_on(Kv::new(cluster.handle(1)).get("greeting"))?.unwrap(), "hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct TestCluster {
    nodes: Vec<Option<Node>>,
    /// For each node.
    starts: Vec<Arc<Start>>,
    addresses: Cluster,
    client: Client,
    /// The nodes that are cut off from the rest.
    side: Vec<usize>,
    folder: TempDir,
    _ports: Vec<TcpListener>,
}

impl TestCluster {
    /// Starts `size` nodes with one shard each, portable I/O and otherwise the default settings, and waits
    /// until they are ready.
    pub fn start<M: StateMachine>(
        size: usize,
        machine: impl Fn(GroupId) -> M + Clone + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        Self::start_with(size, move |node| node.start(machine.clone()))
    }

    /// The same, but `start` may change each node's settings, and must then start it.
    pub fn start_with(
        size: usize,
        start: impl Fn(Builder) -> Result<Node, Error> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        const SHARDS: usize = 8;
        let folder = tempfile::tempdir().map_err(Error::system("make a folder"))?;
        let (first, ports) = reserve_ports(size * SHARDS)
            .ok_or(Error::Config(format!("loopback has no room for {size} nodes")))?;
        let listed =
            (0..size).map(|node| format!("{}=127.0.0.1:{}", name(node), usize::from(first) + node * SHARDS));
        let addresses: Cluster =
            Vec::from_iter(listed).join(",").parse().map_err(|error| Error::Config(format!("{error}")))?;
        crate::generate_certs(folder.path(), &Vec::from_iter((0..size).map(name)))?;
        let keyring = Keyring::open(folder.path(), Role::Client)?;
        let client = client_on_thread(addresses.clone(), keyring).map_err(Error::system("start a thread"))?;
        let (nodes, start): (_, Arc<Start>) = ((0..size).map(|_| None).collect(), Arc::new(start));
        let mut cluster = Self {
            nodes,
            starts: vec![start; size],
            addresses,
            client,
            side: Vec::new(),
            folder,
            _ports: ports,
        };
        (0..size).try_for_each(|node| cluster.restart(node))?;
        cluster.wait_until_ready().map(|()| cluster)
    }

    /// The handle of a node. It is of no use once that node has stopped.
    ///
    /// # Panics
    /// If the node is not running.
    pub fn handle(&self, node: usize) -> Handle {
        self.nodes[node].as_ref().expect("the node is running").handle()
    }

    /// A client from outside, which outlives the nodes and reaches them through any partition.
    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// A handle with an administrator's certificate: to [verify](Admin::verify) that the state machine is
    /// deterministic, say.
    pub fn admin(&self) -> Result<Admin, Error> {
        Ok(Admin::connect(self.addresses.clone(), self.folder.path())?)
    }

    /// A node's data directory. Remove it while the node is stopped, to see a lost disk.
    pub fn dir(&self, node: usize) -> PathBuf {
        self.folder.path().join(name(node))
    }

    /// Stops a node, if it is running. Fails if the node had failed.
    pub fn stop(&mut self, node: usize) -> Result<(), Error> {
        self.nodes[node].take().map_or(Ok(()), Node::shutdown)
    }

    /// Stops a node if it is running, and starts it again from its files.
    pub fn restart(&mut self, node: usize) -> Result<(), Error> {
        self.stop(node)?;
        let builder = Node::builder(name(node), self.addresses.clone(), self.folder.path());
        self.nodes[node] = Some((self.starts[node])(builder.dir(self.dir(node)).shards(1).io(Io::Portable))?);
        self.cut();
        Ok(())
    }

    /// The same with another program, which the node keeps for later restarts: one step of a rolling upgrade.
    pub fn restart_with(
        &mut self,
        node: usize,
        start: impl Fn(Builder) -> Result<Node, Error> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        self.starts[node] = Arc::new(start);
        self.restart(node)
    }

    /// Cuts these nodes, and their handles, off from the rest. It replaces any earlier partition.
    pub fn partition(&mut self, side: &[usize]) {
        self.side = side.into();
        self.cut();
    }

    /// Ends the partition.
    pub fn heal(&mut self) {
        self.partition(&[]);
    }

    /// Waits until every running node votes in all its groups, and each has a leader. Fails after a minute.
    pub fn wait_until_ready(&self) -> Result<(), Error> {
        let start = Instant::now();
        loop {
            let status = block_on(self.client.status());
            let is_ready = |node| {
                status.as_ref().is_ok_and(|status| status.node(&name(node)).is_some_and(|node| node.is_ready))
            };
            match (0..self.nodes.len()).find(|&node| self.nodes[node].is_some() && !is_ready(node)) {
                None => return Ok(()),
                Some(node) if start.elapsed() > READY_WITHIN => {
                    let cause =
                        std::io::Error::other(format!("{} is not ready after {READY_WITHIN:?}", name(node)));
                    return Err(Error::System("wait for the cluster", cause));
                }
                Some(_) => thread::sleep(Duration::from_millis(20)),
            }
        }
    }

    fn cut(&self) {
        for (index, node) in
            self.nodes.iter().enumerate().filter_map(|(index, node)| Some((index, node.as_ref()?)))
        {
            let others =
                (0..self.nodes.len()).filter(|other| self.side.contains(other) != self.side.contains(&index));
            let names = Vec::from_iter(others.map(name));
            for shard in node.handle().shards.iter() {
                shard.send(Command::Ignore(names.clone()));
            }
        }
    }
}

impl Drop for TestCluster {
    /// All at once, or each would first hand its groups to the next.
    fn drop(&mut self) {
        self.nodes.iter().flatten().for_each(|node| node.handle().stop());
    }
}

fn name(node: usize) -> String {
    format!("n{}", node + 1)
}

/// A run of `count` UDP ports on loopback that are free: the first, and their TCP twins, which keep
/// other local clusters off them.
#[doc(hidden)]
pub fn reserve_ports(count: usize) -> Option<(u16, Vec<TcpListener>)> {
    let hold = |port| {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).and(TcpListener::bind((Ipv4Addr::LOCALHOST, port)))
    };
    (0..100).find_map(|_| {
        let first = fastrand::u16(PORTS);
        let held: Vec<_> = (first..u16::MAX).take(count).map(hold).collect::<Result<_, _>>().ok()?;
        (held.len() == count).then_some((first, held))
    })
}
