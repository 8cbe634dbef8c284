//! Dealing a stopped node's groups out to another number of shards.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use loggos_core::StateMachine;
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

/// Gives a stopped node `shards` shards. A crash at any step leaves a directory that starts with
/// the old number or the new: first snapshots take over all that the logs hold, then the logs are
/// emptied, and empty logs suit any number.
pub(crate) fn reshard<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &mut Identity,
    shards: u16,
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
        // In order, so that a simulated crash part-way has the same outcome every time.
        for group in BTreeSet::from_iter(wal.pins().map(|(_, group)| group)) {
            let RecoveredGroup { durable, mut state, .. } =
                groups.remove(&group).expect("the log was replayed into these groups");
            let label = Label {
                incarnation,
                group,
                generation: durable.generation(),
                serial: wal.snapshot_serial(group) + 1,
            };
            let draft = Draft::new(label, identity.format);
            let mut job = Job::<M>::from(Task::save(draft, state.freeze_for_saving(&durable), None, limits));
            while !job.is_saved() {
                job.perform(disk)?;
            }
            serials.insert(group, label.serial);
        }
    }
    for shard in 0..identity.shards.max(shards) {
        Wal::reset(disk, Owner { incarnation, shard }, identity.format, serials.clone(), &limits.wal)?;
    }
    identity.shards = shards;
    DiskRequest::store(identity.file()).perform(disk)?;
    identity.sweep(disk)
}
