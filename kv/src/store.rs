//! The state machine.

use std::{hash::BuildHasher, hint::black_box};

use foldhash::fast::RandomState;
use hashbrown::{HashTable, hash_table::Entry};
use loggos_paxos::{Context, StateMachine};

use crate::{Command, Reply};

/// The keys of one group, in memory. No reply depends on the table's order, which differs by replica.
#[derive(Default)]
pub struct Store {
    pairs: HashTable<Pair>,
    hasher: RandomState,
}

/// A key and its value in one allocation, so that a lookup misses the cache once for both.
struct Pair {
    bytes: Box<[u8]>,
    key_length: u16,
}

impl Pair {
    fn new(key: &[u8], value: &[u8]) -> Self {
        Self { bytes: [key, value].concat().into(), key_length: key.len() as u16 }
    }

    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length.into()]
    }

    fn value(&self) -> &[u8] {
        &self.bytes[self.key_length.into()..]
    }
}

impl Store {
    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.pairs.find(self.hasher.hash_one(key), |pair| pair.key() == key).map(Pair::value)
    }

    /// All keys with their values, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.pairs.iter().map(|pair| (pair.key(), pair.value()))
    }

    fn run(&mut self, command: Command<'_>) -> Reply<'_> {
        match command {
            Command::Get { key } => self.look_up(key),
            Command::Put { key, value } => {
                self.set(key, Some(value));
                Reply::Done
            }
            Command::Delete { key } if self.get(key).is_none() => Reply::Absent,
            Command::Delete { key } => {
                self.set(key, None);
                Reply::Done
            }
            Command::CompareAndSwap { key, expected, .. } if self.get(key) != expected => self.look_up(key),
            Command::CompareAndSwap { key, new, .. } => {
                self.set(key, new);
                Reply::Done
            }
            Command::Increment { key, by } => {
                let Some(old) = self.get(key).map_or(Some(0), integer) else {
                    return Reply::Refused("the value is not a 64-bit decimal integer");
                };
                let Some(new) = old.checked_add(by) else {
                    return Reply::Refused("the increment would overflow");
                };
                self.set(key, Some(new.to_string().as_bytes()));
                Reply::Number(new)
            }
        }
    }

    fn look_up(&self, key: &[u8]) -> Reply<'_> {
        self.get(key).map_or(Reply::Absent, Reply::Value)
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        let hash = |key: &[u8]| self.hasher.hash_one(key);
        match (self.pairs.entry(hash(key), |pair| pair.key() == key, |pair| hash(pair.key())), value) {
            (Entry::Occupied(mut old), Some(value)) if old.get().value().len() == value.len() => {
                old.get_mut().bytes[key.len()..].copy_from_slice(value);
            }
            (entry, Some(value)) => drop(entry.insert(Pair::new(key, value))),
            (Entry::Occupied(old), None) => drop(old.remove()),
            (Entry::Vacant(_), None) => {}
        }
    }
}

/// The integer that `text` is the one plain spelling of: no `+`, space or leading zero.
fn integer(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == text).then_some(number)
}

impl StateMachine for Store {
    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        match Command::decode(command) {
            Ok(command) => self.run(command).encode(reply),
            Err(invalid) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        match Command::decode(query) {
            Ok(Command::Get { key }) => self.look_up(key).encode(reply),
            Ok(_) => Reply::Refused("a read cannot change a key").encode(reply),
            Err(invalid) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Command::decode(command).map(drop).map_err(|invalid| invalid.to_string())
    }

    /// One short loop for each step of a lookup, so that the processor overlaps the steps' misses.
    fn prefetch(&self, items: &[&[u8]]) {
        let hash = |item: &&[u8]| Some(self.hasher.hash_one(Command::decode(item).ok()?.key()));
        let hashes = Vec::from_iter(items.iter().filter_map(hash));
        let likely = Vec::from_iter(hashes.iter().filter_map(|&hash| self.pairs.find(hash, |_| true)));
        let pairs = Vec::from_iter(likely.iter().map(|pair| &pair.bytes[..]));
        black_box(
            pairs.iter().flat_map(|bytes| bytes.iter().step_by(64).take(4)).fold(0, |all, byte| all ^ byte),
        );
    }
}
