//! Processes on loopback, which end with their test.

use std::{
    ffi::OsStr,
    fs::File,
    net::TcpListener,
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use loggos::{
    admin::{Admin, Verification},
    testing::reserve_ports,
};
use loggos_etcd::{
    Client,
    proto::{RangeRequest, StatusRequest},
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tonic::transport::Endpoint;

use crate::requests::get;

/// How long a test waits for what must come.
pub const EVENTUALLY: Duration = Duration::from_secs(60);

pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Nodes `n0`, `n1` and so on.
pub struct Cluster {
    nodes: Vec<Option<Process>>,
    flags: Vec<String>,
    /// Each node has this one and the next, counting from here: the first for its peers, and the second for clients.
    first_port: u16,
    pub folder: TempDir,
    _reserved: Vec<TcpListener>,
}

pub async fn eventually<T, E: std::fmt::Debug>(mut attempt: impl AsyncFnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt().await {
            Ok(result) => return result,
            Err(error) => assert!(start.elapsed() < EVENTUALLY, "{error:?}"),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub fn connect(port: u16) -> Client {
    Client::new(&Endpoint::from_shared(format!("http://127.0.0.1:{port}")).unwrap().timeout(EVENTUALLY))
}

impl Cluster {
    /// One whose nodes have not been started.
    pub fn new(size: usize, flags: &[&str]) -> Self {
        let (folder, (first_port, reserved)) =
            (tempfile::tempdir().unwrap(), reserve_ports(2 * size).unwrap());
        loggos::generate_certs(folder.path(), &Vec::from_iter((0..size).map(|node| format!("n{node}"))))
            .unwrap();
        let (nodes, flags) =
            ((0..size).map(|_| None).collect(), flags.iter().map(|&flag| flag.into()).collect());
        Self { nodes, flags, first_port, folder, _reserved: reserved.into_iter().step_by(2).collect() }
    }

    pub async fn started(size: usize, flags: &[&str]) -> Self {
        let mut cluster = Self::new(size, flags);
        (0..size).for_each(|node| cluster.start(node));
        for node in 0..size {
            cluster.await_node(node).await;
        }
        cluster
    }

    pub fn addresses(&self) -> String {
        Vec::from_iter((0..self.nodes.len()).map(|node| format!("n{node}=127.0.0.1:{}", self.port(node) - 1)))
            .join(",")
    }

    pub fn port(&self, node: usize) -> u16 {
        self.first_port + 2 * node as u16 + 1
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_loggos-etcd"));
        command
            .args(words)
            .env_clear()
            .env("LOGGOS_CLUSTER", self.addresses())
            .env("LOGGOS_CERTS", self.folder.path());
        command.current_dir(self.folder.path());
        command
    }

    pub fn start(&mut self, node: usize) {
        let (port, threads) = (self.port(node), 3 - node % 3);
        let own = format!(
            "serve --supervised --name=n{node} --dir=n{node} --etcd=127.0.0.1:{port} --etcd-threads={threads}"
        );
        let log = File::options().append(true).create(true).open(self.file(&format!("n{node}.log"))).unwrap();
        let child = self.command(own.split(' ')).args(&self.flags).stdin(Stdio::piped()).stderr(log).spawn();
        self.nodes[node] = Some(Process(child.unwrap()));
    }

    pub async fn await_node(&self, node: usize) {
        let client = self.client(node);
        eventually(async || client.call(RangeRequest { count_only: true, ..get("k") }).await).await;
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        kill_process(Pid::from_child(&self.nodes[node].as_ref().unwrap().0), signal).unwrap();
    }

    pub fn client(&self, node: usize) -> Client {
        connect(self.port(node))
    }

    pub fn admin(&self) -> Admin {
        Admin::connect(self.addresses().parse().unwrap(), self.folder.path()).unwrap()
    }

    pub async fn assert_replicas_agree(&self) {
        let (mut admin, mut verification) = (self.admin(), Verification::default());
        while !verification.is_done() {
            eventually(async || admin.verify(&mut verification).await).await;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert!(verification.comparisons().all(|it| it.is_unanimous() && !it.is_void()));
    }

    pub async fn leader(&self) -> usize {
        leader_of(&Vec::from_iter((0..self.nodes.len()).map(|node| self.client(node)))).await
    }
}

pub async fn leader_of(clients: &[Client]) -> usize {
    let find = async || {
        for (node, client) in clients.iter().enumerate() {
            let status = client.call(StatusRequest {}).await;
            if status
                .is_ok_and(|status| status.header.is_some_and(|header| header.member_id == status.leader))
            {
                return Ok(node);
            }
        }
        Err("no node leads")
    };
    eventually(find).await
}

/// The real one, with one member.
pub struct Etcd {
    pub port: u16,
    _process: Process,
    _folder: TempDir,
}

impl Etcd {
    pub async fn start() -> Self {
        let (folder, (port, _)) = (tempfile::tempdir().unwrap(), reserve_ports(2).unwrap());
        let [clients, peers] = [port, port + 1].map(|port| format!("http://127.0.0.1:{port}"));
        let flags = format!(
            "--listen-client-urls={clients} --advertise-client-urls={clients} --listen-peer-urls={peers} \
             --initial-advertise-peer-urls={peers} --initial-cluster=default={peers} --unsafe-no-fsync --log-level=fatal"
        );
        let child = Command::new("etcd")
            .args(flags.split(' '))
            .arg("--data-dir")
            .arg(folder.path().join("etcd"))
            .spawn();
        let etcd = Self { port, _process: Process(child.expect("etcd is on the PATH")), _folder: folder };
        eventually(async || connect(port).call(get("k")).await).await;
        etcd
    }
}
