//! Removing the files that no manifest will list again.

use std::collections::BTreeSet;

use super::{LogId, ShardVolume, manifest::Manifest, names};
use crate::Error;

/// Leave to remove the files that are older than one log, and that its manifest does not list. It holds
/// for ever, however long its holder sleeps.
#[derive(Debug)]
pub struct Sweep {
    shard_volume: ShardVolume,
    log: LogId,
    listed: BTreeSet<String>,
}

impl Sweep {
    pub(super) fn new(shard_volume: ShardVolume, log: LogId, manifest: &Manifest) -> Self {
        let snapshots =
            manifest.snapshots.iter().map(|(&group, saved)| shard_volume.snapshot(saved.log, group));
        let listed = manifest.logs.iter().map(|&log| shard_volume.log(log)).chain(snapshots).collect();
        Self { shard_volume, log, listed }
    }

    /// Removes them, and the lower ballots.
    pub async fn run(self) -> Result<(), Error> {
        let Self { shard_volume, log, listed } = self;
        for term in shard_volume.ballots().await?.into_iter().take_while(|&term| term < log.term) {
            shard_volume.volume.remove(&shard_volume.ballot(term)).await?;
        }
        let folder = names::folder(shard_volume.disk);
        for name in shard_volume.volume.list(&folder).await? {
            let is_older = shard_volume.own(&name).and_then(names::parse).is_some_and(|(term, number)| {
                number.map_or(term < log.term, |number| LogId { term, number } < log)
            });
            let name = format!("{folder}/{name}");
            if is_older && !listed.contains(&name) {
                shard_volume.volume.remove(&name).await?;
            }
        }
        Ok(())
    }
}
