//! Asking for a status again when it has caught a group between two sets of voters.
//!
//! Nodes answer at different moments. One may have made a promise under new voters that another, which answered just
//! before, had yet to reach. The status then knows no voters of that group, just as if all who knew them were lost.

use loggos_core::GroupId;
use loggos_paxos::Epoch;

use crate::GroupStatus;

/// The statuses that are asked for after the first.
const MOST: u8 = 4;

#[derive(Default)]
pub(super) struct Retakes {
    taken: u8,
    /// The groups whose voters the last status did not know, and how far they had come.
    unknown: Vec<(GroupId, Epoch)>,
}

impl Retakes {
    /// Takes the groups of the next status. Says whether any lacks its voters, and did not the last time.
    pub(super) fn wants_another<'a>(&mut self, groups: impl Iterator<Item = &'a GroupStatus>) -> bool {
        let unknown = Vec::from_iter(groups.filter(|it| it.members.is_empty()).map(|it| (it.id, it.epoch)));
        let is_new = unknown.iter().any(|group| !self.unknown.contains(group));
        (self.unknown, self.taken) = (unknown, self.taken + 1);
        is_new && self.taken <= MOST
    }
}

#[cfg(test)]
mod tests {
    use loggos_paxos::Member;

    use super::*;

    /// How many statuses are asked for, if in each in turn this one of eight groups has no known voters.
    fn asked(unknown: impl IntoIterator<Item = Option<u32>>) -> usize {
        let mut retakes = Retakes::default();
        let wants_another = |&unknown: &Option<u32>| {
            let group = |id| {
                let mut group = GroupStatus::default();
                group.id = GroupId(id);
                group.members.extend((Some(id) != unknown).then(Member::default));
                group
            };
            retakes.wants_another(Vec::from_iter((0..8).map(group)).iter())
        };
        1 + unknown.into_iter().take_while(wants_another).count()
    }

    #[test]
    fn a_status_is_asked_for_again_until_unknown_voters_are_known_or_stay_unknown() {
        assert_eq!(asked([None, None]), 1);
        assert_eq!(asked([Some(2), None, None]), 2);
        assert_eq!(asked([Some(2), Some(3), None, None]), 3);
        assert_eq!(asked([Some(2), Some(2), None]), 2);
        assert_eq!(asked((0..8).map(Some)), 5);
    }
}
