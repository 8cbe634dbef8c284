//! Load that knows what must be there afterwards.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use loggos_client::{Cause, Error};
use tokio::task::JoinSet;

use crate::*;

/// Writers that each add to one counter and set keys of their own, and know what was acknowledged.
pub struct Load {
    kv: Kv,
    rounds: Arc<AtomicU64>,
    is_done: Arc<AtomicBool>,
    writers: JoinSet<(Vec<i64>, Vec<String>)>,
}

/// Repeats a call for as long as it certainly did not happen. An unknown outcome fails the test.
pub async fn persist<T, F: Future<Output = Result<T, Error>>>(call: impl Fn() -> F) -> T {
    loop {
        match call().await {
            Err(Error::DidNotHappen(Cause::NoQuorum(_))) => {}
            outcome => return outcome.unwrap(),
        }
    }
}

impl Load {
    pub fn start(kv: Kv) -> Self {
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

    pub async fn progress(&self) {
        let goal = self.rounds.load(Relaxed) + 500;
        eventually(|| Some(()).filter(|()| self.rounds.load(Relaxed) >= goal).ok_or("no progress".into()))
            .await;
    }

    pub async fn verify(self) {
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
