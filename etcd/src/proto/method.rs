//! Which message goes to which method.

use prost::Message;

use super::{json::Json, messages::*};

/// A request, and the method that takes it.
pub trait Method: Message + Json + Default + 'static {
    type Response: Message + Json + Default + 'static;

    /// Its path in gRPC.
    const PATH: &str;
    /// Its path in the JSON gateway, after `/v3`.
    const ROUTE: &str;
}

macro_rules! methods {
    ($($request:ident -> $response:ident, $path:literal, $route:literal;)*) => {$(
        impl Method for $request {
            type Response = $response;

            const PATH: &str = concat!("/etcdserverpb.", $path);
            const ROUTE: &str = $route;
        }
    )*};
}

methods! {
    RangeRequest -> RangeResponse, "KV/Range", "/kv/range";
    PutRequest -> PutResponse, "KV/Put", "/kv/put";
    DeleteRangeRequest -> DeleteRangeResponse, "KV/DeleteRange", "/kv/deleterange";
    TxnRequest -> TxnResponse, "KV/Txn", "/kv/txn";
    CompactionRequest -> CompactionResponse, "KV/Compact", "/kv/compaction";
    WatchRequest -> WatchResponse, "Watch/Watch", "/watch";
    LeaseGrantRequest -> LeaseGrantResponse, "Lease/LeaseGrant", "/lease/grant";
    LeaseRevokeRequest -> LeaseRevokeResponse, "Lease/LeaseRevoke", "/lease/revoke";
    LeaseKeepAliveRequest -> LeaseKeepAliveResponse, "Lease/LeaseKeepAlive", "/lease/keepalive";
    LeaseTimeToLiveRequest -> LeaseTimeToLiveResponse, "Lease/LeaseTimeToLive", "/lease/timetolive";
    LeaseLeasesRequest -> LeaseLeasesResponse, "Lease/LeaseLeases", "/lease/leases";
    MemberListRequest -> MemberListResponse, "Cluster/MemberList", "/cluster/member/list";
    StatusRequest -> StatusResponse, "Maintenance/Status", "/maintenance/status";
    AlarmRequest -> AlarmResponse, "Maintenance/Alarm", "/maintenance/alarm";
}
