//! Nodes that hold far more than their cache.

use std::time::Duration;

use anyhow::bail;
use loadgen::Testbed;
use loggos_server::LocalCluster;
use tokio::time::sleep;

use crate::{
    findings::Findings,
    rig::{Rig, cluster_of},
    sample::Sample,
    waiting::{is_level, restart},
};

const KEY_BYTES: u32 = 16;
const STORE: &str = "--store=disk --cache=256MiB";
/// The load while a node restarts or catches up. It outlasts any wait, and is cut short.
const BACKGROUND: &str = "--rate=5000 --duration=1h";
const PATIENCE: Duration = Duration::from_secs(1200);

struct Round {
    rate: f64,
    etcds_rate: f64,
    ready: Option<Duration>,
    caught_up: Option<Duration>,
    peak_mebibytes: u64,
}

pub(super) async fn measure(
    rig: &Rig,
    mebibytes: u32,
    value_size: u32,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let keys = (u64::from(mebibytes) << 20).div_ceil((KEY_BYTES + value_size).into());
    let data = format!("--keys={keys} --value-size={value_size}");
    let mut testbed = rig.open(&format!("{STORE} {data}")).await?;
    loadgen::write_keys(&testbed, &rig.flags(&data)?).await?;
    let mut rounds = Vec::new();
    for _ in 0..rig.rounds {
        rounds.push(round(rig, &mut testbed, &data).await?);
    }
    let description = format!(
        "three nodes with `{STORE} {data}`. etcd starts empty. A node is killed, and later wiped, under `{}`.",
        BACKGROUND.split(' ').next().unwrap_or_default()
    );
    findings.begin(&format!("{mebibytes} MiB"), &description);
    let [ours, etcds] =
        [Sample::of(&rounds, |it| Some(it.rate)), Sample::of(&rounds, |it| Some(it.etcds_rate))];
    findings.figure("random writes a second, 4,096 in flight", &ours);
    findings.figure("the same for etcd", &etcds);
    findings.figure("times etcd's rate", &(&ours / &etcds));
    findings.wait("seconds until a killed node is ready", &rounds, PATIENCE, |it| it.ready);
    findings.wait("seconds until a blank node is ready", &rounds, PATIENCE, |it| it.caught_up);
    findings.count("most MiB resident in any node", &rounds, |it| Some(it.peak_mebibytes));
    Ok(())
}

async fn round(rig: &Rig, testbed: &mut Testbed, data: &str) -> anyhow::Result<Round> {
    cluster_of(testbed)?.wait_until(is_level).await?;
    let etcds_rate = rig.run(&format!("--target=etcd {data}")).await?.ops_per_sec as f64;
    let rate = rig.run_on(testbed, data).await?.ops_per_sec as f64;
    let (mut visitor, cluster) = (testbed.visitor(), cluster_of(testbed)?);
    let striking = async {
        sleep(*rig.warm_up).await;
        let peak = peak_mebibytes(cluster);
        let ready = restart(cluster, false, PATIENCE).await?;
        let caught_up = restart(cluster, true, PATIENCE).await?;
        let peak_mebibytes = peak.max(peak_mebibytes(cluster));
        Ok(Round { rate, etcds_rate, ready, caught_up, peak_mebibytes })
    };
    let background = format!("{BACKGROUND} {data}");
    tokio::select! {
        round = striking => round,
        report = rig.run_despite_errors(&mut visitor, &background) => {
            report?;
            bail!("the load ended before the wait did");
        }
    }
}

/// The most that any running node has ever had.
fn peak_mebibytes(cluster: &LocalCluster) -> u64 {
    let peak = |node| loadgen::kibibytes(&format!("/proc/{}/status", cluster.pid(node)?), "VmHWM");
    cluster.running().filter_map(peak).max().unwrap_or(0) >> 10
}
