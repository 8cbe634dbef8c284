//! The messages of the calls that are served.

use super::json::messages;

/// Declares the numbers of an enumeration, and the list of its names.
macro_rules! enumeration {
    ($names:ident, $module:ident: $($name:ident = $number:literal),*) => {
        pub mod $module {
            $(pub const $name: i32 = $number;)*
        }

        const $names: &[&str] = &[$(stringify!($name)),*];
    };
}

enumeration!(SORT_ORDERS, sort_order: NONE = 0, ASCEND = 1, DESCEND = 2);
enumeration!(SORT_TARGETS, sort_target: KEY = 0, VERSION = 1, CREATE = 2, MOD = 3, VALUE = 4);
enumeration!(COMPARE_RESULTS, compare_result: EQUAL = 0, GREATER = 1, LESS = 2, NOT_EQUAL = 3);
enumeration!(COMPARE_TARGETS, compare_target: VERSION = 0, CREATE = 1, MOD = 2, VALUE = 3, LEASE = 4);
enumeration!(EVENT_TYPES, event_type: PUT = 0, DELETE = 1);
enumeration!(FILTERS, watch_filter: NOPUT = 0, NODELETE = 1);
enumeration!(ALARM_ACTIONS, alarm_action: GET = 0, ACTIVATE = 1, DEACTIVATE = 2);
enumeration!(ALARM_TYPES, alarm_type: NONE = 0, NOSPACE = 1, CORRUPT = 2);

messages! {
    ResponseHeader { 1 cluster_id: uint64, 2 member_id: uint64, 3 revision: int64, 4 raft_term: uint64, }
    KeyValue {
        1 key: bytes, 2 create_revision: int64, 3 mod_revision: int64, 4 version: int64, 5 value: bytes, 6 lease: int64,
    }

    RangeRequest {
        1 key: bytes, 2 range_end: bytes, 3 limit: int64, 4 revision: int64,
        5 sort_order: one_of(SORT_ORDERS), 6 sort_target: one_of(SORT_TARGETS),
        7 serializable: bool, 8 keys_only: bool, 9 count_only: bool,
        10 min_mod_revision: int64, 11 max_mod_revision: int64,
        12 min_create_revision: int64, 13 max_create_revision: int64,
    }
    RangeResponse { 1 header: optional(ResponseHeader), 2 kvs: repeated(KeyValue), 3 more: bool, 4 count: int64, }
    PutRequest {
        1 key: bytes, 2 value: bytes, 3 lease: int64, 4 prev_kv: bool, 5 ignore_value: bool, 6 ignore_lease: bool,
    }
    PutResponse { 1 header: optional(ResponseHeader), 2 prev_kv: optional(KeyValue), }
    DeleteRangeRequest { 1 key: bytes, 2 range_end: bytes, 3 prev_kv: bool, }
    DeleteRangeResponse { 1 header: optional(ResponseHeader), 2 deleted: int64, 3 prev_kvs: repeated(KeyValue), }
    Compare {
        1 result: one_of(COMPARE_RESULTS), 2 target: one_of(COMPARE_TARGETS), 3 key: bytes, 64 range_end: bytes,
        4 version: int64, 5 create_revision: int64, 6 mod_revision: int64, 7 value: bytes, 8 lease: int64,
    }
    RequestOp {
        1 request_range: optional(RangeRequest), 2 request_put: optional(PutRequest),
        3 request_delete_range: optional(DeleteRangeRequest), 4 request_txn: optional(TxnRequest),
    }
    ResponseOp {
        1 response_range: optional(RangeResponse), 2 response_put: optional(PutResponse),
        3 response_delete_range: optional(DeleteRangeResponse), 4 response_txn: optional(TxnResponse),
    }
    TxnRequest { 1 compare: repeated(Compare), 2 success: repeated(RequestOp), 3 failure: repeated(RequestOp), }
    TxnResponse { 1 header: optional(ResponseHeader), 2 succeeded: bool, 3 responses: repeated(ResponseOp), }
    CompactionRequest { 1 revision: int64, 2 physical: bool, }
    CompactionResponse { 1 header: optional(ResponseHeader), }

    WatchRequest {
        1 create_request: optional(WatchCreateRequest), 2 cancel_request: optional(WatchCancelRequest),
        3 progress_request: optional(WatchProgressRequest),
    }
    WatchCreateRequest {
        1 key: bytes, 2 range_end: bytes, 3 start_revision: int64, 4 progress_notify: bool, 5 filters: some_of(FILTERS),
        6 prev_kv: bool, 7 watch_id: int64, 8 fragment: bool,
    }
    WatchCancelRequest { 1 watch_id: int64, }
    WatchProgressRequest {}
    WatchResponse {
        1 header: optional(ResponseHeader), 2 watch_id: int64, 3 created: bool, 4 canceled: bool,
        5 compact_revision: int64, 6 cancel_reason: string, 7 fragment: bool, 11 events: repeated(Event),
    }
    Event { 1 kind as "type": one_of(EVENT_TYPES), 2 kv: optional(KeyValue), 3 prev_kv: optional(KeyValue), }

    LeaseGrantRequest { 1 ttl as "TTL": int64, 2 id as "ID": int64, }
    LeaseGrantResponse { 1 header: optional(ResponseHeader), 2 id as "ID": int64, 3 ttl as "TTL": int64, }
    LeaseRevokeRequest { 1 id as "ID": int64, }
    LeaseRevokeResponse { 1 header: optional(ResponseHeader), }
    LeaseKeepAliveRequest { 1 id as "ID": int64, }
    LeaseKeepAliveResponse { 1 header: optional(ResponseHeader), 2 id as "ID": int64, 3 ttl as "TTL": int64, }
    LeaseTimeToLiveRequest { 1 id as "ID": int64, 2 keys: bool, }
    LeaseTimeToLiveResponse {
        1 header: optional(ResponseHeader), 2 id as "ID": int64, 3 ttl as "TTL": int64,
        4 granted_ttl as "grantedTTL": int64, 5 keys: keys,
    }
    LeaseLeasesRequest {}
    LeaseStatus { 1 id as "ID": int64, }
    LeaseLeasesResponse { 1 header: optional(ResponseHeader), 2 leases: repeated(LeaseStatus), }

    MemberListRequest {}
    Member {
        1 id as "ID": uint64, 2 name: string, 3 peer_urls as "peerURLs": strings,
        4 client_urls as "clientURLs": strings, 5 is_learner as "isLearner": bool,
    }
    MemberListResponse { 1 header: optional(ResponseHeader), 2 members: repeated(Member), }
    StatusRequest {}
    StatusResponse {
        1 header: optional(ResponseHeader), 2 version: string, 3 db_size as "dbSize": int64, 4 leader: uint64,
        5 raft_index as "raftIndex": uint64, 6 raft_term as "raftTerm": uint64,
        7 raft_applied_index as "raftAppliedIndex": uint64, 8 errors: strings,
        9 db_size_in_use as "dbSizeInUse": int64, 10 is_learner as "isLearner": bool,
    }
    AlarmRequest { 1 action: one_of(ALARM_ACTIONS), 2 member_id as "memberID": uint64, 3 alarm: one_of(ALARM_TYPES), }
    AlarmMember { 1 member_id as "memberID": uint64, 2 alarm: one_of(ALARM_TYPES), }
    AlarmResponse { 1 header: optional(ResponseHeader), 2 alarms: repeated(AlarmMember), }
}
