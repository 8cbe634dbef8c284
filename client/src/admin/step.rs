//! What to do next on the way to a goal.

use loggos_net::wire::AdminRequest;

use crate::{GroupStatus, NodeAddress};

/// Where the pursuit of a [`Goal`](super::Goal) stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// It is reached.
    Done,
    /// The node is in the map, and will get its share once it runs.
    NotStarted,
    /// The cluster is at work.
    #[non_exhaustive]
    Wait {
        /// On what, in words.
        task: String,
        /// How many groups have yet to get there, or 0 if it is not about groups.
        left: usize,
    },
    /// Shards must be sent these requests.
    #[doc(hidden)]
    Send(Vec<(NodeAddress, AdminRequest)>),
}

impl Step {
    /// What to send to which shard.
    pub(crate) fn requests(&self) -> &[(NodeAddress, AdminRequest)] {
        if let Self::Send(requests) = self { requests } else { &[] }
    }

    pub(super) fn wait_for<'a>(
        task: impl Into<String>,
        groups: impl Iterator<Item = &'a GroupStatus>,
    ) -> Option<Self> {
        Some(groups.count()).filter(|&left| left > 0).map(|left| Self::Wait { task: task.into(), left })
    }
}

/// Why a step must not be taken.
pub(crate) type Refusal = String;
