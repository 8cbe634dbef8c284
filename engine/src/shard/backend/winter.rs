//! Winter mode: no stable storage. Votes leave at once, and a node that restarts is a new member.

use loggos_core::{GroupId, StateMachine};

use super::Backend;
use crate::shard::{
    groups::OnUnreadable,
    jobs::{Jobs, Task},
};

/// The back end that stores nothing.
pub(super) struct Winter;

impl<M: StateMachine> Backend<M> for Winter {
    /// To stop the node would lose all that it holds, and the same slot may stop a majority. So the replicas
    /// go on voting, and the nodes can be restarted one at a time with the right program.
    fn on_unreadable(&self) -> OnUnreadable {
        OnUnreadable::HaltGroup
    }

    fn founding_caveat(&self) -> Option<&'static str> {
        Some("NEW AND EMPTY: in winter mode nothing outlives the loss of all nodes")
    }

    /// The snapshot was only in memory on its way to the state machine.
    fn handle_received(&mut self, group: GroupId, jobs: &mut Jobs<M>) {
        jobs.push(Task::Remove(group));
    }
}
