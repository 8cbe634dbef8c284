//! Which groups a shard runs.

use loggos_core::{GroupId, shard_of};
use loggos_storage::Identity;

/// One shard's share of the groups: every so many, and on the first shard the cluster map's too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Assignment {
    groups: u32,
    shards: u16,
    shard: u16,
}

impl Assignment {
    pub(crate) fn new(identity: &Identity, shard: u16) -> Self {
        Self { groups: identity.settings.groups, shards: identity.shards, shard }
    }

    pub(crate) fn shard(self) -> u16 {
        self.shard
    }

    /// The groups, in order.
    pub(crate) fn groups(self) -> impl Iterator<Item = GroupId> {
        let own = (self.shard.into()..self.groups).step_by(self.shards.into()).map(GroupId);
        own.chain((self.shard == 0).then_some(GroupId::MAP))
    }

    /// The place of `group` among them.
    pub(crate) fn index(self, group: GroupId) -> Option<usize> {
        let shards = u32::from(self.shards);
        let index = if group == GroupId::MAP { self.groups.div_ceil(shards) } else { group.0 / shards };
        let exists = group.0 < self.groups || group == GroupId::MAP;
        (exists && shard_of(group, self.shards) == self.shard).then_some(index as usize)
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::Routing;

    use super::*;

    #[test]
    fn each_group_has_one_place_on_one_shard() {
        for (groups, shards) in [(1, 1), (1, 3), (5, 2), (12, 4)] {
            let all = Vec::from_iter((0..shards).map(|shard| Assignment { groups, shards, shard }));
            for group in Routing::new(groups).all() {
                let found = all.iter().filter_map(|it| it.groups().nth(it.index(group)?));
                assert_eq!(Vec::from_iter(found), [group]);
            }
            assert!(all.iter().all(|it| it.index(GroupId(groups)).is_none()));
        }
    }
}
