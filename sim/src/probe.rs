//! The shipped store, with a record of what was applied to it.

use std::io::{self, Read};

use loggos_kv::Store;
use loggos_paxos::{Context, Slot, Stamp, StateMachine};
use xxhash_rust::xxh3::xxh3_64;

/// Its commands are the store's, after 8 bytes that name the operation in the history.
pub(crate) struct Probe {
    pub(crate) store: Store,
    /// How many commands came before the trail, in a snapshot.
    pub(crate) restored: usize,
    pub(crate) trail: Vec<Applied>,
}

impl Probe {
    pub(crate) fn new(seed: u64) -> Self {
        Self { store: Store::with_seed(seed), restored: 0, trail: Vec::new() }
    }

    pub(crate) fn commands(&self) -> usize {
        self.restored + self.trail.len()
    }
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

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::Cursor::new((self.commands() as u64).to_le_bytes()).chain(self.store.snapshot()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut commands = [0; 8];
        snapshot.read_exact(&mut commands)?;
        (self.restored, self.trail) = (u64::from_le_bytes(commands) as usize, Vec::new());
        self.store.restore(snapshot)
    }

    fn size(&self) -> u64 {
        self.store.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        Store::may_grow(untag(command).1)
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Store::check(untag(command).1)
    }
}
