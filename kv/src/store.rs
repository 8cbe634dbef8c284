//! The state machine.

use std::{
    collections::BTreeSet,
    io::{self, Cursor, Read},
};

use loggos_paxos::{Context, Stamp, StateMachine};

use crate::{
    Command, Condition, Reply, VALUE_BYTES, Version,
    record::Record,
    table::{PAIR_OVERHEAD, Table},
};

/// The cost of the keys that expire in one slot. The rest wait for the next.
const EXPIRY_BYTES: u64 = 256 << 10;

/// The keys of one group, in memory: the state machine to start a node with.
#[derive(Default)]
pub struct Store {
    table: Table,
    /// The last version given.
    version: Version,
    expiries: BTreeSet<(Stamp, Box<[u8]>)>,
    expiry_bytes: u64,
}

impl Store {
    fn get(&self, key: &[u8]) -> Option<Record<'_>> {
        self.table.get(key).map(record)
    }

    fn run(&mut self, time: Stamp, command: Command<'_>) -> Reply<'_> {
        match command {
            Command::Get { .. } | Command::Scan { .. } => self.read(command),
            Command::Put { key, value } => Reply::Done(self.set(time, key, Some(value), None)),
            Command::Delete { key } if self.get(key).is_none() => Reply::Absent,
            Command::Delete { key } => Reply::Done(self.set(time, key, None, None)),
            Command::Write { key, condition, value, micros } => {
                let holds = match (condition, self.get(key)) {
                    (_, None) if value.is_none() => false,
                    (Condition::Always, _) | (Condition::Absent, None) => true,
                    (Condition::Version(version), Some(held)) => held.version == version,
                    (Condition::Value(value), Some(held)) => held.value == value,
                    _ => false,
                };
                let expiry = (micros > 0).then(|| Stamp(time.0.saturating_add(micros)));
                if holds {
                    Reply::Done(self.set(time, key, value, expiry))
                } else {
                    self.read(Command::Get { key })
                }
            }
            Command::Increment { key, by } => {
                let held = self.get(key);
                let Some(old) = held.map_or(Some(0), |held| integer(held.value)) else {
                    return Reply::Refused("the value is not a 64-bit decimal integer");
                };
                let Some(new) = old.checked_add(by) else {
                    return Reply::Refused("the increment would overflow");
                };
                let expiry = held.and_then(|held| held.expiry);
                Reply::Number(new, self.set(time, key, Some(new.to_string().as_bytes()), expiry))
            }
        }
    }

    fn read(&self, command: Command<'_>) -> Reply<'_> {
        let Command::Scan { key: start, after, end, count, bytes } = command else {
            return self.get(command.key()).map_or(Reply::Absent, Reply::Found);
        };
        let in_range = self.table.from(start).skip_while(|(key, _)| after && *key == start);
        let (mut pairs, mut room) = (Vec::new(), VALUE_BYTES.min(bytes as usize).max(1));
        for (key, held) in in_range.take_while(|(key, _)| end.is_none_or(|end| *key < end)) {
            if room == 0 || pairs.len() >= count.max(1) as usize {
                return Reply::Page(pairs, true);
            }
            room = room.saturating_sub(8 + key.len() + held.len());
            pairs.push((key, record(held)));
        }
        Reply::Page(pairs, false)
    }

    fn set(&mut self, time: Stamp, key: &[u8], value: Option<&[u8]>, expiry: Option<Stamp>) -> Version {
        // Versions keep up with the time, so that they go on rising even in a cluster that lost its data.
        self.version = Version((self.version.0 + 1).max(time.0.min(1 << 62)));
        if !self.expiries.is_empty()
            && let Some(old) = self.get(key).and_then(|held| held.expiry)
        {
            self.expiries.remove(&(old, key.into()));
            self.expiry_bytes -= expiry_cost(key);
        }
        let Some(value) = value else {
            self.table.set(key, None);
            return self.version;
        };
        expiry.into_iter().for_each(|expiry| self.note_expiry(expiry, key));
        Record { version: self.version, expiry, value }.with_parts(|parts| self.table.set(key, Some(parts)));
        self.version
    }

    fn note_expiry(&mut self, expiry: Stamp, key: &[u8]) {
        self.expiries.insert((expiry, key.into()));
        self.expiry_bytes += expiry_cost(key);
    }
}

fn record(bytes: &[u8]) -> Record<'_> {
    Record::decode(bytes).expect("the table holds only records")
}

fn expiry_cost(key: &[u8]) -> u64 {
    key.len() as u64 + PAIR_OVERHEAD
}

/// The integer that `text` is the one plain spelling of: no `+`, space or leading zero.
fn integer(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == text).then_some(number)
}

impl StateMachine for Store {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        match Command::decode(command) {
            Ok(command) => self.run(context.time, command).encode(reply),
            Err(invalid) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        match Command::decode(query) {
            Ok(command @ (Command::Get { .. } | Command::Scan { .. })) => self.read(command).encode(reply),
            Ok(_) => Reply::Refused("a read cannot change a key").encode(reply),
            Err(invalid) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Command::decode(command).map(drop).map_err(|invalid| invalid.to_string())
    }

    /// The last version (`u64`), then the table. Equal stores give equal bytes.
    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.version.0.to_le_bytes()).chain(self.table.freeze()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut version = [0; 8];
        snapshot.read_exact(&mut version)?;
        *self = Self { version: Version(u64::from_le_bytes(version).min(1 << 62)), ..Self::default() };
        self.table = Table::restore(snapshot, |key, held| {
            Record::decode(held)
                .map(|held| held.expiry.into_iter().for_each(|expiry| self.note_expiry(expiry, key)))
        })?;
        Ok(())
    }

    /// Keys and values, and 56 bytes for each pair. One that expires counts its key and those once more.
    fn size(&self) -> u64 {
        self.table.size() + self.expiry_bytes
    }

    fn may_grow(command: &[u8]) -> bool {
        let adds = |command| {
            matches!(
                command,
                Command::Put { .. } | Command::Increment { .. } | Command::Write { value: Some(_), .. }
            )
        };
        Command::decode(command).is_ok_and(adds)
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.table.prefetch(items.iter().filter_map(|item| Some(Command::decode(item).ok()?.key())));
    }

    fn alarm(&self) -> Option<Stamp> {
        self.expiries.first().map(|&(expiry, _)| expiry)
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        let (mut keys, mut cost) = (Vec::new(), 0);
        while let Some((_, key)) = self
            .expiries
            .first()
            .filter(|(expiry, _)| *expiry <= context.time && cost < EXPIRY_BYTES)
            .cloned()
        {
            self.set(context.time, &key, None, None);
            cost += expiry_cost(&key);
            keys.push(key);
        }
        Reply::Expired(keys.iter().map(|key| &**key).collect(), self.version).encode(report);
    }

    /// The filter is a prefix, and only commands that changed a key are wanted.
    fn select(prefix: &[u8], command: &[u8], reply: &[u8]) -> bool {
        Command::decode(command).is_ok_and(|command| command.key().starts_with(prefix))
            && matches!(Reply::decode(reply), Some(Reply::Done(_) | Reply::Number(..)))
    }
}
