//! A backup of one cluster, and its restore into another.

use std::{
    io::{BufReader, BufWriter, Seek},
    time::Instant,
};

use anyhow::ensure;
use loggos_client::admin::Admin;
use loggos_kv::Kv;

use crate::{
    findings::Findings,
    rig::{Rig, cluster_of},
};

pub(super) async fn measure(rig: &Rig, keys: u32, findings: &mut Findings) -> anyhow::Result<()> {
    for store in ["memory", "disk"] {
        let words = format!("--store={store} --keys={keys}");
        let [backup, restore] = rig.in_rounds(async || round(rig, &words, keys).await).await?;
        findings
            .begin(&format!("restore, {store}"), &format!("three nodes with `{words}`, and no other load."));
        findings.figure("seconds for the backup", &backup);
        findings.figure("seconds for the restore", &restore);
        findings.figure("times the backup", &(&restore / &backup));
    }
    Ok(())
}

async fn round(rig: &Rig, words: &str, keys: u32) -> anyhow::Result<[f64; 2]> {
    let as_admin = |testbed: &mut _| {
        let cluster = cluster_of(testbed)?;
        anyhow::Ok(Kv::new(Admin::connect(cluster.addresses().clone(), cluster.certs())?.client().clone()))
    };
    let (mut old, mut file) = (rig.open(words).await?, tempfile::tempfile()?);
    loadgen::write_keys(&old, &rig.flags(words)?).await?;
    let (kv, start) = (as_admin(&mut old)?, Instant::now());
    kv.backup(BufWriter::new(&file), |_, _| {}).await?;
    file.sync_all()?;
    let backup = start.elapsed();
    drop((kv, old));

    let mut new = rig.open(words).await?;
    file.rewind()?;
    let (kv, start) = (as_admin(&mut new)?, Instant::now());
    let restored = kv.restore(BufReader::new(&file), |_, _| {}).await?;
    let restore = start.elapsed();
    let last = kv.get(loadgen::key((keys - 1).into())).await?;
    ensure!(restored.keys == u64::from(keys) && last.is_some(), "keys are missing");
    Ok([backup, restore].map(|time| time.as_secs_f64()))
}
