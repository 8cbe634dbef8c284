//! The operations of one kind for one group: batched as they come, queued, then in flight.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use loggos_core::{Bundle, BundleBuilder, BySize, Instant, SizeClass, Slot};

use super::{ClientLimits, Completions, Operation};
use crate::{Cause, Error};

/// The most that a batch sets aside on a guess.
const RESERVE_BYTES: usize = 64 << 10;

pub(super) struct GroupQueue<T> {
    /// Small operations do not wait behind large ones.
    waiting: BySize<Waiting<T>>,
    in_flight: BTreeMap<u64, InFlight<T>>,
    next_sequence: u64,
}

/// Operations of one size class that have no sequence number yet.
struct Waiting<T> {
    /// One for each version that has been used, since a request is of one version.
    builders: Vec<BatchBuilder<T>>,
    batches: VecDeque<Batch<T>>,
}

struct BatchBuilder<T> {
    class: SizeClass,
    version: u32,
    bundle: BundleBuilder,
    operations: Vec<Option<Operation<T>>>,
    first_deadline: Instant,
    /// How many the last batch had. The next starts with room for as many, to spare it growing by copies.
    expected: usize,
}

/// Operations that travel together.
pub(super) struct Batch<T> {
    pub(super) class: SizeClass,
    pub(super) version: u32,
    pub(super) bundle: Bundle,
    /// In the bundle's order. One that has ended leaves a hole.
    pub(super) operations: Vec<Option<Operation<T>>>,
    first_deadline: Instant,
    pub(super) last_deadline: Instant,
}

/// A request in flight: a batch with a sequence number.
pub(super) struct InFlight<T> {
    pub(super) batch: Batch<T>,
    pub(super) after: Slot,
    /// How often the group had been split when it was sealed.
    pub(super) splits: u8,
    /// Whether an attempt that has ended may have been proposed.
    pub(super) is_in_doubt: bool,
    /// The attempts that were given up for want of an answer, on a link that was alive.
    pub(super) resends: u32,
    /// Whether an attempt is under way.
    is_sent: bool,
}

impl<T> GroupQueue<T> {
    pub(super) fn new() -> Self {
        let waiting =
            BySize(SizeClass::ALL.map(|_| Waiting { builders: Vec::new(), batches: VecDeque::new() }));
        Self { waiting, in_flight: BTreeMap::new(), next_sequence: 0 }
    }

    /// Adds an operation to a batch that stays within so many operations and bytes, or else to a new one.
    pub(super) fn push(
        &mut self,
        operation: Operation<T>,
        bytes: &[u8],
        class: SizeClass,
        [most, most_bytes]: [usize; 2],
    ) {
        let Waiting { builders, batches } = &mut self.waiting[class];
        let builder = match builders.iter().position(|builder| builder.version == operation.version) {
            Some(index) => &mut builders[index],
            None => builders.push_mut(BatchBuilder::new(class, operation.version)),
        };
        let BatchBuilder { bundle, operations, .. } = &*builder;
        if operations.len() >= most || bundle.bytes() + BundleBuilder::cost(bytes) > most_bytes {
            batches.extend(builder.finish());
        }
        builder.push(operation, bytes);
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_waiting() && !self.has_in_flight()
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.has_waiting() || self.in_flight.values().any(|request| !request.is_sent)
    }

    pub(super) fn has_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    fn has_waiting(&self) -> bool {
        SizeClass::ALL.into_iter().any(|class| self.next_deadline(class).is_some())
    }

    /// The first deadline in the batch of this class that would be sent next, if there is any.
    pub(super) fn next_deadline(&self, class: SizeClass) -> Option<Instant> {
        let Waiting { builders, batches } = &self.waiting[class];
        let open =
            || builders.iter().filter(|it| !it.operations.is_empty()).map(|it| it.first_deadline).min();
        batches.front().map(|batch| batch.first_deadline).or_else(open)
    }

    /// What the operations of this class that wait will count for in the window.
    pub(super) fn waiting_bytes(&self, class: SizeClass) -> usize {
        let Waiting { builders, batches } = &self.waiting[class];
        let open = builders.iter().map(|builder| builder.bundle.bytes());
        open.chain(batches.iter().map(|batch| batch.bundle.cost())).sum()
    }

    /// Whether at least `count` operations of this class wait.
    pub(super) fn has_at_least(&self, class: SizeClass, count: usize) -> bool {
        let Waiting { builders, batches } = &self.waiting[class];
        let open = builders.iter().map(|builder| builder.operations.len());
        open.chain(batches.iter().take(count).map(|batch| batch.operations.len())).sum::<usize>() >= count
    }

    /// None of its operations times out before this.
    pub(super) fn first_deadline(&self) -> Option<Instant> {
        let builders = self.waiting.0.iter().flat_map(|waiting| &waiting.builders);
        let open = builders.filter(|it| !it.operations.is_empty()).map(|builder| builder.first_deadline);
        let batches = self.waiting.0.iter().flat_map(|waiting| &waiting.batches);
        let batches = batches.chain(self.in_flight.values().map(|request| &request.batch));
        open.chain(batches.map(|batch| batch.first_deadline)).min()
    }

    /// The lowest sequence number whose answer may still be wanted.
    pub(super) fn acknowledged(&self) -> u64 {
        self.in_flight.keys().next().copied().unwrap_or(self.next_sequence)
    }

    /// Whether it has a batch of this class, and a sequence number to give that.
    pub(super) fn can_seal(&self, class: SizeClass, limits: &ClientLimits) -> bool {
        self.next_deadline(class).is_some() && self.has_sequence_number(limits)
    }

    /// Whether another request may be in flight.
    pub(super) fn has_sequence_number(&self, limits: &ClientLimits) -> bool {
        self.next_sequence < self.acknowledged() + limits.link.request_window
    }

    /// Gives the next batch of this class a sequence number, which it returns. `after` is a chosen slot.
    pub(super) fn seal(&mut self, class: SizeClass, after: Slot, splits: u8) -> u64 {
        let Waiting { builders, batches } = &mut self.waiting[class];
        // Versions take turns, or a busy one could keep another waiting for good.
        if batches.is_empty() {
            batches.extend(builders.iter_mut().filter_map(BatchBuilder::finish));
        }
        let batch = batches.pop_front().expect("it can seal");
        let request = InFlight { batch, after, splits, is_in_doubt: false, resends: 0, is_sent: false };
        self.in_flight.insert(self.next_sequence, request);
        self.next_sequence += 1;
        self.next_sequence - 1
    }

    /// The first request in flight that needs another attempt.
    pub(super) fn next_unsent(&self) -> Option<u64> {
        self.in_flight.iter().find(|(_, request)| !request.is_sent).map(|(&sequence, _)| sequence)
    }

    /// A request in flight, which the caller must now make an attempt at.
    pub(super) fn mark_sent(&mut self, sequence: u64) -> &InFlight<T> {
        let request = self.in_flight.get_mut(&sequence).expect("it is in flight");
        request.is_sent = true;
        request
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
            self.waiting[batch.class].batches.push_front(batch);
        }
    }

    /// Takes out all that is not in flight, the oldest of each class first.
    pub(super) fn take_waiting(&mut self) -> Vec<Batch<T>> {
        let of_class = |Waiting { builders, batches }: &mut Waiting<T>| {
            Vec::from_iter(batches.drain(..).chain(builders.iter_mut().filter_map(BatchBuilder::finish)))
        };
        self.waiting.0.iter_mut().flat_map(of_class).collect()
    }

    /// Shows `lower` each operation. That returns its deadline, which it may have made earlier.
    pub(super) fn lower_deadlines(&mut self, mut lower: impl FnMut(&mut Operation<T>) -> Instant) {
        let mut visit = |operations: &mut [Option<Operation<T>>], first: &mut Instant| {
            *first = operations.iter_mut().flatten().map(&mut lower).fold(*first, Instant::min);
        };
        for builder in self.waiting.0.iter_mut().flat_map(|waiting| &mut waiting.builders) {
            visit(&mut builder.operations, &mut builder.first_deadline);
        }
        let batches = self.waiting.0.iter_mut().flat_map(|waiting| &mut waiting.batches);
        for batch in batches.chain(self.in_flight.values_mut().map(|request| &mut request.batch)) {
            visit(&mut batch.operations, &mut batch.first_deadline);
        }
    }

    /// Fails the operations whose time is up, and those that are not in flight and have less than their class's
    /// margin left.
    pub(super) fn expire(
        &mut self,
        now: Instant,
        margins: BySize<Duration>,
        cause: &Cause,
        outcomes: &mut Completions<T>,
    ) {
        for class in SizeClass::ALL {
            self.waiting[class].expire(now + margins[class], cause, outcomes);
        }
        self.in_flight.retain(|_, InFlight { batch, .. }| {
            let due = batch.take_due(now).into_iter();
            outcomes.extend(due.map(|operation| (operation.token, Err(operation.kind.doubt(cause.clone())))));
            batch.operations.iter().any(Option::is_some)
        });
    }
}

impl<T> Waiting<T> {
    fn expire(&mut self, by: Instant, cause: &Cause, outcomes: &mut Completions<T>) {
        let due = self.builders.iter_mut().filter(|builder| by >= builder.first_deadline);
        self.batches.extend(due.filter_map(BatchBuilder::finish));
        if self.batches.iter().all(|batch| by < batch.first_deadline) {
            return;
        }
        self.batches = VecDeque::from_iter(self.batches.drain(..).filter_map(|mut batch| {
            let due = batch.take_due(by);
            let any = !due.is_empty();
            outcomes.extend(
                due.into_iter().map(|operation| (operation.token, Err(Error::DidNotHappen(cause.clone())))),
            );
            if any { batch.repack() } else { Some(batch) }
        }));
    }
}

impl<T> BatchBuilder<T> {
    fn new(class: SizeClass, version: u32) -> Self {
        let (bundle, operations, expected) = Default::default();
        Self { class, version, bundle, operations, first_deadline: Instant(u64::MAX), expected }
    }

    fn push(&mut self, operation: Operation<T>, bytes: &[u8]) {
        if self.operations.is_empty() {
            let cost = BundleBuilder::cost(bytes);
            let count = (self.expected + self.expected / 2).min(RESERVE_BYTES / cost);
            self.bundle = BundleBuilder::with_capacity(count, count * cost);
            self.operations.reserve(count);
        }
        self.bundle.push(bytes);
        self.first_deadline = self.first_deadline.min(operation.deadline);
        self.operations.push(Some(operation));
    }

    /// The batch so far, if there is anything in it.
    fn finish(&mut self) -> Option<Batch<T>> {
        let last_deadline = self.operations.iter().flatten().map(|operation| operation.deadline).max()?;
        let next = Self { expected: self.operations.len(), ..Self::new(self.class, self.version) };
        let Self { class, version, bundle, operations, first_deadline, .. } = std::mem::replace(self, next);
        Some(Batch { class, version, bundle: bundle.finish(), operations, first_deadline, last_deadline })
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
        let mut builder = BatchBuilder::new(self.class, self.version);
        for (operation, bytes) in self.operations.into_iter().zip(self.bundle.iter()) {
            if let Some(operation) = operation {
                builder.push(operation, bytes);
            }
        }
        builder.finish()
    }
}
