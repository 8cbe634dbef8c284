//! The five properties of atomic commitment, read from what the groups apply.

use std::collections::{BTreeMap, BTreeSet};

use loggos_kv::internal::{Answer, Id, State, TxnRequest, TxnResponse, WaitPolicy};

use super::{Promise, Verdict};
use crate::{Fired, Tally};

#[derive(Default)]
pub(crate) struct AtomicCommit {
    cases: BTreeMap<Id, Case>,
    /// Whether nothing fails from now on.
    is_calm: bool,
}

struct Case {
    groups: BTreeSet<u32>,
    yes: BTreeSet<u32>,
    decision: Option<State>,
    finished: BTreeSet<u32>,
    is_calm: bool,
}

impl AtomicCommit {
    pub(crate) fn is_calm(&self) -> bool {
        self.is_calm
    }

    pub(crate) fn set_calm(&mut self, is_calm: bool) {
        self.is_calm = is_calm;
    }

    /// Takes a request when the first replica of `group` applies it. That has these `ancestors`, the nearest first.
    pub(crate) fn check(
        &mut self,
        group: u32,
        mut ancestors: impl Iterator<Item = u32>,
        request: &TxnRequest,
        response: &TxnResponse,
        tally: &mut Tally,
    ) -> Verdict {
        count(request, response, tally);
        let id = match (request, response) {
            (TxnRequest::Begin { groups, .. }, &TxnResponse::Begun(id, _)) => {
                let (groups, (yes, decision, finished)) =
                    (groups.iter().copied().collect(), Default::default());
                let earlier =
                    self.cases.insert(id, Case { groups, yes, decision, finished, is_calm: self.is_calm });
                Promise::Ac2.require(earlier.is_none(), || format!("{id:?} was begun twice")).map(|()| id)?
            }
            (
                &TxnRequest::Prepare { id, .. } | &TxnRequest::Heartbeat(id) | &TxnRequest::Commit(id, _),
                _,
            ) => id,
            (&TxnRequest::Abort(id, _) | &TxnRequest::Finish(id, _) | &TxnRequest::Forget(id), _) => id,
            _ => return Ok(()),
        };
        let case =
            self.cases.get_mut(&id).ok_or_else(|| Promise::Validity.broken(format!("{id:?} never began")))?;
        let decision = case.decision;
        match (request, response) {
            (_, TxnResponse::Begun(_, Answer::Ran(_)) | TxnResponse::Answer(Answer::Ran(_))) => {
                _ = case.yes.insert(group)
            }
            (TxnRequest::Finish(_, writes), TxnResponse::Finished(..)) => {
                let own = if writes.is_some() { State::Committed } else { State::Aborted };
                let detail =
                    || format!("group {group} took {id:?} for {own:?}, but the decision is {decision:?}");
                Promise::Ac1.require(decision == Some(own), detail)?;
                // A group that was split off meanwhile has its lock from the one that voted.
                let is_voter = |group: &u32| case.groups.contains(group);
                case.finished.extend(Some(group).filter(is_voter).or_else(|| ancestors.find(is_voter)));
            }
            (_, &TxnResponse::State(state)) if decision.is_some() => Promise::Ac2
                .require(decision == Some(state), || format!("{id:?} went from {decision:?} to {state:?}"))?,
            (_, TxnResponse::State(State::Committed)) => {
                let detail =
                    || format!("{id:?} committed with the votes of {:?} out of {:?}", case.yes, case.groups);
                Promise::Ac3.require(case.yes == case.groups, detail)?;
                case.decision = Some(State::Committed);
                tally.count(Fired::TransactionCommitted);
            }
            (_, TxnResponse::State(State::Aborted)) => {
                let detail = || format!("{id:?} aborted, though all voted yes and nothing failed");
                Promise::Ac4.require(!(case.is_calm && self.is_calm) || case.yes != case.groups, detail)?;
                case.decision = Some(State::Aborted);
                tally.count_if(matches!(request, TxnRequest::Abort(_, Some(_))), Fired::AbortedByOther);
            }
            _ => {}
        }
        Ok(())
    }

    /// How many yes votes there have been. Each has taken locks.
    pub(crate) fn votes(&self) -> usize {
        self.cases.values().map(|case| case.yes.len()).sum()
    }

    /// Every transaction is decided, and each group that voted yes has acted on that.
    pub(crate) fn check_ended(&self) -> Verdict {
        self.cases.iter().try_for_each(|(id, Case { yes, decision, finished, .. })| {
            let detail =
                || format!("{id:?} is {decision:?}, and of the groups {yes:?} only {finished:?} know");
            Promise::Ac5.require(decision.is_some() && yes.is_subset(finished), detail)
        })
    }
}

fn count(request: &TxnRequest, response: &TxnResponse, tally: &mut Tally) {
    tally.count(match (request, response) {
        (TxnRequest::Begin { policy: WaitPolicy::Reserve, .. }, _) => Fired::Reserved,
        (TxnRequest::Prepare { policy: WaitPolicy::Queue, .. }, TxnResponse::Answer(Answer::Held(_))) => {
            Fired::Queued
        }
        (TxnRequest::Begin { .. } | TxnRequest::Prepare { .. }, TxnResponse::Answer(Answer::Unmet(_))) => {
            Fired::VotedNo
        }
        (TxnRequest::Commit(..), TxnResponse::Missing) => Fired::LateCommit,
        (TxnRequest::Run(_), TxnResponse::Answer(Answer::Ran(_))) => Fired::OneSlot,
        _ => return,
    });
}
