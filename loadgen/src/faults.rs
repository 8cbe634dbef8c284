//! Faults on real processes, one at a time.

use std::{
    collections::BTreeMap,
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use loggos::{DiskStatus, Mode};
use loggos_kv::Kv;
use loggos_server::LocalCluster;
use rustix::process::Signal;
use serde::Serialize;
use tokio::time::sleep;

use crate::relay::Relay;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fault {
    /// kill -9 of a node, or outside winter at times of all, and a restart.
    Kill,
    /// kill -9 of each node in turn, and a restart at once. The next waits until it is ready.
    Roll,
    /// The same with SIGTERM, as in a planned restart.
    Term,
    /// kill -9 of a node, which comes back with an empty data directory.
    Wipe,
    /// SIGSTOP of a node, and later SIGCONT.
    Pause,
    /// A node cut off from its peers, or one link cut both ways or one way. Clients still reach all.
    Partition,
    /// In summer: kill -9 of all nodes but one, while a disk is taken away. Fails unless writes go on.
    Strand,
    /// In summer: a disk is replaced by an empty directory. The next fault waits until that votes.
    Replace,
}

impl Fault {
    /// Whether it takes a node's memory, so that a majority of the others must have it.
    pub(crate) fn erases(self, mode: Mode) -> bool {
        match mode {
            Mode::Summer => false,
            Mode::Winter => matches!(self, Self::Kill | Self::Roll | Self::Term | Self::Wipe),
            _ => self == Self::Wipe,
        }
    }

    pub(crate) fn needs_disks(self) -> bool {
        matches!(self, Self::Strand | Self::Replace)
    }
}

/// How often each fault was injected.
pub(crate) type Injected = BTreeMap<Fault, u32>;

/// Takes the kinds in turn until `end`, and leaves the cluster whole.
pub(crate) async fn inject(
    kinds: &[Fault],
    cluster: &mut LocalCluster,
    mode: Mode,
    relay: Option<&Relay>,
    end: Instant,
) -> anyhow::Result<Injected> {
    let (nodes, mut injected) = (cluster.addresses().nodes().len(), Injected::new());
    for &kind in kinds.iter().cycle() {
        sleep(Duration::from_millis(fastrand::u64(500..1500))).await;
        if Instant::now() >= end {
            break;
        }
        let count = injected.entry(kind).or_default();
        let is_rolling = matches!(kind, Fault::Roll | Fault::Term | Fault::Strand);
        let victim = if is_rolling { *count as usize % nodes } else { fastrand::usize(..nodes) };
        *count += 1;
        match kind {
            Fault::Kill if mode != Mode::Winter && fastrand::u8(..4) == 0 => cluster.kill_all(),
            Fault::Kill | Fault::Roll => cluster.kill(victim),
            Fault::Term => ensure!(cluster.terminate(victim).await, "n{} did not stop cleanly", victim + 1),
            Fault::Wipe => {
                cluster.kill(victim);
                if mode == Mode::ForcedLog {
                    fs::remove_dir_all(cluster.data(victim))?;
                }
            }
            Fault::Pause => cluster.signal(victim, Signal::STOP),
            Fault::Partition => relay.expect("partitions come with a relay").set_cuts(cuts(victim, nodes)),
            Fault::Strand => strand(cluster, victim).await?,
            Fault::Replace => replace(cluster).await?,
        }
        if !is_rolling {
            sleep(Duration::from_millis(fastrand::u64(200..2000))).await;
        }
        cluster.signal(victim, Signal::CONT);
        if let Some(relay) = relay {
            relay.set_cuts([]);
        }
        cluster.start_all().await?;
    }
    Ok(injected)
}

async fn strand(cluster: &mut LocalCluster, survivor: usize) -> anyhow::Result<()> {
    let disk = &cluster.disks()[fastrand::usize(..cluster.disks().len())];
    let away = disk.with_extension("away");
    (0..cluster.addresses().nodes().len())
        .filter(|&node| node != survivor)
        .for_each(|node| cluster.kill(node));
    fs::rename(disk, &away)?;
    let written = Kv::new(cluster.client()?).put("stranded", "").await;
    written.with_context(|| format!("n{} alone took no write", survivor + 1))?;
    sleep(Duration::from_millis(fastrand::u64(200..2000))).await;
    Ok(fs::rename(away, disk)?)
}

async fn replace(cluster: &mut LocalCluster) -> anyhow::Result<()> {
    let index = fastrand::usize(..cluster.disks().len());
    let disk = &cluster.disks()[index];
    let old = tempfile::tempdir_in(cluster.dir())?;
    fs::rename(disk, old.path().join("disk"))?;
    fs::create_dir(disk)?;
    // By then every node has found the old one gone.
    sleep(Duration::from_millis(500)).await;
    cluster
        .wait_until(|status| {
            status.nodes.iter().all(|node| node.disks.get(index).is_some_and(DiskStatus::is_whole))
        })
        .await?;
    Ok(())
}

fn cuts(victim: usize, nodes: usize) -> Vec<(usize, usize)> {
    let (others, next) = ((0..nodes).filter(|&other| other != victim), (victim + 1) % nodes);
    match fastrand::u8(..4) {
        0 => vec![(victim, next)],
        1 => vec![(victim, next), (next, victim)],
        _ => others.flat_map(|other| [(victim, other), (other, victim)]).collect(),
    }
}
