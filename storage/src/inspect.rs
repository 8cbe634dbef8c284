//! Listing and verifying a data directory, without changing it.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Routing};

use crate::{
    Disk, Error, Identity, Owner, disk,
    names::{self, Kind},
    snapshot,
    wal::Manifest,
};

/// One file that is there, or should be.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finding {
    /// Its name.
    pub name: String,
    /// Its size, if it is there.
    pub size: Option<u64>,
    /// What it holds, or what is wrong with it.
    pub verdict: Result<String, Error>,
}

/// Reads every file, and checks it as a start would. Fails only if the identity cannot be read.
pub fn inspect(disk: &mut dyn Disk) -> Result<Vec<Finding>, Error> {
    let identity =
        Identity::read(disk)?.ok_or_else(|| disk::damaged(disk, names::IDENTITY, "it is missing"))?;
    let mut verdicts = BTreeMap::from([(names::IDENTITY.to_owned(), Ok(describe(&identity)))]);
    let mut needed = BTreeMap::<GroupId, u64>::new();
    for shard in 0..identity.shards {
        let owner = Owner { incarnation: identity.incarnation, shard };
        let verdict = Manifest::read(disk, owner, identity.may_lack_logs()).map(|manifest| {
            for (&group, &serial) in &manifest.snapshots {
                needed.entry(group).and_modify(|known| *known = serial.max(*known)).or_insert(serial);
            }
            for &segment in &manifest.segments {
                let mut records = 0;
                let count = &mut |_: &mut dyn Disk, _, _| {
                    records += 1;
                    Ok(Ok(()))
                };
                let verdict = manifest.replay(disk, segment, count).map(|(end, is_torn)| {
                    format!(
                        "{records} records in {end} bytes{}",
                        if is_torn { ", then a torn write" } else { "" }
                    )
                });
                verdicts.insert(names::segment(shard, segment.number), verdict);
            }
            format!("lists {} segments", manifest.segments.len())
        });
        verdicts.insert(names::manifest(shard), verdict);
    }
    for group in Routing::new(identity.settings.groups).all() {
        let verdict = snapshot::load(disk, identity.incarnation, group, |_| Ok(())).and_then(|found| {
            let serial = found.as_ref().map_or(0, |(label, _)| label.serial);
            snapshot::expect_serial(disk, group, serial, needed.get(&group).copied().unwrap_or(0))?;
            Ok(found.map(|(_, coverage)| format!("snapshot {serial}, of slot {}", coverage.slot)))
        });
        verdicts.extend(verdict.transpose().map(|verdict| (names::snapshot(group), verdict)));
    }

    let sizes = BTreeMap::from_iter(disk::list(disk)?);
    for name in sizes.keys() {
        let what = match names::kind(name) {
            Some(Kind::Draft) => "unfinished, and removed at the next start",
            Some(Kind::State(_)) => "a state machine's own files, which are not checked",
            Some(_) => "not in use",
            None if name.starts_with(names::ASIDE) => "damaged files, set aside",
            None => "not a Loggos file",
        };
        verdicts.entry(name.clone()).or_insert(Ok(what.into()));
    }
    Ok(verdicts
        .into_iter()
        .map(|(name, verdict)| Finding { size: sizes.get(&name).copied(), name, verdict })
        .collect())
}

fn describe(Identity { name, shards, settings, stage, .. }: &Identity) -> String {
    let cluster = stage.founded().map_or("no cluster yet".into(), |cluster| format!("cluster {cluster}"));
    format!("node {} of {cluster}: {} groups, {shards} shards", name.escape_debug(), settings.groups)
}
