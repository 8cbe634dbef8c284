//! Reads from a command and its reply which keys were changed.

use bytes::Bytes;
use loggos_client::Event;

use crate::{
    Version,
    command::Command,
    message::Message,
    reply::Reply,
    transaction::{Answer, Source, TxnRequest, TxnResponse},
};

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: Bytes,
    /// Its new value, or `None` if it was removed or has expired.
    pub value: Option<Bytes>,
    /// The version of this change.
    pub version: Version,
}

/// `None` if the event removed all keys, which no reply could list.
pub(super) fn of_event(Event { command, reply, .. }: &Event) -> Option<Vec<Change>> {
    let bytes = command.clone().unwrap_or_default();
    match (Message::decode(&bytes), Reply::decode(reply)) {
        (_, Some(Reply::Expired(keys, version))) => {
            let removal = |key| Change { key: reply.slice_ref(key), value: None, version };
            Some(keys.into_iter().map(removal).collect())
        }
        (Ok(Message::Plain(command)), Some(reply)) => Some(Vec::from_iter(of_plain(command, reply, &bytes))),
        (Ok(Message::Txn(request)), _) => of_transaction(request, reply),
        _ => Some(Vec::new()),
    }
}

/// Shows `visit` the keys that an event has changed. Returns false if it has removed all keys.
pub(crate) fn visit_keys(command: Option<&[u8]>, reply: &[u8], visit: &mut dyn FnMut(&[u8])) -> bool {
    match (command.map(Message::decode), Reply::decode(reply)) {
        (None, Some(Reply::Expired(keys, _))) => keys.into_iter().for_each(visit),
        (Some(Ok(Message::Plain(command))), Some(Reply::Done(_) | Reply::Number(..))) => visit(command.key()),
        (Some(Ok(Message::Txn(request))), _) => {
            let Some(changes) = of_transaction(request, reply) else { return false };
            changes.iter().for_each(|change| visit(&change.key));
        }
        _ => {}
    }
    true
}

/// The change that a plain command made, if any. The command lies within `bytes`.
fn of_plain(command: Command<'_>, reply: Reply<'_>, bytes: &Bytes) -> Option<Change> {
    let (value, version) = match (command, reply) {
        (_, Reply::Number(sum, version)) => (Some(sum.to_string().into()), version),
        (Command::Put { value, .. } | Command::Write { value: Some(value), .. }, Reply::Done(version)) => {
            (Some(bytes.slice_ref(value)), version)
        }
        (_, Reply::Done(version)) => (None, version),
        _ => return None,
    };
    Some(Change { key: bytes.slice_ref(command.key()), value, version })
}

/// The changes that a transaction's request made, or `None` if it removed all keys.
fn of_transaction(request: TxnRequest, reply: &[u8]) -> Option<Vec<Change>> {
    match (request, TxnResponse::decode(reply)) {
        (TxnRequest::Run(program), Some(TxnResponse::Answer(Answer::Ran(report)))) => {
            let fetch = |source| match source {
                Source::Step(index) => {
                    program.steps.get(index as usize).map(|step| Bytes::copy_from_slice(step.payload()))
                }
                Source::Computed(value) => Some(value),
            };
            let change = |(key, source): (_, Option<_>)| Change {
                key,
                value: source.and_then(fetch),
                version: report.version,
            };
            (!report.has_cleared).then(|| report.changes.into_iter().map(change).collect())
        }
        (TxnRequest::Finish(_, Some(writes)), Some(TxnResponse::Finished(version, has_cleared))) => {
            let changes =
                writes.pairs.into_iter().map(|write| Change { key: write.key, value: write.value, version });
            (!has_cleared).then(|| changes.collect())
        }
        _ => Some(Vec::new()),
    }
}
