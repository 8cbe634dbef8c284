//! A leader's fencing token.
//!
//! It is the log's time at a slot that this leader has had chosen, and later than that of every slot which it
//! inherited. Each later leader inherits that slot, and so has a higher token. Being a time, it also goes on rising
//! after a recovery or a restore, which set a log's slots back.

use loggos_core::Stamp;
use loggos_paxos::{Ballot, Replica};

use super::owner::StateSummary;

/// It costs a slot after each election, so it does nothing until someone has asked for a token.
#[derive(Default)]
pub(super) struct Fencing(Option<Box<Option<TokenState>>>);

#[derive(Clone, Copy)]
struct TokenState {
    ballot: Ballot,
    /// No inherited slot has a later time.
    inherited: Stamp,
    token: Option<Stamp>,
}

impl Fencing {
    /// Has tokens made from now on. Says whether that is news.
    pub(super) fn enable(&mut self) -> bool {
        self.0.is_none() && self.0.insert(Box::default()).is_none()
    }

    /// The token, if `replica` leads and has one.
    pub(super) fn token(&self, replica: &Replica) -> Option<Stamp> {
        self.0.as_deref()?.filter(|term| Some(term.ballot) == replica.leading())?.token
    }

    /// Whether it leads, and has yet to get a token that is wanted.
    pub(super) fn is_waiting(&self, replica: &Replica) -> bool {
        self.0.is_some() && replica.leading().is_some() && self.token(replica).is_none()
    }

    /// Looks at the replica and its state. Returns the time that a slot must pass, if one is needed.
    pub(super) fn observe(&mut self, replica: &Replica, summary: &StateSummary) -> Option<Stamp> {
        let (term, ballot) = (self.0.as_deref_mut()?, replica.leading()?);
        replica.proposals().filter(|&(_, inherited)| summary.applied >= inherited)?;
        term.take_if(|term| term.ballot != ballot);
        let term = term.get_or_insert(TokenState { ballot, inherited: summary.time, token: None });
        term.token = term.token.or(Some(summary.time).filter(|&time| time > term.inherited));
        term.token.is_none().then_some(term.inherited)
    }
}
