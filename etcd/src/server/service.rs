//! The seam between the two protocols and the calls.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::Status;

use super::Server;
use crate::proto::Method;

/// A call with one request and one response.
pub(super) trait Unary: Method {
    fn serve(self, server: &Server) -> impl Future<Output = Result<Self::Response, Status>> + Send;
}

pub(super) type Stream<T> = BoxStream<'static, Result<T, Status>>;

/// A call with a stream of each.
pub(super) trait Streaming: Method {
    /// If it `needs_leader`, the stream is to fail when the node has none, so that its client tries another.
    fn serve(requests: Stream<Self>, server: Arc<Server>, needs_leader: bool) -> Stream<Self::Response>;
}

/// Has `$unary!(Request)` or `$streaming!(Request)` expand for each call that is served, the commonest first.
macro_rules! each_method {
    ($unary:ident, $streaming:ident) => {
        $unary!(crate::proto::PutRequest);
        $unary!(crate::proto::TxnRequest);
        $unary!(crate::proto::RangeRequest);
        $unary!(crate::proto::DeleteRangeRequest);
        $unary!(crate::proto::CompactionRequest);
        $unary!(crate::proto::LeaseGrantRequest);
        $unary!(crate::proto::LeaseRevokeRequest);
        $unary!(crate::proto::LeaseTimeToLiveRequest);
        $unary!(crate::proto::LeaseLeasesRequest);
        $unary!(crate::proto::MemberListRequest);
        $unary!(crate::proto::StatusRequest);
        $unary!(crate::proto::AlarmRequest);
        $streaming!(crate::proto::WatchRequest);
        $streaming!(crate::proto::LeaseKeepAliveRequest);
    };
}

pub(super) use each_method;

/// The error for any other call, by its path in either protocol.
pub(super) fn unimplemented(path: &str) -> Status {
    let path = String::from_iter(path.chars().take(100));
    let advice = match path.to_ascii_lowercase() {
        name if name.contains("auth") => "it has no users or roles, and admits clients by their certificates",
        name if name.contains("member") => "use `loggos node` to change the members",
        name if name.contains("snapshot") => "use `loggos backup`",
        name if name.contains("hash") => "use `loggos verify`",
        name if name.contains("defragment") => "compaction frees memory by itself",
        _ => "it serves KV, Watch, Lease, MemberList, Status and Alarm",
    };
    Status::unimplemented(format!("loggos-etcd does not implement {path}: {advice}"))
}
