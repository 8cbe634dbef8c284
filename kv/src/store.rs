//! The store in memory.

use std::time::Duration;

use loggos_core::StateMachine;

use crate::{
    cursors::Cursors, effort, machine::Machine, memory::MemoryTable, message::Message,
    methods::common_methods, pairs::Pairs, table::Table, transaction::Participant,
};

/// The keys of one group, in memory: the state machine to start a node with.
pub struct Store(Machine<MemoryTable>);

impl Default for Store {
    fn default() -> Self {
        Self(Machine::new(Pairs::default(), Participant::default(), Cursors::default()))
    }
}

impl StateMachine for Store {
    common_methods!();

    fn time_to_run(&self, item: &[u8]) -> Duration {
        effort::time_to_run(self.0.pairs.table(), item)
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.0.pairs.table().prefetch(items.iter().filter_map(|item| Message::peek_key(item)));
    }
}
