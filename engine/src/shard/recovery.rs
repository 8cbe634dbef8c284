//! Bringing a shard's groups back from the disk, and dealing them out to another number of shards.

use std::{collections::BTreeMap, sync::Arc};

use loggos_paxos::{GroupId, Limits, Memory, StateMachine, delivery::Delivery, founding::Stage};
use loggos_storage::{
    Disk, Error, Identity, Owner, Request, Wal,
    snapshot::{self, Coverage, Label},
};

use super::{Job, jobs::Image, snapshots::save};

/// All that a group is made of, before it is known who votes.
pub(super) struct Parts<M> {
    pub(super) memory: Memory,
    pub(super) delivery: Delivery<M>,
}

pub(super) type Recovered<M> = BTreeMap<GroupId, Parts<M>>;

/// The groups that one of a node's shards runs, with nothing in them.
pub(super) fn blank<M: StateMachine>(
    identity: &Identity,
    shard: u16,
    limits: &Arc<Limits>,
    machine: impl Fn(GroupId) -> M,
) -> Recovered<M> {
    let groups = (shard.into()..identity.terms.groups).step_by(identity.shards.into()).map(GroupId);
    groups
        .map(|group| {
            (
                group,
                Parts { memory: Memory::default(), delivery: Delivery::new(group, machine(group), limits) },
            )
        })
        .collect()
}

/// Loads each group's snapshot, then replays the log, applying as it goes.
pub(super) fn recover<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &Identity,
    shard: u16,
    limits: &Limits,
    groups: &mut Recovered<M>,
) -> Result<Wal, Error> {
    let mut serials = BTreeMap::new();
    for (&group, Parts { memory, delivery }) in groups.iter_mut() {
        let loaded = snapshot::load(disk, identity.incarnation, group, |image| delivery.restore(image))?;
        serials.insert(group, loaded.as_ref().map_or(0, |(label, _)| label.serial));
        if let Some((_, Coverage { slot, residue })) = loaded {
            assert_eq!(slot, delivery.applied(), "a snapshot is of one slot");
            *memory = Memory::after(slot);
            residue
                .into_iter()
                .for_each(|record| memory.replay(record).expect("a residue can follow any snapshot"));
        }
    }
    // Every log is made before its node agrees to anything, so after that none may be missing.
    let may_be_new = identity.stage == Stage::Blank;
    let (owner, share) =
        (Owner { incarnation: identity.incarnation, shard }, limits.log_bytes / groups.len().max(1));
    let recovered = Wal::recover(disk, owner, may_be_new, serials, limits, |group, record| {
        let Parts { memory, delivery } =
            groups.get_mut(&group).ok_or_else(|| format!("group {group} is not this shard's"))?;
        memory.replay(record)?;
        if let Some(batch) = memory.batch(delivery.applied().next()) {
            delivery.apply(batch, |_, _| {});
            memory.trim(share, delivery.applied());
        }
        Ok(())
    });
    Ok(recovered?.wal)
}

/// Gives a stopped node `shards` shards. A crash at any step leaves a directory that starts with
/// the old number or the new: first snapshots take over all that the logs hold, then the logs are
/// emptied, and empty logs suit any number.
pub fn reshard<M: StateMachine>(
    disk: &mut dyn Disk,
    identity: &mut Identity,
    shards: u16,
    limits: &Arc<Limits>,
    machine: impl Fn(GroupId) -> M,
) -> Result<(), Error> {
    let (incarnation, mut serials) = (identity.incarnation, BTreeMap::new());
    for shard in 0..identity.shards {
        let mut groups = blank(identity, shard, limits, &machine);
        let wal = recover(disk, identity, shard, limits, &mut groups)?;
        serials.extend(groups.keys().map(|&group| (group, wal.snapshot_serial(group))));
        for (_, group) in wal.pins() {
            let Parts { memory, mut delivery } =
                groups.remove(&group).expect("the log was replayed into these groups");
            let label = Label { incarnation, group, serial: wal.snapshot_serial(group) + 1 };
            let coverage = Coverage { slot: delivery.applied(), residue: memory.residue(delivery.applied()) };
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
