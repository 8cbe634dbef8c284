//! The state machine.

use std::io::{self, Cursor, Read};

use loggos_core::{Context, Stamp, StateMachine};

use crate::{
    Command, Condition, Reply, VALUE_BYTES, Version,
    backup::Views,
    number::add_integer,
    pairs::Pairs,
    transaction::{Answer, Party, Request, Response},
    watch::changes,
};

const NOT_A_READ: Reply<'_> = Reply::Refused("a read cannot change a key");

/// The keys of one group, in memory: the state machine to start a node with.
#[derive(Default)]
pub struct Store {
    pairs: Pairs,
    party: Party,
    views: Views,
}

impl Store {
    fn run(&mut self, time: Stamp, command: Command<'_>) -> Reply<'_> {
        match command {
            Command::Get { .. } | Command::Scan { .. } => self.read(command),
            Command::Put { key, value } => Reply::Done(self.set(time, key, Some(value), None)),
            Command::Delete { key } if self.pairs.get(key).is_none() => Reply::Absent,
            Command::Delete { key } => Reply::Done(self.set(time, key, None, None)),
            Command::Write { key, condition, value, micros } => {
                let holds = match (condition, self.pairs.get(key)) {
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
                let held = self.pairs.get(key);
                let expiry = held.and_then(|held| held.expiry);
                match add_integer(held.map(|held| held.value), by) {
                    Ok(sum) => {
                        Reply::Number(sum, self.set(time, key, Some(sum.to_string().as_bytes()), expiry))
                    }
                    Err(fault) => Reply::Refused(fault.reason()),
                }
            }
        }
    }

    fn read(&self, command: Command<'_>) -> Reply<'_> {
        let Command::Scan { key: start, after, end, count, bytes } = command else {
            return self.pairs.get(command.key()).map_or(Reply::Absent, Reply::Found);
        };
        let in_range = self.pairs.from(start).skip_while(|(key, _)| after && *key == start);
        let in_range = in_range.take_while(|(key, _)| end.is_none_or(|end| *key < end));
        Reply::page(in_range, count, VALUE_BYTES.min(bytes as usize))
    }

    fn set(&mut self, time: Stamp, key: &[u8], value: Option<&[u8]>, expiry: Option<Stamp>) -> Version {
        let version = self.pairs.advance(time);
        self.pairs.set(key, value, expiry);
        version
    }

    /// The reply to a command whose key is held by a transaction that prepared by `horizon`.
    fn hold_up(&self, command: &Command<'_>, horizon: Version) -> Option<Response> {
        let obstacle = self.party.obstacle(&self.pairs, command, horizon)?;
        Some(Response::Answer(Answer::Held(obstacle)))
    }

    fn query_by(&self, horizon: Version, query: &[u8], reply: &mut Vec<u8>) {
        match Command::decode(query) {
            Ok(command @ (Command::Get { .. } | Command::Scan { .. })) => {
                match self.hold_up(&command, horizon) {
                    Some(held) => held.encode(reply),
                    None => self.read(command).encode(reply),
                }
            }
            Ok(_) => NOT_A_READ.encode(reply),
            Err(invalid) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }
}

impl StateMachine for Store {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.try_apply(context, command, reply)
            .unwrap_or_else(|reason| Reply::Refused(&reason).encode(reply));
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        self.views.expire(context.time);
        let applied = match Request::decode(command) {
            Some(Ok(Request::Duty(duty))) => {
                self.views.apply(&duty, &mut self.pairs, &self.party, context.time).encode(reply);
                Ok(())
            }
            Some(request) => {
                request.map(|request| self.party.apply(&mut self.pairs, context, request).encode(reply))
            }
            None => Command::decode(command).map(|command| match self.hold_up(&command, Version::MAX) {
                Some(held) => held.encode(reply),
                None if self.pairs.is_overdue(context.time, [command.key()].into_iter()) => {
                    Response::Answer(Answer::OVERDUE).encode(reply)
                }
                None => self.run(context.time, command).encode(reply),
            }),
        };
        applied.map_err(|invalid| invalid.to_string())
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        match Request::decode(query) {
            None => self.query_by(Version::MAX, query, reply),
            Some(Ok(Request::Read { horizon, query })) => self.query_by(horizon, &query, reply),
            Some(Ok(Request::Duty(duty))) => self.views.query(&duty, reply),
            Some(Ok(request)) if request.is_query() => self.party.query(&self.pairs, &request).encode(reply),
            Some(Ok(_)) => NOT_A_READ.encode(reply),
            Some(Err(invalid)) => Reply::Refused(&invalid.to_string()).encode(reply),
        }
    }

    fn check(command: &[u8]) -> Result<(), String> {
        let decoded =
            Request::decode(command).map_or_else(|| Command::decode(command).map(drop), |it| it.map(drop));
        decoded.map_err(|invalid| invalid.to_string())
    }

    /// A head with its length (`u64`), then the table. Equal stores give equal bytes.
    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        let (past, table) = self.pairs.freeze();
        let head = postcard::to_allocvec(&(past, self.party.image())).expect("these types always encode");
        Box::new(Cursor::new((head.len() as u64).to_le_bytes()).chain(Cursor::new(head)).chain(table))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let (mut length, mut head) = ([0; 8], Vec::new());
        snapshot.read_exact(&mut length)?;
        snapshot.take(u64::from_le_bytes(length)).read_to_end(&mut head)?;
        let (past, image) = postcard::from_bytes(&head)
            .map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "the store's head is malformed"))?;
        // First, or the old pairs and the new would be in memory together.
        *self = Self::default();
        self.pairs = Pairs::restore(past, snapshot)?;
        self.party = Party::restore(&mut self.pairs, image);
        Ok(())
    }

    /// Keys and values, and 56 bytes for each pair. One that expires counts its key and those once more.
    /// Open transactions count too.
    fn size(&self) -> u64 {
        self.pairs.size() + self.party.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        match Command::decode(command) {
            Ok(Command::Put { .. } | Command::Increment { .. } | Command::Write { value: Some(_), .. }) => {
                true
            }
            _ => matches!(Request::decode(command), Some(Ok(request)) if request.may_grow()),
        }
    }

    fn needs_admin(item: &[u8]) -> bool {
        Request::is_duty(item)
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.pairs.prefetch(items.iter().filter_map(|item| Some(Command::decode(item).ok()?.key())));
    }

    fn alarm(&self) -> Option<Stamp> {
        self.pairs.next_expiry().filter(|_| !self.party.holds_all())
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        self.views.expire(context.time);
        let keys = self.pairs.expire(context.time);
        Reply::Expired(keys.iter().map(|key| &**key).collect(), self.pairs.version()).encode(report);
    }

    /// The filter is a prefix, and only commands that changed a key are wanted.
    fn select(prefix: &[u8], command: &[u8], reply: &[u8]) -> bool {
        match Command::decode(command) {
            Ok(command) => {
                command.key().starts_with(prefix)
                    && matches!(Reply::decode(reply), Some(Reply::Done(_) | Reply::Number(..)))
            }
            Err(_) => changes::of_transaction(command, reply)
                .is_none_or(|changes| changes.iter().any(|change| change.key.starts_with(prefix))),
        }
    }
}
