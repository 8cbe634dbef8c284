//! Tellers: clients that run transactions with the driver that ships, and that die or freeze in the middle.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use loggos_client::{Cause, Error};
use loggos_core::{Instant, Routing, Version};
use loggos_kv::internal::{Driver, Host, TxnOutcome};
use tokio::sync::oneshot;

use super::{
    bank::{Books, Kind, Transaction},
    host::{Call, Executor, SimHost},
    session::{Request, Session},
};
use crate::{
    Fired, Plan,
    check::{AtomicCommit, Promise, Verdict},
    env::{Env, Thread},
    probe,
};

/// Tellers' calls are numbered from here.
const FIRST_CALL: usize = 1 << 50;

/// How a teller's work ended.
pub(crate) type Ending = Result<TxnOutcome, Error>;

/// What can happen to the caller of a transaction.
#[derive(Clone, Copy, Debug)]
pub enum CallerFault {
    /// It never comes back.
    Death,
    /// It stops for so long, and then goes on as if nothing had happened.
    Freeze(Duration),
}

/// All tellers, by their numbers as clients, and the bank that they work for.
#[derive(Default)]
pub(crate) struct Tellers {
    tellers: BTreeMap<usize, Teller>,
    calls: usize,
    books: Books,
}

#[derive(Default)]
struct Teller {
    executor: Executor,
    replies: BTreeMap<usize, oneshot::Sender<Result<Bytes, Error>>>,
    /// What it is doing: for the bank, or else for a test.
    work: Option<(Option<Transaction>, oneshot::Receiver<Ending>)>,
    ending: Option<Ending>,
    /// Whether it meets a fault now and then.
    is_frail: bool,
    /// Whether it has the reply to each of the bank's transactions at the commit, and goes on at once.
    is_resident: bool,
    /// The fault that it meets after so many more calls.
    fault: Option<(u32, CallerFault)>,
    frozen_until: Duration,
}

impl Tellers {
    pub(crate) fn add(&mut self, client: usize, is_frail: bool) {
        let is_resident = self.tellers.len().is_multiple_of(2);
        self.tellers.insert(client, Teller { is_frail, is_resident, ..Teller::default() });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tellers.is_empty()
    }

    pub(super) fn contains(&self, client: usize) -> bool {
        self.tellers.contains_key(&client)
    }

    pub(crate) fn is_idle(&self, client: usize) -> bool {
        self.tellers[&client].executor.is_idle()
    }

    pub(crate) fn are_idle(&self) -> bool {
        self.tellers.values().all(|teller| teller.executor.is_idle())
    }

    pub(crate) fn host(&self, client: usize) -> SimHost {
        self.tellers[&client].executor.host().clone()
    }

    pub(crate) fn set_fault(&mut self, client: usize, fault: Option<(u32, CallerFault)>) {
        self.teller(client).fault = fault;
    }

    pub(crate) fn take_ending(&mut self, client: usize) -> Option<Ending> {
        self.teller(client).ending.take()
    }

    /// Starts work that the bank's books know nothing of.
    pub(crate) fn start<F>(
        &mut self,
        client: usize,
        work: impl FnOnce(Driver<SimHost>) -> F + Send + 'static,
        plan: &Plan,
        env: &mut Env,
    ) where
        F: Future<Output = Ending> + Send,
    {
        self.teller(client).start(None, work, plan);
        env.wake_soon(Thread::Client(client));
    }

    /// Starts a transaction that reads and lists all accounts.
    pub(crate) fn start_census(&mut self, client: usize, plan: &Plan, env: &mut Env) {
        let transaction = self.books.begin(Kind::Census, env.rng());
        self.start_transaction(client, transaction, plan, env);
    }

    pub(super) fn start_at_random(&mut self, client: usize, may_back_up: bool, plan: &Plan, env: &mut Env) {
        let transaction = self.books.draw(may_back_up, env.rng());
        if self.teller(client).is_frail && env.rng().u8(..10) == 0 {
            let freeze = CallerFault::Freeze(env.up_to(Duration::from_secs(4)));
            let fault = (env.rng().u32(1..7), if env.rng().bool() { CallerFault::Death } else { freeze });
            self.set_fault(client, Some(fault));
        }
        self.start_transaction(client, transaction, plan, env);
    }

    fn start_transaction(&mut self, client: usize, transaction: Transaction, plan: &Plan, env: &mut Env) {
        let (host, timeout) = (self.host(client), plan.timeout);
        self.teller(client).start(
            Some(transaction),
            move |driver| transaction.run(driver, host, timeout),
            plan,
        );
        env.wake_soon(Thread::Client(client));
    }

    pub(super) fn answer(
        &mut self,
        client: usize,
        call: usize,
        result: Result<Bytes, Error>,
        checker: &mut AtomicCommit,
        env: &Env,
    ) {
        env.trace(|| {
            format!("c{client} is answered {call}: {:?}", result.as_deref().map(probe::describe_reply))
        });
        // Where a group remembers fewer clients than there are, that failure can strike in calm too.
        if result == Err(Error::OutcomeUnknown(Cause::Forgotten)) {
            checker.set_calm(false);
        }
        if let Some(reply) = self.teller(client).replies.remove(&call) {
            // The task that asked may have ended.
            let _ = reply.send(result);
        }
    }

    /// Runs a teller's tasks, sends their calls, and checks its work if that has ended.
    pub(super) fn turn(
        &mut self,
        client: usize,
        session: &mut Session,
        routing: Routing,
        is_calm: bool,
        env: &mut Env,
    ) -> Verdict {
        let (now, teller) = (env.now(), self.tellers.get_mut(&client).expect("the client is a teller"));
        if now >= teller.frozen_until {
            teller.executor.run(Instant::default() + now, routing);
        }
        while let Some(Call { kind, version, to, bytes, timeout, reply }) = teller.next_call(session, env) {
            self.calls += 1;
            let token = FIRST_CALL + self.calls;
            env.trace(|| {
                format!(
                    "c{client} asks group {}, {token}: {}",
                    routing.group_of(to.route),
                    probe::describe_command(&bytes)
                )
            });
            teller.replies.insert(token, reply);
            let bytes = if version == Version::ENGINE { bytes } else { probe::tag(token, &bytes) };
            session.submit(Request { kind, version, to, bytes, token }, timeout, env);
        }
        let asleep = teller.executor.deadline().map(|deadline| Duration::from_nanos(deadline.0));
        if let Some(due) = Some(teller.frozen_until).filter(|&until| until > now).or(asleep) {
            env.wake(session.thread(), due);
        }

        let Some((transaction, receiver)) = &mut teller.work else { return Ok(()) };
        let (transaction, Ok(ending)) = (*transaction, receiver.try_recv()) else { return Ok(()) };
        env.trace(|| format!("c{client} ends {transaction:?}: {ending:?}"));
        if let Some(transaction) = transaction {
            self.books.check(transaction, &ending)?;
            env.count_if(
                ending.is_ok() && matches!(transaction.kind, Kind::Audit | Kind::Census),
                Fired::Audit,
            );
            env.count_if(ending.is_ok() && transaction.kind == Kind::Backup, Fired::BackedUp);
            env.count_if(ending.is_err(), Fired::TransactionFailed);
            // The simulator's groups remember so few clients that a mere hand-over can make them forget one.
            let has_failed = ending.as_ref().is_err_and(|error| *error.cause() != Cause::Forgotten);
            Promise::Liveness.require(!(has_failed && is_calm), || format!("{transaction:?}: {ending:?}"))?;
        }
        (teller.work, teller.ending) = (None, Some(ending));
        session.think(env);
        Ok(())
    }

    fn teller(&mut self, client: usize) -> &mut Teller {
        self.tellers.get_mut(&client).expect("the client is a teller")
    }
}

impl Teller {
    fn start<F>(
        &mut self,
        transaction: Option<Transaction>,
        work: impl FnOnce(Driver<SimHost>) -> F + Send + 'static,
        plan: &Plan,
    ) where
        F: Future<Output = Ending> + Send,
    {
        let host = match transaction {
            Some(_) if self.is_resident => self.executor.resident_host(),
            _ => self.executor.host().clone(),
        };
        let (sender, ending) = oneshot::channel();
        let timeout = plan.timeout;
        self.executor.host().spawn(async move {
            // Nobody waits for it if the teller has been given other work.
            let _ = sender.send(work(Driver::new(host, timeout)).await);
        });
        self.work = Some((transaction, ending));
    }

    /// Its next call, unless it is frozen, has none, or meets its fault first.
    fn next_call(&mut self, session: &Session, env: &mut Env) -> Option<Call> {
        if env.now() < self.frozen_until {
            return None;
        }
        match self.fault.take_if(|(calls, _)| *calls == 0 && self.executor.has_call()) {
            Some((_, CallerFault::Freeze(span))) => {
                self.frozen_until = env.now() + span;
                env.count(Fired::TellerFrozen);
                None
            }
            Some((_, CallerFault::Death)) => {
                let was_working = self.work.is_some();
                *self = Self { is_frail: self.is_frail, is_resident: self.is_resident, ..Self::default() };
                env.count(Fired::TellerDied);
                if was_working {
                    session.think(env);
                }
                None
            }
            None => {
                let call = self.executor.poll_call()?;
                if let Some((calls, _)) = &mut self.fault {
                    *calls -= 1;
                }
                Some(call)
            }
        }
    }
}
