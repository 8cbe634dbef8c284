//! Which group owns a route, as groups are split.
//!
//! This is linear hashing. With *n* groups, a route belongs to the group that is its remainder by *n*. To double
//! them, group 0 gives half of its routes to the new group *n*, then group 1 to *n* + 1, and so on. Groups split
//! strictly in that order, so their number says which of them have.

use crate::{GroupId, limits::GROUPS};

/// Says which group owns each route. A *route* is the number that a caller gives with a command, such as the
/// hash of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routing {
    first: u32,
    /// The number of groups when they had last been doubled.
    doubled: u32,
    groups: u32,
}

/// The routes that a group owns between two of its splits: those that leave its number as their remainder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Partition {
    group: GroupId,
    modulus: u32,
}

/// One group's split in two. The parent keeps half of its routes, and gives the others to its new child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Split {
    parent: GroupId,
    child: GroupId,
}

impl Routing {
    /// The routing of a cluster that is founded with this many groups, of which there is at least one.
    pub fn new(groups: u32) -> Self {
        assert!(groups > 0, "a cluster has a group");
        Self { first: groups, doubled: groups, groups }
    }

    /// The same cluster's, once it has at least so many groups.
    pub fn grown_to(self, groups: u32) -> Self {
        let groups = groups.min(GROUPS).max(self.groups);
        Self { first: self.first, doubled: self.doubled_within(groups), groups }
    }

    /// The number of groups, without the cluster map's.
    pub fn groups(self) -> u32 {
        self.groups
    }

    /// The number that the cluster was founded with.
    pub fn first_groups(self) -> u32 {
        self.first
    }

    /// Their number when they had last been doubled, or else at the founding.
    pub fn doubled_groups(self) -> u32 {
        self.doubled
    }

    /// The numbers of groups at which no doubling is under way, from the founding up to the limit.
    pub fn doublings(self) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(self.first), |groups| Some(groups * 2).filter(|&next| next <= GROUPS))
    }

    /// Whether `groups` is one of those, and has been reached.
    pub fn has_had(self, groups: u32) -> bool {
        groups <= self.groups && self.doublings().any(|doubling| doubling == groups)
    }

    /// The group that owns `route`. Stored data depends on this.
    pub fn group_of(self, route: u64) -> GroupId {
        let finer = (route % (2 * u64::from(self.doubled))) as u32;
        GroupId(if finer < self.groups { finer } else { finer - self.doubled })
    }

    /// A route that `group` owns, and always will, for a call that is meant for that group.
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

    /// The routes that one of its groups owns.
    pub fn partition(self, group: GroupId) -> Partition {
        let is_halved = group.0 >= self.doubled || group.0 + self.doubled < self.groups;
        Partition { group, modulus: self.doubled << u32::from(is_halved) }
    }

    /// The routes that `group` began with.
    pub fn first_partition(self, group: GroupId) -> Partition {
        self.origin_of(group).map_or(Partition { group, modulus: self.first }, Split::moved)
    }

    /// How often one of its groups has been split.
    pub fn splits_of(self, group: GroupId) -> u8 {
        (self.partition(group).modulus / self.first_partition(group).modulus).ilog2() as u8
    }

    /// The split that makes `group`, unless the cluster was founded with that.
    pub fn origin_of(self, group: GroupId) -> Option<Split> {
        (self.first..GROUPS)
            .contains(&group.0)
            .then(|| Split::new(GroupId(group.0 - self.doubled_within(group.0)), group))
    }

    /// The next split of a group that has had so many, unless that would make too many groups.
    pub fn next_split(self, group: GroupId, splits: u8) -> Option<Split> {
        let modulus = u64::from(self.first_partition(group).modulus) << splits.min(32);
        let child = u32::try_from(u64::from(group.0) + modulus).ok().filter(|&child| child < GROUPS)?;
        Some(Split::new(group, GroupId(child)))
    }

    fn doubled_within(self, groups: u32) -> u32 {
        self.first << (groups / self.first).ilog2()
    }
}

impl Partition {
    /// Whether `route` is one of them.
    pub fn contains(self, route: u64) -> bool {
        route % u64::from(self.modulus) == u64::from(self.group.0)
    }

    /// Whether it has any route in common with another of the same cluster.
    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.group.0.into()) || other.contains(self.group.0.into())
    }
}

impl Split {
    /// The split that takes a cluster of `child - parent` groups towards twice as many. For example, when 3
    /// groups become 6, group 1 is the parent of group 4.
    ///
    /// # Panics
    /// Unless `child` is more than twice `parent`.
    pub fn new(parent: GroupId, child: GroupId) -> Self {
        assert!(u64::from(child.0) > 2 * u64::from(parent.0), "group {parent} cannot have the child {child}");
        Self { parent, child }
    }

    /// The group that is split.
    pub fn parent(&self) -> GroupId {
        self.parent
    }

    /// The new group.
    pub fn child(&self) -> GroupId {
        self.child
    }

    /// Whether a route of the parent's goes to the child.
    pub fn moves(&self, route: u64) -> bool {
        self.moved().contains(route)
    }

    fn moved(self) -> Partition {
        Partition { group: self.child, modulus: (self.child.0 - self.parent.0).saturating_mul(2) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_owner_of_a_route_is_pinned() {
        let owners = |routing: Routing| [0, 11, 12, 1 << 32, u64::MAX].map(|route| routing.group_of(route).0);
        assert_eq!(owners(Routing::new(12)), [0, 11, 0, 4, 3]);
        assert_eq!(owners(Routing::new(3).grown_to(12)), [0, 11, 0, 4, 3]);
        assert_eq!(owners(Routing::new(12).grown_to(16)), [0, 11, 12, 4, 15]);
    }

    #[test]
    fn a_cluster_has_had_only_its_doublings() {
        let had = (1..20).filter(|&groups| Routing::new(3).grown_to(11).has_had(groups));
        assert_eq!(Vec::from_iter(had), [3, 6]);
    }

    proptest! {
        #[test]
        fn each_new_group_takes_what_its_split_moves_and_nothing_else_changes(
            first in 1..9u32, added in 0..70u32, route: u64,
        ) {
            let before = Routing::new(first).grown_to(first + added);
            let after = before.grown_to(before.groups() + 1);
            let split = after.origin_of(GroupId(before.groups())).unwrap();
            let (parent, owner) = (split.parent(), before.group_of(route));
            prop_assert_eq!(before.next_split(parent, before.splits_of(parent)), Some(split));
            let moves = owner == parent && split.moves(route);
            prop_assert_eq!(after.group_of(route), if moves { split.child() } else { owner });
            prop_assert_eq!(after.splits_of(split.child()), 0);
            for group in before.owners() {
                prop_assert_eq!(before.group_of(before.route_to(group)), group);
                prop_assert_eq!(before.partition(group).contains(route), group == owner);
                prop_assert_eq!(after.splits_of(group), before.splits_of(group) + u8::from(group == parent));
                let overlaps = before.partition(group).overlaps(after.partition(split.child()));
                prop_assert_eq!(overlaps, group == parent);
            }
        }
    }
}
