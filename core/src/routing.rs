//! Which group owns a route, and which shard runs a group.

use crate::GroupId;

/// Says which group owns each route. A *route* is the number that a caller gives with a command, such as the
/// hash of a key. Nothing else in Loggos knows how routes are divided among groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routing {
    groups: u32,
}

impl Routing {
    /// The routing of a cluster with this many groups, of which there is at least one.
    pub fn new(groups: u32) -> Self {
        assert!(groups > 0, "a cluster has a group");
        Self { groups }
    }

    /// The number of groups, without the cluster map's.
    pub fn groups(self) -> u32 {
        self.groups
    }

    /// The group that owns `route`. Stored data depends on this.
    pub fn group_of(self, route: u64) -> GroupId {
        GroupId((route % u64::from(self.groups)) as u32)
    }

    /// A route that `group` owns, for a call that is meant for that group.
    pub fn route_to(self, group: GroupId) -> u64 {
        group.0.into()
    }

    /// The groups that own routes, in order.
    pub fn owners(self) -> impl Iterator<Item = GroupId> + Clone {
        (0..self.groups).map(GroupId)
    }

    /// The same, and then the cluster map's group.
    pub fn all(self) -> impl Iterator<Item = GroupId> + Clone {
        self.owners().chain([GroupId::MAP])
    }
}

/// Which shard runs `group` on a node that has `shards` of them.
pub fn shard_of(group: GroupId, shards: u16) -> u16 {
    if group == GroupId::MAP { 0 } else { (group.0 % u32::from(shards)) as u16 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_owner_of_a_route_is_pinned() {
        let owners = [0, 11, 12, 1 << 32, u64::MAX].map(|route| Routing::new(12).group_of(route).0);
        assert_eq!(owners, [0, 11, 0, 4, 3]);
    }

    #[test]
    fn each_group_can_be_reached() {
        let routing = Routing::new(5);
        let reached = routing.owners().map(|group| routing.group_of(routing.route_to(group)).0);
        assert_eq!(Vec::from_iter(reached), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn the_map_is_on_the_first_shard() {
        assert_eq!(Vec::from_iter(Routing::new(3).all().map(|group| shard_of(group, 2))), [0, 1, 0, 0]);
    }
}
