//! The `KV` service.

use bytes::Bytes;
use prost::Message;
use tonic::Status;

use super::{
    Server,
    group::{Consistency, Group},
    service::Unary,
};
use crate::{
    checks::check,
    error::{self, Refusal},
    proto::{
        CompactionRequest, CompactionResponse, DeleteRangeRequest, KeyValue, PutRequest, RangeRequest,
        RangeResponse, RequestOp, ResponseOp, TxnRequest, sort_target,
    },
    store::{
        leaves,
        wire::{Command, Deferred, Outcome, Page, Query},
    },
};

/// The pairs in one response.
const RESPONSE_BYTES: usize = 512 << 20;

/// Each is one operation of a transaction.
macro_rules! operations {
    ($($request:ident: $asked:ident -> $answered:ident),*) => {$(
        impl Unary for $request {
            async fn serve(self, server: &Server) -> Result<Self::Response, Status> {
                let (response, revision) = server.run(RequestOp { $asked: Some(self), ..RequestOp::default() }).await?;
                let mut response = response.$answered.ok_or(Refusal::Malformed)?;
                response.header = server.header(revision);
                Ok(response)
            }
        }
    )*};
}

operations! {
    RangeRequest: request_range -> response_range,
    PutRequest: request_put -> response_put,
    DeleteRangeRequest: request_delete_range -> response_delete_range,
    TxnRequest: request_txn -> response_txn
}

impl Unary for CompactionRequest {
    async fn serve(self, server: &Server) -> Result<CompactionResponse, Status> {
        let mut response: CompactionResponse = server.group.propose(Command::Compact(self.revision)).await?;
        server.sign(&mut response.header);
        Ok(response)
    }
}

impl Server {
    async fn run(&self, op: RequestOp) -> Result<(ResponseOp, i64), Status> {
        check(&op, self.settings.txn_ops)?;
        let writes = op.may_write();
        let consistency =
            if asks_for_less(&op) { Consistency::Serializable } else { Consistency::Linearizable };
        let Outcome { mut response, revision, deferred } = match writes {
            true => self.group.propose(Command::Write(op)).await?,
            false => Box::pin(self.group.ask(Query::Read(op), consistency)).await?,
        };
        if !deferred.is_empty() {
            // A write has happened by now, and only a time-out leaves that open.
            let completed = Box::pin(self.group.complete(&mut response, deferred, consistency)).await;
            completed.map_err(|failure| if writes { error::timed_out() } else { failure })?;
        }
        Ok((response, revision))
    }
}

/// Whether it is a serializable range, or a transaction of some of those and nothing else.
fn asks_for_less(op: &RequestOp) -> bool {
    let is_serializable = |op: &RequestOp| op.request_range.as_ref().is_some_and(|range| range.serializable);
    let mut within = op.request_txn.iter().flat_map(|txn| txn.success.iter().chain(&txn.failure)).peekable();
    is_serializable(op) || (within.peek().is_some() && within.all(is_serializable))
}

impl Group {
    /// Fetches the pairs that a reply had no room for.
    async fn complete(
        &self,
        response: &mut ResponseOp,
        deferred: Vec<Deferred>,
        consistency: Consistency,
    ) -> Result<(), Status> {
        let (mut leaves, mut room) = (leaves(response), RESPONSE_BYTES);
        for Deferred { leaf, page } in deferred {
            let mut pairs = self.fetch(&page, consistency, &mut room).await?;
            match &mut **leaves.get_mut(leaf as usize).ok_or(Refusal::Malformed)? {
                ResponseOp { response_range: Some(range), .. } => range.kvs = pairs,
                ResponseOp { response_put: Some(put), .. } => put.prev_kv = pairs.pop(),
                ResponseOp { response_delete_range: Some(delete), .. } => delete.prev_kvs = pairs,
                _ => return Err(Refusal::Malformed.into()),
            }
        }
        Ok(())
    }

    /// The pairs of a range at a moment of the past, which may take this much `room`.
    pub(super) async fn fetch(
        &self,
        Page { range, at }: &Page,
        consistency: Consistency,
        room: &mut usize,
    ) -> Result<Vec<KeyValue>, Status> {
        let keys_only = range.keys_only && range.sort_target != sort_target::VALUE;
        let (mut next, mut pairs) =
            (Page { range: RangeRequest { keys_only, ..range.clone() }, at: *at }, Vec::new());
        while pairs.len() < range.needed() {
            let RangeResponse { kvs, more, .. } = self.ask(Query::Page(next.clone()), consistency).await?;
            *room = room.checked_sub(kvs.iter().map(Message::encoded_len).sum()).ok_or_else(|| {
                Status::resource_exhausted(format!(
                    "loggos-etcd: the range has over {RESPONSE_BYTES} bytes: give it a limit"
                ))
            })?;
            pairs.extend(kvs);
            let Some(last) = pairs.last().filter(|_| more) else { break };
            next.range.key = Bytes::from([&last.key[..], &[0]].concat());
        }
        pairs.truncate(range.needed());
        range.arrange(&mut pairs);
        Ok(pairs.iter().map(|kv| range.shown(kv)).collect())
    }
}
