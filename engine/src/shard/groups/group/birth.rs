//! How a group that is split off comes by its state.

use loggos_core::{Instant, Slot, StateMachine};
use loggos_paxos::{Outbox, delivery::Delivery};
use loggos_storage::Folder;

use super::{Group, Inheritance};
use crate::{
    background,
    shard::{
        groups::Feed,
        machine::{Hosted, State},
    },
};

impl<M: StateMachine> Group<M> {
    /// The states that its last round has split off.
    pub(in crate::shard::groups) fn take_children(&mut self) -> Vec<Delivery<Hosted<M>>> {
        self.state_mut().map(|state| state.delivery_mut().take_children()).unwrap_or_default()
    }

    /// Takes the state that its parent has split off.
    pub(in crate::shard::groups) fn inherit(&mut self, delivery: Delivery<Hosted<M>>, is_led: bool) {
        self.inheritance = Some(Box::new(Inheritance { delivery, is_led }));
    }

    /// Goes on from that, unless a job has its present state, or a peer's snapshot has come first. A machine that
    /// `is_durable` needs its folder to be open too.
    pub(in crate::shard::groups) fn be_born(
        &mut self,
        has_own_disk: bool,
        is_durable: bool,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let is_ready = !self.owner.is_lent() && (!is_durable || self.has_state());
        let Some(inheritance) = self.inheritance.take_if(|_| is_ready) else { return };
        if !self.replica.is_unborn() {
            return background::free(inheritance);
        }
        let Inheritance { mut delivery, is_led } = *inheritance;
        delivery.begin_generation(self.replica.durable().origin());
        let (slot, config) = (delivery.applied(), delivery.config().clone());
        let folder =
            Folder { incarnation: self.replica.context().me.incarnation, replica: self.replica_id() };
        let state = match self.owner.lend().filter(|_| is_durable) {
            Some(mut state) => {
                state.inherit(delivery);
                state
            }
            None => State::of_child(delivery, folder),
        };
        self.owner.take_back(state);
        self.feed = Feed::after(slot);
        self.unsaved = has_own_disk.then_some(folder.replica.generation);
        self.replica.be_born(slot, config, is_led, now, outbox);
    }

    /// Takes note that a start has made its state of a split in its parent's log. The log may not say so yet.
    pub(in crate::shard::groups) fn resume_unsaved(&mut self, now: Instant, outbox: &mut Outbox) {
        self.unsaved = Some(self.replica_id().generation);
        self.replica.record_birth(self.summary().born, now, outbox);
    }

    /// Whether its state is in no file but its parent's.
    pub(crate) fn is_unsaved(&self) -> bool {
        self.inheritance.is_some() || self.unsaved == Some(self.replica_id().generation)
    }

    /// Says whether a peer's snapshot is just taking the place of its files. It has no child meanwhile, since that
    /// would be in no file at all.
    pub(crate) fn set_being_replaced(&mut self, is_being_replaced: bool) {
        self.is_being_replaced = is_being_replaced;
    }

    /// Takes note that a snapshot of `slot` is on the disk. One of slot 0 is from before its birth.
    pub(crate) fn handle_saved(&mut self, slot: Slot) {
        self.unsaved.take_if(|_| slot > Slot(0));
    }
}
