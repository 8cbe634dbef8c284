//! Sees one call through: picks the cheapest way to run it, and waits where transactions are in its way.

use std::{sync::OnceLock, time::Duration};

use bytes::Bytes;
use futures_lite::future::or;
use futures_util::future::{join_all, try_join_all};
use loggos_client::{
    Cause, Client, Error,
    internal::{Destination, Kind},
};
use loggos_core::{GroupId, Instant, Routing};
use tokio::sync::oneshot;

use super::{
    Action, Answer, Conflict, Fault, Host, Output, Program, Step, TxnRequest, TxnResponse, WaitPolicy,
    shares::{self, Share},
    unfinished::Freeing,
};
use crate::{
    TRANSACTION_STEPS, Version,
    command::{Command, InvalidCommand},
    error::{BAD_REPLY, did_not_happen, invalid, is_split},
    key::group_of,
    reply::Reply,
};

/// How long a call waits behind one lock before it has the group swept, and how long it is overtaken
/// before it takes a place in the queue.
pub(super) const STALL: Duration = Duration::from_millis(100);
/// The pause between two looks, for each lock ahead.
const PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// Drives one call. It has no I/O, clock or thread but its host's.
#[derive(Clone)]
pub struct Driver<H> {
    host: H,
    routing: Routing,
    timeout: Duration,
    deadline: Instant,
}

/// How a program ended. Only the first has had an effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TxnOutcome {
    /// It ran, and each step gave this.
    Ran(Vec<Output>),
    /// The condition with this index did not hold.
    Unmet(u32),
    /// It could not run.
    Failed(Fault),
}

/// How long a call has been behind the same lock.
#[derive(Default)]
pub(crate) struct Wait(Option<(Version, Instant)>);

impl<H: Host> Driver<H> {
    /// A driver that goes by the host's present routing, and gives up after `timeout`.
    pub fn new(host: H, timeout: Duration) -> Self {
        Self { deadline: host.now() + timeout, routing: host.routing(), host, timeout }
    }

    /// Runs a program, all or nothing.
    pub async fn run(&self, program: &Program) -> Result<TxnOutcome, Error> {
        let mut outcome = self.run_as_routed(program).await;
        while is_split(&outcome) {
            let driver = self.rerouted();
            outcome = Box::pin(driver.run_as_routed(program)).await;
        }
        outcome
    }

    async fn run_as_routed(&self, program: &Program) -> Result<TxnOutcome, Error> {
        program.check().map_err(invalid)?;
        match program.length() {
            ..=TRANSACTION_STEPS if program.allowance().is_some() => {}
            ..=TRANSACTION_STEPS => return Ok(TxnOutcome::Failed(Fault::TooLarge)),
            steps => return Err(invalid(InvalidCommand::Steps(steps))),
        }
        let kind = if program.is_read() { Kind::Read } else { Kind::Write };
        let resident = self.host.resident();
        if let Some(keys) = resident.and_then(|unfinished| unfinished.in_the_way_of(program)) {
            await_own_locks(&self.host, keys).await;
        }
        let Some(group) = program.group(self.routing) else {
            if resident.is_some() {
                return Box::pin(self.run_across(program)).await;
            }
            let (driver, program) = (self.clone(), program.clone());
            return self.detach(kind, async move { driver.run_across(&program).await }).await;
        };
        let request = TxnRequest::encode_run(program);
        let mut reply = self.call(kind, self.whole(group), &request).await?;
        if Conflict::of(&reply).is_some() {
            let (driver, probe) = (self.clone(), shares::split(program, Routing::new(1)).remove(0).probe);
            reply = self
                .detach(kind, async move { driver.retry_until_free(kind, group, &request, probe).await })
                .await?;
        }
        match interpret(kind, &reply)? {
            TxnResponse::Answer(Answer::Ran(report)) if report.outputs.len() == program.steps.len() => {
                Ok(TxnOutcome::Ran(report.outputs))
            }
            TxnResponse::Answer(Answer::Unmet(index)) => Ok(TxnOutcome::Unmet(index)),
            TxnResponse::Answer(Answer::Failed(fault)) => Ok(TxnOutcome::Failed(fault)),
            _ => Err(kind.doubt(BAD_REPLY)),
        }
    }

    /// Repeats a plain write until no transaction holds its key, and returns its reply.
    pub async fn write(&self, command: Vec<u8>) -> Result<Bytes, Error> {
        let key = Bytes::copy_from_slice(Command::decode(&command).map_err(invalid)?.key());
        let (mut driver, probe) = (self.clone(), Program::from_iter([Step(key.clone(), Action::Look)]));
        let write = async move {
            loop {
                let group = group_of(&key, driver.routing);
                match driver.retry_until_free(Kind::Write, group, &command, probe.clone()).await {
                    reply if is_split(&reply) => driver = driver.rerouted(),
                    reply => return reply,
                }
            }
        };
        self.detach(Kind::Write, write).await
    }

    /// Repeats a plain query until it is answered. It need not wait for a transaction that prepared after
    /// its first try: until that moment, its keys held what they show now. A child's versions go on from its
    /// parent's, so that holds across a split too.
    pub async fn read(&self, to: Destination, query: Bytes) -> Result<Bytes, Error> {
        let driver = self.clone();
        let read = async move {
            let (mut horizon, mut wait) = (Version::MAX, Wait::default());
            loop {
                let request = TxnRequest::Read { horizon, query: query.clone() }.encode();
                let reply = driver.call(Kind::Read, to, &request).await?;
                let Some(conflict) = Conflict::of(&reply) else { return Ok(reply) };
                horizon = horizon.min(conflict.version);
                driver.pause(driver.host.routing().group_of(to.route), conflict, &mut wait).await?;
            }
        };
        self.detach(Kind::Read, read).await
    }

    async fn run_across(&self, program: &Program) -> Result<TxnOutcome, Error> {
        let shares = shares::split(program, self.routing);
        if program.is_read()
            && let Some(outcome) = self.read_optimistically(program, &shares).await?
        {
            return Ok(outcome);
        }
        let outcome = self.commit_across(program, shares).await;
        outcome.map_err(|error| if program.is_read() { did_not_happen(error) } else { error })
    }

    /// Reads without locks or log writes: each group twice. If no key changed or was held, the first
    /// readings were all true at once, between the two rounds.
    async fn read_optimistically(
        &self,
        program: &Program,
        shares: &[Share],
    ) -> Result<Option<TxnOutcome>, Error> {
        let run = |share: &Share, probe: Program| self.ask(share.group, TxnRequest::Run(probe));
        let first = try_join_all(shares.iter().map(|share| run(share, share.probe.clone()))).await?;
        let mut reports = Vec::new();
        for (share, response) in shares.iter().zip(first) {
            match response {
                TxnResponse::Answer(Answer::Ran(report)) => reports.push(report),
                TxnResponse::Answer(Answer::Unmet(index)) => {
                    return Ok(Some(TxnOutcome::Unmet(share.condition(index))));
                }
                // Under locks it would be no smaller, and all other calls would have to wait.
                TxnResponse::Answer(Answer::Failed(fault)) => return Ok(Some(TxnOutcome::Failed(fault))),
                _ => return Ok(None),
            }
        }
        if shares::lists_too_much(&reports) {
            return Ok(Some(TxnOutcome::Failed(Fault::TooLarge)));
        }
        let readings = || shares.iter().zip(&reports);
        let rechecks = Vec::from_iter(readings().map(|(share, first)| share.recheck(first.version)));
        if rechecks.iter().any(|recheck| recheck.allowance().is_none()) {
            return Ok(None);
        }
        let second = join_all(shares.iter().zip(rechecks).map(|(share, recheck)| run(share, recheck))).await;
        for ((share, first), response) in readings().zip(second) {
            let TxnResponse::Answer(Answer::Ran(second)) = response? else { return Ok(None) };
            if share.probe.is_about_all() && second.version != first.version {
                return Ok(None);
            }
        }
        let joined = shares::join(program, self.routing, shares, &reports, Duration::ZERO);
        Ok(Some(joined.map_or_else(TxnOutcome::Failed, |(outputs, _)| TxnOutcome::Ran(outputs))))
    }

    /// Repeats a request to one group until it is not held up. If it keeps missing the gaps between
    /// transactions, it reserves the keys of `probe`: then only those already queued come before it.
    async fn retry_until_free(
        &self,
        kind: Kind,
        group: GroupId,
        request: &[u8],
        probe: Program,
    ) -> Result<Bytes, Error> {
        let (start, reservation, mut wait) = (self.host.now(), OnceLock::new(), Wait::default());
        let tries = async {
            loop {
                let reply = self.call(kind, self.whole(group), request).await?;
                let Some(conflict) = Conflict::of(&reply) else { return Ok(reply) };
                let is_overtaken = wait.0.is_some_and(|(place, _)| place != conflict.place);
                if is_overtaken && reservation.get().is_none() && self.host.now().since(start) >= STALL {
                    let begin = TxnRequest::Begin {
                        groups: vec![group.0],
                        policy: WaitPolicy::Reserve,
                        probe: probe.clone(),
                    };
                    if let TxnResponse::Begun(id, _) =
                        self.unwithdrawable().ask(group, begin).await.map_err(did_not_happen)?
                    {
                        reservation.get_or_init(|| id);
                    }
                }
                self.pause(group, conflict, &mut wait).await?;
            }
        };
        let reply = self.with_heartbeats(&reservation, tries).await;
        if let Some(&id) = reservation.get() {
            self.conclude(id, vec![group], None).await;
        }
        reply
    }

    /// Waits before the next look at `conflict`. Fails if there is no time for one.
    pub(crate) async fn pause(
        &self,
        group: GroupId,
        conflict: Conflict,
        wait: &mut Wait,
    ) -> Result<(), Error> {
        let now = self.host.now();
        wait.0 = wait.0.filter(|&(place, _)| place == conflict.place);
        let waited = now.since(wait.0.get_or_insert((conflict.place, now)).1);
        if waited >= STALL {
            self.start_sweep(group);
        }
        let pause = (PAUSE * conflict.ahead.max(1)).max(waited / 4).min(LONGEST_PAUSE);
        // A write that is sent at the last moment would end as "outcome unknown".
        if now + pause + LONGEST_PAUSE >= self.deadline {
            return Err(Error::DidNotHappen(Cause::Contended));
        }
        self.host.sleep(pause).await;
        Ok(())
    }

    pub(crate) async fn ask(&self, group: GroupId, request: TxnRequest) -> Result<TxnResponse, Error> {
        let (kind, bytes) = (if request.is_query() { Kind::Read } else { Kind::Write }, request.encode());
        let to = if request.depends_on_routing() { self.whole(group) } else { Destination::group(group) };
        drop(request);
        self.ask_encoded(kind, to, bytes).await
    }

    pub(super) async fn ask_encoded(
        &self,
        kind: Kind,
        to: Destination,
        request: Vec<u8>,
    ) -> Result<TxnResponse, Error> {
        interpret(kind, &self.call(kind, to, &request).await?)
    }

    pub(crate) async fn call(&self, kind: Kind, to: Destination, bytes: &[u8]) -> Result<Bytes, Error> {
        self.host.call(kind, to, bytes, self.deadline.since(self.host.now())).await
    }

    pub(super) fn is_out_of_time(&self) -> bool {
        self.host.now() >= self.deadline
    }

    /// One of its groups, for as long as that owns all that its routing says.
    pub(crate) fn whole(&self, group: GroupId) -> Destination {
        Destination::whole(group, self.routing)
    }

    /// Sends a request from a task of its own, and does not wait for the response.
    pub(crate) fn ask_in_background(self, group: GroupId, request: TxnRequest) {
        self.host.clone().spawn(async move {
            let _ = self.ask(group, request).await;
        });
    }

    pub(crate) fn host(&self) -> &H {
        &self.host
    }

    pub(crate) fn routing(&self) -> Routing {
        self.routing
    }

    /// One that goes by the splits which its host has heard of since.
    pub(crate) fn rerouted(&self) -> Self {
        self.routed_by(self.host.routing())
    }

    pub(super) fn routed_by(&self, routing: Routing) -> Self {
        Self { routing, ..self.clone() }
    }

    /// One with a time-out of its own, for work that outlives this call.
    pub(super) fn for_background(&self) -> Self {
        Self { routing: self.routing, ..Self::new(self.host.for_background(), Client::TIMEOUT) }
    }

    /// One for the request that begins a transaction. Were that withdrawn in flight, nobody would learn the id, and its
    /// lock would stay until a sweep.
    pub(super) fn unwithdrawable(&self) -> Self {
        Self { host: self.host.for_background(), ..*self }
    }

    /// One whose time-out starts again, for the next step of a long call.
    pub(crate) fn renewed(&self) -> Self {
        Self { deadline: self.host.now() + self.timeout, ..self.clone() }
    }

    /// Runs `work` as a task, so that a caller who stops waiting leaves no lock behind.
    pub(crate) async fn detach<T: Send + 'static>(
        &self,
        kind: Kind,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, outcome) = oneshot::channel();
        self.host.spawn(async move {
            let _ = sender.send(work.await);
        });
        outcome.await.unwrap_or_else(|_| Err(kind.doubt(Cause::Closed)))
    }
}

/// Waits for a resident caller's own transactions to free `keys`, which is sooner than polling would find
/// out. If they are held up, it goes on, and meets their locks as any other call would.
pub(crate) async fn await_own_locks(host: &impl Host, keys: Freeing<'_>) {
    or(keys.wait(), host.sleep(STALL)).await;
}

fn interpret(kind: Kind, reply: &[u8]) -> Result<TxnResponse, Error> {
    TxnResponse::decode(reply).ok_or_else(|| match Reply::decode(reply) {
        Some(Reply::Refused(reason)) => invalid(reason),
        _ => kind.doubt(BAD_REPLY),
    })
}
