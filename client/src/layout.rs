//! What a client learns of its cluster from the first node that answers.

use loggos_core::ClusterId;

/// What never changes about a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// Its id.
    pub cluster: ClusterId,
    /// The number of its groups.
    pub groups: u32,
}
