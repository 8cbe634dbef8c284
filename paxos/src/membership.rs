//! Who votes, and how many of them are enough.

use std::sync::Arc;

use loggos_core::{NodeId, limits::NODES};
use rkyv::{
    Archive, Archived, Deserialize, Place, Serialize,
    rancor::{Fallible, Source},
    ser::{Allocator, Writer},
    vec::{ArchivedVec, VecResolver},
};

use crate::Member;

/// The voters of one group, at most one on each node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Membership(Arc<[Member]>);

/// Members that cannot be the voters of a group.
#[derive(Debug, thiserror::Error)]
#[error("a group's voters must be on distinct nodes, and there must be 1 to {}", NODES)]
pub struct MalformedMembership;

impl Membership {
    /// A membership of `voters`, which must be on distinct nodes. There must be at least one.
    pub fn new(voters: impl IntoIterator<Item = Member>) -> Self {
        Self::parse(Vec::from_iter(voters)).expect("the voters are well formed")
    }

    /// The same, for voters that came from elsewhere.
    pub fn parse(mut voters: Vec<Member>) -> Result<Self, MalformedMembership> {
        voters.sort();
        let is_sound = (1..=NODES).contains(&voters.len()) && voters.is_sorted_by(|a, b| a.node < b.node);
        is_sound.then(|| Self(voters.into())).ok_or(MalformedMembership)
    }

    /// The voters, by node.
    pub fn voters(&self) -> &[Member] {
        &self.0
    }

    /// Whether `member`'s vote counts. That of another incarnation on its node does not.
    pub fn contains(&self, member: Member) -> bool {
        self.0.contains(&member)
    }

    /// The voter on `node`.
    pub fn on(&self, node: NodeId) -> Option<Member> {
        self.0.iter().copied().find(|voter| voter.node == node)
    }

    /// Whether `agrees` holds for more than half of the voters.
    pub fn has_majority(&self, agrees: impl Fn(Member) -> bool) -> bool {
        self.0.iter().filter(|&&voter| agrees(voter)).count() > self.0.len() / 2
    }

    /// The highest value that a majority of the voters has reached.
    pub fn majority_value<T: Copy + Ord>(&self, value: impl Fn(Member) -> Option<T>) -> Option<T> {
        let values = self.0.iter().filter_map(|&voter| value(voter));
        values.filter(|&level| self.has_majority(|voter| value(voter) >= Some(level))).max()
    }
}

/// Some of one membership's voters, as a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Votes(u64);

const _: () = assert!(NODES <= u64::BITS as usize);

impl Votes {
    /// Counts `member`, if it is a voter.
    pub(crate) fn insert(&mut self, member: Member, membership: &Membership) {
        if let Some(index) = membership.0.iter().position(|&voter| voter == member) {
            self.0 |= 1 << index;
        }
    }

    pub(crate) fn is_majority(self, membership: &Membership) -> bool {
        self.0.count_ones() as usize > membership.0.len() / 2
    }

    /// The voters that are not among them.
    pub(crate) fn missing(self, membership: &Membership) -> impl Iterator<Item = Member> {
        (0..)
            .zip(membership.voters())
            .filter(move |(index, _)| self.0 >> index & 1 == 0)
            .map(|(_, &voter)| voter)
    }
}

impl Archive for Membership {
    type Archived = ArchivedVec<Archived<Member>>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_slice(&self.0, resolver, out);
    }
}

impl<S: Fallible + Allocator + Writer + ?Sized> Serialize<S> for Membership {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        ArchivedVec::serialize_from_slice(&self.0, serializer)
    }
}

impl<D: Fallible<Error: Source> + ?Sized> Deserialize<Membership, D> for ArchivedVec<Archived<Member>> {
    fn deserialize(&self, deserializer: &mut D) -> Result<Membership, D::Error> {
        let voters = self.iter().map(|voter| voter.deserialize(deserializer));
        Membership::parse(voters.collect::<Result<_, _>>()?).map_err(Source::new)
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::Incarnation;

    use super::*;

    fn of(size: u32) -> Membership {
        Membership::new((0..size).map(|node| Member { node: NodeId(node), incarnation: Incarnation(7) }))
    }

    #[test]
    fn half_is_not_a_majority() {
        for (size, needed) in [(1, 1), (2, 2), (3, 2), (4, 3), (5, 3)] {
            assert!(of(size).has_majority(|voter| voter.node.0 < needed));
            assert!(!of(size).has_majority(|voter| voter.node.0 < needed - 1));
        }
    }

    #[test]
    fn a_vote_counts_once_and_only_from_a_voter() {
        let (membership, mut votes) = (of(3), Votes::default());
        let [first, second, third] = membership.voters().try_into().unwrap();
        for member in [second, second, Member { incarnation: Incarnation(8), ..first }] {
            votes.insert(member, &membership);
        }
        assert!(!votes.is_majority(&membership));
        assert_eq!(Vec::from_iter(votes.missing(&membership)), [first, third]);
        votes.insert(third, &membership);
        assert!(votes.is_majority(&membership));
    }

    #[test]
    fn majority_value_ignores_the_fastest_minority() {
        let value = |values: [Option<u8>; 5]| of(5).majority_value(|voter| values[voter.node.0 as usize]);
        assert_eq!(value([Some(9), Some(8), Some(3), Some(1), None]), Some(3));
        assert_eq!(value([Some(9), Some(8), None, None, None]), None);
    }
}
