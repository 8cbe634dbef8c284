//! The shipped store, with a record of what was applied to it.

use loggos_kv::Store;
use loggos_paxos::{Context, Slot, Stamp, StateMachine};
use xxhash_rust::xxh3::xxh3_64;

/// Its commands are the store's, after 8 bytes that name the operation in the history.
#[derive(Default)]
pub(crate) struct Probe {
    pub(crate) store: Store,
    pub(crate) trail: Vec<Applied>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Applied {
    pub(crate) operation: usize,
    pub(crate) slot: Slot,
    pub(crate) time: Stamp,
    pub(crate) reply: u64,
}

pub(crate) fn tag(operation: usize, command: &[u8]) -> Vec<u8> {
    [&(operation as u64).to_le_bytes(), command].concat()
}

fn untag(tagged: &[u8]) -> (usize, &[u8]) {
    let (operation, command) = tagged.split_first_chunk().expect("the simulator's clients tag each command");
    (u64::from_le_bytes(*operation) as usize, command)
}

impl StateMachine for Probe {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let (operation, command) = untag(command);
        self.store.apply(context, command, reply);
        self.trail.push(Applied { operation, slot: context.slot, time: context.time, reply: xxh3_64(reply) });
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        self.store.query(untag(query).1, reply);
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Store::check(untag(command).1)
    }
}
