//! Where a call goes.

use loggos_core::{GroupId, Routing};

/// The group that owns a route, whichever that comes to be, or else one group by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    /// Picks the group.
    pub route: u64,
    /// The caller knows of so many groups, which may be more than its client has heard of.
    pub(crate) groups: u16,
    /// Whether the call is about all that the group owns among those.
    pub(crate) is_whole: bool,
}

impl Destination {
    /// `group`, for as long as it owns what `routing` says. A call that is about more than one route must go
    /// here. Once the group is split, it fails with [`Cause::Split`](crate::Cause::Split), and the client's
    /// [layout](crate::Client::layout) has the new routing.
    pub fn whole(group: GroupId, routing: Routing) -> Self {
        Self { route: routing.route_to(group), groups: routing.groups() as u16, is_whole: true }
    }

    /// `group`, whatever it comes to own. If the client has not heard of it, its parent says that it has been split. If
    /// there is no such group, the call goes to the one that would be its ancestor.
    pub fn group(group: GroupId) -> Self {
        u64::from(group.0).into()
    }
}

impl From<u64> for Destination {
    fn from(route: u64) -> Self {
        Self { route, groups: 0, is_whole: false }
    }
}
