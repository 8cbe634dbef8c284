//! The settings that a leader goes by.

use loggos_core::{Leaders, Reads};

/// How a node leads. Nodes may differ in all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuning {
    /// Whether to use the permission to skip phase 1. Without it every slot runs both phases.
    pub fast_path: bool,
    /// Undecided slots in one group.
    pub pipeline: usize,
    /// Commands in one slot.
    pub max_batch: usize,
    /// How reads are confirmed.
    pub reads: Reads,
    /// Where it wants the leaders. They are gathered only if all nodes allow that.
    pub leaders: Leaders,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { fast_path: true, pipeline: 8, max_batch: 4096, reads: Reads::Lease, leaders: Leaders::Auto }
    }
}
