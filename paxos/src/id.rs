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
    /// A node's position among the sorted names of the founders.
    NodeId(u32), "{}"
}
id! {
    /// A random number, drawn whenever a replica starts with no memory.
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
    /// Which shard runs this group on a node that has `shards` of them.
    pub fn shard(self, shards: u16) -> u16 {
        (self.0 % u32::from(shards)) as u16
    }
}

impl Slot {
    /// The slot after this one.
    pub fn next(self) -> Self {
        self.plus(1)
    }

    /// The slot `count` places later.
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

/// The paper's round number. It names its owner, so no two members ever use the same one.
/// The default is below every ballot that is used.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Ballot {
    /// Compared first.
    pub round: u64,
    /// The only member that may propose under this ballot.
    pub owner: Member,
}

impl Ballot {
    /// A ballot of `owner` that is higher than this one.
    pub fn outbid(self, owner: Member) -> Self {
        Self { round: self.round.saturating_add(1), owner }
    }
}
