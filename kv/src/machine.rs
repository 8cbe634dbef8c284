//! The store's logic, which is the same over each kind of [`Table`].

use std::io::{self, Cursor, Read};

use loggos_core::{Context, Split, Stamp};

use crate::{
    Condition, VALUE_BYTES, Version,
    backup::Views,
    command::{Command, InvalidCommand},
    cursors::{CURSORS_VERSION, CursorRequest, Cursors},
    image::invalid,
    key::Divide,
    message::Message,
    number::add_integer,
    pairs::{Pairs, Past},
    reply::{Page, Reply},
    table::Table,
    transaction::{Answer, Conflict, Participant, ParticipantImage, TxnRequest, TxnResponse},
    value::Held,
};

const NOT_A_READ: Reply<'_> = Reply::Refused("a read cannot change a key");

/// The keys of one group, with its transactions. Its methods are those of a state machine.
pub(crate) struct Machine<T: Table> {
    pub(crate) pairs: Pairs<T>,
    participant: Participant,
    views: Views<T>,
    cursors: Cursors,
}

impl<T: Table> Machine<T> {
    pub(crate) fn new(pairs: Pairs<T>, participant: Participant, cursors: Cursors) -> Self {
        Self { pairs, participant, views: Views::new(), cursors }
    }

    pub(crate) fn apply(
        &mut self,
        context: &Context,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), String> {
        self.views.expire(context.time);
        if let Some(request) = CursorRequest::decode(context.command_version, command) {
            self.cursors.apply(request, context.time, reply);
            return Ok(());
        }
        match Message::decode(command).map_err(|invalid| invalid.to_string())? {
            Message::Plain(command) => self.apply_plain(context.time, command, reply),
            Message::Txn(TxnRequest::Backup(op)) => {
                self.views.apply(&op, &mut self.pairs, &self.participant, context.time).encode(reply)
            }
            Message::Txn(request) => self.participant.apply(&mut self.pairs, context, request).encode(reply),
        }
        Ok(())
    }

    pub(crate) fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        if let Some(request) = CursorRequest::decode(CURSORS_VERSION, query) {
            return self.cursors.query(&request, reply);
        }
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

    /// All of its state but the table, encoded. [`decode_head`] reads it.
    pub(crate) fn head(&self) -> Vec<u8> {
        let mut head = postcard::to_allocvec(&(self.pairs.past(), self.participant.image()));
        // Until there has been a cursor, it is the head of version 1.
        if self.cursors != Cursors::default() {
            head = head.and_then(|head| postcard::to_extend(&self.cursors, head));
        }
        head.expect("these types always encode")
    }

    /// The head with its length (`u64`), then the table's image. Equal stores give equal bytes.
    pub(crate) fn snapshot(&mut self) -> Box<dyn Read + Send> {
        let (head, table) = (self.head(), self.pairs.freeze());
        Box::new(Cursor::new((head.len() as u64).to_le_bytes()).chain(Cursor::new(head)).chain(table))
    }

    pub(crate) fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let (mut length, mut head) = ([0; 8], Vec::new());
        snapshot.read_exact(&mut length)?;
        snapshot.take(u64::from_le_bytes(length)).read_to_end(&mut head)?;
        let (past, image, cursors) = decode_head(&head)?;
        (self.views, self.cursors) = (Views::new(), cursors);
        self.pairs.restore(past, snapshot)?;
        self.participant = Participant::restore(&mut self.pairs, image);
        Ok(())
    }

    /// Each key goes with its route, and so does its lock. The parent keeps the decisions of the transactions that it
    /// coordinates, the cursors, and any view that a backup is reading.
    pub(crate) fn split_off(&mut self, split: &Split) -> Self {
        let (pairs, participant) = self.participant.split_off(&mut self.pairs, Divide::new(split));
        Self::new(pairs, participant, Cursors::default())
    }

    pub(crate) fn size(&self) -> u64 {
        self.pairs.size() + self.participant.size()
    }

    pub(crate) fn alarm(&self) -> Option<Stamp> {
        self.pairs.next_expiry().filter(|_| !self.participant.holds_all())
    }

    pub(crate) fn read_alarm(&self) -> Option<Stamp> {
        self.pairs.next_unswept_expiry().filter(|_| !self.participant.holds_all())
    }

    pub(crate) fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        self.views.expire(context.time);
        let keys = self.pairs.expire(context.time);
        Reply::Expired(keys.iter().map(|key| &**key).collect(), self.pairs.version()).encode(report);
    }

    fn run(&mut self, time: Stamp, command: Command<'_>, reply: &mut Vec<u8>) {
        let outcome = match command {
            Command::Get { .. } | Command::Scan { .. } => return self.read(command, |_, _| false, reply),
            Command::Put { key, value } => Reply::Done(self.set(time, key, Some(value), None)),
            Command::Delete { key } if self.pairs.get(key).is_none() => Reply::Absent,
            Command::Delete { key } => Reply::Done(self.set(time, key, None, None)),
            Command::Write { key, condition, value, micros } => {
                let held = self.pairs.get(key);
                let holds = match (condition, &held) {
                    (_, None) if value.is_none() => false,
                    (Condition::Always, _) | (Condition::Absent, None) => true,
                    (Condition::Version(version), Some(held)) => held.version == version,
                    (Condition::Value(value), Some(held)) => held.value == value,
                    _ => false,
                };
                if !holds {
                    return encode_found(held, reply);
                }
                let expiry = (micros > 0).then(|| Stamp(time.0.saturating_add(micros)));
                Reply::Done(self.set(time, key, value, expiry))
            }
            Command::Increment { key, by } => {
                let held = self.pairs.get(key);
                let expiry = held.as_ref().and_then(|held| held.expiry);
                match add_integer(held.as_ref().map(|held| &*held.value), by) {
                    Ok(sum) => {
                        Reply::Number(sum, self.set(time, key, Some(sum.to_string().as_bytes()), expiry))
                    }
                    Err(fault) => Reply::Refused(fault.reason()),
                }
            }
        };
        outcome.encode(reply);
    }

    /// Answers a get or a scan, as though the keys of which `is_gone` holds had been removed.
    fn read(&self, command: Command<'_>, is_gone: impl Fn(&[u8], &Held<'_>) -> bool, reply: &mut Vec<u8>) {
        let Command::Scan { key: start, after, end, count, bytes } = command else {
            let key = command.key();
            return encode_found(self.pairs.get(key).filter(|held| !is_gone(key, held)), reply);
        };
        let in_range = self.pairs.from(start).skip_while(|(key, _)| after && *key == start);
        let in_range = in_range.take_while(|(key, _)| end.is_none_or(|end| **key < *end));
        let page = Page::of(in_range, count, VALUE_BYTES.min(bytes as usize));
        // To skip them could take as long as to remove them, so it is asked again.
        if page.pairs.iter().any(|(key, held)| is_gone(key, held)) {
            let conflict = Conflict { place: Version(0), ahead: 1, version: self.pairs.version() };
            return TxnResponse::Answer(Answer::Held(conflict)).encode(reply);
        }
        page.reply().encode(reply);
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
            None => self.run(time, command, reply),
        }
    }

    /// It answers as though no key were left over from the last wake. A key that a transaction holds does not
    /// expire, and so is not left over.
    fn query_plain(&self, horizon: Version, command: Command<'_>, reply: &mut Vec<u8>) {
        if !matches!(command, Command::Get { .. } | Command::Scan { .. }) {
            return NOT_A_READ.encode(reply);
        }
        let is_gone = |key: &[u8], held: &Held<'_>| {
            self.pairs.is_left_over(key, held.expiry) && !self.participant.holds_all()
        };
        match self.blocked_reply(&command, horizon) {
            Some(held) => held.encode(reply),
            None => self.read(command, is_gone, reply),
        }
    }
}

pub(crate) fn decode_head(head: &[u8]) -> io::Result<(Past, ParticipantImage, Cursors)> {
    let decoded = postcard::take_from_bytes(head).and_then(|((past, image), rest)| {
        Ok((past, image, if rest.is_empty() { Cursors::default() } else { postcard::from_bytes(rest)? }))
    });
    decoded.map_err(|_| invalid("the store's head is malformed"))
}

fn encode_found(held: Option<Held<'_>>, reply: &mut Vec<u8>) {
    held.as_ref().map_or(Reply::Absent, |held| Reply::Found(held.as_stored())).encode(reply);
}

fn refuse(invalid: &InvalidCommand, reply: &mut Vec<u8>) {
    Reply::Refused(&invalid.to_string()).encode(reply);
}
