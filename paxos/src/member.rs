//! Who a replica is.

use loggos_core::{GroupId, Incarnation, NodeId};
use rkyv::{Archive, Deserialize, Serialize};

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
    /// One that runs nowhere.
    pub const NOBODY: Self = Self { node: NodeId(Self::DISK - 1), incarnation: Incarnation(0) };
    /// No node's number has this bit.
    const DISK: u32 = 1 << 31;

    /// The member that a shared disk is. It has no place but its incarnation, which also numbers it.
    pub fn disk(incarnation: Incarnation) -> Self {
        Self { node: NodeId(Self::DISK | incarnation.0 as u32), incarnation }
    }
}

/// Which of a group's replicas on this node something belongs to. A group can leave a node and come back, and
/// the records of its deleted replica are then void.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReplicaId {
    /// The group.
    pub group: GroupId,
    /// How often its replica on this node had been deleted before.
    pub generation: u32,
}
