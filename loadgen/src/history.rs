//! `--check`: a mix of calls whose history goes to the same linearizability checker as the simulator's.

use std::{
    sync::{Mutex, MutexGuard},
    time::Instant,
};

use anyhow::{Context, bail};
use loggos_client::Client;
use loggos_history::{self as history, Action, Operation, Workload};

/// The longest history that is kept, which takes about 4 GiB.
const OPERATIONS: usize = 50_000_000;

/// All clients share it, since they make one history.
pub(crate) struct Recorder {
    keys: u64,
    origin: Instant,
    state: Mutex<State>,
}

struct State {
    workload: Workload,
    history: Vec<Operation>,
    /// Why the history cannot pass, whatever else is in it.
    spoiled: Option<String>,
}

impl Recorder {
    pub(crate) fn new(keys: u64, value_size: usize) -> Self {
        // Keys of its own, since a history starts with none set.
        let workload = Workload::new(format!("check:{:016x}:", fastrand::u64(..)), keys, value_size);
        let state = Mutex::new(State { workload, history: Vec::new(), spoiled: None });
        Self { keys, origin: Instant::now(), state }
    }

    pub(crate) async fn call(&self, client: &Client) -> anyhow::Result<()> {
        let (key, action) = self.state().workload.draw(&mut fastrand::Rng::new());
        self.record(client, key, action).await
    }

    /// Reads every key once more, so that no lost write goes unseen, and checks the history.
    /// Returns its length.
    pub(crate) async fn check(&self, client: &Client) -> anyhow::Result<usize> {
        for first in (0..self.keys).step_by(1024) {
            let reads = (first..self.keys.min(first + 1024)).map(|key| self.record(client, key, Action::Get));
            futures_util::future::try_join_all(reads).await.context("cannot read the keys back")?;
        }
        let State { history, spoiled, .. } = &mut *self.state();
        if let Some(reason) = spoiled {
            bail!("the check failed: {reason}");
        }
        history::check(history).context("the check failed")?;
        Ok(history.len())
    }

    async fn record(&self, client: &Client, key: u64, action: Action) -> anyhow::Result<()> {
        let (route, bytes) = self.state().workload.encode(key, action);
        let now = || self.origin.elapsed().as_nanos() as u64;
        let began = now();
        let result = match action {
            Action::Get => client.read(route, bytes).await,
            _ => client.propose(route, bytes).await,
        };
        let (ended, mut state) = (now(), self.state());
        match Workload::outcome(&result) {
            _ if state.history.len() == OPERATIONS => {
                state.spoiled = Some(format!("the history is over {OPERATIONS} calls long"))
            }
            Some(outcome) => state.history.push(Operation { key, action, outcome, began, ended }),
            None => state.spoiled = Some(format!("{action:?} on key {key} gave {result:?}")),
        }
        Ok(result.map(drop)?)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no worker panics")
    }
}
