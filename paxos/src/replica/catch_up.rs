//! Learning decisions, and fetching the batches that this replica missed.

use std::time::Duration;

use loggos_core::{NodeId, Slot};

use super::DurableState;
use crate::{Backoff, Ballot, Batch, Env, Message};

/// The longest first wait before a fetch is repeated. A holder forgets a replica that is silent for 3 s, however
/// long that replica's own time-outs are.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The latest word on how far the log is chosen, and the fetch that is under way to get there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct CatchUp {
    /// Whatever was accepted under this ballot, up to `decided`, is chosen.
    ballot: Ballot,
    decided: Slot,
    /// How far `holder` has the log.
    target: Slot,
    holder: NodeId,
    asked: Option<Backoff>,
    /// The holder no longer has the slots up to this one.
    compacted: Slot,
    /// Whether the log has ever reached a leader's word.
    has_been_level: bool,
}

impl CatchUp {
    /// Takes the word of `ballot`'s owner that `holder` has the log up to `target`.
    pub(super) fn aim(&mut self, ballot: Ballot, target: Slot, holder: NodeId) {
        if ballot > self.ballot || (ballot == self.ballot && holder != self.holder && self.is_stalled()) {
            *self =
                Self { ballot, decided: target, target, holder, asked: None, compacted: Slot(0), ..*self };
        } else if ballot == self.ballot {
            self.decided = self.decided.max(target);
            if target > self.target {
                (self.target, self.holder) = (target, holder);
            }
        }
    }

    /// Takes the word of `holder` itself, unless a fetch from the log's end at `chosen` is going well.
    pub(super) fn offer(&mut self, target: Slot, holder: NodeId, chosen: Slot) {
        if self.is_done(chosen) || self.is_stalled() {
            *self = Self { target, holder, asked: None, compacted: Slot(0), ..*self };
        }
    }

    pub(super) fn target(&self) -> Slot {
        self.target
    }

    /// Takes a page of chosen batches, as far as slot `limit`.
    pub(super) fn handle_page(
        &mut self,
        from: Slot,
        batches: Vec<Batch>,
        limit: Slot,
        durable: &mut DurableState,
        env: &mut Env<'_>,
    ) {
        for (index, batch) in batches.into_iter().enumerate() {
            let slot = from.plus(index);
            if slot == durable.log.chosen().next() && slot <= limit {
                durable.learn(batch, env);
                self.restart();
            }
        }
    }

    pub(super) fn handle_compacted(&mut self, sender: NodeId, through: Slot) {
        if sender == self.holder {
            self.compacted = through;
        }
        self.handle_delay(sender);
    }

    /// Takes note that `sender` has answered, though with no slots yet.
    pub(super) fn handle_delay(&mut self, sender: NodeId) {
        if let Some(asked) = self.asked.as_mut().filter(|_| sender == self.holder) {
            asked.reset();
        }
    }

    /// The node to get a snapshot from, if nothing else can bring the log on from `chosen`.
    pub(super) fn snapshot_source(&self, chosen: Slot) -> Option<NodeId> {
        (chosen < self.compacted.min(self.target)).then_some(self.holder)
    }

    /// Lets the next fetch leave at once.
    pub(super) fn restart(&mut self) {
        self.asked = None;
    }

    /// Chooses what is at hand, and asks for the rest.
    pub(super) fn advance(&mut self, durable: &mut DurableState, env: &mut Env<'_>) {
        // A fetch would bring all the slots that follow a lost one too.
        if durable.has_gap() {
            return;
        }
        durable.choose_accepted(self.ballot, self.decided, env);
        if durable.log.chosen() >= self.target {
            self.has_been_level |= self.ballot != Ballot::default();
            return self.restart();
        }
        let wait = env.context.limits.resend.min(LONGEST_WAIT);
        match &mut self.asked {
            None => self.asked = Some(Backoff::new(env.now)),
            Some(asked) if asked.is_due(wait, env.now) => asked.repeat(env.now),
            Some(_) => return,
        }
        env.send(self.holder, Message::Fetch { from: durable.log.chosen().next() });
    }

    /// Whether a log that ends at `chosen` has all that is known to be chosen.
    pub(super) fn is_done(&self, chosen: Slot) -> bool {
        chosen >= self.target
    }

    pub(super) fn has_been_level(&self) -> bool {
        self.has_been_level
    }

    /// Whether the holder has failed to answer twice running.
    pub(super) fn is_stalled(&self) -> bool {
        self.asked.is_some_and(|asked| asked.repeats() >= 2)
    }
}
