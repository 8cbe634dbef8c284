//! Bringing a shard's groups back from the disk, and dealing them out to another number of shards.

use std::{collections::BTreeMap, sync::Arc};

use loggos_paxos::{GroupId, Limits, Memory, StateMachine, delivery::Delivery, map::Map};
use loggos_storage::{
    Disk, Error, Identity, Owner, Request, Wal,
    snapshot::{self, Coverage, Label},
};

use super::{Factory, Hosted, Job, jobs::Image, setup::groups_of, snapshots::save};

/// All that a group is made of.
pub(super) struct Parts<M> {
    pub(super) memory: Memory,
    pub(super) delivery: Delivery<Hosted<M>>,
    /// Whether its snapshot is of a replica that has been deleted since.
    pub(super) is_stale: bool,
}

impl<M: StateMachine> Parts<M> {
    pub(super) fn blank(group: GroupId, map: &Map, limits: &Arc<Limits>, factory: &Factory<M>) -> Self {
        let delivery = Hosted::blank(factory, group, map.origin(group), limits);
        Self { memory: Memory::new(map.origin(group)), delivery, is_stale: false }
    }
}

pub(super) type Recovered<M> = BTreeMap<GroupId, Parts<M>>;

/// Loads each group's snapshot, then replays the log, applying as it goes. A node that is not
/// founded has no groups.
pub(super) fn recover<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &Identity,
    shard: u16,
    limits: &Arc<Limits>,
    factory: &Factory<M>,
) -> Result<(Wal, Recovered<M>), Error> {
    let (mut groups, mut serials) = (Recovered::new(), BTreeMap::new());
    for (group, map) in groups_of(identity, shard)
        .zip(identity.stage.founded().and(identity.map.as_deref()).into_iter().cycle())
    {
        let Parts { memory, delivery, .. } =
            groups.entry(group).or_insert(Parts::blank(group, map, limits, factory));
        let loaded = snapshot::load(disk, identity.incarnation, group, |image| delivery.restore(image))?;
        serials.insert(group, loaded.as_ref().map_or(0, |(label, _)| label.serial));
        if let Some((_, Coverage { tenure, slot, residue })) = loaded {
            assert_eq!(slot, delivery.applied(), "a snapshot is of one slot");
            delivery.begin_generation(memory.origin());
            memory.restore(tenure, slot, delivery.roster().clone());
            for record in residue {
                memory.replay(tenure, record).expect("a residue can follow any snapshot");
            }
        }
    }
    let (owner, share) =
        (Owner { incarnation: identity.incarnation, shard }, limits.log_bytes / groups.len().max(1));
    let recovered = Wal::recover(disk, owner, identity.may_lack_logs(), serials, limits, |tenure, record| {
        let group = tenure.group;
        let Parts { memory, delivery, is_stale } =
            groups.get_mut(&group).ok_or_else(|| format!("group {group} is not this shard's"))?;
        if tenure.number > memory.tenure() {
            (*delivery, *is_stale) = (Hosted::blank(factory, group, memory.origin().clone(), limits), true);
        }
        memory.replay(tenure.number, record)?;
        if let Some(batch) = memory.batch(delivery.applied().next()) {
            delivery.apply(batch, |_, _| {});
            memory.trim(share, delivery.applied());
        }
        Ok(())
    });
    Ok((recovered?.wal, groups))
}

/// Gives a stopped node `shards` shards. A crash at any step leaves a directory that starts with
/// the old number or the new: first snapshots take over all that the logs hold, then the logs are
/// emptied, and empty logs suit any number.
pub fn reshard<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &mut Identity,
    shards: u16,
    limits: &Arc<Limits>,
    factory: &Factory<M>,
) -> Result<(), Error> {
    let (incarnation, mut serials) = (identity.incarnation, BTreeMap::new());
    for shard in 0..identity.shards {
        let (wal, mut groups) = recover(disk, identity, shard, limits, factory)?;
        serials.extend(groups.keys().map(|&group| (group, wal.snapshot_serial(group))));
        for (_, group) in wal.pins() {
            let Parts { memory, mut delivery, .. } =
                groups.remove(&group).expect("the log was replayed into these groups");
            let label = Label { incarnation, group, serial: wal.snapshot_serial(group) + 1 };
            let coverage = Coverage::of(&memory, delivery.applied());
            let mut job = Job::<M>(save(
                label,
                Image::freeze(&mut delivery, group, limits.chunk_bytes),
                coverage,
                None,
            ));
            while !job.is_saved() {
                job.perform(disk)?;
            }
            serials.insert(group, label.serial);
        }
    }
    for shard in 0..identity.shards.max(shards) {
        Wal::reset(disk, Owner { incarnation, shard }, serials.clone(), limits)?;
    }
    identity.shards = shards;
    Request::store(identity.file()).perform(disk)?;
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
