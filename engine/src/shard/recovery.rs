//! Bringing a shard's groups back from the disk, and dealing them out to another number of shards.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Budget, GroupId, Slot, StateMachine};
use loggos_paxos::{DurableState, LogEntry, Record, ReplicaId};
use loggos_storage::{
    Disk, DiskRequest, Error, Folder, Identity, Owner, Wal,
    snapshot::{self, Label},
};

use super::{Host, Job, Setup, feed::Feed, setup::groups_of, snapshots::save, state::State, work::Applied};
use crate::shard::ShardLimits;

/// All that a group is made of.
pub(super) struct Parts<M> {
    pub(super) durable: DurableState,
    pub(super) state: Box<State<M>>,
    pub(super) feed: Feed,
    /// Whether its snapshot is of a replica that has been deleted since.
    pub(super) is_stale: bool,
}

pub(super) type Recovered<M> = BTreeMap<GroupId, Parts<M>>;

/// A shard whose files have been read, and not yet changed. [`Shard::open`](super::Shard::open) goes on from
/// it.
pub struct Replayed<M> {
    pub(super) setup: Setup,
    pub(super) host: Arc<Host<M>>,
    pub(super) log: Option<Log<M>>,
}

/// A log that has been read back, and the groups that came of it.
pub(super) struct Log<M> {
    wal: loggos_storage::Recovered,
    groups: Recovered<M>,
}

impl<M: StateMachine> Replayed<M> {
    /// Replays the shard's log from `disk`, which only forced-log mode has.
    pub fn read(setup: Setup, disk: Option<&mut dyn Disk>, host: Arc<Host<M>>) -> Result<Self, Error> {
        let log = disk.map(|disk| replay(disk, &setup.identity, setup.shard, &setup.limits, &host));
        Ok(Self { log: log.transpose()?, setup, host })
    }
}

/// Loads each group's snapshot, then replays the log, applying as it goes. A node that is not
/// founded has no groups.
fn replay<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &Identity,
    shard: u16,
    limits: &Arc<ShardLimits>,
    host: &Host<M>,
) -> Result<Log<M>, Error> {
    let first_version = identity.founded_map().map(|map| map.first_version).unwrap_or_default();
    let (mut groups, mut serials, incarnation) = (Recovered::new(), BTreeMap::new(), identity.incarnation);
    for (group, map) in groups_of(identity, shard).zip(identity.founded_map().into_iter().cycle()) {
        let number = snapshot::label(disk, incarnation, group)?.map_or(0, |label| label.generation);
        let folder = Folder { incarnation, replica: ReplicaId { group, generation: number } };
        let mut state = host.open(disk, folder, map.origin(group), first_version, limits)?;
        let (serial, coverage) = state.load(disk)?;
        state.delivery.begin_generation(&map.origin(group));
        let (mut durable, applied) = (DurableState::new(map.origin(group)), state.delivery.applied());
        durable.restore(
            number,
            applied,
            state.delivery.config().clone(),
            coverage.into_iter().flat_map(|coverage| coverage.residue),
        );
        let mut parts = Parts { durable, state, feed: Feed::after(applied), is_stale: false };
        parts.apply(disk, limits.log_bytes)?;
        serials.insert(group, serial);
        groups.insert(group, parts);
    }
    let (owner, share) = (Owner { incarnation, shard }, limits.log_bytes / groups.len().max(1));
    let recovered =
        Wal::recover(disk, owner, identity.may_lack_logs(), serials, &limits.wal, |disk, replica, record| {
            let group = replica.group;
            let Some(parts) = groups.get_mut(&group) else {
                return Ok(Err(format!("group {group} is not this shard's")));
            };
            let is_deletion =
                matches!(record, Record::Cleared(_)) && replica.generation > parts.durable.generation();
            if let Err(reason) = parts.durable.replay(replica.generation, record) {
                return Ok(Err(reason));
            }
            if is_deletion {
                parts.state = host.open(
                    disk,
                    Folder { incarnation, replica },
                    parts.durable.origin().clone(),
                    first_version,
                    limits,
                )?;
                let (applied, config) =
                    (parts.state.delivery.applied(), parts.state.delivery.config().clone());
                parts.durable.restore(replica.generation, applied, config, []);
                (parts.feed, parts.is_stale) = (Feed::after(applied), true);
            }
            parts.apply(disk, share).map(Ok)
        });
    let wal = recovered?;
    // The last commands that were acknowledged are among the undecided ones, and may be all that shows a
    // typed machine's types to have changed.
    for (&group, Parts { durable, .. }) in &groups {
        for record in durable.residue(durable.chosen()) {
            if let Record::Accepted(LogEntry { slot, batch, .. }) = record {
                host.check_commands(group, slot, &batch)?;
            }
        }
    }
    Ok(Log { wal, groups })
}

impl<M: StateMachine> Log<M> {
    /// Opens it for writing, and has the machines that keep their own files commit what was replayed.
    pub(super) fn open(self, disk: &mut dyn Disk, host: &Host<M>) -> Result<(Wal, Recovered<M>), Error> {
        let (wal, mut groups) = (self.wal.open(disk)?, self.groups);
        for Parts { state, durable, is_stale, .. } in groups.values_mut().filter(|_| host.is_durable()) {
            state.commit(disk)?;
            // A later folder is of a deletion that the log lost. An earlier one is needed until the next
            // snapshot.
            state.folder.sweep(disk, |number| {
                number > durable.generation() || (number < durable.generation() && !*is_stale)
            })?;
        }
        Ok((wal, groups))
    }
}

impl<M: StateMachine> Parts<M> {
    /// Applies what is chosen, and keeps about `bytes` of it in memory.
    fn apply(&mut self, disk: &dyn Disk, bytes: usize) -> Result<(), Error> {
        let Self { durable, state, feed, .. } = self;
        let held = |state: &State<M>| -> Slot { state.committed().unwrap_or(state.delivery.applied()) };
        while let Some(batch) = durable.batch(state.delivery.applied().next()) {
            feed.push(Applied::of(batch.clone(), &mut state.delivery, &mut Budget::new(bytes))?);
            feed.trim(bytes);
        }
        if durable.log_bytes() / 2 > bytes {
            state.commit(disk)?;
        }
        durable.trim(bytes, held(state));
        Ok(())
    }
}

/// Gives a stopped node `shards` shards. A crash at any step leaves a directory that starts with
/// the old number or the new: first snapshots take over all that the logs hold, then the logs are
/// emptied, and empty logs suit any number.
pub fn reshard<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &mut Identity,
    shards: u16,
    limits: &Arc<ShardLimits>,
    host: &Host<M>,
) -> Result<(), Error> {
    let (incarnation, mut serials) = (identity.incarnation, BTreeMap::new());
    let logs = (0..identity.shards).map(|shard| replay(disk, identity, shard, limits, host));
    for log in logs.collect::<Result<Vec<_>, _>>()? {
        let (wal, mut groups) = log.open(disk, host)?;
        serials.extend(groups.keys().map(|&group| (group, wal.snapshot_serial(group))));
        for (_, group) in wal.pins() {
            let Parts { durable, mut state, .. } =
                groups.remove(&group).expect("the log was replayed into these groups");
            let label = Label {
                incarnation,
                group,
                generation: durable.generation(),
                serial: wal.snapshot_serial(group) + 1,
            };
            let mut job = Job::<M>(save(label, state.freeze_for_saving(&durable), None, limits));
            while !job.is_saved() {
                job.perform(disk)?;
            }
            serials.insert(group, label.serial);
        }
    }
    for shard in 0..identity.shards.max(shards) {
        Wal::reset(disk, Owner { incarnation, shard }, serials.clone(), &limits.wal)?;
    }
    identity.shards = shards;
    DiskRequest::store(identity.file()).perform(disk)?;
    identity.sweep(disk)
}

/// Starts a node with `start`, which is given its identity. If that finds damage, and other nodes
/// hold what this one did, the files are set aside and it starts again as `fresh`.
pub fn start_or_set_aside<D: Disk, T, E: From<Error>>(
    disk: &mut D,
    fresh: Identity,
    mut start: impl FnMut(&mut D, Identity) -> Result<Result<T, Error>, E>,
) -> Result<T, E> {
    let started = match Identity::open(disk, fresh.clone()) {
        Ok(identity) => start(disk, identity)?,
        Err(error) => Err(error),
    };
    let Err(damage @ Error::Damaged { .. }) = started else { return Ok(started?) };
    let known = Identity::read(disk).ok().flatten().and_then(|identity| identity.map);
    let copies = known.map_or(fresh.terms.replicas as usize, |map| map.wanted(GroupId::MAP).len());
    if copies == 1 {
        return Err(damage.into());
    }
    let identity = Identity::set_aside(disk, &damage, fresh)?;
    tracing::warn!("{}. This node will rejoin as a new member", identity.loss.as_deref().unwrap_or_default());
    Ok(start(disk, identity)??)
}
