//! Calls whose outcomes give away as much as possible, and their form in the store.

use std::collections::BTreeMap;

use fastrand::Rng;
use loggos_kv::{
    Condition, Error,
    internal::{Command, Conflict, Reply},
};

use super::{Action, Outcome};

/// Every third key is a counter, on which a lost or doubled write shows for ever.
/// The others are registers, to which no value is written twice.
pub struct Workload {
    prefix: String,
    keys: u64,
    value_size: usize,
    last_value: i64,
    /// What was last sent to each register, so that about half of the swaps succeed.
    guesses: BTreeMap<u64, i64>,
}

impl Workload {
    /// A workload on `keys` keys that start with `prefix`. Registers' values are padded to `value_size`.
    pub fn new(prefix: impl Into<String>, keys: u64, value_size: usize) -> Self {
        Self { prefix: prefix.into(), keys, value_size, last_value: 0, guesses: BTreeMap::new() }
    }

    /// The next call: a key, and what to do with it.
    pub fn draw(&mut self, rng: &mut Rng) -> (u64, Action) {
        let key = rng.u64(..self.keys);
        let action = match rng.u8(..10) {
            0..3 => Action::Get,
            _ if is_counter(key) => Action::Increment,
            3 => {
                self.guesses.remove(&key);
                Action::Delete
            }
            choice => {
                self.last_value += 1;
                let guess = self.guesses.insert(key, self.last_value);
                if choice < 6 { Action::Swap(guess, self.last_value) } else { Action::Put(self.last_value) }
            }
        };
        (key, action)
    }

    /// The route and the bytes of a call.
    pub fn encode(&self, key: u64, action: Action) -> (u64, Vec<u8>) {
        let width = if is_counter(key) { 0 } else { self.value_size };
        let text = |value: i64| {
            let mut text = value.to_string().into_bytes();
            text.resize(text.len().max(width), b' ');
            text
        };
        let name = format!("{}{key}", self.prefix);
        let key = name.as_bytes();
        let bytes = match action {
            Action::Get => Command::Get { key }.encode(),
            Action::Put(value) => Command::Put { key, value: &text(value) }.encode(),
            Action::Delete => Command::Delete { key }.encode(),
            Action::Swap(expected, new) => {
                let expected = expected.map(text);
                let condition = expected.as_deref().map_or(Condition::Absent, Condition::Value);
                Command::Write { key, condition, value: Some(&text(new)), micros: 0 }.encode()
            }
            Action::Increment => Command::Increment { key, by: 1 }.encode(),
        };
        (loggos_kv::route(key), bytes.expect("the value size is within the store's limit"))
    }

    /// The outcome that a client's result stands for, unless no call here can have that result.
    pub fn outcome(result: &Result<bytes::Bytes, Error>) -> Option<Outcome> {
        Some(match result {
            Err(Error::DidNotHappen(_)) => Outcome::DidNotHappen,
            Err(Error::OutcomeUnknown(_)) => Outcome::Unknown,
            // These calls have no driver, so they do not wait for a transaction that holds their whole group.
            Ok(reply) if Conflict::of(reply).is_some() => Outcome::DidNotHappen,
            Ok(reply) => match Reply::decode(reply)? {
                Reply::Done(_) => Outcome::Done,
                Reply::Absent => Outcome::Saw(None),
                Reply::Found(held) => {
                    Outcome::Saw(Some(str::from_utf8(held.value).ok()?.trim_end().parse().ok()?))
                }
                Reply::Number(number, _) => Outcome::Became(number),
                _ => return None,
            },
        })
    }
}

fn is_counter(key: u64) -> bool {
    key.is_multiple_of(3)
}
