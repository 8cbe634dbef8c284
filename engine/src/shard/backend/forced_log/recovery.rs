//! Bringing a shard's groups back from the disk, with whatever that has lost of them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use loggos_core::{Budget, Bundle, GroupId, Slot, StateMachine, limits::ITEM_BYTES};
use loggos_paxos::{DurableState, LogEntry, Record, ReplicaId, delivery::Delivery, map::Map};
use loggos_storage::{Disk, Error, FIRST_FORMAT, Flaw, Folder, Identity, Owner, SlotReplies, Wal, snapshot};

use crate::shard::{
    assignment::Assignment,
    groups::{Feed, RecoveredGroup, RecoveredGroups},
    limits::ShardLimits,
    machine::{Applied, Host, Hosted, State},
};

/// The flaws that a start names.
const NAMED: usize = 16;

/// A log that has been read back, and the groups that came of it.
pub(crate) struct Log<M> {
    wal: loggos_storage::Recovered,
    format: u32,
    replay: Replay<M>,
}

/// A log that is open for writing, and its groups.
pub(crate) struct OpenLog<M> {
    pub(crate) wal: Wal,
    pub(crate) groups: RecoveredGroups<M>,
    /// Those whose snapshots are flawed, of an older format, or of a replica that has been deleted since.
    pub(super) stale: BTreeSet<GroupId>,
    /// The size of the states in all snapshots.
    pub(super) saved_bytes: usize,
}

struct Replay<M> {
    groups: RecoveredGroups<M>,
    /// The replies to each group's last slots, with their cost. A crash may have kept them from the log.
    replies: BTreeMap<GroupId, (VecDeque<SlotReplies>, usize)>,
    /// The groups whose snapshots are flawed, of an older format, or behind their machines' own files.
    outdated: BTreeSet<GroupId>,
    /// Those whose snapshots are of a replica that has been deleted since.
    deleted: BTreeSet<GroupId>,
    /// The states that splits have made, and that no group has gone on from yet.
    children: BTreeMap<GroupId, Delivery<Hosted<M>>>,
    flaws: Vec<Flaw>,
    saved_bytes: usize,
}

/// What a state is made with.
struct Maker<'a, M> {
    identity: &'a Identity,
    map: &'a Map,
    limits: &'a Arc<ShardLimits>,
    host: &'a Host<M>,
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
        let (groups, replies, outdated, deleted, children, flaws, mut serials) = Default::default();
        let mut replay = Replay { groups, replies, outdated, deleted, children, flaws, saved_bytes: 0 };
        let maker = identity.founded_map().map(|map| Maker { identity, map, limits, host });
        if let Some(maker) = &maker {
            let groups = Assignment::new(identity, shard).groups();
            serials = groups
                .map(|group| Ok((group, replay.load(disk, group, maker)?)))
                .collect::<Result<_, Error>>()?;
        }
        let (owner, share) = (
            Owner { incarnation: identity.incarnation, shard },
            limits.log_bytes / replay.groups.len().max(1),
        );
        let wal = Wal::recover(
            disk,
            owner,
            identity.may_lack_logs(),
            serials,
            &limits.wal,
            |disk, replica, record| match maker
                .as_ref()
                .filter(|_| replay.groups.contains_key(&replica.group))
            {
                Some(maker) => replay.take(disk, replica, record, share, maker),
                None => Ok(Err(format!("group {} is not this shard's", replica.group))),
            },
        )?;
        // A crash may have come between a split and its child's record of that. A parent comes before its children.
        while let Some(maker) = &maker
            && let Some((group, child)) = replay.children.pop_first()
        {
            if maker.map.begins_with_split(group) {
                replay.be_born(child, disk, share, maker)?;
            }
        }
        // The last commands that were acknowledged are among the undecided ones, and may be all that shows a
        // typed machine's types to have changed.
        for (ReplicaId { group, .. }, entry) in replay.undecided() {
            host.check_commands(group, entry.slot, &entry.batch)?;
        }
        Ok(Self { wal, format: identity.format, replay })
    }

    /// How many forced writes it has ever had.
    pub(crate) fn writes(&self) -> u64 {
        self.wal.writes()
    }

    /// Opens it for writing, and has the machines that keep their own files commit what was replayed.
    pub(crate) fn open(self, disk: &mut dyn Disk, host: &Host<M>) -> Result<OpenLog<M>, Error> {
        let Self { wal, format, replay } = self;
        replay.report(wal.flaws(), disk);
        let undecided = replay.undecided().map(|(replica, entry)| (replica, Record::Accepted(entry)));
        let mut wal = wal.open(disk, format, undecided.filter(|_| format > FIRST_FORMAT).collect())?;
        let Replay { mut groups, replies, outdated, deleted, saved_bytes, .. } = replay;
        for (group, (replies, _)) in replies {
            let replica = ReplicaId { group, generation: groups[&group].durable.generation() };
            let unlogged =
                Vec::from_iter(replies.iter().filter(|it| !wal.index().has_replies(replica, it.slot)));
            unlogged.into_iter().for_each(|replies| wal.append_replies(replica, replies));
        }
        for (group, RecoveredGroup { state, durable, .. }) in groups.iter_mut().filter(|_| host.is_durable())
        {
            state.commit(disk)?;
            // A later folder is of a deletion that the log lost. An earlier one is needed until the next
            // snapshot.
            state.folder().sweep(disk, |generation| {
                generation > durable.generation()
                    || (generation < durable.generation() && !deleted.contains(group))
            })?;
        }
        Ok(OpenLog { wal, groups, stale: &outdated | &deleted, saved_bytes })
    }
}

impl<M: StateMachine> Maker<'_, M> {
    fn open(&self, disk: &mut dyn Disk, replica: ReplicaId) -> Result<Box<State<M>>, Error> {
        let folder = Folder { incarnation: self.identity.incarnation, replica };
        self.host.open(disk, folder, self.map.origin(replica.group), self.map.first_version, self.limits)
    }
}

impl<M: StateMachine> Replay<M> {
    /// Makes a group of its snapshot, and returns the serial of that, or 0.
    fn load(&mut self, disk: &mut dyn Disk, group: GroupId, maker: &Maker<'_, M>) -> Result<u64, Error> {
        let Identity { incarnation, format, .. } = *maker.identity;
        let generation = snapshot::label(disk, incarnation, group)?.map_or(0, |label| label.generation);
        let (replica, origin) = (ReplicaId { group, generation }, maker.map.origin(group));
        let mut state = maker.open(disk, replica)?;
        let loaded = state.load(disk)?;
        if let Some(loaded) = &loaded {
            // Format 1 has no way to record what is lost.
            if format == FIRST_FORMAT {
                state.expect_whole(disk, loaded)?;
            }
            if loaded.has_lost_state() {
                drop(state);
                state = maker.open(disk, replica)?;
            }
            self.outdated.extend((loaded.flaw.is_some() || loaded.format < format).then_some(group));
            self.flaws.extend(loaded.flaw.clone());
        }
        // A crash may have kept the log from saying that those slots are chosen. Without the machine's files, its
        // later records would then not follow from its earlier ones.
        let is_ahead =
            state.committed() > Some(loaded.as_ref().map_or(Slot(0), |loaded| loaded.coverage.slot));
        self.outdated.extend(is_ahead.then_some(group));
        state.delivery_mut().begin_generation(&origin);
        let (mut durable, applied) = (DurableState::new(origin), state.delivery().applied());
        let serial = loaded.as_ref().map_or(0, |loaded| loaded.label.serial);
        durable.restore(
            generation,
            applied,
            state.delivery().config().clone(),
            loaded.into_iter().flat_map(|it| it.into_residue()),
        );
        self.saved_bytes += state.delivery().size();
        self.groups
            .insert(group, RecoveredGroup { durable, state, feed: Feed::after(applied), is_unsaved: false });
        self.apply(group, disk, maker.limits.log_bytes, maker).map(|()| serial)
    }

    /// Has a group go on from the state that its parent has split off, if it is this shard's and has no other.
    fn be_born(
        &mut self,
        mut child: Delivery<Hosted<M>>,
        disk: &dyn Disk,
        bytes: usize,
        maker: &Maker<'_, M>,
    ) -> Result<(), Error> {
        let group = child.group();
        let Some(found) = self.groups.get_mut(&group).filter(|it| it.durable.chosen() == Slot(0)) else {
            return Ok(());
        };
        child.begin_generation(found.durable.origin());
        found.durable.skip_to(child.applied(), child.config().clone());
        (found.feed, found.is_unsaved) = (Feed::after(child.applied()), true);
        found.state.inherit(child);
        // At once, so that its parent is free to.
        found.state.commit(disk)?;
        self.apply(group, disk, bytes, maker)
    }

    /// Takes the next record of one of its groups, or says why that cannot be.
    fn take(
        &mut self,
        disk: &mut dyn Disk,
        replica: ReplicaId,
        record: Record,
        bytes: usize,
        maker: &Maker<'_, M>,
    ) -> Result<Result<(), String>, Error> {
        if let Record::Born(slot) = record
            && self.groups[&replica.group].durable.generation() == replica.generation
            && let Some(child) = self.children.remove(&replica.group).filter(|child| child.applied() == slot)
        {
            self.be_born(child, disk, bytes, maker)?;
        }
        let found = self.groups.get_mut(&replica.group).expect("it is this shard's");
        let is_deletion =
            matches!(record, Record::Cleared(_)) && replica.generation > found.durable.generation();
        if let Err(reason) = found.durable.replay(replica.generation, record) {
            return Ok(Err(reason));
        }
        if is_deletion {
            found.state = maker.open(disk, replica)?;
            let (applied, config) =
                (found.state.delivery().applied(), found.state.delivery().config().clone());
            found.durable.restore(replica.generation, applied, config, []);
            (found.feed, found.is_unsaved) = (Feed::after(applied), false);
            self.deleted.insert(replica.group);
            self.replies.remove(&replica.group);
        }
        self.apply(replica.group, disk, bytes, maker).map(Ok)
    }

    /// Applies what is chosen, and keeps about `bytes` of it in memory.
    fn apply(
        &mut self,
        group: GroupId,
        disk: &dyn Disk,
        bytes: usize,
        maker: &Maker<'_, M>,
    ) -> Result<(), Error> {
        let RecoveredGroup { durable, state, feed, .. } =
            self.groups.get_mut(&group).expect("it is this shard's");
        let held = |state: &State<M>| -> Slot { state.committed().unwrap_or(state.delivery().applied()) };
        while let Some(batch) =
            durable.batch(state.delivery().applied().next()).filter(|it| maker.map.has_groups_for(it))
        {
            let applied = Applied::of(batch.clone(), state.delivery_mut(), &mut Budget::new(bytes));
            let applied = state.expect_health(disk).and(applied.map_err(Error::from))?;
            if let Some(replies) = applied.replies().filter(|_| group != GroupId::MAP) {
                let (last, total) = self.replies.entry(group).or_default();
                *total += cost(&replies);
                last.push_back(replies);
                while let Some(oldest) = last.pop_front_if(|_| *total > bytes) {
                    *total -= cost(&oldest);
                }
            }
            self.children.extend(state.delivery_mut().take_children().into_iter().map(|it| (it.group(), it)));
            feed.push(applied);
            feed.trim(bytes);
        }
        // The files of a parent must keep what a child is made of, until that has its own.
        if (durable.log_bytes() / 2 > bytes || state.wants_commit()) && self.children.is_empty() {
            state.commit(disk)?;
        }
        durable.trim(bytes, held(state));
        Ok(())
    }

    fn undecided(&self) -> impl Iterator<Item = (ReplicaId, LogEntry)> {
        self.groups.iter().flat_map(|(&group, RecoveredGroup { durable, .. })| {
            let replica = ReplicaId { group, generation: durable.generation() };
            durable.undecided().map(move |entry| (replica, entry.clone()))
        })
    }

    /// Logs what is damaged, and what that has cost.
    fn report(&self, of_log: &[Flaw], disk: &dyn Disk) {
        for Flaw { file, part } in self.flaws.iter().chain(of_log).take(NAMED) {
            tracing::warn!("{} is damaged in {part}", disk.path(file).display());
        }
        for (group, RecoveredGroup { durable, .. }) in &self.groups {
            if let Some(loss) = durable.loss() {
                tracing::warn!("group {group} has lost {loss}, and needs a good copy from another node");
            }
        }
    }
}

fn cost(replies: &SlotReplies) -> usize {
    ITEM_BYTES + replies.requests.iter().chain([&replies.report]).flatten().map(Bundle::cost).sum::<usize>()
}
