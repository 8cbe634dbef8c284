//! Steering the clients, the tellers and the operator.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{
    Error,
    admin::{Goal, Recovery, Step},
    internal::{self, ClientLimits},
};
use loggos_core::{ClusterId, GroupId, Routing};
use loggos_kv::internal::{Command, Driver, Output, Program, TxnOutcome};
use loggos_net::wire::AdminRequest;
use loggos_paxos::map::Profile;

use super::World;
use crate::{
    CallerFault, FloodReport, Pace,
    check::{Promise, Verdict, Violation},
    clients::{BackgroundClient, Ending, SimHost, backup},
    env::{Event, Input},
    history::{Action, Outcome},
    operator::Verifier,
};

/// Only a hang takes this long.
pub(super) const EVENTUALLY: Duration = Duration::from_secs(90);

/// Clients.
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
        self.clients.add(self.nodes.cluster(), limits, self.plan.client_build, &mut self.env)
    }

    /// Adds a client that keeps `width` random calls going, with pauses of up to `think`.
    pub fn add_busy_client(&mut self, width: usize, think: Duration) -> usize {
        let client = self.add_client();
        self.clients.keep_busy(client, width, think, &mut self.env);
        client
    }

    /// Adds a client that follows a group from the start of its log, and must miss and repeat nothing.
    /// If it falls too far behind, it starts again from the oldest event left, or from the present.
    pub fn add_subscriber(&mut self, group: u32) -> usize {
        let number = self.rng().u64(..);
        self.add_background_client(BackgroundClient::subscriber(group, number, false))
    }

    /// Adds one that goes back to the start now and then, and so reads history.
    pub(crate) fn add_rewinding_subscriber(&mut self, group: u32) -> usize {
        let number = self.rng().u64(..);
        self.add_background_client(BackgroundClient::subscriber(group, number, true))
    }

    /// Adds one that watches all keys from the start, and must likewise miss and repeat nothing.
    pub fn add_watcher(&mut self) -> usize {
        self.add_background_client(BackgroundClient::watcher(Routing::new(self.plan.groups)))
    }

    /// Adds one that keeps setting keys of its own, which expire within `lifetime`.
    pub fn add_expiring_writer(&mut self, lifetime: Duration) -> usize {
        self.add_background_client(BackgroundClient::ExpiringWriter(lifetime))
    }

    /// Adds one that keeps making stale reads of those keys.
    pub fn add_stale_reader(&mut self) -> usize {
        self.add_background_client(BackgroundClient::StaleReader)
    }

    fn add_background_client(&mut self, role: BackgroundClient) -> usize {
        let client = self.add_busy_client(1, Duration::from_millis(100));
        self.clients.set_background(client, role);
        client
    }

    /// Adds one that keeps writing values of `value_bytes` to so many `keys` of its own.
    pub fn add_flood(&mut self, pace: Pace, value_bytes: usize, keys: usize) -> usize {
        let client = self.add_client();
        self.clients.set_flood(client, pace, value_bytes, keys, &mut self.env);
        client
    }

    /// What has become of its writes since this was last asked.
    pub fn take_flood_report(&mut self, client: usize) -> FloodReport {
        self.clients.take_flood_report(client)
    }

    /// Lets a busy client finish its calls, and make no more.
    pub fn retire(&mut self, client: usize) {
        self.clients.retire(client);
    }

    /// Starts a call, and returns its place in the history.
    pub fn call(&mut self, client: usize, key: u64, action: Action) -> usize {
        self.call_in_version(client, 1, key, action)
    }

    /// The same, with a command that is written for this version of the state machine.
    pub fn call_in_version(&mut self, client: usize, version: u32, key: u64, action: Action) -> usize {
        self.clients.call(client, version, (key, action), &self.plan, &mut self.env)
    }

    /// Makes a call that is not in the history and must succeed, and returns its reply.
    pub fn ask(&mut self, client: usize, command: Command<'_>) -> Result<Bytes, Violation> {
        self.clients.ask(client, command, &self.plan, &mut self.env);
        self.run_until("a call", self.plan.timeout, |world| world.clients.has_reply(client))?;
        Ok(self.clients.take_reply(client).expect("it has ended"))
    }

    /// Makes a call, and lets time pass until it ends.
    pub fn call_and_wait(&mut self, client: usize, key: u64, action: Action) -> Result<Outcome, Violation> {
        let call = self.call(client, key, action);
        self.wait_for(call)
    }

    pub(crate) fn has_ended(&self, call: usize) -> bool {
        self.clients.history()[call].ended < u64::MAX
    }

    /// Lets time pass until a call ends.
    pub fn wait_for(&mut self, call: usize) -> Result<Outcome, Violation> {
        self.run_until("a call", self.plan.timeout + Duration::from_secs(1), |world| world.has_ended(call))?;
        Ok(self.clients.history()[call].outcome)
    }

    /// The last error that a client reported.
    pub fn last_error(&self, client: usize) -> Option<&Error> {
        self.clients.last_error(client)
    }

    /// A key of `group` that no busy client uses.
    pub fn spare_key(&self, group: u32) -> u64 {
        let routing = self.routing();
        let is_there = |&key: &u64| routing.group_of(self.clients.route(key)) == GroupId(group);
        (self.plan.keys..).find(is_there).expect("some key hashes to each group")
    }
}

/// Tellers, which are the clients that run transactions.
impl World {
    /// Adds a client that runs only the programs that it is given.
    pub fn add_teller(&mut self) -> usize {
        let client = self.add_patient_client();
        self.clients.tellers_mut().add(client, false);
        client
    }

    /// Adds one that keeps working for the bank, with pauses of up to `think`.
    /// If it `is_frail`, it dies or freezes now and then.
    pub fn add_busy_teller(&mut self, think: Duration, is_frail: bool) -> usize {
        let client = self.add_patient_client();
        self.clients.tellers_mut().add(client, is_frail);
        self.clients.keep_busy(client, 1, think, &mut self.env);
        client
    }

    /// Starts a program. With a `fault`, the teller meets that once it has made so many calls.
    pub fn start_program(&mut self, teller: usize, program: Program, fault: Option<(u32, CallerFault)>) {
        self.set_caller_fault(teller, fault);
        self.assign(teller, |driver| async move { driver.run(&program).await });
    }

    /// The same fault, for whatever it does next.
    pub fn set_caller_fault(&mut self, teller: usize, fault: Option<(u32, CallerFault)>) {
        self.clients.tellers_mut().set_fault(teller, fault);
    }

    /// Lets time pass until a teller has nothing left to do. Returns how its program ended, unless it died.
    pub fn await_teller(&mut self, teller: usize) -> Result<Option<Ending>, Violation> {
        self.run_until("a teller's work", EVENTUALLY, |world| world.clients.tellers().is_idle(teller))?;
        Ok(self.clients.tellers_mut().take_ending(teller))
    }

    /// Has a new teller sweep all groups once. Returns how many open transactions it met, unless it failed.
    pub fn sweep(&mut self) -> Result<Option<i64>, Violation> {
        let teller = self.add_teller();
        self.sweep_by(teller)
    }

    /// The same for a teller that may have swept before.
    pub(super) fn sweep_by(&mut self, teller: usize) -> Result<Option<i64>, Violation> {
        let routing = self.routing();
        self.assign(teller, move |driver| async move {
            let mut open = 0;
            for group in routing.owners() {
                open += driver.sweep(group).await? as i64;
            }
            Ok(TxnOutcome::Ran(vec![Output::Number(open)]))
        });
        let Some(Ok(TxnOutcome::Ran(outputs))) = self.await_teller(teller)? else { return Ok(None) };
        Ok(if let [Output::Number(open)] = outputs[..] { Some(open) } else { None })
    }

    /// Starts a backup. Its file is the teller's one output.
    pub fn start_backup(&mut self, teller: usize) {
        self.assign(teller, async |driver| {
            Ok(TxnOutcome::Ran(vec![Output::Keys(vec![backup::back_up(&driver).await?.into()])]))
        });
    }

    /// Lets time pass until that backup has ended, and returns its file.
    pub fn await_backup(&mut self, teller: usize) -> Result<Option<Vec<u8>>, Violation> {
        let Some(Ok(TxnOutcome::Ran(outputs))) = self.await_teller(teller)? else { return Ok(None) };
        Ok(if let [Output::Keys(file)] = &outputs[..] { Some(file.concat()) } else { None })
    }

    /// Starts a restore. With a `fault`, the teller meets that once it has made so many calls.
    pub fn start_restore(&mut self, teller: usize, file: Vec<u8>, fault: Option<(u32, CallerFault)>) {
        self.set_caller_fault(teller, fault);
        self.assign(teller, async |driver| {
            backup::restore(&driver, file).await.map(|()| TxnOutcome::Ran(Vec::new()))
        });
    }

    /// Starts a backup of the kind that suits any state machine. [`await_backup`](Self::await_backup) has its file.
    pub fn start_export(&mut self, teller: usize) {
        self.clients.make_admin(teller);
        let (routing, host) = (self.routing(), self.clients.tellers().host(teller));
        self.assign(teller, async move |_| {
            Ok(TxnOutcome::Ran(vec![Output::Keys(vec![backup::export(&host, routing).await?.into()])]))
        });
    }

    /// Starts to restore such a backup.
    pub fn start_import(&mut self, teller: usize, file: Vec<u8>) {
        self.clients.make_admin(teller);
        let (routing, host) = (self.routing(), self.clients.tellers().host(teller));
        self.assign(teller, async move |_| {
            backup::import(&host, routing, file).await.map(|()| TxnOutcome::Ran(Vec::new()))
        });
    }

    fn assign<F>(&mut self, teller: usize, work: impl FnOnce(Driver<SimHost>) -> F + Send + 'static)
    where
        F: Future<Output = Ending> + Send,
    {
        self.clients.tellers_mut().start(teller, work, &self.plan, &mut self.env);
    }
}

/// The operator.
impl World {
    /// Has a node's later starts be with `--join`. Those that are not founders always are.
    pub fn set_joining(&mut self, node: usize) {
        self.nodes[node].set_joining();
    }

    /// Gives a node a zone and a role, from its next start on.
    pub fn set_profile(&mut self, node: usize, profile: Profile) {
        if profile.is_read_only && !self.plan.profile_of(node).is_read_only {
            self.budget.note_shrink(self.observer.map());
        }
        self.plan.profiles.insert(node, profile);
    }

    /// Has the operator drop whatever goal it had, and pursue this one in the background.
    pub fn set_goal(&mut self, goal: Option<Goal>) {
        match goal {
            Some(Goal::Shrink(_)) => self.budget.note_shrink(self.observer.map()),
            Some(Goal::Replicas(replicas)) => self.budget.note_replicas(replicas as usize),
            _ => {}
        }
        self.operator.set_goal(goal, &mut self.env);
    }

    /// Lets time pass until a goal is reached or refused.
    pub fn pursue(&mut self, goal: Goal) -> Result<Result<Step, String>, Violation> {
        self.set_goal(Some(goal));
        self.run_until("the operator's goal", Duration::from_secs(120), |world| {
            world.operator.has_outcome()
        })?;
        Ok(self.operator.take_outcome().expect("it has ended"))
    }

    /// Tells a node to drain or not to, as an operator would who checks nothing first.
    pub fn set_draining(&mut self, node: usize, is_draining: bool) {
        for thread in self.nodes[node].threads() {
            self.env.deliver(thread, Input::AdminRequest(Box::new(AdminRequest::Drain(is_draining))));
        }
    }

    /// Tells the checkers that the slots which no running node has are lost, so that a recovery may choose others.
    pub fn accept_loss(&mut self) {
        self.observer.observe_loss(&self.nodes);
    }

    /// What a recovery would do now.
    pub fn plan_recovery(&mut self) -> Result<Recovery, String> {
        internal::plan_recovery(&self.status().ok_or("no node answers")?, ClusterId(self.rng().u128(..)))
    }

    /// From now on verifies the replicas again and again, and has busy tellers take backups too. Or stops
    /// that.
    pub fn set_maintenance(&mut self, is_on: bool) {
        let verifier = is_on.then(|| Verifier::new(&mut self.env));
        if std::mem::replace(&mut self.verifier, verifier).is_none() && is_on {
            self.env.schedule(self.env.now(), Event::Verify);
        }
    }

    /// Lets time pass until all groups are verified.
    pub fn verify(&mut self) -> Verdict {
        let (mut verifier, end) = (Verifier::new(&mut self.env), self.now() + Duration::from_secs(60));
        while !verifier.is_done() {
            Promise::Liveness.require(self.now() < end, || format!("{verifier:?} does not end"))?;
            verifier.step(&self.nodes, &mut self.observer, &mut self.env)?;
            self.run_for(Verifier::POLL)?;
        }
        Ok(())
    }
}
