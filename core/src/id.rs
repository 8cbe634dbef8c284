//! The ids of groups, nodes, clients and clusters, and slot numbers.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($integer:ty) $(, $format:literal)?) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Archive, Serialize, Deserialize)]
        pub struct $name(pub $integer);

        $(impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        })?
    };
}

id! {
    /// One independent log and its state machine. Groups are numbered from 0.
    GroupId(u32)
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
}

/// Its number, or `map`.
impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::MAP { f.write_str("map") } else { write!(f, "{}", self.0) }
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
