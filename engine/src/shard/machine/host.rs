//! How a node makes its state machines.

use std::{io, path::Path, sync::Arc};

use loggos_core::{
    Context, Durable, GroupId, Mismatch, Slot, Split, StateMachine, Support, Unreadable, Version,
};
use loggos_paxos::{Batch, VoterConfig, delivery::Delivery, map::MapMachine};
use loggos_storage::{Disk, Error, Folder};

use super::{
    hosted::Hosted,
    state::{AsDurable, State},
};
use crate::shard::limits::ShardLimits;

type Make<M> = dyn Fn(GroupId, &Path) -> io::Result<M> + Send + Sync;

/// How a node's state machines are made, and run.
pub struct Host<M> {
    make: Box<Make<M>>,
    as_durable: Option<AsDurable<M>>,
    /// Whether such machines say that they can be split.
    splits_files: bool,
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
            splits_files: false,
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
            splits_files: M::can_split(),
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
        State::open(delivery, folder, as_durable, (origin, first_version), disk)
    }

    /// Whether its machines can be split at `version`. Of those in memory, it finds out by splitting a blank one.
    pub(crate) fn can_split(&self, version: Version) -> bool {
        if self.is_durable() {
            return self.splits_files;
        }
        let Ok(mut machine) = (self.make)(GroupId(0), Path::new("")) else { return false };
        let mut context = Context::default();
        for version in self.support.oldest + 1..=version.machine {
            (context.version, context.command_version) = (version, version);
            machine.upgrade(&context);
        }
        machine.split_off(&Split::new(GroupId(0), GroupId(1))).is_some()
    }
}
