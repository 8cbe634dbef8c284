//! The state machine.

use std::{
    io::{self, Cursor, Read},
    time::Duration,
};

use loggos_core::{Context, Split, Stamp, StateMachine};

use crate::{
    Condition, VALUE_BYTES, Version,
    backup::Views,
    command::{Command, InvalidCommand},
    effort,
    key::Divide,
    message::Message,
    number::add_integer,
    pairs::Pairs,
    reply::Reply,
    transaction::{Answer, Conflict, Participant, TxnRequest, TxnResponse},
    watch::changes,
};

const NOT_A_READ: Reply<'_> = Reply::Refused("a read cannot change a key");

/// The keys of one group, in memory: the state machine to start a node with.
#[derive(Default)]
pub struct Store {
    pairs: Pairs,
    participant: Participant,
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
    fn blocked_reply(&self, command: &Command<'_>, horizon: Version) -> Option<TxnResponse> {
        let conflict = self.participant.conflict(&self.pairs, command, horizon)?;
        Some(TxnResponse::Answer(Answer::Held(conflict)))
    }

    fn apply_plain(&mut self, time: Stamp, command: Command<'_>, reply: &mut Vec<u8>) {
        match self.blocked_reply(&command, Version::MAX) {
            Some(held) => held.encode(reply),
            None if self.pairs.is_overdue(time, [command.key()].into_iter()) => {
                TxnResponse::Answer(Answer::OVERDUE).encode(reply)
            }
            None => self.run(time, command).encode(reply),
        }
    }

    fn query_plain(&self, horizon: Version, command: Command<'_>, reply: &mut Vec<u8>) {
        if !matches!(command, Command::Get { .. } | Command::Scan { .. }) {
            return NOT_A_READ.encode(reply);
        }
        match self.blocked_reply(&command, horizon) {
            Some(held) => held.encode(reply),
            None => self.read_as_swept(command, reply),
        }
    }

    /// Answers a query as though no key were left over from the last wake. A key that a transaction holds
    /// does not expire, and so is not left over.
    fn read_as_swept(&self, query: Command<'_>, reply: &mut Vec<u8>) {
        let is_gone = |key, held| self.pairs.is_left_over(key, held) && !self.participant.holds_all();
        match self.read(query) {
            Reply::Found(held) if is_gone(query.key(), held) => Reply::Absent.encode(reply),
            // To skip them could take as long as to remove them, so it is asked again.
            Reply::Page(pairs, _) if pairs.iter().any(|&(key, held)| is_gone(key, held)) => {
                let conflict = Conflict { place: Version(0), ahead: 1, version: self.pairs.version() };
                TxnResponse::Answer(Answer::Held(conflict)).encode(reply)
            }
            answer => answer.encode(reply),
        }
    }
}

fn refuse(invalid: &InvalidCommand, reply: &mut Vec<u8>) {
    Reply::Refused(&invalid.to_string()).encode(reply);
}

impl StateMachine for Store {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.try_apply(context, command, reply)
            .unwrap_or_else(|reason| Reply::Refused(&reason).encode(reply));
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        self.views.expire(context.time);
        match Message::decode(command).map_err(|invalid| invalid.to_string())? {
            Message::Plain(command) => self.apply_plain(context.time, command, reply),
            Message::Txn(TxnRequest::Backup(op)) => {
                self.views.apply(&op, &mut self.pairs, &self.participant, context.time).encode(reply)
            }
            Message::Txn(request) => self.participant.apply(&mut self.pairs, context, request).encode(reply),
        }
        Ok(())
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        match Message::decode(query) {
            Ok(Message::Plain(command)) => self.query_plain(Version::MAX, command, reply),
            Ok(Message::Txn(TxnRequest::Read { horizon, query })) => match Command::decode(&query) {
                Ok(command) => self.query_plain(horizon, command, reply),
                Err(invalid) => refuse(&invalid, reply),
            },
            Ok(Message::Txn(TxnRequest::Backup(op))) => self.views.query(&op, reply),
            Ok(Message::Txn(request)) if request.is_query() => {
                self.participant.query(&self.pairs, &request).encode(reply)
            }
            Ok(Message::Txn(_)) => NOT_A_READ.encode(reply),
            Err(invalid) => refuse(&invalid, reply),
        }
    }

    fn check(command: &[u8]) -> Result<(), String> {
        Message::decode(command).map(drop).map_err(|invalid| invalid.to_string())
    }

    /// A head with its length (`u64`), then the table. Equal stores give equal bytes.
    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        let (past, table) = self.pairs.freeze();
        let head =
            postcard::to_allocvec(&(past, self.participant.image())).expect("these types always encode");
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
        self.participant = Participant::restore(&mut self.pairs, image);
        Ok(())
    }

    /// Each key goes with its route, and so does its lock. The parent keeps the decisions of the transactions that it
    /// coordinates, and any view that a backup is reading.
    fn split_off(&mut self, split: &Split) -> Option<Self> {
        let (pairs, participant) = self.participant.split_off(&mut self.pairs, Divide::new(split));
        Some(Self { pairs, participant, views: Views::default() })
    }

    /// Keys and values, and 56 bytes for each pair. One that expires counts its key and those once more.
    /// Open transactions count too.
    fn size(&self) -> u64 {
        self.pairs.size() + self.participant.size()
    }

    fn may_grow(command: &[u8]) -> bool {
        Message::decode(command).is_ok_and(|message| message.may_grow())
    }

    fn extra_growth(command: &[u8]) -> u64 {
        TxnRequest::extra_growth(command)
    }

    fn time_to_run(&self, item: &[u8]) -> Duration {
        effort::time_to_run(&self.pairs, item)
    }

    fn needs_admin(item: &[u8]) -> bool {
        Message::peek_is_backup(item)
    }

    fn prefetch(&self, items: &[&[u8]]) {
        self.pairs.prefetch(items.iter().filter_map(|item| Message::peek_key(item)));
    }

    fn alarm(&self) -> Option<Stamp> {
        self.pairs.next_expiry().filter(|_| !self.participant.holds_all())
    }

    fn read_alarm(&self) -> Option<Stamp> {
        self.pairs.next_unswept_expiry().filter(|_| !self.participant.holds_all())
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        self.views.expire(context.time);
        let keys = self.pairs.expire(context.time);
        Reply::Expired(keys.iter().map(|key| &**key).collect(), self.pairs.version()).encode(report);
    }

    /// The filter is a prefix, and only commands that changed a key are wanted.
    fn select(prefix: &[u8], command: &[u8], reply: &[u8]) -> bool {
        let mut is_wanted = false;
        !Self::keys_of(Some(command), reply, &mut |key| is_wanted |= key.starts_with(prefix)) || is_wanted
    }

    fn keys_of(command: Option<&[u8]>, reply: &[u8], visit: &mut dyn FnMut(&[u8])) -> bool {
        changes::visit_keys(command, reply, visit)
    }
}
