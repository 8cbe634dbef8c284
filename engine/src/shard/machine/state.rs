//! Loading, running, committing and freezing a group's state machine.

use std::{
    io::{self, Read},
    time::Duration,
};

use loggos_core::{Durable, GroupId, Instant, Slot, StateMachine, Unreadable, Version};
use loggos_net::wire::Queries;
use loggos_paxos::{DurableState, Epoch, VoterConfig, delivery::Delivery};
use loggos_storage::{
    Disk, Error, Folder,
    snapshot::{self, Coverage, Loaded},
};

use super::{ApplyRound, export::Exporter, hosted::Hosted};
use crate::background;

/// How long a frozen state is kept for someone who does not come for it.
const FROZEN_FOR: Duration = Duration::from_secs(1);
/// The same for a backup, between two of its pieces.
const EXPORTED_FOR: Duration = Duration::from_secs(60);

pub(super) type AsDurable<M> = fn(&mut M) -> &mut dyn Durable;

/// What a state is frozen as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freeze {
    Snapshot,
    Fingerprint,
}

/// A state that a job has frozen.
struct Frozen {
    /// What it was frozen as, and where the state then was.
    of: (Freeze, Slot, Epoch),
    bytes: Box<dyn Read + Send>,
    /// When it was first found waiting.
    since: Option<Instant>,
}

/// A state machine, with the engine's part of its state.
pub(crate) struct State<M> {
    delivery: Delivery<Hosted<M>>,
    folder: Folder,
    as_durable: Option<AsDurable<M>>,
    committed: Slot,
    /// If it keeps its own files and has just been split off: the blank state in its folder, which its first commit
    /// fills. Until then it runs on the machine that its parent made.
    home: Option<Box<Delivery<Hosted<M>>>>,
    /// If the machine is slow to snapshot: what its next round is to freeze it as, and what the last has.
    to_freeze: Option<Freeze>,
    frozen: Option<Frozen>,
    exporter: Exporter,
}

impl<M: StateMachine> State<M> {
    fn new(delivery: Delivery<Hosted<M>>, folder: Folder, as_durable: Option<AsDurable<M>>) -> Box<Self> {
        let (committed, home, to_freeze, frozen, exporter) = Default::default();
        Box::new(Self { delivery, folder, as_durable, committed, home, to_freeze, frozen, exporter })
    }

    /// That of a machine which has just been made: blank and at the cluster's `first_version`, or as of its last
    /// commit.
    pub(super) fn open(
        delivery: Delivery<Hosted<M>>,
        folder: Folder,
        as_durable: Option<AsDurable<M>>,
        (origin, first_version): (VoterConfig, Version),
        disk: &dyn Disk,
    ) -> Result<Box<Self>, Error> {
        let (mut state, failed) = (Self::new(delivery, folder, as_durable), |cause| {
            folder.failure(disk, "open the state in", cause)
        });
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

    /// That of a group which has been split off, if its machine is in memory.
    pub(crate) fn of_child(delivery: Delivery<Hosted<M>>, folder: Folder) -> Box<Self> {
        Self::new(delivery, folder, None)
    }

    /// Has a blank state go on from the one that its parent has split off.
    pub(crate) fn inherit(&mut self, delivery: Delivery<Hosted<M>>) {
        let blank = std::mem::replace(self, *Self::new(delivery, self.folder, self.as_durable));
        self.home = self.as_durable.map(|_| Box::new(blank.delivery));
    }

    /// Whether it has yet to be moved into its own folder.
    pub(crate) fn is_moving(&self) -> bool {
        self.home.is_some()
    }

    /// Fails once a read of its own files has. Nothing that the machine has said since may then be used.
    pub(crate) fn health(&mut self) -> io::Result<()> {
        self.durable().map_or(Ok(()), |machine| machine.health())
    }

    /// The same, naming its folder.
    pub(crate) fn expect_health(&mut self, disk: &dyn Disk) -> Result<(), Error> {
        self.health().map_err(|cause| self.folder.failure(disk, "read the state in", cause))
    }

    pub(crate) fn wants_commit(&mut self) -> bool {
        self.durable().is_some_and(|machine| machine.wants_commit())
    }

    /// Does a round of work, but for any commit. After an error, the state must not be used again.
    pub(crate) fn run(&mut self, round: &mut ApplyRound) -> Result<(), Unreadable> {
        for (_, Queries { version, items }) in &mut round.reads {
            *items = match *version {
                Version::ENGINE => {
                    self.exporter.answer(items, &mut self.delivery, round.piece_bytes, round.now)
                }
                version => self.delivery.query(version, items),
            };
        }
        let as_durable = self.as_durable;
        round.apply(&mut self.delivery, |machine| {
            durable(machine, as_durable).is_some_and(|it| it.wants_commit())
        })?;
        if let Some(kind) = self.to_freeze.take_if(|_| round.freezes) {
            self.frozen = Some(Frozen { of: self.place(kind), bytes: self.freeze_here(kind), since: None });
        }
        Ok(())
    }

    /// The state as it is now, as bytes that later slots do not change. A machine that is slow to snapshot gives
    /// none until a job has frozen it, so ask again as soon as the state is back from that.
    pub(crate) fn freeze(&mut self, kind: Freeze) -> Option<Box<dyn Read + Send>> {
        if !self.delivery.machine().is_slow_to_snapshot() {
            return Some(self.freeze_here(kind));
        }
        let place = self.place(kind);
        let frozen = self.frozen.take_if(|frozen| frozen.of == place);
        self.to_freeze =
            if frozen.is_some() { self.to_freeze.filter(|&other| other != kind) } else { Some(kind) };
        frozen.map(|frozen| frozen.bytes)
    }

    /// Whether its next round must be a job that freezes it.
    pub(crate) fn wants_freezing(&self) -> bool {
        self.to_freeze.is_some()
    }

    /// Frees what has been frozen, and that nobody comes for.
    pub(crate) fn expire(&mut self, now: Instant) {
        if let Some(frozen) = self.frozen.take_if(|it| now.since(*it.since.get_or_insert(now)) >= FROZEN_FOR)
        {
            background::free(frozen);
        }
        self.exporter.expire(EXPORTED_FOR, now);
    }

    fn place(&self, kind: Freeze) -> (Freeze, Slot, Epoch) {
        (kind, self.delivery.applied(), self.delivery.config().epoch())
    }

    /// What [`freeze`](Self::freeze) gives, however long the machine takes.
    pub(crate) fn freeze_here(&mut self, kind: Freeze) -> Box<dyn Read + Send> {
        match kind {
            Freeze::Snapshot => self.delivery.freeze(),
            Freeze::Fingerprint => self.delivery.machine_mut().fingerprint(),
        }
    }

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

    /// Makes all that is applied durable, if it keeps its own files. It does not while it has a child, which is in
    /// no other file than these.
    pub(crate) fn commit(&mut self, disk: &dyn Disk) -> Result<(), Error> {
        let (folder, applied) = (self.folder, self.delivery.applied());
        if self.committed().is_none_or(|committed| committed >= applied) || self.delivery.has_children() {
            return Ok(());
        }
        self.expect_health(disk)?;
        let committed = self.move_home().and_then(|()| {
            let checkpoint = folder.wrap(&self.delivery.checkpoint());
            self.durable().expect("it keeps its own files").commit(&checkpoint)
        });
        if let Err(cause) = committed {
            self.expect_health(disk)?;
            // Whatever the cause, nothing says what the machine now holds.
            return Err(folder.failure(disk, "commit the state in", io::Error::other(cause)));
        }
        self.committed = applied;
        Ok(())
    }

    fn move_home(&mut self) -> io::Result<()> {
        if let Some(mut home) = self.home.take() {
            home.restore(&mut self.delivery.freeze())?;
            self.health()?;
            self.delivery = *home;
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

    /// What a snapshot file is to hold. It blocks for as long as the machine takes.
    pub(crate) fn freeze_for_saving(&mut self, durable: &DurableState) -> (Box<dyn Read + Send>, Coverage) {
        match self.committed() {
            Some(committed) => without_state(durable, committed),
            None => (self.delivery.freeze(), Coverage::of(durable, self.delivery.applied())),
        }
    }

    fn durable(&mut self) -> Option<&mut dyn Durable> {
        durable(self.delivery.machine_mut(), self.as_durable)
    }
}

fn durable<M>(machine: &mut Hosted<M>, as_durable: Option<AsDurable<M>>) -> Option<&mut dyn Durable> {
    match (as_durable, machine) {
        (Some(as_durable), Hosted::User(machine)) => Some(as_durable(machine)),
        _ => None,
    }
}

/// The snapshot of a machine that keeps its own files has only what the log would lose.
pub(crate) fn without_state(durable: &DurableState, committed: Slot) -> (Box<dyn Read + Send>, Coverage) {
    (Box::new(io::empty()), Coverage::of(durable, committed))
}
