//! Transactions that pick their steps as they go.
//!
//! A procedure first runs optimistically: it reads without locks, and its effects commit on the condition that nothing
//! which it read has changed. If it keeps losing, it queues for locks on the keys that it needed, and runs while it holds
//! them. If it then keeps needing others, it locks every group. The queues are fair, so others cannot starve it. It does
//! fail if it fetches new keys more than 16 times while it holds every group, since all other writers wait for it.

use std::{collections::BTreeMap, sync::OnceLock, time::Duration};

use bytes::Bytes;
use loggos_client::{Cause, Error};
use loggos_core::{Instant, Stamp};

use super::{
    Action, Attempt, AttemptError, Clock, Driver, Expiry, Fault, Host, Id, Program, Report, Step, Test,
    TxnOutcome, WaitPolicy, Write, Writes,
    attempt::{Draft, Locks},
    driver::STALL,
    readings::{Footprint, Readings},
    shares::{self, Share},
};
use crate::{error::is_split, key::group_of};

/// How often a procedure runs optimistically at most, before it queues.
const OPTIMISTIC_RUNS: u32 = 8;
/// How often it may find that it has locked the wrong keys, before it locks all.
const STRAYS: u32 = 2;

/// Code that reads and writes the store as one transaction. It may be run several times. Only the last run counts, and
/// an earlier one may see values that were never there together.
pub trait Procedure: Send {
    /// Keys that it is likely to read. They are read together, before it runs.
    fn keys(&self) -> &[Bytes];

    /// Runs it from the start.
    fn run<H: Host>(
        &mut self,
        attempt: &mut Attempt<'_, H>,
    ) -> impl Future<Output = Result<(), AttemptError>> + Send;
}

/// A procedure, and what its runs so far have shown.
struct Call<'a, P> {
    procedure: &'a mut P,
    conditions: &'a [(Bytes, Test)],
    clock: &'a dyn Clock,
    footprint: Footprint,
    strays: u32,
    /// Whether the next run is to hold locks.
    locks: bool,
}

impl<H: Host> Driver<H> {
    /// Runs a procedure, all or nothing, if `conditions` hold. The outcome has no outputs. The caller must be
    /// [resident](Host::resident), or a task of the host's.
    pub async fn run_procedure(
        &self,
        procedure: &mut impl Procedure,
        conditions: &[(Bytes, Test)],
        clock: &dyn Clock,
    ) -> Result<TxnOutcome, Error> {
        let mut call =
            Call { procedure, conditions, clock, footprint: Footprint::default(), strays: 0, locks: false };
        let (start, mut runs) = (self.host().now(), 0);
        while !self.is_out_of_time() {
            let driver = self.rerouted();
            let ended = match call.locks {
                true => driver.run_under_locks(&mut call).await,
                false => {
                    let ended = driver.run_optimistically(&mut call).await;
                    runs += 1;
                    call.locks = call.footprint.reads_all()
                        || runs >= OPTIMISTIC_RUNS
                        || self.host().now().since(start) >= STALL;
                    ended
                }
            };
            match ended {
                Ok(()) => return Ok(TxnOutcome::Ran(Vec::new())),
                Err(AttemptError::Final(ending)) if !is_split(&ending) => return ending,
                Err(_) => {}
            }
        }
        Err(Error::DidNotHappen(Cause::Contended))
    }

    async fn run_optimistically(&self, call: &mut Call<'_, impl Procedure>) -> Result<(), AttemptError> {
        let mut attempt = Attempt::new(self, Locks::None, Readings::new(call.clock));
        attempt.prefetch(call.procedure.keys()).await?;
        let ran = call.procedure.run(&mut attempt).await;
        let Draft { footprint, conditions, clears, writes, is_of_one_moment } = attempt.finish();
        call.footprint = footprint;
        if let Err(error) = ran {
            // It may have passed a limit only because it saw values that were never there together.
            let is_own =
                matches!(error, AttemptError::Final(Ok(_) | Err(Error::DidNotHappen(Cause::Invalid(_)))));
            let recheck = Program { conditions, ..Program::default() };
            let was_misled =
                is_own && !is_of_one_moment && matches!(self.run(&recheck).await, Ok(TxnOutcome::Unmet(_)));
            return Err(if was_misled { AttemptError::Retry } else { error });
        }
        if is_of_one_moment && !clears && writes.is_empty() && call.conditions.is_empty() {
            return Ok(());
        }
        if call.footprint.reads_all() {
            return Err(AttemptError::Retry);
        }
        let write = |(key, pair): (_, Option<_>)| {
            Step(key, pair.map_or(Action::Delete, |(value, expiry)| Action::Put(value, expiry)))
        };
        let steps = clears
            .then_some(Step(Bytes::new(), Action::Clear))
            .into_iter()
            .chain(writes.into_iter().map(write));
        let conditions = call.conditions.iter().cloned().chain(conditions).collect();
        match self.run(&Program { conditions, ..Program::from_iter(steps) }).await {
            Ok(TxnOutcome::Ran(_)) => Ok(()),
            Ok(TxnOutcome::Unmet(index)) if index as usize >= call.conditions.len() => {
                Err(AttemptError::Retry)
            }
            ending => Err(AttemptError::Final(ending)),
        }
    }

    async fn run_under_locks(&self, call: &mut Call<'_, impl Procedure>) -> Result<(), AttemptError> {
        let probe = call.probe();
        let (shares, id) = (shares::split(&probe, self.routing()), OnceLock::new());
        if probe.allowance().is_none() || probe.check().is_err() {
            return Err(Fault::TooLarge.into());
        }
        let deciding = async {
            let start = self.host().now();
            let (id, reports) = self.prepare_all(&shares, WaitPolicy::Queue, &id).await?;
            // A run that is cut short commits nothing, which frees its locks as soon as an abort would.
            let (ending, writes) = match self.run_prepared(call, id, &probe, (&shares, &reports), start).await
            {
                Ok(writes) => (Ok(()), writes),
                Err(error) => (Err(error), vec![Writes::default(); shares.len()]),
            };
            match self.commit(id, &writes).await {
                Ok(()) => Ok((ending, writes)),
                Err(AttemptError::Final(Err(error))) if writes.iter().all(|it| *it == Writes::default()) => {
                    Err(error.into())
                }
                Err(error) => Err(error),
            }
        };
        let decided = self.with_heartbeats(&id, deciding).await;
        let Some(&id) = id.get() else { return decided.map(drop) };
        let groups = shares.iter().map(|share| share.group).collect();
        match decided {
            Ok((ending, writes)) => {
                self.conclude_committed(id, &probe, groups, writes).await;
                ending
            }
            Err(error) => {
                self.conclude(id, groups, None).await;
                Err(error)
            }
        }
    }

    /// Runs it on what the groups have reported, whose votes were asked for from `start` on. Returns each share's writes.
    async fn run_prepared(
        &self,
        call: &mut Call<'_, impl Procedure>,
        id: Id,
        probe: &Program,
        (shares, reports): (&[Share], &[Report]),
        start: Instant,
    ) -> Result<Vec<Writes>, AttemptError> {
        let (routing, mut readings) = (self.routing(), Readings::new(call.clock));
        readings.learn(&probe.steps, shares::join(probe, routing, shares, reports, Duration::ZERO)?.0)?;

        let locks = if probe.is_about_all() { Locks::All(id) } else { Locks::Keys(&call.footprint) };
        let mut attempt = Attempt::new(self, locks, readings);
        if let Err(error) = call.procedure.run(&mut attempt).await {
            let Attempt { footprint, has_strayed, .. } = attempt;
            call.footprint.merge(footprint);
            call.strays += u32::from(has_strayed);
            call.locks = has_strayed;
            return Err(error);
        }

        // Each log is at most this far on, so that no lifetime ends early.
        let took = self.host().now().since(start);
        let times = BTreeMap::from_iter(
            shares.iter().zip(reports).map(|(share, report)| (share.group, Stamp(report.time) + took)),
        );
        let Draft { clears, writes, .. } = attempt.finish();
        let write = |(key, pair): (Bytes, Option<(_, Expiry)>)| {
            let (value, expiry) = Option::unzip(pair);
            Write {
                expiry: expiry.and_then(|expiry| expiry.end(times[&group_of(&key, routing)].0)),
                key,
                value,
            }
        };
        Ok(shares::deal(clears, writes.into_iter().map(write), routing, shares))
    }
}

impl<P> Call<'_, P> {
    /// The program that names all that is to be locked, and reads what the procedure has depended on.
    fn probe(&self) -> Program {
        let looks = self.footprint.keys(false).map(|key| Step(key.clone(), Action::Look));
        let all =
            (self.footprint.clears || self.strays >= STRAYS).then_some(Step(Bytes::new(), Action::Count));
        Program {
            conditions: self.conditions.to_vec(),
            ..self.footprint.reads().chain(looks).chain(all).collect()
        }
    }
}
