//! Requests in few words.

use bytes::Bytes;
use loggos_etcd::{Client, proto::*};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Status, Streaming};

use crate::rig::EVENTUALLY;

pub const ALL: Bytes = Bytes::from_static(b"\0");

pub fn get(key: impl Into<Bytes>) -> RangeRequest {
    RangeRequest { key: key.into(), ..Default::default() }
}

pub fn get_all() -> RangeRequest {
    RangeRequest { range_end: ALL, ..get(ALL) }
}

pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> PutRequest {
    PutRequest { key: key.into(), value: value.into(), ..Default::default() }
}

pub fn delete_all() -> DeleteRangeRequest {
    DeleteRangeRequest { key: ALL, range_end: ALL, prev_kv: false }
}

pub fn watch_all(start_revision: i64) -> WatchCreateRequest {
    WatchCreateRequest { key: ALL, range_end: ALL, start_revision, ..Default::default() }
}

pub fn compact(revision: i64) -> CompactionRequest {
    CompactionRequest { revision, physical: true }
}

pub fn reading(range: RangeRequest) -> RequestOp {
    RequestOp { request_range: Some(range), ..Default::default() }
}

pub fn putting(put: PutRequest) -> RequestOp {
    RequestOp { request_put: Some(put), ..Default::default() }
}

pub fn deleting(delete: DeleteRangeRequest) -> RequestOp {
    RequestOp { request_delete_range: Some(delete), ..Default::default() }
}

pub fn revision(header: &Option<ResponseHeader>) -> i64 {
    header.as_ref().unwrap().revision
}

pub async fn keep_alive(client: &Client, id: i64) -> Result<LeaseKeepAliveResponse, Status> {
    let mut responses = client.stream(futures_util::stream::iter([LeaseKeepAliveRequest { id }])).await?;
    responses.message().await?.ok_or_else(|| Status::unavailable("the stream has ended"))
}

/// A stream of the `Watch` service.
pub struct Watches {
    requests: mpsc::UnboundedSender<WatchRequest>,
    responses: Streaming<WatchResponse>,
}

impl Watches {
    /// With its first watch, since etcd sends the stream's head only with a response.
    pub async fn open(client: &Client, first: WatchCreateRequest) -> Result<Self, Status> {
        let (requests, mut receiver) = mpsc::unbounded_channel();
        requests.send(WatchRequest { create_request: Some(first), ..Default::default() }).unwrap();
        let responses =
            client.stream(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx))).await?;
        Ok(Self { requests, responses })
    }

    pub fn send(&self, request: WatchRequest) {
        self.requests.send(request).unwrap();
    }

    pub fn ask_for_progress(&self) {
        self.send(WatchRequest { progress_request: Some(WatchProgressRequest {}), ..Default::default() });
    }

    pub async fn next(&mut self) -> Result<WatchResponse, Status> {
        let response = timeout(EVENTUALLY, self.responses.message()).await.expect("a response comes");
        response?.ok_or_else(|| Status::unavailable("the stream has ended"))
    }

    /// The next so many events, or a few more.
    pub async fn events(&mut self, count: usize) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < count {
            let response = self.next().await.unwrap();
            assert!(!response.canceled, "{response:?}");
            events.extend(response.events);
        }
        events
    }
}
