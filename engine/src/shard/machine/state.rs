//! Making, loading, committing and freezing a group's state machine.

use std::{
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use loggos_core::{Durable, GroupId, Mismatch, Slot, StateMachine, Support, Unreadable, Version};
use loggos_paxos::{Batch, DurableState, VoterConfig, delivery::Delivery, map::MapMachine};
use loggos_storage::{
    Disk, Error, Folder,
    snapshot::{self, Coverage, Loaded},
};

use super::hosted::Hosted;
use crate::shard::limits::ShardLimits;

type Make<M> = dyn Fn(GroupId, &Path) -> io::Result<M> + Send + Sync;
type AsDurable<M> = fn(&mut M) -> &mut dyn Durable;

/// How a node's state machines are made, and run.
pub struct Host<M> {
    make: Box<Make<M>>,
    as_durable: Option<AsDurable<M>>,
    is_slow: bool,
    support: Arc<Support>,
}

impl<M: StateMachine> Host<M> {
    /// For machines in memory. Those that are slow get a thread apart from their shard's.
    pub fn new(
        make: impl Fn(GroupId) -> M + Send + Sync + 'static,
        is_slow: bool,
        support: Support,
    ) -> Arc<Self> {
        Arc::new(Self {
            make: Box::new(move |group, _| Ok(make(group))),
            as_durable: None,
            is_slow,
            support: support.into(),
        })
    }

    /// For machines that keep their own files.
    pub fn durable(
        open: impl Fn(GroupId, &Path) -> io::Result<M> + Send + Sync + 'static,
        support: Support,
    ) -> Arc<Self>
    where
        M: Durable,
    {
        Arc::new(Self {
            make: Box::new(open),
            as_durable: Some(|machine| machine),
            is_slow: true,
            support: support.into(),
        })
    }

    /// The versions that the node runs.
    pub fn support(&self) -> &Support {
        &self.support
    }

    /// Checks a slot's commands without running them. A machine that has no layout is left out, since its
    /// `check` is free to refuse what its `apply` still reads.
    pub(crate) fn check_commands(&self, group: GroupId, slot: Slot, batch: &Batch) -> Result<(), Unreadable> {
        let has_layout = |version| group != GroupId::MAP && self.support.layout(version) != 0;
        for request in batch.requests.iter().filter(|request| has_layout(request.version)) {
            let version = request.version;
            let checked =
                request.commands.iter().try_for_each(|command| M::check_versioned(version, command));
            checked.map_err(|reason| Unreadable {
                group,
                slot,
                mismatch: Mismatch::Command { version, reason },
            })?;
        }
        Ok(())
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.as_durable.is_some()
    }

    pub(crate) fn is_slow(&self, group: GroupId) -> bool {
        self.is_slow && group != GroupId::MAP
    }

    /// A group's state: blank and at the cluster's `first_version`, or as of its last commit.
    pub(crate) fn open(
        &self,
        disk: &mut dyn Disk,
        folder: Folder,
        origin: VoterConfig,
        first_version: Version,
        limits: &Arc<ShardLimits>,
    ) -> Result<Box<State<M>>, Error> {
        let group = folder.replica.group;
        let as_durable = self.as_durable.filter(|_| group != GroupId::MAP);
        let path = as_durable.map(|_| folder.open(disk)).transpose()?.unwrap_or_default();
        let failed = |cause| folder.failure(disk, "open the state in", cause);
        let machine = match group {
            GroupId::MAP => Hosted::Map(MapMachine::default()),
            _ => Hosted::User((self.make)(group, &path).map_err(failed)?),
        };
        let delivery = Delivery::new(group, machine, origin.clone(), self.support.clone(), &limits.protocol);
        let mut state = Box::new(State { delivery, folder, as_durable, committed: Slot(0) });
        if let Some(checkpoint) =
            state.durable().map(|machine| machine.checkpoint()).transpose().map_err(failed)?.flatten()
        {
            state.delivery.resume(&mut &folder.unwrap(disk, &checkpoint)?[..]).map_err(failed)?;
            state.delivery.begin_generation(&origin);
            state.committed = state.delivery.applied();
        } else {
            state.delivery.begin_at(first_version)?;
        }
        Ok(state)
    }
}

/// A state machine, with the engine's part of its state.
pub(crate) struct State<M> {
    delivery: Delivery<Hosted<M>>,
    folder: Folder,
    as_durable: Option<AsDurable<M>>,
    committed: Slot,
}

impl<M: StateMachine> State<M> {
    pub(crate) fn delivery(&self) -> &Delivery<Hosted<M>> {
        &self.delivery
    }

    pub(crate) fn delivery_mut(&mut self) -> &mut Delivery<Hosted<M>> {
        &mut self.delivery
    }

    /// Whose state it is, and where its files are if it keeps any.
    pub(crate) fn folder(&self) -> Folder {
        self.folder
    }

    pub(crate) fn group(&self) -> GroupId {
        self.folder.replica.group
    }

    /// If it keeps its own files: the last slot that they hold.
    pub(crate) fn committed(&self) -> Option<Slot> {
        self.as_durable.map(|_| self.committed)
    }

    /// Makes all that is applied durable, if it keeps its own files.
    pub(crate) fn commit(&mut self, disk: &dyn Disk) -> Result<(), Error> {
        let (folder, applied) = (self.folder, self.delivery.applied());
        if self.committed().is_some_and(|committed| committed < applied) {
            let checkpoint = folder.wrap(&self.delivery.checkpoint());
            let committed = self.durable().expect("it keeps its own files").commit(&checkpoint);
            // Whatever the cause, nothing says what the machine now holds.
            committed
                .map_err(|cause| folder.failure(disk, "commit the state in", io::Error::other(cause)))?;
            self.committed = applied;
        }
        Ok(())
    }

    /// Loads the group's snapshot, unless the state is that far already. If the snapshot has lost its state, this
    /// one must not be used again.
    pub(crate) fn load(&mut self, disk: &mut dyn Disk) -> Result<Option<Loaded>, Error> {
        let Folder { incarnation, replica } = self.folder;
        let loaded = snapshot::load(disk, incarnation, replica.group, |image| self.delivery.restore(image))?;
        let Some(loaded) = loaded else { return Ok(None) };
        assert_eq!(
            loaded.label.generation, replica.generation,
            "no replica is deleted while a snapshot for it arrives"
        );
        if !loaded.has_lost_state() {
            self.commit(disk)?;
        }
        Ok(Some(loaded))
    }

    /// Loads the snapshot that has just been stored under `serial`.
    pub(crate) fn load_arrival(&mut self, disk: &mut dyn Disk, serial: u64) -> Result<(), Error> {
        let loaded = self.load(disk)?;
        snapshot::expect_serial(disk, self.group(), loaded.as_ref().map_or(0, |it| it.label.serial), serial)?;
        loaded.map_or(Ok(()), |loaded| self.expect_whole(disk, &loaded))
    }

    /// Fails unless it holds all that a snapshot covers.
    pub(crate) fn expect_whole(&self, disk: &dyn Disk, loaded: &Loaded) -> Result<(), Error> {
        let (found, needed) = (self.delivery.applied(), loaded.coverage.slot);
        match &loaded.flaw {
            Some(flaw) if loaded.has_lost_state() => Err(flaw.to_error(disk)),
            _ if found < needed => Err(self
                .folder
                .damage(disk, format!("it holds slots up to {found}, and the log needs {needed}"))),
            _ => Ok(()),
        }
    }

    /// What a snapshot file is to hold.
    pub(crate) fn freeze_for_saving(&mut self, durable: &DurableState) -> (Box<dyn Read + Send>, Coverage) {
        match self.committed() {
            Some(committed) => without_state(durable, committed),
            None => (self.delivery.freeze(), Coverage::of(durable, self.delivery.applied())),
        }
    }

    fn durable(&mut self) -> Option<&mut dyn Durable> {
        match (self.as_durable, self.delivery.machine_mut()) {
            (Some(as_durable), Hosted::User(machine)) => Some(as_durable(machine)),
            _ => None,
        }
    }
}

/// The snapshot of a machine that keeps its own files has only what the log would lose.
pub(crate) fn without_state(durable: &DurableState, committed: Slot) -> (Box<dyn Read + Send>, Coverage) {
    (Box::new(io::empty()), Coverage::of(durable, committed))
}
