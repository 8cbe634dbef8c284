//! The names of the files on a shared disk. Each that a shard writes starts with its number and its term.

use loggos_core::{GroupId, Incarnation, NodeId};
use loggos_paxos::{Member, Term};

use super::ShardVolume;

/// One log on a disk. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogId {
    /// Whose it is.
    pub term: Term,
    /// Counts that term's logs on the disk.
    pub number: u32,
}

pub(super) const LABEL: &str = "label";
pub(super) const CANDIDATE: &str = "candidate";

pub(super) fn folder(disk: Incarnation) -> String {
    format!("disk-{disk}")
}

pub(super) fn ballots(disk: Incarnation) -> String {
    format!("{}/ballots", folder(disk))
}

impl ShardVolume {
    pub(super) fn ballot(&self, term: Term) -> String {
        format!("{}/{}", ballots(self.disk), self.stem(term))
    }

    pub(super) fn manifest(&self, term: Term) -> String {
        format!("{}/{}.manifest", folder(self.disk), self.stem(term))
    }

    pub(super) fn log(&self, LogId { term, number }: LogId) -> String {
        format!("{}/{}-{number}.log", folder(self.disk), self.stem(term))
    }

    /// The snapshot of `group` that is taken while `log` is the last.
    pub(super) fn snapshot(&self, LogId { term, number }: LogId, group: GroupId) -> String {
        format!("{}/{}-{number}-{}.snapshot", folder(self.disk), self.stem(term), group.0)
    }

    /// What follows the shard's number in a name, if that is this shard's.
    pub(super) fn own<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.split_once('-').filter(|(shard, _)| shard.parse() == Ok(self.shard)).map(|(_, rest)| rest)
    }

    fn stem(&self, Term { round, owner }: Term) -> String {
        format!("{}-{round}-{}-{}", self.shard, owner.node, owner.incarnation)
    }
}

/// The term in what [`ShardVolume::own`] left of a name, and the number of the log if there is one.
pub(super) fn parse(name: &str) -> Option<(Term, Option<u32>)> {
    let mut parts = name.split('.').next()?.split('-');
    let (round, node) = (parts.next()?.parse().ok()?, NodeId(parts.next()?.parse().ok()?));
    let incarnation = Incarnation(u64::from_str_radix(parts.next()?, 16).ok()?);
    let number = parts.next().map(str::parse).transpose().ok()?;
    Some((Term { round, owner: Member { node, incarnation } }, number))
}
