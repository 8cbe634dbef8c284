//! What a client learns of its cluster from the nodes that answer.

use loggos_core::{ClusterId, GroupId, Routing};

/// A cluster's id and its groups, as far as a client has heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// Its id.
    pub cluster: ClusterId,
    /// The number of its groups. Only `loggos groups` changes it, one group at a time.
    pub groups: u32,
    routing: Routing,
}

impl Layout {
    pub(crate) fn new(cluster: ClusterId, routing: Routing) -> Self {
        Self { cluster, groups: routing.groups(), routing }
    }

    /// The group that owns `route`. It is the route modulo the number of groups, unless those are in the middle
    /// of being doubled.
    pub fn group_of(&self, route: u64) -> GroupId {
        self.routing.group_of(route)
    }

    #[doc(hidden)]
    pub fn routing(&self) -> Routing {
        self.routing
    }
}
