//! What nodes are told of their leadership.

use std::collections::BTreeMap;

use loggos_core::GroupId;
use loggos_paxos::Ballot;

use super::{Promise, Verdict, Violation};

/// The token of each ballot that has had one.
#[derive(Default)]
pub(crate) struct Fencing(BTreeMap<GroupId, BTreeMap<Ballot, u64>>);

impl Fencing {
    /// Takes the token that a leader has, and says whether it is a new one.
    pub(crate) fn check(&mut self, group: GroupId, ballot: Ballot, token: u64) -> Result<bool, Violation> {
        let tokens = self.0.entry(group).or_default();
        if tokens.get(&ballot) == Some(&token) {
            return Ok(false);
        }
        let is_new = tokens.insert(ballot, token).is_none();
        let is_rising = is_new && tokens.values().is_sorted_by(|earlier, later| earlier < later);
        Promise::Fencing
            .require(is_rising, || format!("group {group} has had the tokens {tokens:?}"))
            .map(|()| true)
    }
}

/// Takes the running nodes that have last been told that they lead a group.
pub(crate) fn single_token(group: GroupId, holders: &[usize]) -> Verdict {
    Promise::Fencing.require(holders.len() <= 1, || {
        format!("the nodes {holders:?} all think that they lead group {group}")
    })
}
