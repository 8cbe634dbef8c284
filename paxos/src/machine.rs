//! What gets replicated.

use std::io::{self, Read};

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

    /// The state as it is now, as bytes that later commands do not change.
    ///
    /// This call holds up the shard, so it should be quick; the reading happens on another thread.
    /// A small state can simply be encoded here, and returned in an [`io::Cursor`].
    fn snapshot(&mut self) -> Box<dyn Read + Send>;

    /// Replaces the state with a [`snapshot`](Self::snapshot), taken here or on another replica.
    /// It runs off the shard's thread. An error stops the node.
    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()>;

    /// Roughly the bytes that the state takes. It counts against the node's quota, and a larger
    /// state is snapshotted less often. By default it is 0, which suits a state of a few megabytes.
    fn size(&self) -> u64 {
        0
    }

    /// Whether a command is to be refused while the quota is used up. By default all are.
    fn may_grow(command: &[u8]) -> bool {
        let _ = command;
        true
    }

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
