//! Reads from a command and its reply which keys were changed.

use bytes::Bytes;
use loggos_client::Event;

use super::Change;
use crate::{
    Command, Reply,
    transaction::{Answer, Request, Response, Source},
};

/// `None` if the event removed all keys, which no reply could list.
pub(super) fn of_event(Event { command, reply, .. }: &Event) -> Option<Vec<Change>> {
    let bytes = command.clone().unwrap_or_default();
    let (key, value, version) = match (Command::decode(&bytes), Reply::decode(reply)) {
        (_, Some(Reply::Expired(keys, version))) => {
            return Some(
                keys.into_iter()
                    .map(|key| Change { key: reply.slice_ref(key), value: None, version })
                    .collect(),
            );
        }
        (Ok(command), Some(Reply::Number(sum, version))) => {
            (command.key(), Some(sum.to_string().into()), version)
        }
        (
            Ok(Command::Put { key, value } | Command::Write { key, value: Some(value), .. }),
            Some(Reply::Done(version)),
        ) => (key, Some(bytes.slice_ref(value)), version),
        (Ok(command), Some(Reply::Done(version))) => (command.key(), None, version),
        _ => return of_transaction(&bytes, reply),
    };
    Some(vec![Change { key: bytes.slice_ref(key), value, version }])
}

/// The same for a command that is not a plain one.
pub(crate) fn of_transaction(command: &[u8], reply: &[u8]) -> Option<Vec<Change>> {
    match (Request::decode(command), Response::decode(reply)) {
        (Some(Ok(Request::Run(program))), Some(Response::Answer(Answer::Ran(report)))) => {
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
        (Some(Ok(Request::Finish(_, Some(writes)))), Some(Response::Finished(version, has_cleared))) => {
            let changes =
                writes.pairs.into_iter().map(|write| Change { key: write.key, value: write.value, version });
            (!has_cleared).then(|| changes.collect())
        }
        _ => Some(Vec::new()),
    }
}
