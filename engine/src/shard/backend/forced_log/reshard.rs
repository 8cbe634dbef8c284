//! Dealing a stopped node's groups out anew: to another number of shards, or after they have been split.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Sharding, Slot, StateMachine};
use loggos_storage::{
    Disk, DiskRequest, Error, Identity, Owner, Wal,
    snapshot::{Draft, Label},
};

use super::{Log, recovery::OpenLog};
use crate::shard::{
    groups::RecoveredGroup,
    jobs::{Job, Task},
    limits::ShardLimits,
    machine::Host,
};

/// Gives a stopped node another `sharding`. A crash at any step leaves a directory that starts with
/// the old one or the new: first snapshots take over all that the logs hold, then the logs are
/// emptied, and empty logs suit any.
pub(crate) fn reshard<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &mut Identity,
    Sharding { shards, groups: mut dealt }: Sharding,
    limits: &Arc<ShardLimits>,
    host: &Host<M>,
) -> Result<(), Error> {
    let (incarnation, mut serials) = (identity.incarnation, BTreeMap::new());
    let logs = (0..identity.shards).map(|shard| Log::replay(disk, identity, shard, limits, host));
    let logs = logs.collect::<Result<Vec<_>, _>>()?;
    identity.runs.end(logs.iter().map(Log::writes).collect());
    for log in logs {
        let OpenLog { wal, mut groups, .. } = log.open(disk, host)?;
        serials.extend(groups.keys().map(|&group| (group, wal.snapshot_serial(group))));
        // A parent that has yet to be split stays with its children, which it alone may be able to give a state.
        let is_behind = |(&group, found): (_, &RecoveredGroup<M>)| {
            let due =
                identity.map.as_ref().and_then(|map| map.split_due(group, found.state.delivery().splits()));
            found.durable.chosen() > Slot(0) && due.is_some_and(|split| split.child().0 < dealt)
        };
        if groups.iter().any(is_behind) {
            dealt = identity.settings.groups;
        }
        let pinned = Vec::from_iter(wal.pins().map(|(_, group)| group));
        groups.retain(|group, found| found.is_unsaved || pinned.contains(group));
        // Children first, since their states may be in no file but their parents'.
        for (group, RecoveredGroup { durable, mut state, .. }) in groups.into_iter().rev() {
            let label = Label {
                incarnation,
                group,
                generation: durable.generation(),
                serial: wal.snapshot_serial(group) + 1,
            };
            let draft = Draft::new(label, identity.format);
            let mut job =
                Job::<M>::new(Task::save(draft, state.freeze_for_saving(&durable), None, limits), 0);
            while !job.is_saved() {
                job.perform(disk)?;
            }
            serials.insert(group, label.serial);
        }
    }
    for shard in 0..identity.shards.max(shards) {
        Wal::reset(disk, Owner { incarnation, shard }, identity.format, serials.clone(), &limits.wal)?;
    }
    (identity.shards, identity.settings.groups) = (shards, dealt);
    DiskRequest::store(identity.file()).perform(disk)?;
    identity.sweep(disk)
}
