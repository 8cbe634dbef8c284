//! Starting all the shards of a node. The real node and the simulator both take these steps.

use std::{collections::BTreeSet, sync::Arc};

use loggos_core::{GroupId, Instant, Sharding, StateMachine};
use loggos_storage::{Disk, DiskRequest, Error, FIRST_FORMAT, Folder, Identity};

use super::{
    Shard,
    backend::{Unopened, reshard},
    machine::Host,
    setup::Setup,
};

/// The disk and the threads that a start has at hand.
pub trait Starter {
    /// Why a start can fail.
    type Error: From<Error>;

    /// The node's own disk, if its mode has one.
    fn disk(&mut self) -> Option<&mut dyn Disk>;

    /// Does `work` for each shard's input, with that disk. The shards may be taken side by side.
    fn for_each_shard<T: Send, U: Send>(
        &mut self,
        inputs: Vec<T>,
        work: impl Fn(T, Option<&mut dyn Disk>) -> Result<U, Error> + Sync,
    ) -> Result<Vec<U>, Self::Error>;
}

/// Opens a node with this many `shards`. `setup` is the first one's, with the identity as it was found.
///
/// All shards are read before any log is opened, since a start that is refused must change no file. None may
/// run before all have a log, or a founded node could lack one.
pub fn start<M: StateMachine, S: Starter>(
    starter: &mut S,
    mut setup: Setup,
    shards: u16,
    host: &Arc<Host<M>>,
    clock: impl Fn() -> Instant + Sync,
) -> Result<Vec<Shard<M>>, S::Error> {
    let format = setup.identity.format_for(host.support())?;
    let (present, sharding) =
        (setup.identity.sharding(), Sharding { shards, groups: setup.identity.routing().doubled_groups() });
    let is_lopsided = sharding.groups > present.groups && !present.is_even();
    if let Some(disk) = starter.disk().filter(|_| shards != present.shards || is_lopsided) {
        match shards == present.shards {
            true => tracing::info!("spreading the groups that were split off over the {shards} shards"),
            false => tracing::info!("moving the groups from {} shards to {shards}", present.shards),
        }
        reshard(disk, &mut setup.identity, sharding, &setup.limits, host)?;
    }
    let is_converted = std::mem::replace(&mut setup.identity.format, format) < format;
    let has_longer_lease = note_lease(&mut setup);
    let of_shard = |shard| Setup { shard, ..setup.clone() };
    let read = starter
        .for_each_shard((0..shards).collect(), |shard, disk| Unopened::read(&of_shard(shard), disk, host))?;
    // Before any other file has the new format, or an older release would find some that it cannot read.
    if let Some(disk) = starter.disk().filter(|_| is_converted) {
        DiskRequest::store(setup.identity.file()).perform(disk)?;
        tracing::info!("the data directory now has format {format}, which older releases refuse");
    }
    let records_runs = starter.disk().is_some() && format > FIRST_FORMAT;
    if records_runs {
        setup.identity.runs.end(read.iter().map(Unopened::writes).collect());
        setup.identity.runs.begin(setup.run);
    }
    let opened = starter.for_each_shard((0..).zip(read).collect(), |(shard, unopened), disk| {
        let (setup, now) = (Setup { shard, ..setup.clone() }, clock());
        let (backend, recovered) = unopened.open(&setup, disk, host)?;
        Ok(Shard::new(setup, host.clone(), backend, recovered, now))
    })?;
    if let Some(disk) = starter.disk().filter(|_| records_runs || has_longer_lease) {
        DiskRequest::store(setup.identity.file()).perform(disk)?;
    }
    Ok(opened)
}

/// Has the replicas wait out the longest lease that the last process may have granted. Returns whether this
/// one's are longer, which the identity must say before any is granted.
fn note_lease(Setup { identity, limits, .. }: &mut Setup) -> bool {
    let (earlier, protocol) = (identity.lease, Arc::make_mut(&mut Arc::make_mut(limits).protocol));
    protocol.earlier_lease = earlier;
    identity.lease = earlier.max(protocol.lease_to_record());
    identity.lease > earlier
}

/// Starts a node with `start`, which is given its identity. If that finds damage that may have cost a promise, and
/// other nodes hold what this one did, the files are set aside and it starts again as `fresh`. Damage in a state
/// machine's own folder costs only that folder.
pub fn start_or_set_aside<D: Disk, T, E: From<Error>>(
    disk: &mut D,
    fresh: Identity,
    mut start: impl FnMut(&mut D, Identity) -> Result<Result<T, Error>, E>,
) -> Result<T, E> {
    let mut emptied = BTreeSet::new();
    let damage = loop {
        let started = match Identity::open(disk, fresh.clone()) {
            Ok(identity) => start(disk, identity)?,
            Err(error) => Err(error),
        };
        let Err(damage @ Error::Damaged { .. }) = started else { return Ok(started?) };
        let known = Identity::read(disk).ok().flatten();
        let map = known.as_ref().and_then(|identity| identity.map.as_ref());
        if map.map_or(fresh.settings.replicas as usize, |map| map.wanted(GroupId::MAP).len()) == 1 {
            return Err(damage.into());
        }
        // Format 1 has no way to record that a state is lost.
        let known = known.filter(|identity| identity.format > FIRST_FORMAT);
        let folder = known.and_then(|identity| Folder::damaged_in(&damage, identity.incarnation));
        let is_new = |folder: &Folder| emptied.insert((folder.replica.group, folder.replica.generation));
        let Some(folder) = folder.filter(is_new) else { break damage };
        let aside = folder.set_aside(disk)?;
        tracing::warn!("{damage}. It was moved to {}", aside.display());
    };
    let identity = Identity::set_aside(disk, &damage, fresh)?;
    tracing::warn!("{}. This node will rejoin as a new member", identity.loss.as_deref().unwrap_or_default());
    Ok(start(disk, identity)??)
}
