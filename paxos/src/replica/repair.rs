//! Getting back the chosen slots that a replica's disk has lost.
//!
//! It needs no leader, since every voter may have lost something. Until it is done the replica neither promises
//! nor votes: it could not say what those slots hold, nor even which epoch follows them.

use loggos_core::{NodeId, Slot};

use super::DurableState;
use crate::{Backoff, Batch, Env, Message};

/// The runs of lost slots that are asked for at once.
const RUNS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Repair {
    /// The requests that nothing has come of yet.
    asked: Option<Backoff>,
    /// A node that has the slots up to this one only in its state.
    compacted: Option<(NodeId, Slot)>,
}

impl Repair {
    /// Asks the `peers` for what is lost, unless their answers may still come.
    pub(super) fn ask(
        &mut self,
        peers: impl Iterator<Item = NodeId>,
        durable: &DurableState,
        env: &mut Env<'_>,
    ) {
        let peers = Vec::from_iter(peers);
        match &mut self.asked {
            _ if peers.is_empty() => return,
            None => self.asked = Some(Backoff::new(env.now)),
            Some(asked) if env.is_overdue(asked) => asked.repeat(env.now),
            Some(_) => return,
        }
        for lost in durable.lost().take(RUNS) {
            for &peer in &peers {
                env.send(peer, Message::Repair(lost));
            }
        }
    }

    pub(super) fn handle_page(
        &mut self,
        from: Slot,
        batches: Vec<Batch>,
        durable: &mut DurableState,
        env: &mut Env<'_>,
    ) {
        for (index, batch) in batches.into_iter().enumerate() {
            if durable.repair(from.plus(index), batch, env) {
                self.restart();
            }
        }
    }

    pub(super) fn handle_compacted(&mut self, sender: NodeId, through: Slot) {
        self.compacted = Some((sender, through));
    }

    /// The node to get a snapshot from, once the others have had time to send the slot after `chosen`.
    pub(super) fn snapshot_source(&self, chosen: Slot) -> Option<NodeId> {
        let has_waited = self.asked.is_some_and(|asked| asked.repeats() > 0);
        self.compacted.filter(|&(_, through)| has_waited && through > chosen).map(|(node, _)| node)
    }

    /// Lets the next requests leave at the next tick.
    pub(super) fn restart(&mut self) {
        self.asked = None;
    }
}
