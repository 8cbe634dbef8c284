//! Reads without a lease: a majority confirms that the ballot still leads.

use std::collections::BTreeMap;

use crate::{Backoff, Ballot, Env, Member, Message, ReplicaContext};

/// Numbered rounds of `Confirm`. One is under way at a time, and reads gather for the next.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Confirmations {
    wanted: u64,
    asked: u64,
    backoff: Backoff,
    confirmed: u64,
    answers: BTreeMap<Member, u64>,
}

impl Confirmations {
    /// The round that a read arriving now must wait for. One that is already under way will not
    /// do: it may have been answered before another leader took the write that this read must see.
    pub(super) fn join(&mut self) -> u64 {
        self.wanted = self.asked + 1;
        self.wanted
    }

    pub(super) fn confirmed(&self) -> u64 {
        self.confirmed
    }

    /// Starts a round if reads wait for one, and none is under way or that one is overdue.
    pub(super) fn ask(&mut self, ballot: Ballot, env: &mut Env<'_>) {
        if self.wanted <= self.confirmed {
            return;
        }
        if self.asked == self.confirmed {
            self.backoff = Backoff::new(env.now);
        } else if env.is_overdue(&self.backoff) {
            self.backoff.repeat(env.now);
        } else {
            return;
        }
        self.asked += 1;
        env.broadcast(Message::Confirm { ballot, round: self.asked });
    }

    pub(super) fn handle_answer(&mut self, sender: Member, round: u64, context: &ReplicaContext) {
        let latest = self.answers.entry(sender).or_default();
        *latest = round.min(self.asked).max(*latest);
        self.confirmed =
            context.membership.majority_value(|voter| self.answers.get(&voter).copied()).unwrap_or(0);
    }
}
