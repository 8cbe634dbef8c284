//! The operations of one kind for one group.

use std::collections::{BTreeMap, VecDeque};

use loggos_paxos::{Budget, Bundle, BundleBuilder, Instant, Limits, Slot};

use super::{Operation, Outcomes};
use crate::{Cause, Error};

pub(super) struct Track<T> {
    queue: VecDeque<Operation<T>>,
    flights: BTreeMap<u64, Flight<T>>,
    next_sequence: u64,
}

/// Operations sealed into one request.
pub(super) struct Flight<T> {
    pub(super) bundle: Bundle,
    pub(super) after: Slot,
    /// Whether an attempt that has ended may have been proposed.
    pub(super) is_in_doubt: bool,
    /// Whether an attempt is under way.
    pub(super) is_launched: bool,
    /// In the bundle's order. One that has timed out leaves a hole.
    pub(super) operations: Vec<Option<Operation<T>>>,
    first_deadline: Instant,
}

impl<T> Default for Track<T> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), flights: BTreeMap::new(), next_sequence: 0 }
    }
}

impl<T> Track<T> {
    pub(super) fn push(&mut self, operation: Operation<T>) {
        self.queue.push_back(operation);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.flights.is_empty()
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.queue.is_empty() || self.flights.values().any(|flight| !flight.is_launched)
    }

    /// The lowest sequence number whose answer may still be wanted.
    pub(super) fn acknowledged(&self) -> u64 {
        self.flights.keys().next().copied().unwrap_or(self.next_sequence)
    }

    /// Makes flights of what is queued, as far as the window allows. `after` is a chosen slot.
    pub(super) fn seal(&mut self, after: Slot, max_batch: usize, limits: &Limits) {
        while !self.queue.is_empty() && self.next_sequence < self.acknowledged() + limits.request_window {
            let mut budget = Budget::new(limits.request_bytes);
            let costs =
                self.queue.iter().take(max_batch).map(|operation| BundleBuilder::cost(&operation.bytes));
            let fitting = costs.take_while(|&cost| budget.spend(cost));
            let (count, bytes) = fitting.fold((0, 0), |(count, bytes), cost| (count + 1, bytes + cost));

            let (mut bundle, mut first_deadline) =
                (BundleBuilder::with_capacity(count, bytes), Instant(u64::MAX));
            let operations = Vec::from_iter(self.queue.drain(..count).map(|operation| {
                bundle.push(&operation.bytes);
                first_deadline = first_deadline.min(operation.deadline);
                Some(operation)
            }));
            let bundle = bundle.finish();
            let flight =
                Flight { bundle, after, is_in_doubt: false, is_launched: false, operations, first_deadline };
            self.flights.insert(self.next_sequence, flight);
            self.next_sequence += 1;
        }
    }

    /// The flights that need an attempt, which the caller must make.
    pub(super) fn launch(&mut self) -> impl Iterator<Item = (u64, &Flight<T>)> {
        let grounded = self.flights.iter_mut().filter(|(_, flight)| !flight.is_launched);
        grounded.map(|(&sequence, flight)| {
            flight.is_launched = true;
            (sequence, &*flight)
        })
    }

    /// Takes out a flight whose attempt has ended, unless all its operations timed out meanwhile.
    pub(super) fn land(&mut self, sequence: u64) -> Option<Flight<T>> {
        self.flights.remove(&sequence).map(|flight| Flight { is_launched: false, ..flight })
    }

    /// Puts back a flight that must be tried again. Only one that is in doubt keeps its number.
    pub(super) fn retry(&mut self, sequence: u64, flight: Flight<T>) {
        if flight.is_in_doubt {
            self.flights.insert(sequence, flight);
        } else {
            self.requeue(flight.operations.into_iter());
        }
    }

    /// Puts operations that have certainly not run at the front of the queue.
    pub(super) fn requeue(&mut self, operations: impl DoubleEndedIterator<Item = Option<Operation<T>>>) {
        operations.rev().flatten().for_each(|operation| self.queue.push_front(operation));
    }

    /// Fails the operations whose time is up, and with `all_queued` each one that is in no flight.
    pub(super) fn expire(
        &mut self,
        now: Instant,
        all_queued: bool,
        cause: &Cause,
        outcomes: &mut Outcomes<T>,
    ) {
        let is_due = |operation: &Operation<T>| all_queued || now >= operation.deadline;
        if self.queue.iter().any(is_due) {
            let due: VecDeque<_>;
            (due, self.queue) = self.queue.drain(..).partition(is_due);
            outcomes.extend(
                due.into_iter().map(|operation| (operation.token, Err(Error::DidNotHappen(cause.clone())))),
            );
        }
        self.flights.retain(|_, flight| {
            if now < flight.first_deadline {
                return true;
            }
            for operation in &mut flight.operations {
                let due = operation.take_if(|operation| now >= operation.deadline);
                outcomes
                    .extend(due.map(|operation| (operation.token, Err(operation.kind.doubt(cause.clone())))));
            }
            flight.operations.iter().any(Option::is_some)
        });
    }
}
