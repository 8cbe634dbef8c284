//! What a group does when its state machine cannot read its own files: it starts over from an empty folder, and its
//! replica gets the state from a peer, as it would after a start that had found the folder gone.

use std::io;

use loggos_core::{Instant, Slot, StateMachine};
use loggos_storage::Error;

use super::Group;
use crate::{
    background::log,
    shard::{
        groups::Feed,
        machine::{ApplyRound, State},
    },
};

impl<M: StateMachine> Group<M> {
    /// Takes back a state that has failed for this `cause`, with the `work` that it last did. No reply to that is
    /// let out. An error means that the node must stop.
    pub(in crate::shard::groups) fn give_up_state(
        &mut self,
        state: Box<State<M>>,
        work: Option<Box<ApplyRound>>,
        cause: io::Error,
        now: Instant,
    ) -> Result<(), Error> {
        let (id, context) = (self.id(), self.replica.context());
        let is_alone = context.membership.voters().iter().all(|&voter| voter == context.me);
        if is_alone || cause.kind() != io::ErrorKind::InvalidData {
            return Err(Error::io("read the state of", format!("group {id}").into(), cause));
        }
        log!(WARN, "group {id} cannot read its files, and gets its state from another node: {cause}");
        // One of an earlier generation is about to be replaced anyway.
        if state.folder().replica == self.replica_id() {
            // So is one for which a snapshot has arrived, and the replica goes on from that already.
            if self.arrived.is_none() {
                self.replica.lose_state(now);
            }
            (self.is_damaged, self.unsaved, self.feed) = (true, None, Feed::after(Slot(0)));
        }
        self.unanswered.extend(work.into_iter().flat_map(|work| work.reads).map(|(caller, _)| caller));
        self.owner.condemn(state);
        Ok(())
    }

    /// Lends its state out, if that is here and has failed between two jobs.
    pub(in crate::shard::groups) fn lend_if_failed(&mut self) -> Option<Box<State<M>>> {
        self.state_mut()?.health().err()?;
        self.owner.lend()
    }
}
