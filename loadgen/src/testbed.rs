//! The cluster under test: someone else's, or one made for the run.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::Context;
use loggos::Mode;
use loggos_client::{Client, Status};
use loggos_kv::Kv;
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

use crate::{AS_LOGGOS, Flags, faults::Fault, relay::Relay};

pub(crate) struct Testbed {
    pub(crate) kv: Kv,
    /// The cluster as it was before the load.
    pub(crate) status: Status,
    pub(crate) relay: Option<Relay>,
    /// In this order, so that the nodes are gone before their folder is removed.
    pub(crate) own: Option<(LocalCluster, TempDir)>,
}

impl Testbed {
    pub(crate) async fn open(flags: &Flags, mode: Mode) -> anyhow::Result<Self> {
        if let Some((cluster, certs)) = flags.cluster.clone().zip(flags.certs.as_ref()) {
            let client = Client::connect(cluster, certs)?;
            return Ok(Self { status: client.status().await?, kv: Kv::new(client), relay: None, own: None });
        }
        let parent = flags.dir.clone().unwrap_or_else(default_parent);
        if mode != Mode::Winter && is_in_memory(&parent) {
            eprintln!(
                "loadgen: {} is in memory, so a sync costs nothing. --dir picks a disk.",
                parent.display()
            );
        }
        let scratch = tempfile::Builder::new().prefix("loadgen-").tempdir_in(&parent);
        let scratch =
            scratch.with_context(|| format!("cannot make a scratch folder in {}", parent.display()))?;
        let mut cluster =
            LocalCluster::new(Program::this(&[AS_LOGGOS])?, scratch.path(), flags.nodes, flags.node.shards)?;
        cluster.set_flags(cluster.mode_flags(mode)?.into_iter().chain(flags.node.to_args()));
        let relay =
            flags.faults.contains(&Fault::Partition).then(|| Relay::insert(&mut cluster)).transpose()?;
        let status = cluster.start_all().await?;
        if let Some((_, cause)) =
            cluster.log(0).lines().find_map(|line| line.split_once("io_uring is not available"))
        {
            eprintln!("loadgen: io_uring is not available{cause}");
        }
        Ok(Self { kv: Kv::new(cluster.client()?), status, relay, own: Some((cluster, scratch)) })
    }

    /// The driver that the nodes settled on, if they are this program's own.
    pub(crate) fn io(&self) -> Option<String> {
        let log = self.own.as_ref()?.0.log(0);
        log.lines().find_map(|line| Some(line.split_once(" is up: ")?.1.rsplit_once("io ")?.1.to_owned()))
    }

    /// Fails if one of its own nodes has died.
    pub(crate) fn check(&mut self) -> anyhow::Result<()> {
        self.own.as_mut().map_or(Ok(()), |(cluster, _)| cluster.check())
    }
}

fn default_parent() -> PathBuf {
    let (usual, on_disk) = (env::temp_dir(), Path::new("/var/tmp"));
    let is_chosen = env::var_os("TMPDIR").is_some();
    if !is_chosen && is_in_memory(&usual) && on_disk.is_dir() { on_disk.into() } else { usual }
}

fn is_in_memory(path: &Path) -> bool {
    const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
    rustix::fs::statfs(path).is_ok_and(|found| found.f_type == TMPFS_MAGIC)
}
