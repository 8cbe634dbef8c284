//! Which groups a shard runs.

use loggos_core::{GroupId, Sharding};
use loggos_storage::Identity;

/// One shard's share of the groups: every so many, those that are split off these, and on the first shard the
/// cluster map's too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Assignment {
    groups: u32,
    sharding: Sharding,
    shard: u16,
}

impl Assignment {
    pub(crate) fn new(identity: &Identity, shard: u16) -> Self {
        Self { groups: identity.groups(), sharding: identity.sharding(), shard }
    }

    /// The same shard's, once there are so many groups.
    pub(crate) fn grown_to(self, groups: u32) -> Self {
        Self { groups: groups.max(self.groups), ..self }
    }

    pub(crate) fn shard(self) -> u16 {
        self.shard
    }

    /// The groups, in order.
    pub(crate) fn groups(self) -> impl Iterator<Item = GroupId> {
        let Sharding { shards, groups: dealt } = self.sharding;
        let of_round =
            move |first: u32| (first + u32::from(self.shard)..first + dealt).step_by(shards.into());
        let own = (0..self.groups)
            .step_by(dealt as usize)
            .flat_map(of_round)
            .take_while(move |&id| id < self.groups);
        own.map(GroupId).chain((self.shard == 0).then_some(GroupId::MAP))
    }

    /// The place of `group` among them.
    pub(crate) fn index(self, group: GroupId) -> Option<usize> {
        let exists = group.0 < self.groups || group == GroupId::MAP;
        (exists && self.sharding.shard_of(group) == self.shard)
            .then(|| self.count_below(group.0.min(self.groups)))
    }

    /// The shards of a node with this `sharding` that run any of them. One may be named several times.
    pub(crate) fn counterparts(self, sharding: Sharding) -> impl Iterator<Item = u16> {
        // Where both have dealt as many groups, the pattern repeats this soon.
        let enough =
            if sharding.groups == self.sharding.groups { sharding.shards.into() } else { usize::MAX };
        self.groups().take(enough).map(move |group| sharding.shard_of(group))
    }

    /// How many of them have a number below `limit`.
    fn count_below(self, limit: u32) -> usize {
        let Sharding { shards, groups: dealt } = self.sharding;
        let within = |limit: u32| limit.saturating_sub(self.shard.into()).div_ceil(shards.into());
        (if limit < dealt { within(limit) } else { limit / dealt * within(dealt) + within(limit % dealt) })
            as usize
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::Routing;

    use super::*;

    #[test]
    fn each_group_has_one_place_on_one_shard() {
        for (dealt, groups, shards) in
            [(1, 1, 1), (1, 1, 3), (5, 5, 2), (12, 12, 4), (3, 11, 2), (1, 6, 2), (6, 13, 4)]
        {
            let sharding = Sharding { shards, groups: dealt };
            let all = Vec::from_iter((0..shards).map(|shard| Assignment { groups, sharding, shard }));
            for group in Routing::new(groups).all() {
                let found = all.iter().filter_map(|it| it.groups().nth(it.index(group)?));
                assert_eq!(Vec::from_iter(found), [group]);
            }
            assert_eq!(all.iter().flat_map(|it| it.groups()).count(), groups as usize + 1);
            assert!(all.iter().all(|it| it.index(GroupId(groups)).is_none()));
        }
    }
}
