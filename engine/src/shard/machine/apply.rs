//! One round of a state machine's work. It is done in the shard's turn, or as a job if it may be slow.

use loggos_core::{Budget, Bundle, Instant, Slot, Stamp, StateMachine, Unreadable};
use loggos_net::wire::Queries;
use loggos_paxos::{
    Batch, Request,
    delivery::{Delivered, Delivery},
};
use loggos_storage::SlotReplies;
use smallvec::SmallVec;

use crate::shard::replier::Caller;

/// With many groups, a round mostly has one of each thing, and then allocates nothing.
pub(crate) type Few<T> = SmallVec<[T; 1]>;

pub(crate) struct ApplyRound {
    /// Queries that may be answered from the state as it is, and afterwards their replies.
    pub(crate) reads: Few<(Caller, Queries)>,
    /// The next chosen slots.
    pub(crate) batches: Few<Batch>,
    /// What came of them.
    pub(crate) applied: Few<Applied>,
    /// Whether a machine that keeps its own files is to commit afterwards, and whether it may if it wants to.
    pub(crate) commits: bool,
    pub(crate) may_commit: bool,
    /// Whether a machine that is slow to snapshot is to be frozen afterwards.
    pub(crate) freezes: bool,
    /// When it was put together.
    pub(crate) now: Instant,
    /// The size of a piece of a backup.
    pub(crate) piece_bytes: usize,
    /// For the replies to writes. Small commands can have large ones.
    pub(crate) room: usize,
}

/// What came of one slot.
pub(crate) struct Applied {
    pub(crate) slot: Slot,
    pub(crate) time: Stamp,
    /// The report of a machine that was woken, as one item.
    pub(crate) report: Option<Bundle>,
    /// Each with its outcome, unless there was no room to keep that.
    pub(crate) requests: Few<(Request, Option<Delivered>)>,
}

impl ApplyRound {
    pub(crate) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.batches.is_empty() && !self.commits && !self.freezes
    }

    /// Applies its slots, but none after one that leaves the machine `is_full`. The next round has those again.
    pub(super) fn apply<M: StateMachine>(
        &mut self,
        delivery: &mut Delivery<M>,
        is_full: impl Fn(&mut M) -> bool,
    ) -> Result<(), Unreadable> {
        let mut room = Budget::new(self.room);
        self.applied.reserve(self.batches.len());
        for batch in self.batches.drain(..) {
            self.applied.push(Applied::of(batch, delivery, &mut room)?);
            if is_full(delivery.machine_mut()) {
                break;
            }
        }
        Ok(())
    }
}

impl Applied {
    /// What a log must keep of it for subscribers, unless some of that is gone.
    pub(crate) fn replies(&self) -> Option<SlotReplies> {
        let of_request = |(_, delivered): &(_, Option<Delivered>)| match delivered.as_ref()? {
            Delivered::Applied(replies) => Some(Some(replies.clone())),
            _ => Some(None),
        };
        let requests = self.requests.iter().map(of_request).collect::<Option<_>>()?;
        Some(SlotReplies { slot: self.slot, time: self.time, report: self.report.clone(), requests })
    }

    pub(crate) fn of(
        batch: Batch,
        delivery: &mut Delivery<impl StateMachine>,
        room: &mut Budget,
    ) -> Result<Self, Unreadable> {
        let mut outcomes = Few::with_capacity(batch.requests.len());
        let report = delivery.apply(&batch, |_, delivered| {
            let fits = match &delivered {
                Delivered::Applied(replies) | Delivered::Repeated(replies) => room.spend(replies.cost()),
                _ => true,
            };
            outcomes.push(fits.then_some(delivered));
        })?;
        let requests = batch.requests.into_iter().zip(outcomes).collect();
        Ok(Self { slot: delivery.applied(), time: delivery.time(), report, requests })
    }
}
