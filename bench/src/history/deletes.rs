//! D12: memory and disk space that follow the data down.

use std::{fs, os::unix::fs::MetadataExt, time::Duration};

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use loggos_kv::Kv;
use loggos_server::LocalCluster;
use tokio::time::sleep;

use crate::{
    findings::Findings,
    rig::{Rig, cluster_of},
    sample::Sample,
};

const VALUE: [u8; 1000] = [7; 1000];
const KEYS_PER_MB: u32 = 1000;
/// One key in so many is not deleted.
const KEPT: u32 = 20;
const IN_FLIGHT: usize = 1024;
const MB: f64 = 1e6;

pub(super) async fn measure(
    rig: &Rig,
    data_mb: u32,
    wait: Duration,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let samples: [Sample; 4] = rig.in_rounds(async || round(rig, data_mb * KEYS_PER_MB, wait).await).await?;
    let description = format!(
        "{data_mb} MB are written, and all but one key in {KEPT} are deleted. \"After\" is {} later. Each figure \
         is the highest of any node.",
        humantime::format_duration(wait)
    );
    findings.begin("deletes", &description);
    let measures = ["MB resident before", "MB resident after", "MB on disk before", "MB on disk after"];
    measures.iter().zip(&samples).for_each(|(measure, sample)| findings.figure(measure, sample));
    Ok(())
}

async fn round(rig: &Rig, keys: u32, wait: Duration) -> anyhow::Result<[f64; 4]> {
    let mut testbed = rig.open("").await?;
    let cluster = cluster_of(&mut testbed)?;
    let kv = Kv::new(cluster.client()?);
    let puts = stream::iter(0..keys).map(|key| kv.put(key.to_string(), VALUE));
    puts.buffer_unordered(IN_FLIGHT).map_ok(drop).try_collect::<()>().await?;
    let (memory, disk) = (highest(cluster, resident_bytes)?, highest(cluster, disk_bytes)?);
    let deletes = stream::iter((0..keys).filter(|key| key % KEPT != 0)).map(|key| kv.delete(key.to_string()));
    deletes.buffer_unordered(IN_FLIGHT).map_ok(drop).try_collect::<()>().await?;
    sleep(wait).await;
    Ok([memory, highest(cluster, resident_bytes)?, disk, highest(cluster, disk_bytes)?])
}

/// In megabytes.
fn highest(cluster: &LocalCluster, bytes: fn(&LocalCluster, usize) -> Option<u64>) -> anyhow::Result<f64> {
    let highest = cluster.running().try_fold(0, |most, node| Some(bytes(cluster, node)?.max(most)));
    Ok(highest.context("a node has ended")? as f64 / MB)
}

fn resident_bytes(cluster: &LocalCluster, node: usize) -> Option<u64> {
    Some(loadgen::kibibytes(&format!("/proc/{}/status", cluster.pid(node)?), "VmRSS")? << 10)
}

/// The blocks that its files take up. One that is removed meanwhile takes none.
fn disk_bytes(cluster: &LocalCluster, node: usize) -> Option<u64> {
    let files = fs::read_dir(cluster.data(node)).ok()?.filter_map(|entry| entry.ok()?.metadata().ok());
    Some(files.map(|file| file.blocks() * 512).sum())
}
