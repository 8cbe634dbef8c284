//! Work that is done off the shard's thread: on snapshots, a chunk at a time, and by slow state machines.

use std::{io::Read, sync::Arc};

use loggos_core::{Bundle, GroupId, NodeId, Slot, StateMachine, Unreadable, Version};
use loggos_paxos::{Batch, ReplicaId, VoterConfig};
use loggos_storage::{
    Blank, Disk, DiskRequest, Error, Folder, LogRead, LoggedSlot, Scrub, SnapshotPoint, SpillFile,
    snapshot::{self, Coverage, Draft, Label},
};

use crate::{
    background::log,
    shard::{
        limits::ShardLimits,
        machine::{ApplyRound, ChunkReader, Hashing, Host, State, next_chunk},
        peer_id::PeerId,
    },
};

/// A piece of background work. The driver calls [`perform`](Self::perform), and hands it back.
pub struct Job<M> {
    task: Task<M>,
    lane: usize,
}

pub(crate) enum Task<M> {
    /// Writes the next chunk of a group's own snapshot. The image is dropped with the last.
    Save { draft: Draft, image: Option<ChunkReader>, coverage: Coverage, point: Option<SnapshotPoint> },
    /// Reads the next chunk for a follower. The image is dropped with the last.
    Produce { peer: PeerId, number: u64, image: Option<ChunkReader>, chunk: Option<Bundle> },
    /// Writes a chunk that arrived, and with the last one completes the snapshot.
    Store { draft: Draft, chunk: Bundle, last: Option<(Coverage, Option<SnapshotPoint>)> },
    /// Loads a snapshot that arrived into a state machine.
    Restore { state: Box<State<M>>, serial: u64 },
    /// The same with a snapshot from a shared disk.
    Load { state: Box<State<M>>, image: Vec<u8> },
    /// Writes a page of the log to a file, for a follower that will need it after its snapshot.
    Spill { node: NodeId, file: SpillFile, batches: Vec<Batch> },
    /// Reads that back. If it cannot be read, the follower does without.
    Unspill { node: NodeId, file: SpillFile, first: Slot, batches: Option<Vec<Batch>> },
    /// Removes such files.
    RemoveSpill(Vec<SpillFile>),
    /// Reads slots back from the log.
    Read { replica: ReplicaId, read: LogRead, purpose: Purpose, slots: Vec<LoggedSlot> },
    /// Checks so many bytes of a file. What it finds is no reason to stop.
    Scrub { scrub: Scrub, bytes: usize, damage: Option<Error> },
    /// Removes the log's history.
    Shed(DiskRequest),
    /// Fills one chunk of a segment for the log.
    Blank(Blank),
    /// Removes a snapshot that will not be completed.
    Discard(Draft),
    /// In winter, removes a snapshot that has served its turn.
    Remove(GroupId),
    /// Frees the state of a replica that was deleted, if there is one, and makes a blank one. A folder that
    /// `is_damaged` is set aside first.
    Renew {
        state: Option<Box<State<M>>>,
        is_damaged: bool,
        host: Arc<Host<M>>,
        folder: Folder,
        origin: VoterConfig,
        first_version: Version,
        limits: Arc<ShardLimits>,
    },
    /// Hashes the next chunk of a fingerprint.
    Hash(Box<Hashing>),
    /// Has a slow state machine do its work.
    Run { state: Box<State<M>>, work: Box<ApplyRound> },
    /// Fails, as `Run` would have if the state machine were a slow one.
    Halt(Unreadable),
    /// Brings back a state that could not read its files, as `Run` would have if it had had work.
    Fail(Box<State<M>>),
}

/// Whom slots are read back for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A replica that is behind.
    CatchUp(NodeId),
    /// One that has lost them.
    Repair(NodeId),
    /// This shard's subscribers.
    Subscribers,
    /// Those of a peer.
    SubscribersOf(NodeId),
}

impl<M> From<Job<M>> for Task<M> {
    fn from(job: Job<M>) -> Self {
        job.task
    }
}

impl<M> Task<M> {
    /// The task that saves a frozen state into `draft`.
    pub(crate) fn save(
        draft: Draft,
        (source, coverage): (Box<dyn Read + Send>, Coverage),
        point: Option<SnapshotPoint>,
        limits: &ShardLimits,
    ) -> Self {
        let image = Some(ChunkReader::new(source, draft.label().group, limits.chunk_bytes));
        Self::Save { draft, image, coverage, point }
    }

    pub(crate) fn read(replica: ReplicaId, read: LogRead, purpose: Purpose) -> Self {
        Self::Read { replica, read, purpose, slots: Vec::new() }
    }

    /// Whether it is a state machine's own work.
    pub(super) fn is_for_machine(&self) -> bool {
        matches!(self, Self::Run { .. } | Self::Halt(_) | Self::Fail(_))
    }

    pub(super) fn has_reads(&self) -> bool {
        matches!(self, Self::Run { work, .. } if !work.reads.is_empty())
    }
}

impl<M: StateMachine> Job<M> {
    pub(crate) fn new(task: Task<M>, lane: usize) -> Self {
        Self { task, lane }
    }

    /// Which of its shard's [lanes](crate::shard::Shard::lanes) it runs in.
    pub fn lane(&self) -> usize {
        self.lane
    }

    /// Does the work, and blocks until it is done. Outside forced-log mode, `disk` is one in memory.
    pub fn perform(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        match &mut self.task {
            Task::Save { draft, image, coverage, .. } => {
                draft.append(disk, &next_chunk(image)?)?;
                if image.is_some() {
                    return Ok(());
                }
                draft.finish(disk, coverage)?;
                let Label { incarnation, group, generation, .. } = draft.label();
                let folder = Folder { incarnation, replica: ReplicaId { group, generation } };
                if generation > 0 { folder.sweep(disk, |other| other < generation) } else { Ok(()) }
            }
            // The follower asks again, and by then a machine whose files are damaged has said so.
            Task::Produce { image, chunk, .. } => {
                let bytes = next_chunk(image).inspect_err(|error| log!(WARN, "{error}")).ok();
                *chunk = bytes.map(|bytes| Bundle::from_iter([bytes]));
                Ok(())
            }
            Task::Store { draft, chunk, last } => {
                chunk.iter().try_for_each(|bytes| draft.append(disk, bytes))?;
                last.as_ref().map_or(Ok(()), |(coverage, _)| draft.finish(disk, coverage))
            }
            Task::Restore { state, serial } => {
                unless_failed(state, |state| state.load_arrival(disk, *serial))
            }
            Task::Load { state, image } => {
                state.delivery_mut().restore(&mut &std::mem::take(image)[..]).map_err(|cause| {
                    let path = format!("group {}", state.group()).into();
                    Error::io("restore the state of", path, cause)
                })
            }
            Task::Hash(hashing) => {
                hashing.advance();
                Ok(())
            }
            Task::Spill { file, batches, .. } => file.write(disk, &std::mem::take(batches)),
            Task::Unspill { file, batches, .. } => {
                *batches = file.read(disk).inspect_err(|error| log!(WARN, "{error}")).ok();
                Ok(())
            }
            Task::RemoveSpill(files) => files.iter().try_for_each(|file| file.remove(disk)),
            Task::Read { read, slots, .. } => {
                *slots = read.perform(disk);
                Ok(())
            }
            Task::Scrub { scrub, bytes, damage } => {
                *damage = scrub.advance(disk, *bytes).err();
                Ok(())
            }
            Task::Shed(request) => request.perform(disk),
            Task::Blank(blank) => blank.advance(disk),
            Task::Discard(draft) => draft.discard(disk),
            Task::Remove(group) => snapshot::remove(disk, *group),
            Task::Renew { state, is_damaged, host, folder, origin, first_version, limits } => {
                *state = None;
                if *is_damaged {
                    let (group, aside) = (folder.replica.group, folder.set_aside(disk)?);
                    log!(WARN, "the damaged files of group {group} were moved to {}", aside.display());
                    *is_damaged = false;
                }
                host.open(disk, *folder, origin.clone(), *first_version, limits)
                    .map(|blank| *state = Some(blank))
            }
            Task::Run { state, work } => unless_failed(state, |state| {
                state.run(work)?;
                let commits = work.commits || (work.may_commit && state.wants_commit());
                if commits { state.commit(disk) } else { Ok(()) }
            }),
            Task::Halt(unreadable) => Err(unreadable.clone().into()),
            Task::Fail(_) => Ok(()),
        }
    }

    /// For a `Save`: whether the snapshot is complete.
    pub(crate) fn is_saved(&self) -> bool {
        matches!(self.task, Task::Save { image: None, .. })
    }

    /// What kind of work it is, in a word.
    pub fn kind(&self) -> &'static str {
        match self.task {
            Task::Save { .. } => "save",
            Task::Produce { .. } => "produce",
            Task::Store { .. } => "store",
            Task::Restore { .. } | Task::Load { .. } => "restore",
            Task::Spill { .. } => "spill",
            Task::Unspill { .. } => "unspill",
            Task::Read { purpose: Purpose::CatchUp(_), .. } => "read for catch-up",
            Task::Read { purpose: Purpose::Repair(_), .. } => "read for repair",
            Task::Read { .. } => "read for subscribers",
            Task::Scrub { damage: None, .. } => "scrub",
            Task::Scrub { .. } => "find rot",
            Task::Shed(_) => "shed",
            Task::Blank(_) => "blank",
            Task::Discard(_) => "discard",
            Task::Remove(_) | Task::RemoveSpill(_) => "remove",
            Task::Renew { .. } => "renew",
            Task::Hash(_) => "hash",
            Task::Run { .. } => "run",
            Task::Halt(_) => "halt",
            Task::Fail(_) => "fail",
        }
    }
}

/// The outcome of `work`, unless the state has failed to read its files. What comes of that is for the shard to decide,
/// when it takes the state back.
fn unless_failed<M: StateMachine>(
    state: &mut State<M>,
    work: impl FnOnce(&mut State<M>) -> Result<(), Error>,
) -> Result<(), Error> {
    work(state).or_else(|error| if state.health().is_err() { Ok(()) } else { Err(error) })
}
