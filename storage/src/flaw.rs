//! Damage that leaves a file usable. Any other is an [`Error`].

use std::fmt;

use loggos_core::{GroupId, Slot};

use crate::{Disk, Error, disk::damaged};

/// One damaged part of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    /// The file's name.
    pub file: String,
    /// The part.
    pub part: Part,
}

impl Flaw {
    /// The error for someone who cannot do without that part.
    pub fn to_error(&self, disk: &dyn Disk) -> Error {
        damaged(disk, &self.file, format!("{} fails its checksum", self.part))
    }
}

/// What can be damaged without the loss of a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// Something of which the node has a second copy.
    Copy(&'static str),
    /// The batch that a record has for this slot.
    Batch(GroupId, Slot),
    /// The replies to this slot, which only subscribers need.
    Replies(GroupId, Slot),
    /// The state in a snapshot of this slot.
    State(GroupId, Slot),
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Copy(what) => write!(f, "one of two copies of {what}"),
            Self::Batch(group, slot) => write!(f, "slot {slot} of group {group}"),
            Self::Replies(group, slot) => write!(f, "the replies to slot {slot} of group {group}"),
            Self::State(group, slot) => write!(f, "the state of group {group} up to slot {slot}"),
        }
    }
}
