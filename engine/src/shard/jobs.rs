//! Work on snapshots that is done off the shard's thread, a chunk at a time.

use std::io::Read;

use loggos_net::link::LinkId;
use loggos_paxos::{Bundle, GroupId, StateMachine, delivery::Delivery};
use loggos_storage::{
    Cut, Disk, Error,
    snapshot::{self, Coverage, Draft, Label},
};

use super::{Hosted, groups::State};

/// A frozen state, as it is being read.
pub(super) struct Image {
    source: Box<dyn Read + Send>,
    group: GroupId,
    chunk_bytes: usize,
}

impl Image {
    pub(super) fn freeze<M: StateMachine>(
        delivery: &mut Delivery<M>,
        group: GroupId,
        chunk_bytes: usize,
    ) -> Self {
        Self { source: delivery.freeze(), group, chunk_bytes }
    }

    /// The next chunk, and whether it is the last.
    fn read(&mut self) -> Result<(Vec<u8>, bool), Error> {
        let mut chunk = Vec::with_capacity(self.chunk_bytes);
        let read = (&mut self.source).take(self.chunk_bytes as u64).read_to_end(&mut chunk);
        let path = format!("group {}", self.group).into();
        let count = read.map_err(|cause| Error::Io { action: "take a snapshot of", path, cause })?;
        Ok((chunk, count < self.chunk_bytes))
    }
}

/// A piece of background work. The driver calls [`perform`](Self::perform), and hands it back.
pub struct Job<M>(pub(super) Task<M>);

pub(super) enum Task<M> {
    /// Writes the next chunk of a group's own snapshot. The image is dropped with the last.
    Save { draft: Draft, image: Option<Image>, coverage: Coverage, cut: Option<Cut> },
    /// Reads the next chunk for a follower. The image is dropped with the last.
    Produce { link: LinkId, number: u64, image: Option<Image>, chunk: Option<Bundle> },
    /// Writes a chunk that arrived, and with the last one completes the snapshot.
    Store { draft: Draft, chunk: Bundle, last: Option<(Coverage, Option<Cut>)> },
    /// Loads a snapshot that arrived into a state machine.
    Restore { label: Label, delivery: Box<Delivery<Hosted<M>>> },
    /// Removes a snapshot that will not be completed.
    Discard(Draft),
    /// In winter, removes a snapshot that has served its turn.
    Remove(GroupId),
    /// Frees a deleted replica's state, which takes too long for the shard's thread.
    Free(State<M>),
}

impl<M: StateMachine> Job<M> {
    /// Does the work, and blocks until it is done. In winter, `disk` is one in memory.
    pub fn perform(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        match &mut self.0 {
            Task::Save { draft, image, coverage, .. } => {
                draft.append(disk, &next_chunk(image)?)?;
                if image.is_none() { draft.finish(disk, coverage) } else { Ok(()) }
            }
            Task::Produce { image, chunk, .. } => {
                next_chunk(image).map(|bytes| *chunk = Some(Bundle::from_iter([bytes])))
            }
            Task::Store { draft, chunk, last } => {
                chunk.iter().try_for_each(|bytes| draft.append(disk, bytes))?;
                last.as_ref().map_or(Ok(()), |(coverage, _)| draft.finish(disk, coverage))
            }
            Task::Restore { label, delivery } => {
                let loaded =
                    snapshot::load(disk, label.incarnation, label.group, |image| delivery.restore(image))?;
                snapshot::expect_serial(
                    disk,
                    label.group,
                    loaded.map_or(0, |(found, _)| found.serial),
                    label.serial,
                )
            }
            Task::Discard(draft) => draft.discard(disk),
            Task::Remove(group) => snapshot::remove(disk, *group),
            Task::Free(state) => {
                *state = None;
                Ok(())
            }
        }
    }

    /// For a `Save`: whether the snapshot is complete.
    pub(super) fn is_saved(&self) -> bool {
        matches!(self.0, Task::Save { image: None, .. })
    }

    /// What kind of work it is, in a word.
    pub fn kind(&self) -> &'static str {
        match self.0 {
            Task::Save { .. } => "save",
            Task::Produce { .. } => "produce",
            Task::Store { .. } => "store",
            Task::Restore { .. } => "restore",
            Task::Discard(_) => "discard",
            Task::Remove(_) => "remove",
            Task::Free(_) => "free",
        }
    }
}

fn next_chunk(image: &mut Option<Image>) -> Result<Vec<u8>, Error> {
    let (chunk, is_last) = image.as_mut().expect("an image is not read past its end").read()?;
    image.take_if(|_| is_last);
    Ok(chunk)
}
