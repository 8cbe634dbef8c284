//! The driver that connects clients' routers to the simulated network, and keeps their history.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use loggos_client::{
    Cause, Error, internal,
    internal::{ClientLimits, Kind, Router},
};
use loggos_core::{ClientId, Instant};
use loggos_kv::internal::{Command, Conflict};

use super::{Event, Inbox, Input, Thread, World, bystanders::Bystander};
use crate::{
    Build, Fired,
    check::{Promise, Verdict, Violation},
    history::{Action, Operation, Outcome, Workload},
    plan::up_to,
    probe,
};

pub(super) struct SimClient {
    router: Router<usize>,
    pub(super) build: Build,
    pub(super) inbox: Inbox,
    /// For a busy client: the longest that it waits after an outcome before its next call.
    think: Option<Duration>,
    pub(super) role: Option<Bystander>,
    /// The reply to the last call that is not in the history.
    reply: Option<Bytes>,
    open_calls: usize,
    last_error: Option<Error>,
}

impl World {
    /// Adds a client that makes only the calls that it is told to.
    pub fn add_client(&mut self) -> usize {
        self.add_client_with(self.plan.client_limits)
    }

    /// Adds one that waits out its whole time-out, even if it is told that there is no majority.
    pub fn add_patient_client(&mut self) -> usize {
        self.add_client_with(ClientLimits { no_quorum: Duration::MAX, ..self.plan.client_limits })
    }

    fn add_client_with(&mut self, limits: ClientLimits) -> usize {
        let router = Router::new(ClientId(self.rng.u128(..)), &self.cluster, None, Arc::new(limits));
        self.clients.push(SimClient {
            router,
            build: self.plan.client_build,
            inbox: Inbox::default(),
            think: None,
            role: None,
            reply: None,
            open_calls: 0,
            last_error: None,
        });
        self.clients.len() - 1
    }

    /// Adds a client that keeps `width` random calls going, with pauses of up to `think`.
    pub fn add_busy_client(&mut self, width: usize, think: Duration) -> usize {
        let client = self.add_client();
        self.keep_busy(client, width, think);
        client
    }

    pub(super) fn keep_busy(&mut self, client: usize, width: usize, think: Duration) {
        self.clients[client].think = Some(think);
        (0..width).for_each(|_| self.schedule(self.now, Event::Call(client)));
    }

    /// Has a busy client make its next call after a pause.
    pub(super) fn think(&mut self, client: usize) {
        if let Some(think) = self.clients[client].think {
            let at = self.now + up_to(&mut self.rng, think);
            self.schedule(at, Event::Call(client));
        }
    }

    /// Lets a busy client finish its calls, and make no more.
    pub fn retire(&mut self, client: usize) {
        self.clients[client].think = None;
    }

    /// Starts a call, and returns its place in the history.
    pub fn call(&mut self, client: usize, key: u64, action: Action) -> usize {
        self.call_in_version(client, 1, key, action)
    }

    /// The same, with a command that is written for this version of the state machine.
    pub fn call_in_version(&mut self, client: usize, version: u32, key: u64, action: Action) -> usize {
        let (route, command) = self.workload.encode(key, action);
        let (token, began) = (self.history.len(), self.now.as_nanos() as u64);
        self.history.push(Operation { key, action, outcome: Outcome::Unknown, began, ended: u64::MAX });
        let kind = if action == Action::Get { Kind::Read } else { Kind::Write };
        self.submit(
            client,
            kind,
            version,
            route,
            &probe::tag(probe::in_version(version, token), &command),
            token,
        );
        token
    }

    /// Makes a call that is not in the history and must succeed, and returns its reply.
    pub fn ask(&mut self, client: usize, command: Command<'_>) -> Result<Bytes, Violation> {
        let (token, bytes) =
            (usize::MAX - self.scheduled as usize, command.encode().expect("it is within the limits"));
        let kind = if matches!(command, Command::Get { .. }) { Kind::Read } else { Kind::Write };
        self.submit(client, kind, 1, loggos_kv::route(command.key()), &probe::tag(token, &bytes), token);
        self.run_until("a call", self.plan.timeout, |world| world.clients[client].reply.is_some())?;
        Ok(self.clients[client].reply.take().expect("it has ended"))
    }

    /// Makes a call, and lets time pass until it ends.
    pub fn call_and_wait(&mut self, client: usize, key: u64, action: Action) -> Result<Outcome, Violation> {
        let call = self.call(client, key, action);
        self.wait_for(call)
    }

    /// Lets time pass until a call ends.
    pub fn wait_for(&mut self, call: usize) -> Result<Outcome, Violation> {
        self.run_until("a call", self.plan.timeout + Duration::from_secs(1), |world| {
            world.history[call].ended < u64::MAX
        })?;
        Ok(self.history[call].outcome)
    }

    /// The last error that a client reported.
    pub fn last_error(&self, client: usize) -> Option<&Error> {
        self.clients[client].last_error.as_ref()
    }

    /// A key of `group` that no busy client uses.
    pub fn spare_key(&self, group: u32) -> u64 {
        let is_there = |&key: &u64| {
            self.workload.encode(key, Action::Get).0 % u64::from(self.plan.groups) == u64::from(group)
        };
        (self.plan.keys..).find(is_there).expect("some key hashes to each group")
    }

    /// Retires all clients, and lets their calls end.
    pub(super) fn quiesce(&mut self) -> Verdict {
        (0..self.clients.len()).for_each(|client| self.retire(client));
        let is_quiet = |world: &Self| world.clients.iter().all(|client| client.open_calls == 0);
        self.run_until("the last calls", self.plan.timeout + Duration::from_secs(1), is_quiet)
    }

    pub(super) fn call_at_random(&mut self, client: usize) {
        match (self.clients[client].think, self.clients[client].role) {
            (None, _) => {}
            _ if self.tellers.contains_key(&client) => self.start_errand(client),
            (_, Some(role)) => self.call_as(client, role),
            (_, None) => {
                let (key, action) = self.workload.draw(&mut self.rng);
                let is_new = self.clients[client].build == Build::Next && self.rng.u8(..3) == 0;
                self.call_in_version(client, if is_new { 2 } else { 1 }, key, action);
            }
        }
    }

    pub(super) fn submit(
        &mut self,
        client: usize,
        kind: Kind,
        version: u32,
        route: u64,
        bytes: &[u8],
        token: usize,
    ) {
        self.clients[client].open_calls += 1;
        let deadline = self.deadline(self.plan.timeout);
        self.submit_operation(client, internal::Operation { kind, version, route, deadline, token }, bytes);
    }

    /// When a call that begins now runs out of time, by a client's clock.
    pub(super) fn deadline(&self, timeout: Duration) -> Instant {
        Instant::default() + self.now + timeout
    }

    pub(super) fn submit_operation(
        &mut self,
        client: usize,
        operation: internal::Operation<usize>,
        bytes: &[u8],
    ) {
        self.clients[client].router.submit(operation, bytes);
        self.wake_soon(Thread::Client(client));
    }

    fn record_outcome(&mut self, index: usize, call: usize, result: &Result<Bytes, Error>) -> Verdict {
        if result.as_ref().is_ok_and(|reply| Conflict::of(reply).is_some()) {
            self.observer.order.disregard(call);
        }
        let outcome = Workload::outcome(result);
        let outcome =
            outcome.ok_or_else(|| Promise::Linearizability.broken(format!("call {call} gave {result:?}")))?;
        (self.history[call].outcome, self.history[call].ended) = (outcome, self.now.as_nanos() as u64);
        self.trace(|| {
            format!("c{index} ends call {call}: {:?} {:?}", self.history[call], result.as_ref().err())
        });
        self.tally.count_if(outcome == Outcome::DidNotHappen, Fired::DidNotHappen);
        let is_early = matches!(result, Err(Error::DidNotHappen(Cause::NeedsUpgrade { .. })));
        self.tally.count_if(is_early, Fired::TooEarly);
        self.tally.count_if(outcome == Outcome::Unknown, Fired::OutcomeUnknown);
        self.tally.count_if(result.is_ok() && self.history[call].action == Action::Get, Fired::Read);
        Ok(())
    }

    pub(super) fn client_turn(&mut self, index: usize) -> Verdict {
        let (now, thread) = (Instant(self.now.as_nanos() as u64), Thread::Client(index));
        let SimClient { router, inbox, .. } = &mut self.clients[index];
        for input in inbox.inputs.drain(..) {
            let Input::Link(event) = input else { unreachable!("a client has only links") };
            router.handle_link(event, now);
        }
        router.step(now);
        let actions = Vec::from_iter(std::iter::from_fn(|| router.poll_link()));
        let (outcomes, deadline) = (Vec::from_iter(router.outcomes()), router.deadline());

        let is_teller = self.tellers.contains_key(&index);
        for (call, result) in outcomes {
            if is_teller {
                self.answer_teller(index, call, result);
                continue;
            }
            match self.clients[index].role {
                Some(role) => self.end_call_as(index, role, &result)?,
                None if call < self.history.len() => self.record_outcome(index, call, &result)?,
                None => self.clients[index].reply = result.clone().ok(),
            }
            let client = &mut self.clients[index];
            client.open_calls -= 1;
            client.last_error = result.err().or(client.last_error.take());
            self.think(index);
        }
        if is_teller {
            self.teller_turn(index)?;
        }
        if let Some(deadline) = deadline {
            self.wake(thread, Duration::from_nanos(deadline.0));
        }
        actions.into_iter().try_for_each(|action| self.act(thread, action))
    }
}
