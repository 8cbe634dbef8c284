//! Clients that run transactions with the driver that ships, and that die or freeze in the middle.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use loggos_client::{Cause, Error, internal::Operation};
use loggos_core::{Instant, Routing};
use loggos_kv::internal::{Driver, Host, Output, Program, TxnOutcome};
use tokio::sync::oneshot;

use super::{
    SCHEDULING, Thread, World,
    bank::{Errand, Kind},
    desk::{Call, Desk, Executor},
};
use crate::{
    Fired,
    check::{Promise, Verdict, Violation},
    plan::up_to,
    probe,
};

/// Tellers' calls are numbered from here.
const FIRST_CALL: usize = 1 << 50;
/// Only a hang takes this long.
const EVENTUALLY: Duration = Duration::from_secs(90);

type Ending = Result<TxnOutcome, Error>;

#[derive(Default)]
pub(super) struct Teller {
    executor: Executor,
    replies: BTreeMap<usize, oneshot::Sender<Result<Bytes, Error>>>,
    /// What it is doing: for the bank, or else for a test.
    work: Option<(Option<Errand>, oneshot::Receiver<Ending>)>,
    ending: Option<Ending>,
    is_frail: bool,
    /// What befalls it after so many more calls.
    fate: Option<(u32, Mishap)>,
    frozen_until: Duration,
}

/// What can befall the caller of a transaction.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// It never comes back.
    Death,
    /// It stops for so long, and then goes on as if nothing had happened.
    Freeze(Duration),
}

impl World {
    /// Adds a client that runs only the programs that it is given.
    pub fn add_teller(&mut self) -> usize {
        let client = self.add_patient_client();
        self.tellers.insert(client, Teller::default());
        client
    }

    /// Adds one that keeps working for the bank, with pauses of up to `think`.
    /// If it `is_frail`, it has a mishap now and then.
    pub fn add_busy_teller(&mut self, think: Duration, is_frail: bool) -> usize {
        let client = self.add_teller();
        self.teller(client).is_frail = is_frail;
        self.keep_busy(client, 1, think);
        client
    }

    /// Starts a program. With a `fate`, that befalls the teller once it has made so many calls.
    pub fn start_program(&mut self, teller: usize, program: Program, fate: Option<(u32, Mishap)>) {
        self.set_fate(teller, fate);
        self.assign(teller, None, |driver| async move { driver.run(&program).await });
    }

    /// The same fate, for whatever it does next.
    pub fn set_fate(&mut self, teller: usize, fate: Option<(u32, Mishap)>) {
        self.teller(teller).fate = fate;
    }

    /// Lets time pass until a teller has nothing left to do. Returns how its program ended, unless it died.
    pub fn await_teller(&mut self, teller: usize) -> Result<Option<Ending>, Violation> {
        self.run_until("a teller's work", EVENTUALLY, |world| world.tellers[&teller].executor.is_idle())?;
        Ok(self.teller(teller).ending.take())
    }

    /// Has a new teller sweep all groups once. Returns how many open transactions it met, unless it failed.
    pub fn sweep(&mut self) -> Result<Option<i64>, Violation> {
        let (teller, groups) = (self.add_teller(), self.plan.groups);
        self.assign(teller, None, move |driver| async move {
            let mut open = 0;
            for group in Routing::new(groups).owners() {
                open += driver.sweep(group).await? as i64;
            }
            Ok(TxnOutcome::Ran(vec![Output::Number(open)]))
        });
        let Some(Ok(TxnOutcome::Ran(outputs))) = self.await_teller(teller)? else { return Ok(None) };
        Ok(if let [Output::Number(open)] = outputs[..] { Some(open) } else { None })
    }

    /// Lets the retired tellers finish, and demands that sweeps leave nothing open.
    pub(super) fn close_bank(&mut self) -> Verdict {
        if self.tellers.is_empty() {
            return Ok(());
        }
        self.run_until("the tellers' work", EVENTUALLY, |world| {
            world.tellers.values().all(|it| it.executor.is_idle())
        })?;
        let votes = self.atomic_commit.votes();
        // A request that its caller gave up on could otherwise claim keys behind the last sweep's back.
        self.run_for(self.plan.latency + SCHEDULING)?;
        for group in 0..self.plan.groups {
            self.run_until("the last requests", EVENTUALLY, |world| {
                let led = world.leader(group).and_then(|node| world.nodes[node].group(group));
                led.is_some_and(|led| led.replica().is_at_rest())
            })?;
        }
        self.tally.count_if(self.atomic_commit.votes() > votes, Fired::LockAfterLastCaller);
        let votes = self.atomic_commit.votes();
        let end = self.now + EVENTUALLY;
        // As a server does, it sweeps again and again.
        loop {
            let open = self.sweep()?;
            self.tally.count_if(open > Some(0), Fired::SweptAtEnd);
            self.tally.count_if(self.atomic_commit.votes() > votes, Fired::LockBehindSweep);
            let is_clean = open == Some(0);
            let verdict = Promise::Ac5.require(is_clean, || "sweeps leave transactions open".into());
            match self.atomic_commit.check_ended().and(verdict) {
                Err(_) if self.now < end => {}
                verdict => return verdict,
            }
        }
    }

    /// In a world where nothing fails any more, lets tellers contend. None may be aborted once all its groups
    /// have voted yes, or run out of time. Then the books are audited.
    pub(super) fn work_in_calm(&mut self) -> Verdict {
        self.atomic_commit.is_calm = self.plan.quota == u64::MAX;
        let tellers = [(); 3].map(|()| self.add_busy_teller(Duration::ZERO, false));
        self.run_for(Duration::from_millis(200))?;
        tellers.into_iter().for_each(|teller| self.retire(teller));
        self.close_bank()?;
        let errand = self.books.begin(Kind::Census, &mut self.rng);
        self.assign(tellers[0], Some(errand), move |driver| errand.run(driver));
        self.await_teller(tellers[0]).map(drop)
    }

    pub(super) fn start_errand(&mut self, client: usize) {
        let errand = self.books.draw(self.verification.is_some(), &mut self.rng);
        if self.teller(client).is_frail && self.rng.u8(..10) == 0 {
            let freeze = Mishap::Freeze(up_to(&mut self.rng, Duration::from_secs(4)));
            let fate = (self.rng.u32(1..7), if self.rng.bool() { Mishap::Death } else { freeze });
            self.teller(client).fate = Some(fate);
        }
        self.assign(client, Some(errand), move |driver| errand.run(driver));
    }

    pub(super) fn answer_teller(&mut self, client: usize, call: usize, result: Result<Bytes, Error>) {
        self.trace(|| {
            format!("c{client} is answered {call}: {:?}", result.as_deref().map(probe::describe_reply))
        });
        // Where a group remembers fewer clients than there are, that failure can strike in calm too.
        self.atomic_commit.is_calm &= result != Err(Error::OutcomeUnknown(loggos_client::Cause::Forgotten));
        drop(self.teller(client).replies.remove(&call).map(|reply| reply.send(result)));
    }

    pub(super) fn teller_turn(&mut self, client: usize) -> Verdict {
        let (now, thread) = (self.now, Thread::Client(client));
        if now >= self.teller(client).frozen_until {
            self.teller(client).executor.run(Instant::default() + now);
        }
        while now >= self.teller(client).frozen_until && self.send_for(client) {}
        let teller = self.teller(client);
        let asleep = teller.executor.deadline().map(|deadline| Duration::from_nanos(deadline.0));
        let due = Some(teller.frozen_until).filter(|&until| until > now).or(asleep);
        let ended =
            teller.work.as_mut().and_then(|(errand, ending)| Some((*errand, ending.try_recv().ok()?)));
        due.into_iter().for_each(|due| self.wake(thread, due));

        let Some((errand, ending)) = ended else { return Ok(()) };
        self.trace(|| format!("c{client} ends {errand:?}: {ending:?}"));
        if let Some(errand) = errand {
            self.books.check(errand, &ending)?;
            self.tally
                .count_if(ending.is_ok() && matches!(errand.kind, Kind::Audit | Kind::Census), Fired::Audit);
            self.tally.count_if(ending.is_ok() && errand.kind == Kind::Backup, Fired::BackedUp);
            self.tally.count_if(ending.is_err(), Fired::TransactionFailed);
            // The simulator's groups remember so few clients that a mere hand-over can make them forget one.
            let has_failed = ending.as_ref().is_err_and(|error| *error.cause() != Cause::Forgotten);
            Promise::Liveness
                .require(!(has_failed && self.atomic_commit.is_calm), || format!("{errand:?}: {ending:?}"))?;
        }
        (self.teller(client).work, self.teller(client).ending) = (None, Some(ending));
        self.think(client);
        Ok(())
    }

    /// Sends the teller's next call, unless there is none or its fate strikes first.
    fn send_for(&mut self, client: usize) -> bool {
        let (now, teller) = (self.now, self.teller(client));
        match teller.fate.take_if(|(calls, _)| *calls == 0 && teller.executor.has_call()) {
            Some((_, Mishap::Freeze(span))) => {
                teller.frozen_until = now + span;
                self.tally.count(Fired::TellerFrozen);
            }
            Some((_, Mishap::Death)) => {
                let was_working = teller.work.is_some();
                *teller = Teller { is_frail: teller.is_frail, ..Teller::default() };
                self.tally.count(Fired::TellerDied);
                was_working.then(|| self.think(client));
            }
            None => {
                let Some(Call { kind, route, bytes, timeout, reply }) = teller.executor.poll_call() else {
                    return false;
                };
                teller.fate.iter_mut().for_each(|(calls, _)| *calls -= 1);
                self.teller_calls += 1;
                let token = FIRST_CALL + self.teller_calls;
                self.trace(|| {
                    format!("c{client} asks group {route}, {token}: {}", probe::describe_command(&bytes))
                });
                self.teller(client).replies.insert(token, reply);
                let operation =
                    Operation { kind, version: 1, route, deadline: self.deadline(timeout), token };
                self.submit_operation(client, operation, &probe::tag(token, &bytes));
                return true;
            }
        }
        false
    }

    pub(super) fn assign<F>(
        &mut self,
        client: usize,
        errand: Option<Errand>,
        work: impl FnOnce(Driver<Desk>) -> F + Send + 'static,
    ) where
        F: Future<Output = Ending> + Send,
    {
        let (groups, timeout, (sender, ending)) = (self.plan.groups, self.plan.timeout, oneshot::channel());
        let teller = self.teller(client);
        let desk = teller.executor.desk.clone();
        teller.executor.desk.spawn(async move {
            drop(sender.send(work(Driver::new(desk, Routing::new(groups), timeout)).await))
        });
        teller.work = Some((errand, ending));
        self.wake_soon(Thread::Client(client));
    }

    fn teller(&mut self, client: usize) -> &mut Teller {
        self.tellers.get_mut(&client).expect("the client is a teller")
    }
}
