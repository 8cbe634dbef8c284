//! Snapshots, shards, the quota and `inspect`, on real files.

use loggos_client::{Cause, Error};
use loggos_kv::VALUE_BYTES;
use rustix::process::Signal;

use crate::*;

#[tokio::test]
async fn a_node_that_missed_more_than_the_log_holds_gets_a_snapshot_and_keeps_it() {
    let mut cluster = Fixture::started(3, &["--groups=1"]).await;
    let kv = cluster.kv();
    cluster.kill(2);
    for round in 0..250 {
        kv.put([round % 5], vec![round; VALUE_BYTES]).await.unwrap();
    }
    cluster.start(2).unwrap();
    cluster.await_log(2, "goes on from a snapshot").await;
    for node in 0..2 {
        let has_saved = || cluster.data(node).join("group-0.snapshot").exists();
        eventually(|| has_saved().then_some(()).ok_or(cluster.log(node))).await;
    }

    // Only snapshots and the tail of the log are left to start from.
    cluster.kill_all();
    (1..3).for_each(|node| cluster.start(node).unwrap());
    cluster.wait_until(|status| status.groups[0].leader.is_some()).await.unwrap();
    for round in 245..250 {
        assert!(kv.get([round % 5]).await.unwrap().unwrap() == vec![round; VALUE_BYTES]);
    }
}

#[tokio::test]
async fn the_number_of_shards_may_change_at_any_start_and_inspect_finds_the_files_whole_or_not() {
    let mut cluster = Fixture::new(1, &[]);
    let (mut client, data) = (None, cluster.data(0));
    let inspect = || loggos(&["inspect", data.to_str().unwrap()]);
    for (starts, shards) in (1..).zip([1, 3, 2]) {
        cluster.set_flags([format!("--shards={shards}")]);
        assert_eq!(cluster.start_all().await.unwrap().nodes[0].shards, Ok(shards));
        let kv = client.get_or_insert_with(|| cluster.kv());
        for key in 0..40u8 {
            assert_eq!(kv.increment([key], 1).await, Ok(starts));
        }
        assert_fails(&mut inspect(), 3, &["in use by another process"]);
        cluster.stop(0, if shards == 1 { Signal::KILL } else { Signal::TERM });
    }

    assert_fails(&mut loggos(&["inspect", cluster.dir().to_str().unwrap()]), 3, &["holds some, such as"]);
    let listing = inspect().output().unwrap();
    let text = String::from_utf8(listing.stdout).unwrap();
    assert!(
        listing.status.success() && text.contains("12 groups, 2 shards") && !text.contains("shard-2"),
        "{text}"
    );
    fs::remove_file(data.join("group-3.snapshot")).unwrap();
    fs::write(data.join("group-4.snapshot"), "rot").unwrap();
    let before = contents(&data);
    assert_fails(&mut inspect(), 3, &["group-3.snapshot, group-4.snapshot"]);
    assert_eq!(contents(&data), before);
    assert_fails(&mut cluster.command(0), 3, &["group-4.snapshot is damaged", "put back a good copy"]);
    assert_fails(&mut loggos(&["inspect", "/nonexistent"]), 3, &["/nonexistent"]);
    let empty = tempfile::tempdir().unwrap();
    assert_fails(&mut loggos(&["inspect", empty.path().to_str().unwrap()]), 3, &["is empty"]);
}

#[tokio::test]
async fn a_full_store_names_its_quota_and_takes_writes_again_after_a_delete() {
    let cluster = Fixture::started(1, &["--quota=100KB"]).await;
    let kv = cluster.kv();
    kv.put("big", vec![0; 100_000]).await.unwrap();
    let start = Instant::now();
    while kv.put("k", "v").await != Err(Error::DidNotHappen(Cause::OverQuota(100_000))) {
        assert!(start.elapsed() < EVENTUALLY);
    }
    assert_fails(&mut cluster.loggos(&["put", "k", "v"]), 3, &["did not happen", "quota of 100000 bytes"]);
    assert!(kv.get("big").await.unwrap().is_some() && kv.delete("big").await.unwrap());
    while kv.put("k", "v").await.is_err() {
        assert!(start.elapsed() < EVENTUALLY);
    }
}
