//! Which of a node's shards runs a group.

use rkyv::{Archive, Deserialize, Serialize};

use crate::{
    GroupId,
    limits::{GROUPS, SHARDS},
};

/// How one node has dealt the groups out to its shards.
///
/// A group that is split off later stays on the shard of its parent, so that the two share a thread and a log. A
/// node deals them anew when it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Sharding {
    /// The number of its shards.
    pub shards: u16,
    /// The number of groups that it has dealt out in turn: one of the cluster's
    /// [doublings](crate::Routing::doublings).
    pub groups: u32,
}

impl Sharding {
    /// That of a node with so many `shards`, if no group has been split.
    pub const fn unsplit(shards: u16) -> Self {
        Self { shards, groups: GROUPS }
    }

    /// Whether it is within the bounds that its other methods take for granted.
    pub fn is_sound(self) -> bool {
        (1..=SHARDS).contains(&self.shards) && (1..=GROUPS).contains(&self.groups)
    }

    /// The shard that runs `group`.
    pub fn shard_of(self, group: GroupId) -> u16 {
        if group == GroupId::MAP { 0 } else { (group.0 % self.groups % u32::from(self.shards)) as u16 }
    }

    /// Whether dealing the groups anew would move none, however often they are split.
    pub fn is_even(self) -> bool {
        self.groups.is_multiple_of(self.shards.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Routing;

    #[test]
    fn children_are_with_their_parents_and_the_map_is_on_the_first_shard() {
        let shards = Routing::new(6).all().map(|group| Sharding { shards: 2, groups: 3 }.shard_of(group));
        assert_eq!(Vec::from_iter(shards), [0, 1, 0, 0, 1, 0, 0]);
    }
}
