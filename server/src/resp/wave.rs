//! The commands of one connection that run at the same time.
//!
//! Calls that overlap may take effect in any order, so no two calls of a wave share a key. Commands on one
//! key alone are chained into one program, which keeps their order in one slot. Any other command that
//! shares a key with an earlier one begins the next wave.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::join_all;
use loggos_kv::{
    Cause, Error, TRANSACTION_BYTES, internal,
    internal::{Action, Fault, Program, TxnOutcome},
};
use tokio::sync::SemaphorePermit;

use super::{
    Door,
    job::{Job, Render},
    limits::{FEW_COMMANDS, FREE_BYTES, ITEM_BYTES, WAVE_BYTES, WAVE_COMMANDS},
    peer::Peer,
    value::Value,
    walk::Walk,
};

#[derive(Default)]
pub(super) struct Wave<'a> {
    entries: VecDeque<Entry>,
    programs: Vec<Program>,
    /// One for each program, once the wave has run.
    outcomes: Vec<Result<TxnOutcome, Error>>,
    /// The program that has each key, if it has no other and so can take more.
    chains: HashMap<Bytes, Option<usize>>,
    bytes: usize,
    is_about_all: bool,
    /// Its place among the node's large waves.
    permit: Option<SemaphorePermit<'a>>,
    /// Whether its programs had less than the full room.
    is_rationed: bool,
    /// Whether a write may yet take effect. No later command could be ordered after it.
    is_in_doubt: bool,
}

struct Entry {
    render: Render,
    walk: Option<Box<Walk>>,
    /// Its program, and its steps there.
    place: Option<(usize, Range<usize>)>,
}

impl<'a> Wave<'a> {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.entries.len() >= WAVE_COMMANDS || self.bytes >= WAVE_BYTES / 4 || self.is_about_all
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    /// Adds a job, or gives it back if it must wait for this wave.
    pub(super) fn offer(&mut self, job: Job) -> Option<Job> {
        let (program, new) = (&job.program, self.programs.len());
        let (first, is_about_all) = (program.keys().next(), program.is_about_all());
        // Conditions and marks are of the state before a program's first step.
        let looks_back =
            !program.conditions.is_empty() || program.steps.iter().any(|step| step.1 == Action::Mark);
        let is_link = !is_about_all && !looks_back && program.keys().all(|key| Some(key) == first);
        let index = match first.and_then(|key| *self.chains.get(key)?) {
            Some(chain) if is_link => chain,
            _ if program.keys().any(|key| self.chains.contains_key(key)) || (is_about_all && new > 0) => {
                return Some(job);
            }
            _ => new,
        };
        let is_called =
            (first.is_some() || is_about_all) && !job.walk.as_ref().is_some_and(|walk| walk.is_scan());
        self.chains.extend(program.keys().map(|key| (key.clone(), is_link.then_some(index))));
        self.bytes +=
            program.steps.iter().map(|step| ITEM_BYTES + step.0.len() + step.payload().len()).sum::<usize>();
        self.is_about_all |= is_about_all;

        let Job { program, render, walk } = job;
        let place = is_called.then(|| {
            let (start, count) =
                (self.programs.get(index).map_or(0, |chain| chain.steps.len()), program.steps.len());
            match self.programs.get_mut(index) {
                Some(chain) => chain.steps.extend(program.steps),
                None => self.programs.push(program),
            }
            (index, start..start + count)
        });
        self.entries.push_back(Entry { render, walk, place });
        None
    }

    pub(super) async fn run(&mut self, door: &'a Door) {
        self.permit = match self.programs.len() {
            ..=FEW_COMMANDS => door.large_waves.try_acquire().ok(),
            _ => door.large_waves.acquire().await.ok(),
        };
        let room =
            (if self.permit.is_some() { WAVE_BYTES } else { FREE_BYTES } / self.programs.len().max(1)) as u32;
        self.is_rationed = (room as usize) < TRANSACTION_BYTES;
        self.programs.iter_mut().for_each(|program| program.room = room);
        self.outcomes = join_all(self.programs.iter().map(|program| internal::run(&door.kv, program))).await;
        self.is_in_doubt = self.outcomes.iter().any(is_unknown);
    }

    /// The reply to the next command.
    pub(super) async fn reply(&mut self, door: &'a Door, peer: &mut Peer) -> Option<Value> {
        let Entry { render, walk, place } = self.entries.pop_front()?;
        let outcome = match place.map(|(index, steps)| (&self.outcomes[index], index, steps)) {
            Some((Ok(TxnOutcome::Ran(outputs)), _, steps)) => return Some(render(peer, &outputs[steps])),
            None if walk.is_none() => return Some(render(peer, &[])),
            None => Ok(TxnOutcome::Failed(Fault::TooLarge)),
            Some((_, index, steps)) => Box::pin(self.retry_alone(door, index, steps)).await,
        };
        self.is_in_doubt |= is_unknown(&outcome);
        Some(match (outcome, walk) {
            (Ok(TxnOutcome::Ran(outputs)), _) => render(peer, &outputs),
            (Ok(TxnOutcome::Unmet(_)), _) => Value::NullArray,
            (Ok(TxnOutcome::Failed(_)), Some(walk)) => {
                self.enlarge(door).await;
                Box::pin(walk.run(&door.kv, &door.cursors)).await
            }
            (Ok(TxnOutcome::Failed(fault)), None) => fault.into(),
            (Err(failure), _) => failure.into(),
        })
    }

    /// Runs one command of a program that did not run, if it may do better alone and with all the room.
    async fn retry_alone(
        &mut self,
        door: &'a Door,
        index: usize,
        steps: Range<usize>,
    ) -> Result<TxnOutcome, Error> {
        let is_chained = steps.len() < self.programs[index].steps.len();
        match &self.outcomes[index] {
            Ok(TxnOutcome::Failed(Fault::TooLarge)) if is_chained || self.is_rationed => {}
            Err(Error::DidNotHappen(Cause::OverQuota(_) | Cause::Invalid(_))) if is_chained => {}
            outcome => return outcome.clone(),
        }
        if self.is_in_doubt {
            return Err(Error::DidNotHappen(Cause::Refused("another command's outcome is unknown".into())));
        }
        self.enlarge(door).await;
        let (conditions, steps) =
            (self.programs[index].conditions.clone(), self.programs[index].steps[steps].to_vec());
        internal::run(&door.kv, &Program { conditions, steps, is_lenient: true, room: u32::MAX }).await
    }

    async fn enlarge(&mut self, door: &'a Door) {
        if self.permit.is_none() {
            self.permit = door.large_waves.acquire().await.ok();
        }
    }
}

fn is_unknown(outcome: &Result<TxnOutcome, Error>) -> bool {
    matches!(outcome, Err(Error::OutcomeUnknown(_)))
}
