//! What cannot be compared with etcd in a few random calls: sizes, time, restarts and backups.

use std::{io::Cursor, time::Duration};

use bytes::Bytes;
use loggos_etcd::{Client, proto::*};
use tonic::Code;

use crate::{
    requests::*,
    rig::{Cluster, eventually},
};

async fn size(client: &Client) -> i64 {
    client.call(StatusRequest {}).await.unwrap().db_size
}

#[tokio::test]
async fn ranges_previous_values_and_revisions_may_be_longer_than_a_reply() {
    let cluster = Cluster::started(1, &[]).await;
    let (client, value) = (cluster.client(0), |byte: u8| Bytes::from(vec![byte; 1_500_000]));
    let mut watches =
        Watches::open(&client, WatchCreateRequest { prev_kv: true, ..watch_all(2) }).await.unwrap();
    for byte in 0..5 {
        client.call(put(vec![b'k', byte], value(9 - byte))).await.unwrap();
    }
    let firsts = |pairs: &[KeyValue]| {
        Vec::from_iter(
            pairs.iter().map(|kv| (kv.value == value(kv.value[0])).then_some(kv.value[0]).unwrap()),
        )
    };
    let lowest = RangeRequest {
        limit: 3,
        sort_target: sort_target::VALUE,
        sort_order: sort_order::ASCEND,
        ..get_all()
    };
    let sorted = client.call(lowest).await.unwrap();
    assert_eq!((firsts(&sorted.kvs), sorted.more, sorted.count), (vec![5, 6, 7], true, 5));

    // Each operation sees the store as the one before has left it.
    let success = vec![
        putting(PutRequest { prev_kv: true, ..put(&b"k\0"[..], value(1)) }),
        reading(get_all()),
        deleting(DeleteRangeRequest { key: "k\x01".into(), prev_kv: true, ..delete_all() }),
        reading(get_all()),
    ];
    let responses = client.call(TxnRequest { success, ..TxnRequest::default() }).await.unwrap().responses;
    assert_eq!(firsts(responses[0].response_put.as_ref().unwrap().prev_kv.as_slice()), [9]);
    assert_eq!(firsts(&responses[1].response_range.as_ref().unwrap().kvs), [1, 8, 7, 6, 5]);
    assert_eq!(firsts(&responses[2].response_delete_range.as_ref().unwrap().prev_kvs), [8, 7, 6, 5]);
    assert_eq!(firsts(&responses[3].response_range.as_ref().unwrap().kvs), [1]);
    let previous = Vec::from_iter(watches.events(10).await.into_iter().filter_map(|event| event.prev_kv));
    assert_eq!(firsts(&previous), [9, 8, 7, 6, 5]);

    let mut fragments =
        Watches::open(&client, WatchCreateRequest { prev_kv: true, fragment: true, ..watch_all(7) })
            .await
            .unwrap();
    assert!(fragments.next().await.unwrap().created);
    for is_last in [false, false, false, false, true] {
        let response = fragments.next().await.unwrap();
        assert_eq!((response.events.len(), response.fragment), (1, !is_last));
    }
    let nest = |op| RequestOp {
        request_txn: Some(TxnRequest { success: vec![op; 30], ..TxnRequest::default() }),
        ..RequestOp::default()
    };
    let too_many = client.call(nest(nest(nest(reading(get("k"))))).request_txn.unwrap()).await.unwrap_err();
    assert_eq!(too_many.message(), "etcdserver: too many operations in txn request");
    let too_large = client.call(put("k", vec![0; 1_600_000])).await.unwrap_err();
    assert_eq!(
        (too_large.code(), too_large.message()),
        (Code::InvalidArgument, "etcdserver: request is too large")
    );
}

#[tokio::test]
async fn a_watch_that_does_not_read_misses_nothing_until_it_is_compacted() {
    let cluster = Cluster::started(1, &["--mode=winter"]).await;
    // Each has a connection of its own, since one that is not read stops all its streams.
    let (client, open) =
        (cluster.client(0), async || Watches::open(&cluster.client(0), watch_all(2)).await.unwrap());
    let (mut slow, mut slower) = (open().await, open().await);
    for turn in 0..400u16 {
        client.call(put("k", [&turn.to_be_bytes()[..], &[0; 100_000]].concat())).await.unwrap();
    }
    let revisions = slow.events(400).await.into_iter().map(|event| event.kv.unwrap().mod_revision);
    assert!(revisions.eq(2..402));

    client.call(compact(401)).await.unwrap();
    eventually(async || Some(size(&client).await).filter(|&size| size < 300_000).ok_or("it is not purged"))
        .await;
    let mut next = 2;
    let cancellation = loop {
        let response = slower.next().await.unwrap();
        for event in &response.events {
            assert_eq!(event.kv.as_ref().unwrap().mod_revision, next);
            next += 1;
        }
        assert!(next < 402, "all of it was held for the watch");
        if response.canceled {
            break response;
        }
    };
    assert_eq!(cancellation.compact_revision, 401);
}

#[tokio::test]
async fn a_full_store_raises_its_alarm_until_it_is_emptied_and_compacted_by_itself() {
    let cluster = Cluster::started(1, &["--quota=1MB", "--auto-compaction=1s"]).await;
    let client = cluster.client(0);
    client.call(put("large", vec![0; 1_200_000])).await.unwrap();
    let refusal = eventually(async || client.call(put("k", "")).await.err().ok_or("it is taken")).await;
    assert_eq!(
        (refusal.code(), refusal.message()),
        (Code::ResourceExhausted, "etcdserver: mvcc: database space exceeded")
    );
    let alarms = async || client.call(AlarmRequest::default()).await.unwrap().alarms;
    assert_eq!(alarms().await[0].alarm, alarm_type::NOSPACE);
    client.call(delete_all()).await.unwrap();
    eventually(async || client.call(put("k", "")).await).await;
    assert_eq!(alarms().await, []);
}

#[tokio::test]
async fn a_lease_ends_with_its_keys_and_a_quiet_watch_hears_of_progress() {
    let cluster =
        Cluster::started(1, &["--watch-progress-notify-interval=100ms", "--auto-compaction=1rev"]).await;
    let client = cluster.client(0);
    let quiet =
        WatchCreateRequest { key: "quiet".into(), progress_notify: true, ..WatchCreateRequest::default() };
    let (mut quiet, mut all) =
        (Watches::open(&client, quiet).await.unwrap(), Watches::open(&client, watch_all(0)).await.unwrap());
    assert!(quiet.next().await.unwrap().created && all.next().await.unwrap().created);
    let attach = async || {
        let lease = client.call(LeaseGrantRequest { ttl: 1, id: 0 }).await?;
        let success = ["a", "b"].map(|key| putting(PutRequest { lease: lease.id, ..put(key, "") })).into();
        client.call(TxnRequest { success, ..TxnRequest::default() }).await.map(|_| lease)
    };
    let lease = eventually(attach).await;
    assert_eq!(lease.ttl, 2);
    let changes = Vec::from_iter(
        all.events(4).await.into_iter().map(|event| (event.kind, event.kv.unwrap().mod_revision)),
    );
    assert_eq!(
        changes,
        [(event_type::PUT, 2), (event_type::PUT, 2), (event_type::DELETE, 3), (event_type::DELETE, 3)]
    );
    assert_eq!(keep_alive(&client, lease.id).await.unwrap().ttl, 0);
    while revision(&quiet.next().await.unwrap().header) < 3 {}
    let oldest = RangeRequest { revision: 1, ..get("a") };
    eventually(async || {
        client.call(oldest.clone()).await.err().filter(|it| it.code() == Code::OutOfRange).ok_or("it is kept")
    })
    .await;
}

#[tokio::test]
async fn history_and_leases_outlive_a_blank_node_a_restart_and_a_backup() {
    let mut cluster = Cluster::started(3, &[]).await;
    let client = cluster.client(0);
    client.call(LeaseGrantRequest { ttl: 9000, id: 7 }).await.unwrap();
    for turn in 0..30 {
        client
            .call(PutRequest { lease: turn % 2 * 7, ..put(format!("k{}", turn % 7), vec![0; 1000]) })
            .await
            .unwrap();
    }
    client.call(DeleteRangeRequest { key: "k5".into(), ..delete_all() }).await.unwrap();
    let before = size(&client).await;
    client.call(compact(28)).await.unwrap();
    eventually(async || Some(size(&client).await).filter(|&size| size < before).ok_or("it is not purged"))
        .await;
    let contents = async |client: Client| {
        let mut watches =
            Watches::open(&client, WatchCreateRequest { prev_kv: true, ..watch_all(28) }).await.unwrap();
        let past = client.call(RangeRequest { revision: 28, ..get_all() }).await.unwrap();
        let lease = client.call(LeaseTimeToLiveRequest { id: 7, keys: true }).await.unwrap();
        (revision(&past.header), past.kvs, watches.events(6).await, lease.keys, lease.granted_ttl)
    };
    let expected = contents(cluster.client(1)).await;
    assert_eq!((expected.0, expected.1.len(), expected.3.len()), (32, 7, 3));

    (0..3).for_each(|node| cluster.kill(node));
    (0..3).for_each(|node| cluster.start(node));
    cluster.await_node(2).await;
    assert_eq!(contents(cluster.client(2)).await, expected);

    let (mut backup, restored) = (Vec::new(), Cluster::started(3, &[]).await);
    cluster.admin().backup(&mut backup, |_, _| ()).await.unwrap();
    // Long enough for any node to have sent a command of its own, which would keep the restore out.
    tokio::time::sleep(Duration::from_millis(600)).await;
    restored.admin().restore(Cursor::new(backup), |_, _| ()).await.unwrap();
    assert_eq!(contents(restored.client(1)).await, expected);
    restored.assert_replicas_agree().await;
    let urls = Vec::from_iter((0..3).map(|node| format!("http://127.0.0.1:{}", restored.port(node))));
    let listed = async || {
        let members = restored.client(0).call(MemberListRequest {}).await.unwrap().members;
        Some(Vec::from_iter(members.into_iter().flat_map(|member| member.client_urls)))
            .filter(|it| *it == urls)
            .ok_or("some differ")
    };
    eventually(listed).await;
}
