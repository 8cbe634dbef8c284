//! `kill -9` under load.

use loggos_client::{Cause, Error};
use loggos_core::Routing;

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
