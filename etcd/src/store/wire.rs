//! The store's commands, queries and replies, in protobuf. Logs hold the commands, so a field's number is never reused.
//!
//! A reply is one byte, which is 0 or the number of a [`Refusal`](crate::error::Refusal), and after a 0 the message.

use bytes::Bytes;
use prost::{Message, Oneof};

use crate::proto::{
    Event, KeyValue, LeaseGrantRequest, LeaseTimeToLiveRequest, Member, RangeRequest, RequestOp, ResponseOp,
};

#[derive(Message)]
struct Logged {
    #[prost(oneof = "Command", tags = "1, 2, 3, 4, 5, 6, 7")]
    command: Option<Command>,
}

#[derive(Oneof)]
#[expect(clippy::large_enum_variant, reason = "nearly all are of the large one")]
pub(crate) enum Command {
    /// Gives an [`Outcome`].
    #[prost(message, tag = 1)]
    Write(RequestOp),
    /// Compacts up to a revision. This and the following give etcd's responses.
    #[prost(int64, tag = 2)]
    Compact(i64),
    #[prost(message, tag = 3)]
    Grant(LeaseGrantRequest),
    #[prost(int64, tag = 4)]
    Revoke(i64),
    #[prost(int64, tag = 5)]
    KeepAlive(i64),
    /// Records where a node serves clients. This and the following give nothing.
    #[prost(message, tag = 6)]
    Announce(Member),
    #[prost(message, tag = 7)]
    Import(Import),
}

#[derive(Message)]
struct Asked {
    #[prost(oneof = "Query", tags = "1, 8, 9, 10, 11, 12")]
    query: Option<Query>,
}

#[derive(Oneof)]
#[expect(clippy::large_enum_variant, reason = "nearly all are of the large one")]
pub(crate) enum Query {
    /// Gives an [`Outcome`].
    #[prost(message, tag = 1)]
    Read(RequestOp),
    /// Gives a `RangeResponse` with the first pairs that pass the filters, unsorted.
    #[prost(message, tag = 8)]
    Page(Page),
    /// Gives [`Events`].
    #[prost(message, tag = 9)]
    Events(EventsQuery),
    /// Gives etcd's response, with only the keys after this one, and only as many as fit.
    #[prost(message, tag = 10)]
    TimeToLive(TimeToLiveQuery),
    /// Gives etcd's response, with the leases from this id on, and only as many as fit.
    #[prost(int64, tag = 11)]
    Leases(i64),
    /// Gives a [`Summary`].
    #[prost(message, tag = 12)]
    Summary(()),
}

/// A moment in the store's history: within a revision, before one of its changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(crate) struct Cut {
    #[prost(int64, tag = 1)]
    pub(crate) revision: i64,
    #[prost(uint64, tag = 2)]
    pub(crate) change: u64,
}

#[derive(Message)]
pub(crate) struct Outcome {
    #[prost(message, required, tag = 1)]
    pub(crate) response: ResponseOp,
    #[prost(int64, tag = 2)]
    pub(crate) revision: i64,
    /// The pairs that are left out of the response, since they would not fit in a reply.
    #[prost(message, repeated, tag = 3)]
    pub(crate) deferred: Vec<Deferred>,
}

#[derive(Message)]
pub(crate) struct Deferred {
    /// Which of the response's [leaves](super::leaves) they belong to.
    #[prost(uint32, tag = 1)]
    pub(crate) leaf: u32,
    #[prost(message, required, tag = 2)]
    pub(crate) page: Page,
}

#[derive(Clone, Message)]
pub(crate) struct Page {
    #[prost(message, required, tag = 1)]
    pub(crate) range: RangeRequest,
    #[prost(message, required, tag = 2)]
    pub(crate) at: Cut,
}

#[derive(Message)]
pub(crate) struct EventsQuery {
    #[prost(bytes = "bytes", tag = 1)]
    pub(crate) key: Bytes,
    #[prost(bytes = "bytes", tag = 2)]
    pub(crate) range_end: Bytes,
    #[prost(message, required, tag = 3)]
    pub(crate) from: Cut,
}

#[derive(Message)]
pub(crate) struct Events {
    /// A long previous value is left out.
    #[prost(message, repeated, tag = 1)]
    pub(crate) events: Vec<Event>,
    /// Where to go on. It may be within a revision.
    #[prost(message, required, tag = 2)]
    pub(crate) next: Cut,
    /// The store's last revision.
    #[prost(int64, tag = 3)]
    pub(crate) revision: i64,
}

#[derive(Message)]
pub(crate) struct TimeToLiveQuery {
    #[prost(message, required, tag = 1)]
    pub(crate) request: LeaseTimeToLiveRequest,
    #[prost(bytes = "bytes", tag = 2)]
    pub(crate) after: Bytes,
}

#[derive(Message)]
pub(crate) struct Summary {
    #[prost(int64, tag = 1)]
    pub(crate) revision: i64,
    /// The first revision from which a watch may start.
    #[prost(int64, tag = 2)]
    pub(crate) compacted: i64,
    #[prost(uint64, tag = 3)]
    pub(crate) size: u64,
    #[prost(message, repeated, tag = 4)]
    pub(crate) members: Vec<Member>,
    /// The first revision that can be read. After an import, that is the one before.
    #[prost(int64, tag = 5)]
    pub(crate) first_readable: i64,
    #[prost(bool, tag = 6)]
    pub(crate) is_importing: bool,
}

/// One part of an import.
#[derive(Message)]
pub(crate) struct Import {
    /// That of the source. It names the import, and the store goes on from it.
    #[prost(int64, tag = 1)]
    pub(crate) revision: i64,
    /// The first part drops whatever an earlier import has left unfinished.
    #[prost(bool, tag = 2)]
    pub(crate) is_first: bool,
    #[prost(bool, tag = 3)]
    pub(crate) is_last: bool,
    #[prost(message, repeated, tag = 4)]
    pub(crate) leases: Vec<LeaseGrantRequest>,
    #[prost(message, repeated, tag = 5)]
    pub(crate) pairs: Vec<KeyValue>,
}

impl Command {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        self.encode(&mut bytes);
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Logged::decode(bytes).ok()?.command
    }

    /// Whether `bytes` are a put alone. That is by far the commonest command, and this spares decoding it.
    pub(crate) fn is_put(bytes: &[u8]) -> bool {
        only_field(1, bytes).and_then(|op| only_field(2, op)).is_some()
    }
}

impl Query {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        self.encode(&mut bytes);
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Asked::decode(bytes).ok()?.query
    }
}

impl Cut {
    /// Before all changes of a revision.
    pub(crate) fn before(revision: i64) -> Self {
        Self { revision, change: 0 }
    }

    /// After them.
    pub(crate) fn after(revision: i64) -> Self {
        Self::before(revision.saturating_add(1))
    }
}

/// The contents of a message's field, if it has no other that could take its place.
fn only_field(number: u8, message: &[u8]) -> Option<&[u8]> {
    const HAS_LENGTH: u8 = 2;
    let mut rest = message.strip_prefix(&[number << 3 | HAS_LENGTH])?;
    (prost::decode_length_delimiter(&mut rest).ok()? == rest.len()).then_some(rest)
}
