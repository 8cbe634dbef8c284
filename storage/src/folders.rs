//! The folders of state machines that keep their own files, and the checkpoints that they store.
//!
//! Each replica generation has a folder of its own, so a replica is deleted by removing one.

use std::path::PathBuf;

use loggos_core::Incarnation;
use loggos_paxos::ReplicaId;

use crate::{
    Disk, Error, disk,
    disk::{damaged, failed},
    format::FIRST_FORMAT,
    header, names,
    names::Kind,
};

const MAGIC: &[u8; 8] = b"LOGGOSCP";

/// The folder of one replica's state.
#[derive(Clone, Copy, Debug)]
pub struct Folder {
    /// The node's incarnation.
    pub incarnation: Incarnation,
    /// The replica.
    pub replica: ReplicaId,
}

impl Folder {
    /// Makes it, unless it is there.
    pub fn open(self, disk: &mut dyn Disk) -> Result<PathBuf, Error> {
        let name = names::state(self.replica);
        disk.folder(&name).map_err(failed(disk, "create", &name))
    }

    /// The one that an `error` says is damaged, if it says that of any.
    pub fn damaged_in(error: &Error, incarnation: Incarnation) -> Option<Self> {
        let Error::Damaged { path, .. } = error else { return None };
        let Kind::State(replica) = names::kind(path.file_name()?.to_str()?)? else { return None };
        Some(Self { incarnation, replica })
    }

    /// Moves it out of the way, in place of any of the group's that was set aside before. Says where it is now.
    pub fn set_aside(self, disk: &mut dyn Disk) -> Result<PathBuf, Error> {
        let (name, aside) = (names::state(self.replica), names::damaged_state(self.replica.group));
        if disk::list(disk)?.iter().any(|(found, _)| *found == name) {
            disk.remove(&aside).map_err(failed(disk, "remove", &aside))?;
            disk.rename(&name, &aside).map_err(failed(disk, "move", &name))?;
        }
        Ok(disk.path(&aside))
    }

    /// Removes those of the group's folders whose generation `is_void`.
    pub fn sweep(self, disk: &mut dyn Disk, is_void: impl Fn(u32) -> bool) -> Result<(), Error> {
        disk::sweep(
            disk,
            |kind| matches!(kind, Kind::State(it) if it.group == self.replica.group && is_void(it.generation)),
        )
    }

    /// The checkpoint that holds the engine's part of the state.
    pub fn wrap(self, state: &[u8]) -> Vec<u8> {
        header::wrap(MAGIC, FIRST_FORMAT, &[&self.owner_bytes()[..], state].concat())
    }

    /// Undoes [`wrap`](Self::wrap).
    pub fn unwrap(self, disk: &dyn Disk, checkpoint: &[u8]) -> Result<Vec<u8>, Error> {
        let name = names::state(self.replica);
        let body = header::unwrap(disk, &name, MAGIC, checkpoint, |body| Ok(body.0.to_vec()))?;
        let foreign = || Error::Foreign {
            path: disk.path(&name),
            difference: "its checkpoint is another replica's".into(),
        };
        body.strip_prefix(&self.owner_bytes()[..]).map(<[u8]>::to_vec).ok_or_else(foreign)
    }

    /// The error for a state machine's failure. Invalid data is damage, and anything else may pass.
    pub fn failure(self, disk: &dyn Disk, action: &'static str, cause: std::io::Error) -> Error {
        match cause.kind() {
            std::io::ErrorKind::InvalidData => self.damage(disk, cause.to_string()),
            _ => failed(disk, action, &names::state(self.replica))(cause),
        }
    }

    /// The error for a state that is not what it was.
    pub fn damage(self, disk: &dyn Disk, reason: String) -> Error {
        damaged(disk, &names::state(self.replica), reason)
    }

    fn owner_bytes(self) -> Vec<u8> {
        let ReplicaId { group, generation } = self.replica;
        [&self.incarnation.0.to_le_bytes()[..], &group.0.to_le_bytes(), &generation.to_le_bytes()].concat()
    }
}
