//! Removing the files that no manifest will list again.

use std::collections::BTreeSet;

use super::{Bay, LogId, manifest::Manifest, names};
use crate::Error;

/// Leave to remove the files that are older than one log, and that its manifest does not list. It holds
/// for ever, however long its holder sleeps.
#[derive(Debug)]
pub struct Sweep {
    bay: Bay,
    log: LogId,
    listed: BTreeSet<String>,
}

impl Sweep {
    pub(super) fn new(bay: Bay, log: LogId, manifest: &Manifest) -> Self {
        let snapshots = manifest.snapshots.iter().map(|(&group, saved)| bay.snapshot(saved.log, group));
        let listed = manifest.logs.iter().map(|&log| bay.log(log)).chain(snapshots).collect();
        Self { bay, log, listed }
    }

    /// Removes them, and the lower ballots.
    pub async fn run(self) -> Result<(), Error> {
        let Self { bay, log, listed } = self;
        for term in bay.ballots().await?.into_iter().take_while(|&term| term < log.term) {
            bay.shelf.remove(&bay.ballot(term)).await?;
        }
        let folder = names::folder(bay.disk);
        for name in bay.shelf.list(&folder).await? {
            let is_older = bay.own(&name).and_then(names::parse).is_some_and(|(term, number)| {
                number.map_or(term < log.term, |number| LogId { term, number } < log)
            });
            let name = format!("{folder}/{name}");
            if is_older && !listed.contains(&name) {
                bay.shelf.remove(&name).await?;
            }
        }
        Ok(())
    }
}
