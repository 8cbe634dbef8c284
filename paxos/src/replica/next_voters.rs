//! Which change of voters a leader proposes next.

use loggos_core::NodeId;

use crate::{Member, Membership, ReplicaContext};

/// The voters that bring a group closer to the map, if there are any. `ready` names the member
/// that runs on a node, if it is well and has caught up.
pub(super) fn next_voters(
    context: &ReplicaContext,
    ready: impl Fn(NodeId) -> Option<Member>,
) -> Option<Membership> {
    let is_ready = |voter: Member| ready(voter.node) == Some(voter);
    let mut voters = context.membership.voters().to_vec();
    for member in context.candidates().filter_map(&ready) {
        voters.retain(|voter| voter.node != member.node);
        voters.push(member);
    }
    // Those that are not wanted make room, the absent ones first.
    voters.sort_by_key(|&voter| (!context.wanted.contains(&voter.node), !is_ready(voter), voter));
    voters.truncate(context.wanted.len());
    let voters = Membership::new(voters);
    let is_progress = voters != context.membership || context.epoch.is_recovery();
    (is_progress && voters.has_majority(is_ready)).then_some(voters)
}

#[cfg(test)]
mod tests {
    use loggos_core::{GroupId, Incarnation};

    use super::*;
    use crate::{Tuning, VoterConfig};

    /// A letter is a node, and a capital one its second incarnation.
    fn members(letters: &str) -> impl Iterator<Item = Member> + Clone {
        letters.bytes().map(|letter| Member {
            node: NodeId(letter.to_ascii_lowercase().into()),
            incarnation: Incarnation(letter.is_ascii_uppercase().into()),
        })
    }

    #[test]
    fn a_leader_moves_towards_the_map_and_never_to_a_group_without_a_majority() {
        for (voters, wanted, ready, expected) in [
            ("abc", "abc", "abc", None),
            ("abc", "abc", "abC", Some("abC")),
            ("abc", "abd", "abc", None),
            ("abc", "abd", "abcd", Some("abd")),
            ("abc", "abd", "abC", Some("abC")),
            ("abc", "ade", "abd", Some("abd")),
            ("abc", "def", "abcdef", Some("def")),
            ("a", "abc", "ab", Some("ab")),
            ("abc", "ab", "abc", Some("ab")),
            ("abc", "ab", "ac", None),
        ] {
            let config = VoterConfig::new(0, Membership::new(members(voters)), 1);
            let me = members("a").next().unwrap();
            let mut context =
                ReplicaContext::new(GroupId(0), me, &config, Tuning::default(), Default::default());
            context.wanted = members(wanted).map(|member| member.node).collect();
            let found = next_voters(&context, |node| members(ready).find(|member| member.node == node));
            assert_eq!(
                found,
                expected.map(|letters| Membership::new(members(letters))),
                "{voters} {wanted} {ready}"
            );
        }
    }
}
