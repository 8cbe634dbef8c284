//! What gets replicated.

use crate::{GroupId, Slot, Stamp};

/// The state of one group. Every replica runs its own copy, and feeds it the same commands.
pub trait StateMachine: Send + 'static {
    /// Runs a chosen command, and puts its answer in `reply`, which starts empty.
    ///
    /// The new state and the reply may depend only on the old state, `context` and `command`.
    /// A panic stops the node, and will do so again on every replay.
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>);

    /// Answers a read. It runs on the leader only, and is not logged.
    fn query(&self, query: &[u8], reply: &mut Vec<u8>);

    /// Says why a command must be refused before it is proposed. By default none is.
    fn check(command: &[u8]) -> Result<(), String> {
        let _ = command;
        Ok(())
    }

    /// Sees commands or queries just before they run. It may warm the cache for them: misses that
    /// are taken together cost a fraction of what they cost one by one. By default it does nothing.
    fn prefetch(&self, items: &[&[u8]]) {
        let _ = items;
    }
}

/// Where in the log a command stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The group.
    pub group: GroupId,
    /// The slot, which the command may share with others.
    pub slot: Slot,
    /// The time by the log. It is the same on every replica, and never runs backwards.
    pub time: Stamp,
}
