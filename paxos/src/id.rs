//! The names of things.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($integer:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Archive, Serialize, Deserialize)]
        pub struct $name(pub $integer);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

id! {
    /// One independent log and its state machine. Groups are numbered from 0.
    GroupId(u32), "{}"
}
id! {
    /// A node's number in the cluster map. Founders are numbered in the order of their names.
    NodeId(u32), "{}"
}
id! {
    /// A random number, drawn whenever a node starts with no memory.
    Incarnation(u64), "{:016x}"
}
id! {
    /// A position in a group's log. The first is 1, so that 0 can stand for "none yet".
    Slot(u64), "{}"
}
id! {
    /// A random number by which the groups know one client.
    ClientId(u128), "{:032x}"
}
id! {
    /// Tells one founding from every other.
    ClusterId(u128), "{:032x}"
}

impl GroupId {
    /// The group that keeps the cluster map.
    pub const MAP: Self = Self(u32::MAX);

    /// The groups of a cluster that has `count` of them, and then the map's.
    #[doc(hidden)]
    pub fn all(count: u32) -> impl Iterator<Item = Self> + Clone {
        (0..count).map(Self).chain([Self::MAP])
    }

    /// Which shard runs this group on a node that has `shards` of them.
    #[doc(hidden)]
    pub fn shard(self, shards: u16) -> u16 {
        if self == Self::MAP { 0 } else { (self.0 % u32::from(shards)) as u16 }
    }
}

impl Slot {
    /// The slot after this one.
    pub fn next(self) -> Self {
        self.plus(1)
    }

    /// The slot `count` places later.
    #[doc(hidden)]
    pub fn plus(self, count: usize) -> Self {
        Self(self.0.saturating_add(count as u64))
    }
}

/// One replica of a group. A node that lost its memory is a different member.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Member {
    /// Where it runs.
    pub node: NodeId,
    /// Which of that node's memories it is.
    pub incarnation: Incarnation,
}

impl Member {
    /// No node's number has this bit.
    const DISK: u32 = 1 << 31;

    /// The member that a shared disk is. It has no place but its incarnation, which also numbers it.
    pub fn disk(incarnation: Incarnation) -> Self {
        Self { node: NodeId(Self::DISK | incarnation.0 as u32), incarnation }
    }

    /// Whether it is a shared disk.
    pub fn is_disk(self) -> bool {
        self.node.0 & Self::DISK != 0
    }
}

/// One stay of a group on a node. When a replica is deleted, the records of its stay become void.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tenure {
    /// The group.
    pub group: GroupId,
    /// How often its replica on this node had been deleted before.
    pub number: u32,
}

/// Counts the memberships of a group, or the maps of a cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Epoch {
    /// How often an operator has recovered the cluster from the loss of a majority.
    pub generation: u32,
    /// The changes since.
    pub number: u32,
}

impl Epoch {
    /// The epoch after one more change.
    pub fn next(self) -> Self {
        Self { number: self.number.saturating_add(1), ..self }
    }

    /// Whether an operator began it, and not the log.
    pub fn is_recovery(self) -> bool {
        self.generation > 0 && self.number == 0
    }
}

/// The paper's round number. It names its owner, so no two members ever use the same one.
/// The default is below every ballot that is used.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Ballot {
    /// The membership that it asks. Compared first.
    pub epoch: Epoch,
    /// Compared next.
    pub round: u64,
    /// The only member that may propose under this ballot.
    pub owner: Member,
}

impl Ballot {
    /// All of it but the epoch.
    pub fn term(self) -> Term {
        Term { round: self.round, owner: self.owner }
    }
}

/// One process's spell in office in summer: its ballot in all the groups of a shard, whatever their
/// epochs. A slot belongs to one epoch, so terms order all ballots that can meet in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term {
    /// Compared first.
    pub round: u64,
    /// The process.
    pub owner: Member,
}

impl Term {
    /// Its ballot in `epoch`.
    pub fn ballot(self, epoch: Epoch) -> Ballot {
        Ballot { epoch, round: self.round, owner: self.owner }
    }
}
