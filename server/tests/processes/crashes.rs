//! `kill -9` under load.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use loggos_client::{Cause, Error};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::*;

/// Writers that each add to one counter and set keys of their own, and know what was acknowledged.
struct Load {
    kv: Kv,
    rounds: Arc<AtomicU64>,
    is_done: Arc<AtomicBool>,
    writers: JoinSet<(Vec<i64>, Vec<String>)>,
}

/// Repeats a call for as long as it certainly did not happen. An unknown outcome fails the test.
async fn persist<T, F: Future<Output = Result<T, Error>>>(call: impl Fn() -> F) -> T {
    loop {
        match call().await {
            Err(Error::DidNotHappen(Cause::NoQuorum(_))) => {}
            outcome => return outcome.unwrap(),
        }
    }
}

impl Load {
    fn start(kv: Kv) -> Self {
        let (rounds, is_done) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let writers = JoinSet::from_iter((0..32).map(|writer| {
            let (kv, rounds, is_done) = (kv.clone(), rounds.clone(), is_done.clone());
            async move {
                let (mut counts, mut keys) = (Vec::new(), Vec::new());
                while !is_done.load(Relaxed) {
                    let key = format!("{writer}/{}", keys.len());
                    counts.push(persist(|| kv.increment("counter", 1)).await);
                    persist(|| kv.put(&key, &key)).await;
                    keys.push(key);
                    rounds.fetch_add(1, Relaxed);
                }
                (counts, keys)
            }
        }));
        Self { kv, rounds, is_done, writers }
    }

    async fn progress(&self) {
        let goal = self.rounds.load(Relaxed) + 500;
        eventually(|| Some(()).filter(|()| self.rounds.load(Relaxed) >= goal).ok_or("no progress".into()))
            .await;
    }

    async fn verify(self) {
        self.is_done.store(true, Relaxed);
        let (counts, keys): (Vec<_>, Vec<_>) = self.writers.join_all().await.into_iter().unzip();
        let mut counts = counts.concat();
        counts.sort_unstable();
        assert!(counts.iter().copied().eq(1..=counts.len() as i64), "an increment was lost or repeated");
        assert_eq!(persist(|| self.kv.get("counter")).await.unwrap(), counts.len().to_string());
        let reads = keys.concat().into_iter().map(|key| {
            let kv = self.kv.clone();
            async move { assert_eq!(persist(|| kv.get(&key)).await.as_deref(), Some(key.as_bytes())) }
        });
        JoinSet::from_iter(reads).join_all().await;
    }
}

async fn kill_the_counters_leader(cluster: &mut Fixture) {
    let status =
        cluster.wait_until(|status| status.groups.iter().all(|group| group.leader.is_some())).await.unwrap();
    let group = &status.groups[(loggos_kv::route(b"counter") % status.groups.len() as u64) as usize];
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
async fn winter_outlives_its_leader_writes_no_file_and_takes_no_vote_from_a_restarted_node() {
    let mut cluster = Fixture::started(3, &["--mode=winter"]).await;
    let load = Load::start(cluster.kv());
    load.progress().await;
    kill_the_counters_leader(&mut cluster).await;
    load.progress().await;
    let status = cluster.start_all().await.unwrap();
    load.verify().await;
    assert!(status.groups.iter().all(|group| group.voters.len() == 2));
    assert!((0..3).all(|node| !cluster.data(node).exists()));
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
async fn damage_after_a_clean_stop_is_refused_by_name_and_left_alone() {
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
