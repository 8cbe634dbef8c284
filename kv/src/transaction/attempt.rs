//! One run of a procedure. Its steps change only drafts, and what they need is read when they first need it.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use loggos_client::{Cause, Error};

use super::{
    Action, AttemptError, Driver, Expiry, Fault, Host, Id, Output, Program, Step, Test, TxnOutcome,
    WaitPolicy,
    readings::{Footprint, Readings},
    shares,
    workspace::{Base, Workspace},
};
use crate::{TRANSACTION_BYTES, value::Held};

/// How often a run may read while it holds every group. Each costs a slot, for which all other calls wait.
const FETCHES_UNDER_LOCK: u32 = 16;

/// The store, as one run of a [`Procedure`](super::Procedure) sees it. After an error, that run must end with it.
pub struct Attempt<'a, H> {
    driver: &'a Driver<H>,
    locks: Locks<'a>,
    space: Workspace<Readings<'a>>,
    pub(super) footprint: Footprint,
    /// The lifetimes that its steps have given, in microseconds.
    lifetimes: BTreeSet<u64>,
    /// How often it has read. Each time it saw the store at one moment.
    fetches: u32,
    waited: Duration,
    /// Whether it was cut short for a key that it has no lock on.
    pub(super) has_strayed: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Locks<'a> {
    None,
    /// Those that are read have been, too.
    Keys(&'a Footprint),
    /// This transaction holds every group.
    All(Id),
}

/// What a run has come to.
pub(super) struct Draft {
    pub(super) footprint: Footprint,
    /// They hold while all the keys that it read are unchanged.
    pub(super) conditions: Vec<(Bytes, Test)>,
    pub(super) clears: bool,
    /// Each key's new value and expiry, or `None` to remove it.
    pub(super) writes: Vec<(Bytes, Option<(Bytes, Expiry)>)>,
    /// Whether all that it read is of one moment.
    pub(super) is_of_one_moment: bool,
}

impl<'a, H: Host> Attempt<'a, H> {
    pub(super) fn new(driver: &'a Driver<H>, locks: Locks<'a>, readings: Readings<'a>) -> Self {
        let (footprint, lifetimes, fetches, waited, has_strayed) = Default::default();
        let space = Workspace::new(readings, TRANSACTION_BYTES);
        Self { driver, locks, space, footprint, lifetimes, fetches, waited, has_strayed }
    }

    /// Takes steps. One that fails has that as its output.
    pub async fn take(&mut self, steps: &[Step]) -> Result<Vec<Output>, AttemptError> {
        self.provide_for(steps).await?;
        for step in steps {
            self.space.spend(step.0.len() + step.payload().len())?;
            if let Action::Put(_, Expiry::In(micros)) | Action::Expire(Expiry::In(micros), _) = step.1 {
                self.lifetimes.insert(micros);
            }
        }
        Ok(self.space.take_all(steps, true)?)
    }

    /// What some keys hold. Nothing is copied, so a long value can be looked at any number of times.
    pub async fn view(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Held<'_>>>, AttemptError> {
        self.provide_for(&gets(keys)).await?;
        self.space.spend(keys.iter().map(|key| key.len() + 1).sum())?;
        Ok(keys.iter().map(|key| self.space.get(key)).collect())
    }

    /// Whether other calls may be waiting for it. If it takes long, it should then end with [`AttemptError::Retry`],
    /// and is run again without locks.
    pub fn holds_locks(&self) -> bool {
        !matches!(self.locks, Locks::None)
    }

    /// The time that it has spent waiting for groups.
    pub fn waited(&self) -> Duration {
        self.waited
    }

    /// Reads keys together that it may need, unless they hold too much.
    pub(super) async fn prefetch(&mut self, keys: &[Bytes]) -> Result<(), AttemptError> {
        match self.fetch(gets(keys)).await {
            Err(AttemptError::Final(Ok(TxnOutcome::Failed(Fault::TooLarge)))) => Ok(()),
            fetched => fetched,
        }
    }

    pub(super) fn finish(self) -> Draft {
        let Self { space, footprint, lifetimes, fetches, .. } = self;
        let (effects, readings) = space.finish(Vec::new());
        let expiry = |key: &[u8], at: Option<u64>| match at {
            None => Expiry::Never,
            Some(at) => match at.checked_sub(readings.now(key).0).filter(|left| lifetimes.contains(left)) {
                Some(lifetime) => Expiry::In(lifetime),
                None => Expiry::At(at),
            },
        };
        let writes = effects.writes.into_iter().map(|(write, _)| {
            let pair = write.value.map(|value| (value, expiry(&write.key, write.expiry)));
            (write.key, pair)
        });
        Draft {
            conditions: footprint.keys(true).map(|key| (key.clone(), readings.test(key))).collect(),
            footprint,
            clears: effects.clears,
            writes: writes.collect(),
            is_of_one_moment: fetches <= 1,
        }
    }

    /// Reads whatever `steps` depend on.
    async fn provide_for(&mut self, steps: &[Step]) -> Result<(), AttemptError> {
        if self.driver.is_out_of_time() {
            return Err(Error::DidNotHappen(Cause::Timeout).into());
        }
        let reads = Vec::from_iter(steps.iter().flat_map(|step| self.footprint.add(step)));
        if let Locks::Keys(locked) = self.locks {
            let is_covered =
                |step: &Step| !step.is_about_all() && step.keys().all(|key| locked.keys.contains_key(key));
            self.has_strayed =
                !steps.iter().all(is_covered) || !reads.iter().all(|read| self.space.base.has(read));
            return if self.has_strayed { Err(AttemptError::Retry) } else { Ok(()) };
        }
        self.fetch(reads).await
    }

    async fn fetch(&mut self, mut reads: Vec<Step>) -> Result<(), AttemptError> {
        reads.retain(|read| !self.space.base.has(read));
        if reads.is_empty() {
            return Ok(());
        }
        let (program, start) = (Program::from_iter(reads), self.driver.host().now());
        let outputs = match self.locks {
            Locks::All(_) if self.fetches >= FETCHES_UNDER_LOCK => {
                return Err(Error::DidNotHappen(Cause::Contended).into());
            }
            Locks::All(id) => self.read_under(id, &program).await?,
            _ => match self.driver.run(&program).await? {
                TxnOutcome::Ran(outputs) => outputs,
                other => return Err(AttemptError::Final(Ok(other))),
            },
        };
        self.fetches += 1;
        self.waited += self.driver.host().now().since(start);
        Ok(self.space.base.learn(&program.steps, outputs)?)
    }

    /// A group that is asked to prepare again runs the new probe under the lock that it has. If that lock is gone,
    /// the transaction has been aborted, and nothing comes of what it reads.
    async fn read_under(&self, id: Id, program: &Program) -> Result<Vec<Output>, AttemptError> {
        let (driver, routing) = (self.driver, self.driver.routing());
        let shares = shares::split(program, routing);
        let votes =
            join_all(shares.iter().map(|share| driver.await_yes(id, share, WaitPolicy::Try, None))).await;
        let reports = votes.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(shares::join(program, routing, &shares, &reports, Duration::ZERO)?.0)
    }
}

fn gets(keys: &[Bytes]) -> Vec<Step> {
    keys.iter().map(|key| Step(key.clone(), Action::Get)).collect()
}
