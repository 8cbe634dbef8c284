//! Which membership governs which slots.
//!
//! A change that is chosen in slot *s* takes effect in slot *s* + window, and begins an *epoch*.
//! So whoever knows the log up to *s* − window knows who votes on slot *s*, and nobody else may
//! propose there. A ballot belongs to one epoch: phase 1, leases and the wait before reads start
//! afresh with each membership.

use loggos_core::Slot;
use rkyv::{Archive, Deserialize, Serialize};

use crate::{Batch, Epoch, Membership, SplitEntry};

/// Who votes after some prefix of a group's log. It is a function of that prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct VoterConfig {
    epoch: Epoch,
    voters: Membership,
    window: u32,
    /// Once a change is chosen: the epoch's last slot, and who votes after it.
    next: Option<(Slot, Membership)>,
}

impl VoterConfig {
    /// The voter configuration that a generation starts with.
    pub fn new(generation: u32, voters: Membership, window: u32) -> Self {
        Self { epoch: Epoch { generation, number: 0 }, voters, window, next: None }
    }

    /// The one that the child of a split starts with.
    pub(crate) fn of_child(&self, SplitEntry { epoch, voters, .. }: &SplitEntry) -> Self {
        Self { epoch: *epoch, voters: voters.clone(), window: self.window, next: None }
    }

    /// The epoch of the next slot.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Who votes on the next slot.
    pub fn voters(&self) -> &Membership {
        &self.voters
    }

    /// Who will vote in the next epoch, if that is decided.
    pub fn next(&self) -> Option<&Membership> {
        self.next.as_ref().map(|(_, voters)| voters)
    }

    /// Takes the batch that is chosen in the next slot.
    pub fn advance(&mut self, slot: Slot, batch: &Batch) {
        if let Some(change) = batch.change.as_ref().filter(|change| change.epoch == self.epoch) {
            self.next.get_or_insert_with(|| {
                (slot.plus(self.window.saturating_sub(1) as usize), change.voters.clone())
            });
        }
        if let Some((_, voters)) = self.next.take_if(|(last, _)| *last <= slot) {
            (self.epoch, self.voters) = (self.epoch.next(), voters);
        }
    }

    /// Gives way to `origin`, if that is of a later generation.
    pub fn raise(&mut self, origin: &Self) {
        if origin.epoch > self.epoch {
            *self = origin.clone();
        }
    }

    /// The last slot that these voters are sure to govern, given that the prefix ends at `chosen`.
    pub(crate) fn reach(&self, chosen: Slot) -> Slot {
        self.next.as_ref().map_or(chosen.plus(self.window as usize), |&(last, _)| last)
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::{Incarnation, NodeId};

    use super::*;
    use crate::{ConfigChange, Member};

    fn on(node: u32) -> Membership {
        Membership::new([Member { node: NodeId(node), incarnation: Incarnation(1) }])
    }

    #[test]
    fn only_the_first_change_of_an_epoch_counts_and_only_a_window_later() {
        let mut config = VoterConfig::new(0, on(0), 3);
        let change = |node| Some(Box::new(ConfigChange { epoch: Epoch::default(), voters: on(node) }));
        let mut seen = Vec::new();
        for (slot, change) in (1..).map(Slot).zip([None, change(1), change(2), None, change(3), None, None]) {
            config.advance(slot, &Batch { change, ..Batch::default() });
            seen.push((config.voters().voters()[0].node.0, config.reach(slot).0));
        }
        assert_eq!(seen, [(0, 4), (0, 4), (0, 4), (1, 7), (1, 8), (1, 9), (1, 10)]);
    }
}
