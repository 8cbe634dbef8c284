//! How a node finds out that its disk has gone back in time, as when an older copy of it is restored.
//!
//! Such a disk has forgotten promises and votes, and nothing on it says so. So each shard tells its peers how far it
//! has come, and they tell it back whenever they meet again.

use loggos_core::Incarnation;
use rkyv::{Archive, Deserialize, Serialize};

use crate::Member;

/// The runs that a node remembers.
const RUNS: usize = 64;

/// How far one shard has come, in what is durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Progress {
    /// How often its node has started.
    pub starts: u64,
    /// The random number that it drew at the last start.
    pub run: u64,
    /// How many forced writes its log has ever had.
    pub writes: u64,
}

/// The furthest that a peer has seen one shard of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Sighting {
    /// The node.
    pub member: Member,
    /// Its shard.
    pub shard: u16,
    /// How far that was.
    pub progress: Progress,
}

impl Sighting {
    /// Whether it is to replace an `earlier` one of the same node and shard. Heartbeats can overtake each other.
    pub fn supersedes(&self, earlier: &Self) -> bool {
        let rank = |it: &Self| (it.progress.starts, it.progress.writes);
        self.member != earlier.member || rank(self) > rank(earlier)
    }
}

/// One process of a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// Its [`Progress::starts`].
    pub starts: u64,
    /// Its [`Progress::run`].
    pub id: u64,
    /// Each shard's [`Progress::writes`] at its end, as the next process found them. Empty until then.
    pub writes: Vec<u64>,
}

/// A node's last runs, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs(pub Vec<Run>);

impl Runs {
    /// Takes note of where the last run has ended, unless that is known.
    pub fn end(&mut self, writes: Vec<u64>) {
        if let Some(last) = self.0.last_mut().filter(|last| last.writes.is_empty()) {
            last.writes = writes;
        }
    }

    /// Adds the present one.
    pub fn begin(&mut self, id: u64) {
        let starts = self.0.last().map_or(1, |last| last.starts + 1);
        self.0.push(Run { starts, id, writes: Vec::new() });
        self.0.drain(..self.0.len().saturating_sub(RUNS));
    }

    /// The progress of a shard of the present run, whose log has had so many `writes`.
    pub fn progress(&self, writes: u64) -> Option<Progress> {
        self.0.last().map(|run| Progress { starts: run.starts, run: run.id, writes })
    }

    /// Whether a peer has seen what is not in the past of the node that is this `incarnation`. `own` is the shard
    /// that asks, with its writes so far.
    pub fn lack(&self, seen: &Sighting, incarnation: Incarnation, own: (u16, u64)) -> bool {
        let Progress { starts, run: id, writes } = seen.progress;
        let Some(present) = self.0.last().filter(|_| seen.member.incarnation == incarnation) else {
            return false;
        };
        match self.0.iter().find(|run| run.starts == starts) {
            None => starts > present.starts,
            Some(run) if run.id != id => true,
            Some(_) if starts == present.starts => seen.shard == own.0 && writes > own.1,
            Some(run) => run.writes.get(usize::from(seen.shard)).is_some_and(|&end| writes > end),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn d11_only_what_is_not_in_its_past_shows_that_a_node_went_back() {
        let mut runs = Runs::default();
        for id in 1..=RUNS as u64 + 2 {
            runs.end(vec![id * 10, 5]);
            runs.begin(id);
        }
        let me = Member::default();
        for (starts, run, shard, writes, went_back) in [
            (66, 66, 0, 700, false),
            (66, 66, 0, 701, true),
            (66, 66, 1, 701, false),
            (67, 67, 0, 0, true),
            (65, 65, 0, 660, false),
            (65, 65, 0, 661, true),
            (65, 65, 1, 6, true),
            (65, 99, 0, 0, true),
            (2, 99, 0, 999, false),
        ] {
            let seen = Sighting { member: me, shard, progress: Progress { starts, run, writes } };
            assert_eq!(runs.lack(&seen, me.incarnation, (0, 700)), went_back, "{seen:?}");
            assert!(!runs.lack(&seen, Incarnation(7), (0, 700)));
        }
    }
}
