//! The operations of one kind for one group: packed as they come, queued, then in flight.

use std::collections::{BTreeMap, VecDeque};

use loggos_core::{Bundle, BundleBuilder, Instant, Slot};

use super::{Operation, Outcomes};
use crate::{Cause, Error, router::ClientLimits};

/// The most that a parcel sets aside on a guess.
const RESERVE_BYTES: usize = 64 << 10;

pub(super) struct Track<T> {
    /// One for each version that has been used, since a request is of one version.
    packings: Vec<Packing<T>>,
    queue: VecDeque<Parcel<T>>,
    flights: BTreeMap<u64, Flight<T>>,
    next_sequence: u64,
}

struct Packing<T> {
    version: u32,
    bundle: BundleBuilder,
    operations: Vec<Option<Operation<T>>>,
    /// How many the last parcel had. The next starts with room for as many, to spare it growing by copies.
    expected: usize,
}

/// Operations that travel together.
pub(super) struct Parcel<T> {
    pub(super) version: u32,
    pub(super) bundle: Bundle,
    /// In the bundle's order. One that has ended leaves a hole.
    pub(super) operations: Vec<Option<Operation<T>>>,
    first_deadline: Instant,
}

/// A parcel with a sequence number.
pub(super) struct Flight<T> {
    pub(super) parcel: Parcel<T>,
    pub(super) after: Slot,
    /// Whether an attempt that has ended may have been proposed.
    pub(super) is_in_doubt: bool,
    /// Whether an attempt is under way.
    is_launched: bool,
}

impl<T> Track<T> {
    pub(super) fn new() -> Self {
        Self { packings: Vec::new(), queue: VecDeque::new(), flights: BTreeMap::new(), next_sequence: 0 }
    }

    pub(super) fn push(
        &mut self,
        operation: Operation<T>,
        bytes: &[u8],
        max_batch: usize,
        limits: &ClientLimits,
    ) {
        let index = self.packings.iter().position(|packing| packing.version == operation.version);
        let packing = match index {
            Some(index) => &mut self.packings[index],
            None => self.packings.push_mut(Packing::new(operation.version)),
        };
        let Packing { bundle, operations, .. } = &*packing;
        if operations.len() >= max_batch || bundle.bytes() + BundleBuilder::cost(bytes) > limits.request_bytes
        {
            self.queue.extend(packing.finish());
        }
        packing.push(operation, bytes);
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_queued() && self.flights.is_empty()
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.has_queued() || self.flights.values().any(|flight| !flight.is_launched)
    }

    fn has_queued(&self) -> bool {
        self.packings.iter().any(|packing| !packing.operations.is_empty()) || !self.queue.is_empty()
    }

    /// The lowest sequence number whose answer may still be wanted.
    pub(super) fn acknowledged(&self) -> u64 {
        self.flights.keys().next().copied().unwrap_or(self.next_sequence)
    }

    /// Makes flights of what is queued, as far as the window allows. `after` is a chosen slot.
    pub(super) fn seal(&mut self, after: Slot, limits: &ClientLimits) {
        while self.next_sequence < self.acknowledged() + limits.link.request_window
            && let Some(parcel) = self.next_parcel()
        {
            self.flights
                .insert(self.next_sequence, Flight { parcel, after, is_in_doubt: false, is_launched: false });
            self.next_sequence += 1;
        }
    }

    /// Versions take turns, or a busy one could keep another waiting for good.
    fn next_parcel(&mut self) -> Option<Parcel<T>> {
        if self.queue.is_empty() {
            self.queue.extend(self.packings.iter_mut().filter_map(Packing::finish));
        }
        self.queue.pop_front()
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
            self.requeue(flight.parcel);
        }
    }

    /// Puts what is left of a parcel, which has certainly not run, at the front of the queue.
    pub(super) fn requeue(&mut self, parcel: Parcel<T>) {
        if let Some(parcel) = parcel.repack() {
            self.queue.push_front(parcel);
        }
    }

    /// Fails the operations whose time is up, and with `all_queued` each one that is in no flight.
    pub(super) fn expire(
        &mut self,
        now: Instant,
        all_queued: bool,
        cause: &Cause,
        outcomes: &mut Outcomes<T>,
    ) {
        let by = if all_queued { Instant(u64::MAX) } else { now };
        for packing in &mut self.packings {
            if packing.operations.iter().flatten().any(|operation| by >= operation.deadline) {
                self.queue.extend(packing.finish());
            }
        }
        self.queue = VecDeque::from_iter(self.queue.drain(..).filter_map(|mut parcel| {
            let due = parcel.take_due(by);
            let any = !due.is_empty();
            outcomes.extend(
                due.into_iter().map(|operation| (operation.token, Err(Error::DidNotHappen(cause.clone())))),
            );
            if any { parcel.repack() } else { Some(parcel) }
        }));
        self.flights.retain(|_, Flight { parcel, .. }| {
            let due = parcel.take_due(now).into_iter();
            outcomes.extend(due.map(|operation| (operation.token, Err(operation.kind.doubt(cause.clone())))));
            parcel.operations.iter().any(Option::is_some)
        });
    }
}

impl<T> Packing<T> {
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

    /// The parcel so far, if there is anything in it.
    fn finish(&mut self) -> Option<Parcel<T>> {
        let first_deadline = self.operations.iter().flatten().map(|operation| operation.deadline).min()?;
        let next = Self { expected: self.operations.len(), ..Self::new(self.version) };
        let Self { bundle, operations, .. } = std::mem::replace(self, next);
        Some(Parcel { version: self.version, bundle: bundle.finish(), operations, first_deadline })
    }
}

impl<T> Parcel<T> {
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
        let mut packing = Packing::new(self.version);
        for (operation, bytes) in self.operations.into_iter().zip(self.bundle.iter()) {
            operation.into_iter().for_each(|operation| packing.push(operation, bytes));
        }
        packing.finish()
    }
}
