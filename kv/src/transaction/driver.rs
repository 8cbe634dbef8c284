//! Sees one call through: picks the cheapest way to run it, and waits where transactions are in its way.

use std::{sync::OnceLock, time::Duration};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use loggos_client::{Cause, Client, Error, internal::Kind};
use loggos_core::Instant;
use tokio::sync::oneshot;

use super::{
    Action, Answer, Fault, Host, Manner, Obstacle, Output, Program, Request, Response, Step,
    TRANSACTION_STEPS,
    program::group_of,
    shares::{self, Share},
};
use crate::{
    Command, InvalidCommand, Reply, Version,
    calls::{NONSENSE, invalid},
};

/// How long a call waits behind one claim before it has the group swept, and how long it is overtaken
/// before it takes a place in line.
pub(super) const STALL: Duration = Duration::from_millis(100);
/// The pause between two looks, for each claim ahead.
const PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// Drives one call. It has no I/O, clock or thread but its host's.
#[derive(Clone)]
pub struct Driver<H> {
    pub(crate) host: H,
    pub(crate) groups: u32,
    timeout: Duration,
    deadline: Instant,
}

/// How a program ended. Only the first has had an effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It ran, and each step gave this.
    Ran(Vec<Output>),
    /// The condition with this index did not hold.
    Unmet(u32),
    /// It could not run.
    Failed(Fault),
}

/// How long a call has been behind the same claim.
#[derive(Default)]
pub(crate) struct Wait(Option<(Version, Instant)>);

impl<H: Host> Driver<H> {
    /// A driver for a cluster of so many `groups`, which gives up after `timeout`.
    pub fn new(host: H, groups: u32, timeout: Duration) -> Self {
        Self { deadline: host.now() + timeout, host, groups, timeout }
    }

    /// Runs a program, all or nothing.
    pub async fn run(&self, program: &Program) -> Result<Outcome, Error> {
        program.check().map_err(invalid)?;
        match program.length() {
            ..=TRANSACTION_STEPS if program.allowance().is_some() => {}
            ..=TRANSACTION_STEPS => return Ok(Outcome::Failed(Fault::TooLarge)),
            steps => return Err(invalid(InvalidCommand::Steps(steps))),
        }
        let kind = if program.is_read() { Kind::Read } else { Kind::Write };
        let Some(group) = program.group(self.groups) else {
            let (driver, program) = (self.clone(), program.clone());
            return self.detach(kind, async move { driver.run_across(&program).await }).await;
        };
        let request = Request::encode_run(program);
        let mut reply = self.call(kind, group, &request).await?;
        if Obstacle::of(&reply).is_some() {
            let (driver, probe) = (self.clone(), shares::split(program, 1).remove(0).probe);
            reply =
                self.detach(kind, async move { driver.insist(kind, group, &request, probe).await }).await?;
        }
        match interpret(kind, &reply)? {
            Response::Answer(Answer::Ran(report)) if report.outputs.len() == program.steps.len() => {
                Ok(Outcome::Ran(report.outputs))
            }
            Response::Answer(Answer::Unmet(index)) => Ok(Outcome::Unmet(index)),
            Response::Answer(Answer::Failed(fault)) => Ok(Outcome::Failed(fault)),
            _ => Err(kind.doubt(NONSENSE)),
        }
    }

    /// Repeats a plain write until no transaction holds its key, and returns its reply.
    pub async fn write(&self, command: Vec<u8>) -> Result<Bytes, Error> {
        let key = Bytes::copy_from_slice(Command::decode(&command).map_err(invalid)?.key());
        let (driver, group) = (self.clone(), group_of(&key, self.groups));
        let probe = Program::from_iter([Step(key, Action::Look)]);
        self.detach(Kind::Write, async move { driver.insist(Kind::Write, group, &command, probe).await })
            .await
    }

    /// Repeats a plain query until it is answered. It need not wait for a transaction that prepared after
    /// its first try: until that moment, its keys held what they show now.
    pub async fn read(&self, route: u64, query: Bytes) -> Result<Bytes, Error> {
        let (driver, group) = (self.clone(), (route % u64::from(self.groups)) as u32);
        let read = async move {
            let (mut horizon, mut wait) = (Version::MAX, Wait::default());
            loop {
                let request = Request::Read { horizon, query: query.clone() }.encode();
                let reply = driver.call(Kind::Read, group, &request).await?;
                let Some(obstacle) = Obstacle::of(&reply) else { return Ok(reply) };
                horizon = horizon.min(obstacle.version);
                driver.pause(group, obstacle, &mut wait).await?;
            }
        };
        self.detach(Kind::Read, read).await
    }

    async fn run_across(&self, program: &Program) -> Result<Outcome, Error> {
        let shares = shares::split(program, self.groups);
        if program.is_read()
            && let Some(outcome) = self.glance(program, &shares).await?
        {
            return Ok(outcome);
        }
        let outcome = self.commit_across(program, shares).await;
        outcome.map_err(|error| if program.is_read() { harmless(error) } else { error })
    }

    /// Reads without claims or log writes: each group twice. If no key changed or was held, the first
    /// readings were all true at once, between the two rounds.
    async fn glance(&self, program: &Program, shares: &[Share]) -> Result<Option<Outcome>, Error> {
        let run = |share: &Share, probe: Program| self.ask(share.group, Request::Run(probe));
        let first = try_join_all(shares.iter().map(|share| run(share, share.probe.clone()))).await?;
        let mut reports = Vec::new();
        for (share, response) in shares.iter().zip(first) {
            match response {
                Response::Answer(Answer::Ran(report)) => reports.push(report),
                Response::Answer(Answer::Unmet(index)) => {
                    return Ok(Some(Outcome::Unmet(share.condition(index))));
                }
                _ => return Ok(None),
            }
        }
        let readings = || shares.iter().zip(&reports);
        let rechecks = Vec::from_iter(readings().map(|(share, first)| share.recheck(first.version)));
        if rechecks.iter().any(|recheck| recheck.allowance().is_none()) {
            return Ok(None);
        }
        let second = join_all(shares.iter().zip(rechecks).map(|(share, recheck)| run(share, recheck))).await;
        for ((share, first), response) in readings().zip(second) {
            let Response::Answer(Answer::Ran(second)) = response? else { return Ok(None) };
            if share.probe.is_about_all() && second.version != first.version {
                return Ok(None);
            }
        }
        let joined = shares::join(program, self.groups, shares, &reports);
        Ok(Some(joined.map_or_else(Outcome::Failed, |(outputs, _)| Outcome::Ran(outputs))))
    }

    /// Repeats a request to one group until it is not held up. If it keeps missing the gaps between
    /// transactions, it reserves the keys of `probe`: then only those already in line come before it.
    async fn insist(&self, kind: Kind, group: u32, request: &[u8], probe: Program) -> Result<Bytes, Error> {
        let (start, reservation, mut wait) = (self.host.now(), OnceLock::new(), Wait::default());
        let tries = async {
            loop {
                let reply = self.call(kind, group, request).await?;
                let Some(obstacle) = Obstacle::of(&reply) else { return Ok(reply) };
                let is_overtaken = wait.0.is_some_and(|(place, _)| place != obstacle.place);
                if is_overtaken && reservation.get().is_none() && self.host.now().since(start) >= STALL {
                    let begin =
                        Request::Begin { groups: vec![group], manner: Manner::Reserve, probe: probe.clone() };
                    if let Response::Begun(id, _) = self.ask(group, begin).await.map_err(harmless)? {
                        reservation.get_or_init(|| id);
                    }
                }
                self.pause(group, obstacle, &mut wait).await?;
            }
        };
        let reply = self.with_beats(&reservation, tries).await;
        if let Some(&id) = reservation.get() {
            self.conclude(id, vec![group], None).await;
        }
        reply
    }

    /// Waits before the next look at `obstacle`. Fails if there is no time for one.
    pub(crate) async fn pause(&self, group: u32, obstacle: Obstacle, wait: &mut Wait) -> Result<(), Error> {
        let now = self.host.now();
        wait.0 = wait.0.filter(|&(place, _)| place == obstacle.place);
        let waited = now.since(wait.0.get_or_insert((obstacle.place, now)).1);
        if waited >= STALL {
            self.suspect(group);
        }
        let pause = (PAUSE * obstacle.ahead.max(1)).max(waited / 4).min(LONGEST_PAUSE);
        // A write that is sent at the last moment would end as "outcome unknown".
        if now + pause + LONGEST_PAUSE >= self.deadline {
            return Err(Error::DidNotHappen(Cause::Contended));
        }
        self.host.sleep(pause).await;
        Ok(())
    }

    pub(crate) async fn ask(&self, group: u32, request: Request) -> Result<Response, Error> {
        let (kind, bytes) = (if request.is_query() { Kind::Read } else { Kind::Write }, request.encode());
        drop(request);
        interpret(kind, &self.call(kind, group, &bytes).await?)
    }

    pub(crate) async fn call(&self, kind: Kind, group: u32, bytes: &[u8]) -> Result<Bytes, Error> {
        self.host.call(kind, group, bytes, self.deadline.since(self.host.now())).await
    }

    /// One with a time-out of its own, for work that outlives this call.
    pub(super) fn afresh(&self) -> Self {
        Self::new(self.host.clone(), self.groups, Client::TIMEOUT)
    }

    /// One whose time-out starts again, for the next step of a long call.
    pub(crate) fn renewed(&self) -> Self {
        Self::new(self.host.clone(), self.groups, self.timeout)
    }

    /// Runs `work` as a task, so that a caller who stops waiting leaves no claim behind.
    pub(crate) async fn detach<T: Send + 'static>(
        &self,
        kind: Kind,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, outcome) = oneshot::channel();
        self.host.spawn(async move { drop(sender.send(work.await)) });
        outcome.await.unwrap_or_else(|_| Err(kind.doubt(Cause::Closed)))
    }
}

/// The error of a request that changes no key, whether it happened or not.
pub(crate) fn harmless(error: Error) -> Error {
    Error::DidNotHappen(error.cause().clone())
}

fn interpret(kind: Kind, reply: &[u8]) -> Result<Response, Error> {
    Response::decode(reply).ok_or_else(|| match Reply::decode(reply) {
        Some(Reply::Refused(reason)) => invalid(reason),
        _ => kind.doubt(NONSENSE),
    })
}
