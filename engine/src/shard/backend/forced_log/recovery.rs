//! Bringing a shard's groups back from the disk.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Budget, Slot, StateMachine};
use loggos_paxos::{DurableState, LogEntry, Record, ReplicaId};
use loggos_storage::{Disk, Error, Folder, Identity, Owner, Wal, snapshot};

use crate::shard::{
    assignment::Assignment,
    groups::{Feed, RecoveredGroup, RecoveredGroups},
    limits::ShardLimits,
    machine::{Applied, Host, State},
};

/// A log that has been read back, and the groups that came of it.
pub(crate) struct Log<M> {
    wal: loggos_storage::Recovered,
    groups: RecoveredGroups<M>,
}

impl<M: StateMachine> Log<M> {
    /// Loads each group's snapshot, then replays the log, applying as it goes. A node that is not
    /// founded has no groups.
    pub(crate) fn replay(
        disk: &mut dyn Disk,
        identity: &Identity,
        shard: u16,
        limits: &Arc<ShardLimits>,
        host: &Host<M>,
    ) -> Result<Self, Error> {
        let first_version = identity.founded_map().map(|map| map.first_version).unwrap_or_default();
        let (mut groups, mut serials, incarnation) =
            (RecoveredGroups::new(), BTreeMap::new(), identity.incarnation);
        for (group, map) in
            Assignment::new(identity, shard).groups().zip(identity.founded_map().into_iter().cycle())
        {
            let generation = snapshot::label(disk, incarnation, group)?.map_or(0, |label| label.generation);
            let folder = Folder { incarnation, replica: ReplicaId { group, generation } };
            let mut state = host.open(disk, folder, map.origin(group), first_version, limits)?;
            let (serial, coverage) = state.load(disk)?;
            state.delivery_mut().begin_generation(&map.origin(group));
            let (mut durable, applied) = (DurableState::new(map.origin(group)), state.delivery().applied());
            durable.restore(
                generation,
                applied,
                state.delivery().config().clone(),
                coverage.into_iter().flat_map(|coverage| coverage.residue),
            );
            let mut found = RecoveredGroup { durable, state, feed: Feed::after(applied), is_stale: false };
            apply(&mut found, disk, limits.log_bytes)?;
            serials.insert(group, serial);
            groups.insert(group, found);
        }
        let (owner, share) = (Owner { incarnation, shard }, limits.log_bytes / groups.len().max(1));
        let recovered = Wal::recover(
            disk,
            owner,
            identity.may_lack_logs(),
            serials,
            &limits.wal,
            |disk, replica, record| {
                let group = replica.group;
                let Some(found) = groups.get_mut(&group) else {
                    return Ok(Err(format!("group {group} is not this shard's")));
                };
                let is_deletion =
                    matches!(record, Record::Cleared(_)) && replica.generation > found.durable.generation();
                if let Err(reason) = found.durable.replay(replica.generation, record) {
                    return Ok(Err(reason));
                }
                if is_deletion {
                    found.state = host.open(
                        disk,
                        Folder { incarnation, replica },
                        found.durable.origin().clone(),
                        first_version,
                        limits,
                    )?;
                    let (applied, config) =
                        (found.state.delivery().applied(), found.state.delivery().config().clone());
                    found.durable.restore(replica.generation, applied, config, []);
                    (found.feed, found.is_stale) = (Feed::after(applied), true);
                }
                apply(found, disk, share).map(Ok)
            },
        );
        let wal = recovered?;
        // The last commands that were acknowledged are among the undecided ones, and may be all that shows a
        // typed machine's types to have changed.
        for (&group, RecoveredGroup { durable, .. }) in &groups {
            for record in durable.residue(durable.chosen()) {
                if let Record::Accepted(LogEntry { slot, batch, .. }) = record {
                    host.check_commands(group, slot, &batch)?;
                }
            }
        }
        Ok(Self { wal, groups })
    }

    /// Opens it for writing, and has the machines that keep their own files commit what was replayed.
    pub(crate) fn open(
        self,
        disk: &mut dyn Disk,
        host: &Host<M>,
    ) -> Result<(Wal, RecoveredGroups<M>), Error> {
        let (wal, mut groups) = (self.wal.open(disk)?, self.groups);
        for RecoveredGroup { state, durable, is_stale, .. } in
            groups.values_mut().filter(|_| host.is_durable())
        {
            state.commit(disk)?;
            // A later folder is of a deletion that the log lost. An earlier one is needed until the next
            // snapshot.
            state.folder().sweep(disk, |generation| {
                generation > durable.generation() || (generation < durable.generation() && !*is_stale)
            })?;
        }
        Ok((wal, groups))
    }
}

/// Applies what is chosen, and keeps about `bytes` of it in memory.
fn apply<M: StateMachine>(group: &mut RecoveredGroup<M>, disk: &dyn Disk, bytes: usize) -> Result<(), Error> {
    let RecoveredGroup { durable, state, feed, .. } = group;
    let held = |state: &State<M>| -> Slot { state.committed().unwrap_or(state.delivery().applied()) };
    while let Some(batch) = durable.batch(state.delivery().applied().next()) {
        feed.push(Applied::of(batch.clone(), state.delivery_mut(), &mut Budget::new(bytes))?);
        feed.trim(bytes);
    }
    if durable.log_bytes() / 2 > bytes {
        state.commit(disk)?;
    }
    durable.trim(bytes, held(state));
    Ok(())
}
