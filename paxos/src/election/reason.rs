//! Why an election is held.

use crate::Ballot;

/// Why a replica has bid for its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ElectionReason {
    /// A majority heard no leader, and nominated it. In summer: the disks showed none.
    Vacancy,
    /// The leader under this ballot gave it the group.
    HandOver(Ballot),
    /// It led, and a new set of voters has begun.
    NewVoters,
    /// It led, and a member had promised a higher ballot.
    Outbid,
    /// It led, and the member that has the slots which it lacks went silent.
    Stalled,
    /// It led the group that this one was split off.
    Split,
}

impl ElectionReason {
    /// The ballot whose lease no longer binds anyone.
    pub(crate) fn released(self) -> Option<Ballot> {
        if let Self::HandOver(ballot) = self { Some(ballot) } else { None }
    }
}
