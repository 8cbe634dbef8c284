//! The operations of one kind for one group: batched as they come, queued, then in flight.

use std::collections::{BTreeMap, VecDeque};

use loggos_core::{Bundle, BundleBuilder, Instant, Slot};

use super::{ClientLimits, Completions, Operation};
use crate::{Cause, Error};

/// The most that a batch sets aside on a guess.
const RESERVE_BYTES: usize = 64 << 10;

pub(super) struct GroupQueue<T> {
    /// One for each version that has been used, since a request is of one version.
    builders: Vec<BatchBuilder<T>>,
    batches: VecDeque<Batch<T>>,
    in_flight: BTreeMap<u64, InFlight<T>>,
    next_sequence: u64,
}

struct BatchBuilder<T> {
    version: u32,
    bundle: BundleBuilder,
    operations: Vec<Option<Operation<T>>>,
    /// How many the last batch had. The next starts with room for as many, to spare it growing by copies.
    expected: usize,
}

/// Operations that travel together.
pub(super) struct Batch<T> {
    pub(super) version: u32,
    pub(super) bundle: Bundle,
    /// In the bundle's order. One that has ended leaves a hole.
    pub(super) operations: Vec<Option<Operation<T>>>,
    first_deadline: Instant,
}

/// A request in flight: a batch with a sequence number.
pub(super) struct InFlight<T> {
    pub(super) batch: Batch<T>,
    pub(super) after: Slot,
    /// Whether an attempt that has ended may have been proposed.
    pub(super) is_in_doubt: bool,
    /// Whether an attempt is under way.
    is_sent: bool,
}

impl<T> GroupQueue<T> {
    pub(super) fn new() -> Self {
        Self { builders: Vec::new(), batches: VecDeque::new(), in_flight: BTreeMap::new(), next_sequence: 0 }
    }

    pub(super) fn push(
        &mut self,
        operation: Operation<T>,
        bytes: &[u8],
        max_batch: usize,
        limits: &ClientLimits,
    ) {
        let index = self.builders.iter().position(|builder| builder.version == operation.version);
        let builder = match index {
            Some(index) => &mut self.builders[index],
            None => self.builders.push_mut(BatchBuilder::new(operation.version)),
        };
        let BatchBuilder { bundle, operations, .. } = &*builder;
        if operations.len() >= max_batch || bundle.bytes() + BundleBuilder::cost(bytes) > limits.request_bytes
        {
            self.batches.extend(builder.finish());
        }
        builder.push(operation, bytes);
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_queued() && self.in_flight.is_empty()
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.has_queued() || self.in_flight.values().any(|request| !request.is_sent)
    }

    fn has_queued(&self) -> bool {
        self.builders.iter().any(|builder| !builder.operations.is_empty()) || !self.batches.is_empty()
    }

    /// None of its operations times out before this.
    pub(super) fn first_deadline(&self) -> Option<Instant> {
        let open = self.builders.iter().flat_map(|builder| builder.operations.iter().flatten());
        let batches = self.batches.iter().chain(self.in_flight.values().map(|request| &request.batch));
        open.map(|operation| operation.deadline).chain(batches.map(|batch| batch.first_deadline)).min()
    }

    /// The lowest sequence number whose answer may still be wanted.
    pub(super) fn acknowledged(&self) -> u64 {
        self.in_flight.keys().next().copied().unwrap_or(self.next_sequence)
    }

    /// Gives sequence numbers to the queued batches, as far as the window allows. `after` is a chosen slot.
    pub(super) fn seal(&mut self, after: Slot, limits: &ClientLimits) {
        while self.next_sequence < self.acknowledged() + limits.link.request_window
            && let Some(batch) = self.next_batch()
        {
            self.in_flight
                .insert(self.next_sequence, InFlight { batch, after, is_in_doubt: false, is_sent: false });
            self.next_sequence += 1;
        }
    }

    /// Versions take turns, or a busy one could keep another waiting for good.
    fn next_batch(&mut self) -> Option<Batch<T>> {
        if self.batches.is_empty() {
            self.batches.extend(self.builders.iter_mut().filter_map(BatchBuilder::finish));
        }
        self.batches.pop_front()
    }

    /// The requests that need an attempt, which the caller must make.
    pub(super) fn mark_sent(&mut self) -> impl Iterator<Item = (u64, &InFlight<T>)> {
        let unsent = self.in_flight.iter_mut().filter(|(_, request)| !request.is_sent);
        unsent.map(|(&sequence, request)| {
            request.is_sent = true;
            (sequence, &*request)
        })
    }

    /// Takes out a request whose attempt has ended, unless all its operations timed out meanwhile.
    pub(super) fn take_in_flight(&mut self, sequence: u64) -> Option<InFlight<T>> {
        self.in_flight.remove(&sequence).map(|request| InFlight { is_sent: false, ..request })
    }

    /// Puts back a request that must be tried again. Only one that is in doubt keeps its number.
    pub(super) fn retry(&mut self, sequence: u64, request: InFlight<T>) {
        if request.is_in_doubt {
            self.in_flight.insert(sequence, request);
        } else {
            self.requeue(request.batch);
        }
    }

    /// Puts what is left of a batch, which has certainly not run, at the front of the queue.
    pub(super) fn requeue(&mut self, batch: Batch<T>) {
        if let Some(batch) = batch.repack() {
            self.batches.push_front(batch);
        }
    }

    /// Fails the operations whose time is up, and with `all_queued` each one that is not in flight.
    pub(super) fn expire(
        &mut self,
        now: Instant,
        all_queued: bool,
        cause: &Cause,
        outcomes: &mut Completions<T>,
    ) {
        let by = if all_queued { Instant(u64::MAX) } else { now };
        for builder in &mut self.builders {
            if builder.operations.iter().flatten().any(|operation| by >= operation.deadline) {
                self.batches.extend(builder.finish());
            }
        }
        self.batches = VecDeque::from_iter(self.batches.drain(..).filter_map(|mut batch| {
            let due = batch.take_due(by);
            let any = !due.is_empty();
            outcomes.extend(
                due.into_iter().map(|operation| (operation.token, Err(Error::DidNotHappen(cause.clone())))),
            );
            if any { batch.repack() } else { Some(batch) }
        }));
        self.in_flight.retain(|_, InFlight { batch, .. }| {
            let due = batch.take_due(now).into_iter();
            outcomes.extend(due.map(|operation| (operation.token, Err(operation.kind.doubt(cause.clone())))));
            batch.operations.iter().any(Option::is_some)
        });
    }
}

impl<T> BatchBuilder<T> {
    fn new(version: u32) -> Self {
        Self { version, bundle: BundleBuilder::default(), operations: Vec::new(), expected: 0 }
    }

    fn push(&mut self, operation: Operation<T>, bytes: &[u8]) {
        if self.operations.is_empty() {
            let cost = BundleBuilder::cost(bytes);
            let count = (self.expected + self.expected / 2).min(RESERVE_BYTES / cost);
            self.bundle = BundleBuilder::with_capacity(count, count * cost);
            self.operations.reserve(count);
        }
        self.bundle.push(bytes);
        self.operations.push(Some(operation));
    }

    /// The batch so far, if there is anything in it.
    fn finish(&mut self) -> Option<Batch<T>> {
        let first_deadline = self.operations.iter().flatten().map(|operation| operation.deadline).min()?;
        let next = Self { expected: self.operations.len(), ..Self::new(self.version) };
        let Self { bundle, operations, .. } = std::mem::replace(self, next);
        Some(Batch { version: self.version, bundle: bundle.finish(), operations, first_deadline })
    }
}

impl<T> Batch<T> {
    fn take_due(&mut self, by: Instant) -> Vec<Operation<T>> {
        if by < self.first_deadline {
            return Vec::new();
        }
        self.operations
            .iter_mut()
            .filter_map(|slot| slot.take_if(|operation| by >= operation.deadline))
            .collect()
    }

    /// The same without its holes, unless that leaves nothing.
    fn repack(self) -> Option<Self> {
        self.operations.iter().flatten().next()?;
        let mut builder = BatchBuilder::new(self.version);
        for (operation, bytes) in self.operations.into_iter().zip(self.bundle.iter()) {
            if let Some(operation) = operation {
                builder.push(operation, bytes);
            }
        }
        builder.finish()
    }
}
