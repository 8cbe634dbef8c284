//! Ballots, and the epochs that they belong to.

use rkyv::{Archive, Deserialize, Serialize};

use crate::Member;

/// Counts the memberships of a group, or the maps of a cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Epoch {
    /// How often an operator has recovered the cluster from the loss of a majority.
    pub generation: u32,
    /// The changes since.
    pub number: u32,
}

impl Epoch {
    /// The epoch after one more change.
    pub fn next(self) -> Self {
        Self { number: self.number.saturating_add(1), ..self }
    }

    /// Whether an operator began it, and not the log.
    pub fn is_recovery(self) -> bool {
        self.generation > 0 && self.number == 0
    }
}

/// The paper's round number. It names its owner, so no two members ever use the same one.
/// The default is below every ballot that is used.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct Ballot {
    /// The membership that it asks. Compared first.
    pub epoch: Epoch,
    /// Compared next.
    pub round: u64,
    /// The only member that may propose under this ballot.
    pub owner: Member,
}

impl Ballot {
    /// All of it but the epoch.
    pub fn term(self) -> Term {
        Term { round: self.round, owner: self.owner }
    }
}

/// One process's spell as the leader in summer: its ballot in all the groups of a shard, whatever their
/// epochs. A slot belongs to one epoch, so terms order all ballots that can meet in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term {
    /// Compared first.
    pub round: u64,
    /// The process.
    pub owner: Member,
}

impl Term {
    /// Its ballot in `epoch`.
    pub fn ballot(self, epoch: Epoch) -> Ballot {
        Ballot { epoch, round: self.round, owner: self.owner }
    }
}
