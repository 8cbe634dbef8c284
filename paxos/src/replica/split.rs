//! Splitting a group: the parent's leader proposes it, and each replica of the child is *born* when its node has
//! applied that slot, or has been sent a snapshot of the child.
//!
//! The child's slots go on from that of the split. Until it is born, a replica has no state and cannot say what the
//! earlier slots hold, so it promises nothing. A ballot with the permission therefore shows that a majority of the
//! child's voters has its state.

use loggos_core::{GroupId, Instant, Slot};

use super::Replica;
use crate::{Outbox, Record, SplitEntry, VoterConfig, election::ElectionReason};

impl Replica {
    /// Has a group that has had the `earlier` splits split again, unless it does not lead, has proposed that
    /// already, or is about to change its leader or its voters.
    pub fn propose_split(&mut self, earlier: u8, child: GroupId) {
        let is_changing = self.is_changing() || self.context.epoch.is_recovery();
        if let Some(leader) = self.leader.as_mut().filter(|it| !is_changing && it.successor().is_none()) {
            let (epoch, voters) = (self.context.epoch.next(), self.context.membership.clone());
            leader.request_split(SplitEntry { earlier, child, epoch, voters });
        }
    }

    /// Whether it waits for the state that its log begins with.
    pub fn is_unborn(&self) -> bool {
        self.context.begins_with_split && self.chosen() == Slot(0)
    }

    /// Whether it has heard from a leader that has the permission, or has been one.
    pub fn has_met_leader(&self) -> bool {
        self.grant.holder().is_some()
    }

    /// Whether it lacks chosen slots, and they are on their way.
    pub fn is_fetching(&self) -> bool {
        let is_stuck =
            self.durable.has_gap() || self.catch_up.is_stalled() || self.snapshot_source().is_some();
        !self.catch_up.is_done(self.chosen()) && !is_stuck
    }

    /// Goes on from the `slot` in which its parent was split, whose log must hold that. If that parent `is_led` here,
    /// it bids for the group at once.
    pub fn be_born(
        &mut self,
        slot: Slot,
        config: VoterConfig,
        is_led: bool,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        assert!(self.is_unborn());
        self.record_birth(slot, now, outbox);
        self.install(slot, config, now, outbox);
        if is_led && self.durable.promised().epoch < self.context.epoch {
            self.stand(ElectionReason::Split, now, outbox);
        }
    }

    /// Has the log say that it was born in `slot`, ahead of any promise or vote. Saying so again does no harm.
    pub fn record_birth(&self, slot: Slot, now: Instant, outbox: &mut Outbox) {
        self.context.env(now, outbox).record(Record::Born(slot));
    }
}
