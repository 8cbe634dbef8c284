//! A cluster of real processes on loopback, for `loggos dev`, `loadgen` and tests.

use std::{
    env,
    fs::{self, File},
    net::{SocketAddr, TcpListener},
    os::unix::process::CommandExt,
    path::{self, Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use clap::builder::RangedU64ValueParser;
use loggos::{Cluster, Mode, testing::reserve_ports};
use loggos_client::{Client, Status};
use loggos_core::limits::{NODES, SHARDS};
use loggos_resp::LISTENING;
use rustix::process::{Pid, Signal, kill_process};

use crate::{problems::problems, serve::Serve};

const READY_WITHIN: Duration = Duration::from_secs(60);

/// A program that behaves as `loggos` does.
#[derive(Clone, Debug)]
pub struct Program {
    /// The executable.
    pub path: PathBuf,
    /// The arguments that go before `serve`.
    pub prefix: Vec<String>,
}

impl Program {
    /// The running executable.
    pub fn this(prefix: &[&str]) -> anyhow::Result<Self> {
        let path = env::current_exe().context("cannot find this program's own file")?;
        Ok(Self { path, prefix: prefix.iter().map(|&word| word.into()).collect() })
    }
}

/// Nodes `n1`, `n2` and so on, each with a data directory and a log in one folder.
/// They are killed when this is dropped, and stop by themselves if this process dies.
pub struct LocalCluster {
    program: Program,
    dir: PathBuf,
    addresses: Cluster,
    flags: Vec<String>,
    /// Where the first node serves Redis clients.
    resp: Option<SocketAddr>,
    nodes: Vec<LocalNode>,
    /// The TCP twins of the nodes' UDP ports, which keep other local clusters off them.
    reserved: Vec<TcpListener>,
}

struct LocalNode {
    name: String,
    /// The addresses as this node is told them.
    view: Cluster,
    process: Option<Child>,
}

impl LocalCluster {
    /// Parses a number of nodes.
    pub fn size_parser() -> RangedU64ValueParser<usize> {
        RangedU64ValueParser::new().range(1..=NODES as u64)
    }

    /// Picks ports, and makes certificates unless `dir` has them. No node is started yet.
    pub fn new(program: Program, dir: &Path, size: usize, shards: Option<u16>) -> anyhow::Result<Self> {
        let dir = path::absolute(dir)?;
        let names = Vec::from_iter((1..=size).map(|number| format!("n{number}")));
        if !dir.join("certs").exists() {
            loggos_net::certs::generate(dir.join("certs"), &names)?;
        }
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let width = shards.map_or(cores, usize::from).clamp(1, SHARDS.into());
        let (first, reserved) = reserve_ports(size * width).context("cannot find free ports on loopback")?;
        let listed =
            names.iter().zip((first..).step_by(width)).map(|(name, port)| format!("{name}=127.0.0.1:{port}"));
        let addresses: Cluster = Vec::from_iter(listed).join(",").parse()?;
        let nodes = names
            .into_iter()
            .map(|name| LocalNode { name, view: addresses.clone(), process: None })
            .collect();
        Ok(Self { program, dir, addresses, flags: Vec::new(), resp: None, nodes, reserved })
    }

    /// Sets the flags that nodes get from now on.
    pub fn set_flags(&mut self, flags: impl IntoIterator<Item = impl Into<String>>) {
        self.flags = flags.into_iter().map(Into::into).collect();
    }

    /// The flags for `mode`. For summer it makes the [`disks`](Self::disks), unless any is there.
    pub fn mode_flags(&self, mode: Mode) -> anyhow::Result<Vec<String>> {
        let mut flags = vec![format!("--mode={mode}")];
        if mode == Mode::Summer {
            if !self.disks().iter().any(|disk| disk.exists()) {
                self.disks().iter().try_for_each(fs::create_dir).context("cannot make the disks")?;
            }
            flags.extend(self.disks().iter().map(|disk| format!("--disks={}", disk.display())));
        }
        Ok(flags)
    }

    /// The directories that stand for shared disks in summer mode.
    pub fn disks(&self) -> [PathBuf; 3] {
        ["disk-a", "disk-b", "disk-c"].map(|name| self.dir.join(name))
    }

    /// Has nodes serve Redis clients from their next start on: on this port and the following ones, or
    /// if it is 0, on any that are free.
    pub fn set_resp(&mut self, first: SocketAddr) {
        self.resp = Some(first);
    }

    /// Where a node serves Redis clients, once it has said so.
    pub fn resp_address(&self, index: usize) -> Option<SocketAddr> {
        self.announced(index, LISTENING)
    }

    /// Where a node serves `/metrics` and `/ready`, once it has said so.
    pub fn http_address(&self, index: usize) -> Option<SocketAddr> {
        self.announced(index, crate::http::LISTENING)
    }

    fn announced(&self, index: usize, words: &str) -> Option<SocketAddr> {
        self.log(index).rsplit_once(words)?.1.split(['\n', '"']).next()?.parse().ok()
    }

    /// Gives one node other addresses for its peers, from its next start on.
    pub fn set_view(&mut self, index: usize, view: Cluster) {
        self.nodes[index].view = view;
    }

    /// The folder that holds everything.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The folder of certificates.
    pub fn certs(&self) -> PathBuf {
        self.dir.join("certs")
    }

    /// A node's data directory.
    pub fn data(&self, index: usize) -> PathBuf {
        self.dir.join(&self.nodes[index].name)
    }

    /// All that a node has logged.
    pub fn log(&self, index: usize) -> String {
        fs::read_to_string(self.data(index).with_extension("log")).unwrap_or_default()
    }

    /// Where the nodes listen.
    pub fn addresses(&self) -> &Cluster {
        &self.addresses
    }

    /// How many ports each node has to itself.
    pub fn ports_per_node(&self) -> u16 {
        (self.reserved.len() / self.nodes.len()) as u16
    }

    /// A new client.
    pub fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(self.addresses.clone(), self.certs())?)
    }

    /// The nodes that were started, and are not known to have ended.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].process.is_some())
    }

    /// The process id of one of those.
    pub fn pid(&self, index: usize) -> Option<u32> {
        self.nodes[index].process.as_ref().map(Child::id)
    }

    /// The command that runs a node.
    pub fn command(&self, index: usize) -> Command {
        let LocalNode { name, view, .. } = &self.nodes[index];
        let mut command = Command::new(&self.program.path);
        command.args(&self.program.prefix).args(["serve", "--name", name, "--cluster", &view.to_string()]);
        // One file, port or mode from the environment would be wrong for all nodes, or all but one.
        for name in Serve::variables() {
            command.env_remove(name);
        }
        command.arg("--certs").arg(self.certs()).arg("--dir").arg(self.data(index)).args(&self.flags);
        command.args(self.resp.map(|first| {
            let port = if first.port() == 0 { 0 } else { usize::from(first.port()) + index };
            let host = first.to_string();
            format!("--resp={}:{port}", host.rsplit_once(':').map_or("", |(host, _)| host))
        }));
        command
    }

    /// Starts a node that is not running.
    pub fn start(&mut self, index: usize) -> anyhow::Result<()> {
        assert!(self.nodes[index].process.is_none());
        let path = self.data(index).with_extension("log");
        let log = File::options().create(true).append(true).open(&path);
        let log = log.with_context(|| format!("cannot write {}", path.display()))?;
        let mut command = self.command(index);
        // In a process group of its own, Ctrl-C reaches only its parent, which then ends it.
        command.arg("--supervised").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log).process_group(0);
        self.nodes[index].process = Some(command.spawn().context("cannot start a node")?);
        Ok(())
    }

    /// Starts the nodes that are not running, and waits until each is ready.
    pub async fn start_all(&mut self) -> anyhow::Result<Status> {
        for index in 0..self.nodes.len() {
            if self.nodes[index].process.is_none() {
                self.start(index)?;
            }
        }
        let size = self.nodes.len();
        let is_ready =
            |status: &Status| status.nodes.len() >= size && status.nodes.iter().all(|node| node.is_ready);
        self.wait_until(is_ready).await
    }

    /// Waits for a status of which `holds` is true. Fails if a node ends, or after a minute.
    pub async fn wait_until(&mut self, holds: impl Fn(&Status) -> bool) -> anyhow::Result<Status> {
        let (client, start) = (self.client()?, Instant::now());
        loop {
            tokio::time::sleep(Duration::from_millis(50)).await;
            self.check()?;
            match client.status().await {
                Ok(status) if holds(&status) => return Ok(status),
                _ if start.elapsed() <= READY_WITHIN => {}
                Ok(status) => match problems(&status).join("; ") {
                    none if none.is_empty() => {
                        bail!("the cluster is healthy, but not as it was expected to be")
                    }
                    some => bail!("the cluster did not get ready: {some}"),
                },
                Err(error) => bail!("the cluster did not get ready: {error}"),
            }
        }
    }

    /// Fails, with its last words, for each node that has ended by itself.
    pub fn check(&mut self) -> anyhow::Result<()> {
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            if let Some(status) = node.process.as_mut().map(Child::try_wait).transpose()?.flatten() {
                node.process = None;
                let log = self.log(index);
                let last_words = log.lines().last().unwrap_or_default().trim_start_matches("loggos: ");
                bail!("{} ended ({status}): {last_words}", self.nodes[index].name);
            }
        }
        Ok(())
    }

    /// Sends a signal to a node, if it is running.
    pub fn signal(&self, index: usize, signal: Signal) {
        if let Some(process) = &self.nodes[index].process {
            let _ = kill_process(Pid::from_child(process), signal);
        }
    }

    /// Sends a signal that ends a node, and waits until it has. Says whether it ended cleanly.
    pub fn stop(&mut self, index: usize, signal: Signal) -> bool {
        self.signal(index, signal);
        self.reap(index)
    }

    /// The same with SIGTERM, but other tasks go on while the node hands its groups over.
    pub async fn terminate(&mut self, index: usize) -> bool {
        self.signal(index, Signal::TERM);
        while self.nodes[index].process.as_mut().is_some_and(|process| matches!(process.try_wait(), Ok(None)))
        {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.reap(index)
    }

    fn reap(&mut self, index: usize) -> bool {
        let ended = self.nodes[index].process.take().and_then(|mut process| process.wait().ok());
        ended.is_some_and(|status| status.success())
    }

    /// `kill -9` for one node.
    pub fn kill(&mut self, index: usize) {
        self.stop(index, Signal::KILL);
    }

    /// `kill -9` for all nodes at once.
    pub fn kill_all(&mut self) {
        (0..self.nodes.len()).for_each(|index| self.signal(index, Signal::KILL));
        (0..self.nodes.len()).for_each(|index| self.kill(index));
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        self.kill_all();
    }
}
