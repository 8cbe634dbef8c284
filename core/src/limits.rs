//! The bounds that several crates must agree on. Those that several files of one crate go by are in its
//! `limits` module, and the rest at the top of their files.
//!
//! A *soft* bound is passed only to let a single larger item through.

use std::{ops::RangeInclusive, time::Duration};

/// Bytes in a kibibyte.
pub const KIB: usize = 1 << 10;
/// Bytes in a mebibyte.
pub const MIB: usize = 1 << 20;

/// Nodes in a cluster.
pub const NODES: usize = 64;
/// Replicas of one group. In summer, also the nodes and the disks.
pub const REPLICAS: usize = 9;
/// Groups in a cluster.
pub const GROUPS: u32 = 4096;
/// Groups, unless an operator says otherwise. It spreads evenly over 1, 2, 3, 4 or 6 nodes or shards.
pub const DEFAULT_GROUPS: u32 = 12;
/// The quota, likewise, unless a container's memory allows less.
pub const DEFAULT_QUOTA: u64 = 4 << 30;
/// How long a node that is asked to stop waits for others to take over its groups, likewise.
pub const DEFAULT_DRAIN: Duration = Duration::from_secs(2);
/// How long a leader may be silent before it is replaced, likewise.
pub const DEFAULT_ELECTION_TIMEOUT: Duration = Duration::from_millis(300);
/// What that may be set to. The least is two of the rarest heartbeats, so nodes with any values get along.
pub const ELECTION_TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(10);
/// Shards on a node.
pub const SHARDS: u16 = 256;
/// Bytes in the name of a node, or of a zone.
pub const NAME_BYTES: usize = 63;
/// Bytes in one command, query or reply.
pub const COMMAND_BYTES: usize = 3 * MIB;
/// Levels of boxes, vectors and other pointers in a typed command or query.
pub const NESTING: usize = 32_768;
/// The same in a [`SerdeMachine`](crate::SerdeMachine)'s, which take more stack each.
pub const SERDE_NESTING: usize = 256;
/// The stack of a thread that runs state machines. It has 2 KiB for each of those levels.
pub const MACHINE_STACK_BYTES: usize = 64 * MIB;
/// Empty slots that a leader proposes, so that replicas can hash their states at the same one.
pub const AUDIT_AHEAD: u64 = 1 << 14;
/// Bytes in one request, as a node enforces it.
pub const REQUEST_BYTES: usize = 4 * MIB;
/// What a queued item is taken to cost beyond its payload, so that byte bounds bound counts too.
pub const ITEM_BYTES: usize = 128;
/// Messages in a queue between two threads or tasks.
pub const THREAD_QUEUE: usize = 1024;

/// Says why a command or query of `size` bytes cannot be taken.
pub fn check_command(size: usize) -> Result<(), String> {
    match size {
        ..=COMMAND_BYTES => Ok(()),
        _ => Err(format!("the command has {size} bytes, and the limit is {COMMAND_BYTES}")),
    }
}

/// A soft bound being spent: the first item always fits.
pub struct Budget {
    left: usize,
    fresh: bool,
}

impl Budget {
    /// A budget of `limit`.
    pub fn new(limit: usize) -> Self {
        Self { left: limit, fresh: true }
    }

    /// Spends `cost`, and says whether it fitted.
    pub fn spend(&mut self, cost: usize) -> bool {
        let fits = std::mem::take(&mut self.fresh) || cost <= self.left;
        self.left = self.left.saturating_sub(cost);
        fits
    }
}
