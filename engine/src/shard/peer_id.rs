//! Who is at the other end of a link between shards.

use loggos_core::NodeId;

/// One shard of one process of another node. It may outlast many links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PeerId {
    pub(crate) node: NodeId,
    pub(crate) shard: u16,
    pub(crate) run: u64,
}
