//! What a split does to a state.
//!
//! The parent keeps all sessions. A request that is in doubt is only ever sent to the group that it first went to,
//! which either remembers its replies or knows that it will never run it.

use loggos_core::{Mismatch, Slot, Split, StateMachine};

use super::{Delivery, Descent, Import, Sessions};
use crate::SplitEntry;

impl<M: StateMachine> Delivery<M> {
    /// How often the group has been split.
    pub fn splits(&self) -> u8 {
        self.descent.splits
    }

    /// The slot in which it was split off its parent, or 0. The commands until then are in the parent's log.
    pub fn born(&self) -> Slot {
        self.descent.born
    }

    /// The states of the groups that have been split off since this was last asked.
    pub fn take_children(&mut self) -> Vec<Self> {
        std::mem::take(&mut self.children)
    }

    /// Whether any such states have yet to be taken.
    pub fn has_children(&self) -> bool {
        !self.children.is_empty()
    }

    /// Whether it or any ancestor has ever been sent a request.
    pub(super) fn has_been_used(&self) -> bool {
        self.descent.has_used_ancestor || self.sessions.has_been_used()
    }

    pub(super) fn split(&mut self, entry: &SplitEntry) -> Result<(), Mismatch> {
        let mut context = self.context;
        if entry.earlier != self.descent.splits {
            return Ok(());
        }
        let machine =
            self.machine.split_off(&Split::new(context.group, entry.child)).ok_or(Mismatch::Split)?;
        (self.descent.splits, context.group) = (entry.earlier + 1, entry.child);
        self.children.push(Self {
            machine,
            context,
            config: self.config.of_child(entry),
            sessions: Sessions::new(*self.limits.semantics(self.version)),
            descent: Descent { born: context.slot, splits: 0, has_used_ancestor: self.has_been_used() },
            import: Import::default(),
            children: Vec::new(),
            version: self.version,
            support: self.support.clone(),
            limits: self.limits.clone(),
        });
        Ok(())
    }
}
