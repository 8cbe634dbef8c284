//! `loggos dev`: a local cluster, and the note by which other commands find it.

use std::{
    env,
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, bail};
use clap::Args;
use loggos::{Cluster, Mode};
use loggos_resp::LISTENING;

use crate::{LocalCluster, NodeFlags, Program, Signals, logs::say, resp::RespOrder};

#[derive(Args)]
pub(crate) struct Dev {
    /// How many nodes.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = LocalCluster::size_parser())]
    nodes: usize,
    /// forced-log syncs each write to the nodes' disks, summer to shared ones; winter keeps all in memory.
    #[arg(long, default_value_t)]
    mode: Mode,
    /// Where to keep certificates, data and logs [default: a folder that is removed afterwards].
    #[arg(long, value_name = "DATA")]
    dir: Option<PathBuf>,
    /// Where the first node serves Redis clients. The others take the next ports. Port 0 means any.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:0")]
    resp: SocketAddr,
    /// The order in which one Redis connection's pipelined commands take effect.
    #[arg(long, value_name = "ORDER", default_value = "per-key")]
    resp_order: RespOrder,
    #[command(flatten)]
    flags: NodeFlags,
}

impl Dev {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        self.flags.check()?;
        let mut signals = Signals::catch()?;
        let scratch = self.dir.is_none().then(|| tempfile::tempdir_in(env::temp_dir())).transpose()?;
        let dir = self.dir.or_else(|| Some(scratch.as_ref()?.path().into())).context("there is no folder")?;
        let mut cluster = LocalCluster::new(Program::this(&[])?, &dir, self.nodes, self.flags.shards)?;
        let order = (self.resp_order == RespOrder::Strict).then(|| "--resp-order=strict".into());
        cluster
            .set_flags(cluster.mode_flags(self.mode)?.into_iter().chain(self.flags.to_args()).chain(order));
        cluster.set_resp(self.resp);
        tokio::select! {
            () = signals.next() => Ok(()),
            failure = supervise(&mut cluster, self.mode) => failure,
        }
    }
}

async fn supervise(cluster: &mut LocalCluster, mode: Mode) -> anyhow::Result<()> {
    cluster.start_all().await?;
    let note = Note::post(cluster);
    let mut out = io::stdout();
    writeln!(
        out,
        "A {mode} cluster is ready, with its files in {}. Ctrl-C stops it.\n",
        cluster.dir().display()
    )?;
    writeln!(
        out,
        "  export LOGGOS_CLUSTER={}\n  export LOGGOS_CERTS={}\n",
        cluster.addresses(),
        cluster.certs().display()
    )?;
    let addresses = Vec::from_iter(cluster.running().filter_map(|node| cluster.resp_address(node)));
    if let Some(first) = addresses.first() {
        let all = Vec::from_iter(addresses.iter().map(SocketAddr::to_string)).join(", ");
        writeln!(out, "{LISTENING}{all}. Try: redis-cli -u redis://{first}")?;
    }
    match &note {
        Ok(_) => writeln!(out, "Commands find it without those variables. Try: loggos put greeting hello")?,
        Err(error) => writeln!(out, "Commands need those variables to find it: {error:#}.")?,
    }
    // The others go on when a node is killed: that is what there is to try out.
    while cluster.running().next().is_some() {
        tokio::time::sleep(Duration::from_millis(200)).await;
        if let Err(error) = cluster.check() {
            say!("loggos: {error}");
        }
    }
    bail!("all nodes have ended")
}

/// A file with the cluster's addresses and certificates. It counts only while its writer has it locked.
struct Note(PathBuf, #[expect(dead_code, reason = "it holds the lock")] File);

impl Note {
    fn post(cluster: &LocalCluster) -> anyhow::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder())?;
        let path = path().context("the folder for its note is not this user's own")?;
        let mut file = File::options().write(true).create(true).truncate(false).open(&path)?;
        file.try_lock().ok().context("another `loggos dev` is running")?;
        file.set_len(0)?;
        write!(file, "{}\n{}", cluster.addresses(), cluster.certs().display())?;
        Ok(Self(path, file))
    }
}

impl Drop for Note {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0).and_then(|()| fs::remove_dir(folder()));
    }
}

/// The addresses and certificates of this user's running `loggos dev`.
pub(crate) fn running() -> Option<(Cluster, PathBuf)> {
    let file = File::open(path()?).ok()?;
    matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)).then_some(())?;
    let note = io::read_to_string(file).ok()?;
    let (cluster, certs) = note.split_once('\n')?;
    Some((cluster.parse().ok()?, certs.into()))
}

fn folder() -> PathBuf {
    env::temp_dir().join(format!("loggos-dev-{}", rustix::process::geteuid().as_raw()))
}

/// Where the note is, unless someone else could have put it there.
fn path() -> Option<PathBuf> {
    let found = fs::symlink_metadata(folder()).ok()?;
    let is_private =
        found.is_dir() && found.uid() == rustix::process::geteuid().as_raw() && found.mode() & 0o077 == 0;
    is_private.then(|| folder().join("cluster"))
}
