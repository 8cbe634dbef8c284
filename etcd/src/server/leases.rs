//! The `Lease` service. A keep-alive is logged like any write, so a new leader knows of it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tonic::Status;

use super::{
    Server,
    group::Consistency::Linearizable,
    service::{Stream, Streaming, Unary},
};
use crate::{
    proto::{
        LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
        LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse,
        LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
    },
    store::wire::{Command, Query, TimeToLiveQuery},
};

/// The keep-alives of one stream that are under way at once.
const KEEP_ALIVES: usize = 256;
/// A keep-alive that has taken so long is made again.
const STALE: Duration = Duration::from_millis(500);

impl Unary for LeaseGrantRequest {
    async fn serve(self, server: &Server) -> Result<LeaseGrantResponse, Status> {
        let mut response: LeaseGrantResponse = server.group.propose(Command::Grant(self)).await?;
        server.sign(&mut response.header);
        Ok(response)
    }
}

impl Unary for LeaseRevokeRequest {
    async fn serve(self, server: &Server) -> Result<LeaseRevokeResponse, Status> {
        let mut response: LeaseRevokeResponse = server.group.propose(Command::Revoke(self.id)).await?;
        server.sign(&mut response.header);
        Ok(response)
    }
}

impl Streaming for LeaseKeepAliveRequest {
    fn serve(requests: Stream<Self>, server: Arc<Server>, _: bool) -> Stream<LeaseKeepAliveResponse> {
        let renew = move |request: Self| {
            let server = server.clone();
            async move {
                let (start, send) = (Instant::now(), || server.group.propose(Command::KeepAlive(request.id)));
                let mut response: LeaseKeepAliveResponse = send().await?;
                // The time counts from when it was proposed, and a client counts from this response.
                if start.elapsed() > STALE {
                    response = send().await?;
                }
                server.sign(&mut response.header);
                Ok(response)
            }
        };
        requests.map_ok(renew).try_buffered(KEEP_ALIVES).boxed()
    }
}

impl Unary for LeaseTimeToLiveRequest {
    async fn serve(self, server: &Server) -> Result<LeaseTimeToLiveResponse, Status> {
        let mut keys = Vec::<Bytes>::new();
        loop {
            let query =
                TimeToLiveQuery { request: self.clone(), after: keys.last().cloned().unwrap_or_default() };
            let mut page: LeaseTimeToLiveResponse =
                server.group.ask(Query::TimeToLive(query), Linearizable).await?;
            if page.keys.is_empty() {
                server.sign(&mut page.header);
                return Ok(LeaseTimeToLiveResponse { keys, ..page });
            }
            keys.append(&mut page.keys);
        }
    }
}

impl Unary for LeaseLeasesRequest {
    async fn serve(self, server: &Server) -> Result<LeaseLeasesResponse, Status> {
        let (mut all, mut from) = (LeaseLeasesResponse::default(), Some(i64::MIN));
        while let Some(first) = from {
            let page: LeaseLeasesResponse = server.group.ask(Query::Leases(first), Linearizable).await?;
            from = page.leases.last().and_then(|last| last.id.checked_add(1));
            all.header = page.header;
            all.leases.extend(page.leases);
        }
        server.sign(&mut all.header);
        Ok(all)
    }
}
