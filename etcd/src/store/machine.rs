//! The store, as the engine sees it.

use std::{io, io::Read, time::Duration};

use loggos::{Context, Stamp, StateMachine};
use prost::Message;

use super::{
    Store,
    wire::{Command, Query},
};
use crate::{
    checks::REQUEST_BYTES,
    error::Refusal,
    proto::{CompactionResponse, LeaseGrantResponse, LeaseKeepAliveResponse, LeaseRevokeResponse, RequestOp},
};

/// What it takes to look at one key of a range.
const KEY_TIME: Duration = Duration::from_nanos(100);
/// So few keys are quick whatever is asked.
const FEW_KEYS: usize = 20_000;
const MEMBER_BYTES: usize = 4096;

fn encode(result: Result<impl Message, Refusal>, reply: &mut Vec<u8>) {
    match result {
        Ok(message) => {
            reply.push(0);
            message.encode(reply).expect("a vector grows");
        }
        Err(refusal) => reply.push(refusal as u8),
    }
}

impl StateMachine for Store {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        self.try_apply(context, command, reply)
            .unwrap_or_else(|_| encode(Err::<(), _>(Refusal::Malformed), reply));
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        match Command::from_bytes(command).ok_or("it is not a command of loggos-etcd")? {
            Command::Import(part) => encode(self.import(part, context.time), reply),
            Command::Announce(member) => {
                self.announce(member);
                encode(Ok(()), reply);
            }
            _ if self.importing.is_some() => encode(Err::<(), _>(Refusal::Importing), reply),
            Command::Write(op) => encode(self.write(&op), reply),
            Command::Compact(revision) => {
                encode(
                    self.compact(revision, context.time)
                        .map(|()| CompactionResponse { header: self.header() }),
                    reply,
                );
            }
            Command::Grant(request) => {
                self.leases.advance(context.time);
                let granted = self.leases.grant(request.id, request.ttl);
                encode(
                    granted.map(|lease| LeaseGrantResponse {
                        header: self.header(),
                        id: lease.id,
                        ttl: lease.ttl,
                    }),
                    reply,
                );
            }
            Command::Revoke(id) => {
                encode(self.revoke(id).map(|_| LeaseRevokeResponse { header: self.header() }), reply)
            }
            Command::KeepAlive(id) => {
                self.leases.advance(context.time);
                let ttl = self.leases.renew(id).map_or(0, |lease| lease.ttl);
                encode(Ok(LeaseKeepAliveResponse { header: self.header(), id, ttl }), reply);
            }
        }
        Ok(())
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        match Query::from_bytes(query) {
            None => encode(Err::<(), _>(Refusal::Malformed), reply),
            Some(Query::Summary(())) => encode(Ok(self.summary()), reply),
            _ if self.importing.is_some() => encode(Err::<(), _>(Refusal::Importing), reply),
            Some(Query::Read(op)) => encode(self.read(&op), reply),
            Some(Query::Page(page)) => encode(self.page(&page), reply),
            Some(Query::Events(query)) => encode(self.events(&query), reply),
            Some(Query::TimeToLive(query)) => encode(Ok(self.time_to_live(&query)), reply),
            Some(Query::Leases(from)) => encode(Ok(self.list_leases(from)), reply),
        }
    }

    /// A server has made etcd's own checks. These keep any other client from making what no reply or snapshot could hold.
    fn check(command: &[u8]) -> Result<(), String> {
        let is_sound = match Command::from_bytes(command) {
            Some(Command::Announce(_)) => command.len() <= MEMBER_BYTES,
            Some(Command::Import(part)) => {
                (1..i64::MAX / 2).contains(&part.revision)
                    && part.pairs.iter().all(|kv| kv.encoded_len() <= REQUEST_BYTES + 64)
            }
            other => other.is_some() && command.len() <= REQUEST_BYTES + 8,
        };
        if is_sound { Ok(()) } else { Err("it is not a command of loggos-etcd, or is too large".into()) }
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(self.save())
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.load(snapshot)
    }

    /// It takes a reference to each version.
    fn is_slow_to_snapshot(&self) -> bool {
        true
    }

    fn size(&self) -> u64 {
        self.bytes()
    }

    /// A deletion takes room too, until it is compacted. But a full store could not be emptied without it.
    fn may_grow(command: &[u8]) -> bool {
        Command::is_put(command)
            || match Command::from_bytes(command) {
                Some(Command::Write(op)) => op.any(&|op| op.request_put.is_some()),
                other => matches!(other, Some(Command::Grant(_) | Command::Import(_))),
            }
    }

    fn needs_admin(item: &[u8]) -> bool {
        !Command::is_put(item) && matches!(Command::from_bytes(item), Some(Command::Import(_)))
    }

    fn time_to_run(&self, item: &[u8]) -> Duration {
        let has_range = |op: &RequestOp| {
            let compared = op.request_txn.iter().flat_map(|txn| &txn.compare).map(|it| &it.range_end);
            let ranged = op.request_range.iter().map(|it| &it.range_end);
            compared
                .chain(ranged)
                .chain(op.request_delete_range.iter().map(|it| &it.range_end))
                .any(|end| !end.is_empty())
        };
        // A read has the same encoding as a write.
        let is_slow = self.keys.keys() > FEW_KEYS
            && !Command::is_put(item)
            && match Command::from_bytes(item) {
                Some(Command::Write(op)) => op.any(&has_range),
                other => matches!(other, Some(Command::Revoke(_))),
            };
        if is_slow { KEY_TIME * self.keys.keys() as u32 } else { Duration::ZERO }
    }

    fn alarm(&self) -> Option<Stamp> {
        self.next_wake()
    }

    /// Only a lease's end changes what a read sees.
    fn read_alarm(&self) -> Option<Stamp> {
        self.leases.next_end().filter(|_| self.importing.is_none())
    }

    fn wake(&mut self, context: &Context, _: &mut Vec<u8>) {
        self.tidy(context.time);
    }
}
