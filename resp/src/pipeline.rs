//! The commands of one connection's pipeline that run at the same time.
//!
//! Calls that overlap may take effect in any order, so no two calls of a batch share a key. Commands on one
//! key alone are chained into one program, which keeps their order in one slot. Any other command that
//! shares a key with an earlier one begins the next batch.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::join_all;
use loggos_kv::{
    Cause, Error, Kv, TRANSACTION_BYTES, internal,
    internal::{Action, Fault, Program, Step, Test, TxnOutcome},
};
use tokio::sync::SemaphorePermit;

use crate::{
    job::{Job, Render},
    limits::{BATCH_BYTES, BATCH_COMMANDS, FEW_COMMANDS, FREE_BYTES, ITEM_BYTES},
    peer::Peer,
    scan::KeyScan,
    server::Server,
    value::Value,
};

#[derive(Default)]
pub(crate) struct PipelineBatch<'a> {
    pending: VecDeque<Pending>,
    programs: Vec<Program>,
    /// One for each program, once the batch has run.
    outcomes: Vec<Result<TxnOutcome, Error>>,
    /// The program that has each key, if it has no other and so can take more.
    chains: HashMap<Bytes, Option<usize>>,
    bytes: usize,
    is_about_all: bool,
    /// Its place among the node's large batches.
    permit: Option<SemaphorePermit<'a>>,
    /// Whether its programs had less than the full room.
    is_limited: bool,
    /// Whether a write may yet take effect. No later command could be ordered after it.
    is_in_doubt: bool,
}

/// A command that has yet to be answered.
pub(crate) struct Pending {
    render: Render,
    key_scan: Option<Box<KeyScan>>,
    /// Its program, and its steps there.
    place: Option<(usize, Range<usize>)>,
}

impl<'a> PipelineBatch<'a> {
    pub(crate) fn is_full(&self) -> bool {
        self.pending.len() >= BATCH_COMMANDS || self.bytes >= BATCH_BYTES / 4 || self.is_about_all
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    /// Adds a job, or gives it back if it must wait for this batch. No job may follow one that `is_last`.
    pub(crate) fn offer(&mut self, job: Job, is_last: bool) -> Option<Job> {
        let new = self.programs.len();
        let (first, is_about_all) = (job.keys().next(), job.steps.iter().any(Step::is_about_all));
        // Conditions and marks are of the state before a program's first step.
        let looks_back = !job.conditions.is_empty() || job.steps.iter().any(|step| step.1 == Action::Mark);
        let is_link = !is_about_all && !looks_back && job.keys().all(|key| Some(key) == first);
        let index = match first.and_then(|key| *self.chains.get(key)?) {
            Some(chain) if is_link => chain,
            _ if job.keys().any(|key| self.chains.contains_key(key)) || (is_about_all && new > 0) => {
                return Some(job);
            }
            _ => new,
        };
        let is_called = (first.is_some() || is_about_all)
            && !job.key_scan.as_ref().is_some_and(|key_scan| key_scan.is_scan());
        if !is_last {
            self.chains.extend(job.keys().map(|key| (key.clone(), is_link.then_some(index))));
        }
        self.bytes +=
            job.steps.iter().map(|step| ITEM_BYTES + step.0.len() + step.payload().len()).sum::<usize>();
        self.is_about_all |= is_about_all;

        let Job { conditions, steps, render, key_scan } = job;
        let place = is_called.then(|| {
            let (start, count) = (self.programs.get(index).map_or(0, |chain| chain.steps.len()), steps.len());
            let steps = steps.into_vec();
            match self.programs.get_mut(index) {
                Some(chain) => chain.steps.extend(steps),
                None => self.programs.push(program(conditions, steps)),
            }
            (index, start..start + count)
        });
        self.pending.push_back(Pending { render, key_scan, place });
        None
    }

    pub(crate) async fn run(&mut self, server: &'a Server, kv: &Kv) {
        self.permit = match self.programs.len() {
            ..=FEW_COMMANDS => server.try_admit_large_batch(),
            _ => server.admit_large_batch().await,
        };
        let room = (if self.permit.is_some() { BATCH_BYTES } else { FREE_BYTES } / self.programs.len().max(1))
            as u32;
        self.is_limited = (room as usize) < TRANSACTION_BYTES;
        for program in &mut self.programs {
            program.room = room;
        }
        self.outcomes = join_all(self.programs.iter().map(|program| internal::run(kv, program))).await;
        self.is_in_doubt = self.outcomes.iter().any(is_unknown);
    }

    /// The reply to the next command, or else that command, to be [finished](Self::finish).
    pub(crate) fn reply(&mut self, peer: &mut Peer) -> Option<Result<Value, Pending>> {
        let next = self.pending.pop_front()?;
        Some(match next.place.clone().map(|(index, steps)| (&self.outcomes[index], steps)) {
            Some((Ok(TxnOutcome::Ran(outputs)), steps)) => Ok((next.render)(peer, &outputs[steps])),
            None if next.key_scan.is_none() => Ok((next.render)(peer, &[])),
            _ => Err(next),
        })
    }

    /// The reply to a command that the batch has not run.
    pub(crate) async fn finish(
        &mut self,
        command: Pending,
        server: &'a Server,
        kv: &Kv,
        peer: &mut Peer,
    ) -> Value {
        let Pending { render, key_scan, place } = command;
        let outcome = match place {
            Some((index, steps)) => self.retry_alone(server, kv, index, steps).await,
            None => Ok(TxnOutcome::Failed(Fault::TooLarge)),
        };
        self.is_in_doubt |= is_unknown(&outcome);
        match (outcome, key_scan) {
            (Ok(TxnOutcome::Ran(outputs)), _) => render(peer, &outputs),
            (Ok(TxnOutcome::Unmet(_)), _) => Value::NullArray,
            (Ok(TxnOutcome::Failed(_)), Some(key_scan)) => {
                self.enlarge(server).await;
                key_scan.run(kv, server.cursors()).await
            }
            (Ok(TxnOutcome::Failed(fault)), None) => fault.into(),
            (Err(failure), _) => failure.into(),
        }
    }

    /// Runs one command of a program that did not run, if it may do better alone and with all the room.
    async fn retry_alone(
        &mut self,
        server: &'a Server,
        kv: &Kv,
        index: usize,
        steps: Range<usize>,
    ) -> Result<TxnOutcome, Error> {
        let is_chained = steps.len() < self.programs[index].steps.len();
        match &self.outcomes[index] {
            Ok(TxnOutcome::Failed(Fault::TooLarge)) if is_chained || self.is_limited => {}
            Err(Error::DidNotHappen(Cause::OverQuota(_) | Cause::Invalid(_))) if is_chained => {}
            outcome => return outcome.clone(),
        }
        if self.is_in_doubt {
            return Err(Error::DidNotHappen(Cause::Refused("another command's outcome is unknown".into())));
        }
        self.enlarge(server).await;
        let (conditions, steps) =
            (self.programs[index].conditions.clone(), self.programs[index].steps[steps].to_vec());
        internal::run(kv, &program(conditions, steps)).await
    }

    async fn enlarge(&mut self, server: &'a Server) {
        if self.permit.is_none() {
            self.permit = server.admit_large_batch().await;
        }
    }
}

/// A step that fails is only that command's error.
fn program(conditions: Vec<(Bytes, Test)>, steps: Vec<Step>) -> Program {
    Program { conditions, steps, is_lenient: true, room: u32::MAX }
}

pub(crate) fn is_unknown<T>(outcome: &Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::OutcomeUnknown(_)))
}
