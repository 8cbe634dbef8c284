//! What a start finds of each group on the disk.

use std::collections::BTreeMap;

use loggos_core::GroupId;
use loggos_paxos::DurableState;

use super::feed::Feed;
use crate::shard::machine::State;

/// All that a group is made of.
pub(crate) struct RecoveredGroup<M> {
    pub(crate) durable: DurableState,
    pub(crate) state: Box<State<M>>,
    pub(crate) feed: Feed,
    /// Whether its state has come from a split in its parent's log, and is in no snapshot.
    pub(crate) is_unsaved: bool,
}

pub(crate) type RecoveredGroups<M> = BTreeMap<GroupId, RecoveredGroup<M>>;
