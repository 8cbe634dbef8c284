//! The few fields of etcd's v3 messages that the load needs. They are declared here, and not generated,
//! so that building needs no `protoc`.

use bytes::Bytes;
use prost::Message;

/// A message that goes to one gRPC method.
pub(super) trait Call: Message {
    const PATH: &str;
    type Reply: Message + Default;
}

#[derive(Message)]
pub(super) struct Put {
    #[prost(bytes = "vec", tag = 1)]
    pub(super) key: Vec<u8>,
    #[prost(bytes = "vec", tag = 2)]
    pub(super) value: Vec<u8>,
}

impl Call for Put {
    const PATH: &str = "/etcdserverpb.KV/Put";
    type Reply = ();
}

/// A read, which is linearizable unless a field says otherwise.
#[derive(Message)]
pub(super) struct Range {
    #[prost(bytes = "vec", tag = 1)]
    pub(super) key: Vec<u8>,
}

impl Call for Range {
    const PATH: &str = "/etcdserverpb.KV/Range";
    type Reply = Found;
}

#[derive(Message)]
pub(super) struct Found {
    #[prost(message, repeated, tag = 2)]
    pub(super) pairs: Vec<Pair>,
}

#[derive(Message)]
pub(super) struct Pair {
    #[prost(bytes = "bytes", tag = 5)]
    pub(super) value: Bytes,
}

/// A transaction with no condition. One that only reads is linearizable if its ranges are.
#[derive(Message)]
pub(super) struct Transaction {
    #[prost(message, repeated, tag = 2)]
    pub(super) ops: Vec<RequestOp>,
}

impl Call for Transaction {
    const PATH: &str = "/etcdserverpb.KV/Txn";
    type Reply = Responses;
}

#[derive(Message)]
pub(super) struct RequestOp {
    #[prost(message, optional, tag = 1)]
    pub(super) range: Option<Range>,
    #[prost(message, optional, tag = 2)]
    pub(super) put: Option<Put>,
}

#[derive(Message)]
pub(super) struct Responses {
    #[prost(message, repeated, tag = 3)]
    pub(super) ops: Vec<ResponseOp>,
}

#[derive(Message)]
pub(super) struct ResponseOp {
    #[prost(message, optional, tag = 1)]
    pub(super) range: Option<Found>,
}

#[derive(Message)]
pub(super) struct AskStatus {}

impl Call for AskStatus {
    const PATH: &str = "/etcdserverpb.Maintenance/Status";
    type Reply = Status;
}

#[derive(Message)]
pub(super) struct Status {
    #[prost(message, optional, tag = 1)]
    pub(super) header: Option<Header>,
    #[prost(string, tag = 2)]
    pub(super) version: String,
    #[prost(uint64, tag = 4)]
    pub(super) leader: u64,
}

#[derive(Message)]
pub(super) struct Header {
    #[prost(uint64, tag = 2)]
    pub(super) member: u64,
}
