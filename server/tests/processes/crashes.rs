//! `kill -9` under load.

use loggos_client::{Cause, Error};
use loggos_core::Routing;
use rustix::process::Signal;

use crate::{load::Load, *};

async fn kill_the_counters_leader(cluster: &mut Fixture) {
    let status =
        cluster.wait_until(|status| status.groups.iter().all(|group| group.leader.is_some())).await.unwrap();
    let routing = Routing::new(status.groups.len() as u32);
    let group = &status.groups[routing.group_of(loggos_kv::route(b"counter")).0 as usize];
    cluster.kill(
        status.nodes.iter().position(|node| Some(&node.address.name) == group.leader.as_ref()).unwrap(),
    );
}

#[tokio::test]
async fn p2_killing_the_leader_loses_nothing_and_repeats_nothing() {
    let mut cluster = Fixture::started(3, &["--shards=2"]).await;
    let load = Load::start(cluster.kv());
    for _ in 0..3 {
        load.progress().await;
        kill_the_counters_leader(&mut cluster).await;
        load.progress().await;
        cluster.start_all().await.unwrap();
    }
    load.verify().await;
}

#[tokio::test]
async fn p1_killing_all_three_loses_nothing_on_either_driver() {
    let mut cluster = Fixture::started(3, &[]).await;
    let load = Load::start(cluster.kv());
    for io in ["--io=portable", "--io=auto", "--io=portable"] {
        load.progress().await;
        cluster.kill_all();
        cluster.set_flags([io]);
        cluster.start_all().await.unwrap();
    }
    load.progress().await;
    load.verify().await;
}

#[tokio::test]
async fn a_client_refuses_the_new_cluster_that_follows_a_winter_blackout() {
    let mut cluster = Fixture::started(1, &["--mode=winter"]).await;
    let old = cluster.kv();
    old.put("k", "v").await.unwrap();
    cluster.kill_all();
    cluster.start_all().await.unwrap();
    assert!(matches!(old.get("k").await, Err(Error::DidNotHappen(Cause::ClusterChanged(..)))));
    assert_eq!(cluster.kv().get("k").await, Ok(None));
}

#[tokio::test]
async fn n4_with_no_majority_a_write_names_the_missing_and_service_returns_unaided() {
    let mut cluster = Fixture::started(3, &[]).await;
    (1..3).for_each(|node| cluster.kill(node));
    cluster.await_log(0, "no majority").await;
    assert_fails(
        &mut cluster.loggos(&["put", "k", "v", "--timeout=50s"]),
        3,
        &["did not happen", "no majority", "n2, n3"],
    );
    cluster.start(2).unwrap();
    let kv = cluster.kv();
    assert_eq!(persist(|| kv.get("k")).await, None);
}

#[tokio::test]
async fn d3_damage_to_the_only_copy_is_refused_by_name_and_left_alone() {
    let mut cluster = Fixture::started(1, &["--shards=1"]).await;
    cluster.kv().put("k", "a value to find").await.unwrap();
    assert!(cluster.stop(0, Signal::TERM));
    let segment = cluster.data(0).join("shard-0-0000000001.wal");
    let mut bytes = fs::read(&segment).unwrap();
    let value = bytes.windows(15).position(|window| window == b"a value to find").unwrap();
    bytes[value] ^= 1;
    fs::write(&segment, bytes).unwrap();

    let before = contents(&cluster.data(0));
    assert_fails(&mut cluster.command(0), 3, &[segment.to_str().unwrap(), "is damaged"]);
    assert_eq!(contents(&cluster.data(0)), before);
}
