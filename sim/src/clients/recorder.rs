//! The history of the calls that are checked for linearizability.

use bytes::Bytes;
use fastrand::Rng;
use loggos_client::{Cause, Error, internal::Kind};
use loggos_kv::internal::Conflict;

use super::session::Request;
use crate::{
    Fired, Plan,
    check::{Promise, Verdict},
    env::{Env, Thread},
    history::{Action, Operation, Outcome, Workload},
    observer::Observer,
    probe,
};

/// A call's token is its place in the history.
pub(super) struct Recorder {
    workload: Workload,
    history: Vec<Operation>,
}

impl Recorder {
    pub(super) fn new(plan: &Plan) -> Self {
        Self { workload: Workload::new("k", plan.keys, plan.value_size), history: Vec::new() }
    }

    pub(super) fn history(&self) -> &[Operation] {
        &self.history
    }

    /// A random key, and what to do with it.
    pub(super) fn draw(&mut self, rng: &mut Rng) -> (u64, Action) {
        self.workload.draw(rng)
    }

    pub(super) fn route(&self, key: u64) -> u64 {
        self.workload.encode(key, Action::Get).0
    }

    pub(super) fn begin(&mut self, version: u32, key: u64, action: Action, env: &Env) -> Request {
        let (route, command) = self.workload.encode(key, action);
        let (token, began) = (self.history.len(), env.now().as_nanos() as u64);
        self.history.push(Operation { key, action, outcome: Outcome::Unknown, began, ended: u64::MAX });
        let kind = if action == Action::Get { Kind::Read } else { Kind::Write };
        Request {
            kind,
            version,
            to: route.into(),
            bytes: probe::tag(probe::in_version(version, token), &command),
            token,
        }
    }

    pub(super) fn end(
        &mut self,
        client: Thread,
        call: usize,
        result: &Result<Bytes, Error>,
        observer: &mut Observer,
        env: &mut Env,
    ) -> Verdict {
        if result.as_ref().is_ok_and(|reply| Conflict::of(reply).is_some()) {
            observer.observe_conflict(call);
        }
        let outcome = Workload::outcome(result)
            .ok_or_else(|| Promise::Linearizability.broken(format!("call {call} gave {result:?}")))?;
        let operation = &mut self.history[call];
        (operation.outcome, operation.ended) = (outcome, env.now().as_nanos() as u64);
        env.trace(|| format!("{client} ends call {call}: {operation:?} {:?}", result.as_ref().err()));
        env.count_if(outcome == Outcome::DidNotHappen, Fired::DidNotHappen);
        env.count_if(matches!(result, Err(Error::DidNotHappen(Cause::NeedsUpgrade { .. }))), Fired::TooEarly);
        env.count_if(matches!(result, Err(Error::DidNotHappen(Cause::Overloaded))), Fired::Shed);
        env.count_if(outcome == Outcome::Unknown, Fired::OutcomeUnknown);
        env.count_if(result.is_ok() && operation.action == Action::Get, Fired::Read);
        Ok(())
    }
}
