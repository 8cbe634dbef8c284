//! The state machine.

use std::{
    hash::{BuildHasher, RandomState},
    io::{self, Read},
};

use loggos_paxos::{Context, StateMachine};

use crate::{Command, Reply, table::Table};

/// The keys of one group, in memory. No reply depends on their order, which differs by replica.
pub struct Store(Table);

impl Default for Store {
    fn default() -> Self {
        Self::with_seed(RandomState::new().hash_one(()))
    }
}

impl Store {
    /// An empty store whose order of keys follows from `seed`, for tests that must be repeatable.
    pub fn with_seed(seed: u64) -> Self {
        Self(Table::new(seed))
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.0.get(key)
    }

    /// All keys with their values, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter()
    }

    fn run(&mut self, command: Command<'_>) -> Reply<'_> {
        match command {
            Command::Get { key } => self.look_up(key),
            Command::Put { key, value } => {
                self.0.set(key, Some(value));
                Reply::Done
            }
            Command::Delete { key } if self.get(key).is_none() => Reply::Absent,
            Command::Delete { key } => {
                self.0.set(key, None);
                Reply::Done
            }
            Command::CompareAndSwap { key, expected, .. } if self.get(key) != expected => self.look_up(key),
            Command::CompareAndSwap { key, new, .. } => {
                self.0.set(key, new);
                Reply::Done
            }
            Command::Increment { key, by } => {
                let Some(old) = self.get(key).map_or(Some(0), integer) else {
                    return Reply::Refused("the value is not a 64-bit decimal integer");
                };
                let Some(new) = old.checked_add(by) else {
                    return Reply::Refused("the increment would overflow");
                };
                self.0.set(key, Some(new.to_string().as_bytes()));
                Reply::Number(new)
            }
        }
    }

    fn look_up(&self, key: &[u8]) -> Reply<'_> {
        self.get(key).map_or(Reply::Absent, Reply::Value)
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

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(self.0.freeze())
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.0.restore(snapshot)
    }

    /// Keys and values, and 48 bytes for each pair.
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        let adds = |command| {
            matches!(
                command,
                Command::Put { .. }
                    | Command::Increment { .. }
                    | Command::CompareAndSwap { new: Some(_), .. }
            )
        };
        Command::decode(command).is_ok_and(adds)
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.0.prefetch(items.iter().filter_map(|item| Some(Command::decode(item).ok()?.key())));
    }
}
