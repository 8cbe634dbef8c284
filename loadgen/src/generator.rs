//! One thread's share of the load. Each worker makes one call, waits for its answer, and makes the next: at
//! once in a closed loop, and in an open one if the timetable has one due. There a worker with nothing due
//! ends, and the pacer starts new ones.

use std::{
    collections::VecDeque,
    iter,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use tokio::sync::Notify;

use crate::{
    Flags,
    etcd::Etcd,
    history::Recorder,
    pace::{Alarm, Timetable},
    store::Store,
    tally::Tally,
    workload::{Key, MSET_KEYS, Mix, Operation, key},
};

/// The pacer wakes no more often. An operation may start so much late, which counts in its latency.
const PACE: Duration = Duration::from_micros(200);
/// While no call ends, a second is handed on at most so late.
const TICK: Duration = Duration::from_millis(250);

/// What is the same for all threads.
#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) value: Vec<u8>,
    pub(crate) recorder: Option<Arc<Recorder>>,
    /// When the warm-up starts.
    pub(crate) origin: Instant,
    pub(crate) window: Range<Instant>,
}

pub(crate) struct Generator {
    clients: Vec<Store>,
    shared: Shared,
    keys: u64,
    /// Operations in one call.
    batch: u32,
    workers_max: usize,
    /// Only this thread's tasks take it, so none ever waits for it.
    state: Mutex<State>,
    /// Rung when the last worker ends.
    idle: Notify,
}

struct State {
    mix: Mix,
    timetable: Option<Timetable>,
    tally: Tally,
    /// For each worker that there is room for, its client. Clients take turns, so that a light open loop
    /// uses all of them.
    vacancies: VecDeque<u32>,
    /// When the pacer last looked for calls that are due.
    looked: Instant,
}

/// One call, and when it is meant to start.
struct Turn {
    due: Instant,
    client: u32,
    operation: Operation,
    key: u64,
}

impl Generator {
    /// The generator of the thread numbered `thread`, on which `clients` live.
    pub(crate) fn new(flags: &Flags, thread: u32, clients: Vec<Store>, shared: Shared, tally: Tally) -> Self {
        let plan = flags.plan();
        // No client has more workers than an earlier one, and the first has at most one more than the last.
        let workers_max = plan.workers_by_client(thread).iter().sum::<u32>() as usize;
        let vacancies = (0..clients.len() as u32).cycle().take(workers_max).collect();
        let random = rand::SeedableRng::seed_from_u64(fastrand::u64(..));
        let mix = Mix::new(flags.workload, flags.distribution, flags.keys, random);
        let length = shared.window.end - shared.origin;
        let timetable =
            flags.rate.map(|rate| Timetable::new(shared.origin, rate, length).share(thread, plan.threads));
        let state = Mutex::new(State { mix, timetable, tally, vacancies, looked: shared.origin });
        let (keys, batch) = (flags.keys, flags.etcd_batch);
        Self { clients, shared, keys, batch, workers_max, state, idle: Notify::new() }
    }

    /// Runs to the end. Returns how many operations were due, and never started.
    pub(crate) async fn run(self) -> anyhow::Result<u64> {
        let this = Arc::new(self);
        tokio::select! {
            ended = this.drive() => ended?,
            never = this.tick() => never,
        }
        let mut state = this.state();
        state.tally.finish(Instant::now());
        Ok(state.timetable.as_ref().map_or(0, Timetable::left))
    }

    /// Starts workers for as long as the run lasts, and waits for them.
    async fn drive(self: &Arc<Self>) -> anyhow::Result<()> {
        let mut alarm = Alarm::new().context("cannot make a timer")?;
        while let Some(next) = self.hire(Instant::now()) {
            alarm.sleep_until(next).await?;
        }
        while self.state().vacancies.len() < self.workers_max {
            self.idle.notified().await;
        }
        Ok(())
    }

    async fn tick(&self) -> ! {
        loop {
            tokio::time::sleep(TICK).await;
            self.state().tally.advance(Instant::now());
        }
    }

    /// Starts a worker for each call that is due and has room. Says when to look again.
    fn hire(self: &Arc<Self>, now: Instant) -> Option<Instant> {
        let mut state = self.state();
        // After the end, a call may start only if it is the pacer's sleep that has made it late.
        let looked = std::mem::replace(&mut state.looked, now);
        if now >= self.shared.window.end && state.timetable.as_ref()?.next()? < looked {
            return None;
        }
        while let Some(&client) = state.vacancies.front()
            && let Some(turn) = state.take(client, self.batch, now)
        {
            state.vacancies.pop_front();
            tokio::spawn(self.clone().work(turn));
        }
        Some(state.timetable.as_ref()?.next()?.max(now + PACE)).filter(|_| now < self.shared.window.end)
    }

    async fn work(self: Arc<Self>, mut turn: Turn) {
        loop {
            let outcome = self.call(&turn).await;
            if outcome.is_err() {
                // Calls that fail at once must not keep the thread from the pacer and the clients.
                tokio::task::consume_budget().await;
            }
            let (now, mut state) = (Instant::now(), self.state());
            state.tally.record(outcome, self.batch.into(), turn.due, now);
            match (now < self.shared.window.end).then(|| state.take(turn.client, self.batch, now)).flatten() {
                Some(next) => turn = next,
                None => {
                    state.vacancies.push_back(turn.client);
                    if state.vacancies.len() == self.workers_max {
                        self.idle.notify_one();
                    }
                    return;
                }
            }
        }
    }

    async fn call(&self, turn: &Turn) -> anyhow::Result<()> {
        // What is rare is boxed, so that the tasks stay small.
        if self.shared.recorder.is_some() || self.batch > 1 || turn.operation == Operation::WriteMany {
            return Box::pin(self.call_rare(turn)).await;
        }
        let key = &key(turn.key);
        if turn.operation != Operation::Write {
            let found = self.client(turn).get(key).await?;
            self.verify(key, found)?;
        }
        if turn.operation != Operation::Read {
            self.client(turn).put(key, &self.shared.value).await?;
        }
        Ok(())
    }

    async fn call_rare(&self, turn: &Turn) -> anyhow::Result<()> {
        match (self.client(turn), &self.shared.recorder) {
            (Store::Loggos(kv), Some(recorder)) => recorder.call(kv.client()).await,
            (Store::Etcd(etcd), _) if self.batch > 1 => self.call_batch(etcd, turn).await,
            (store, _) => store.put_all(self.draw_keys(turn.key), &self.shared.value).await,
        }
    }

    /// Its keys are neighbours, and so they differ.
    async fn call_batch(&self, etcd: &Etcd, turn: &Turn) -> anyhow::Result<()> {
        let keys =
            Vec::from_iter((turn.key..).take(self.batch as usize).map(|number| key(number % self.keys)));
        if turn.operation == Operation::Write {
            return etcd.put_all(keys, &self.shared.value).await;
        }
        iter::zip(&keys, etcd.get_all(&keys).await?).try_for_each(|(key, found)| self.verify(key, found))
    }

    fn draw_keys(&self, first: u64) -> Vec<Key> {
        let mut state = self.state();
        iter::once(first).chain(iter::repeat_with(|| state.mix.draw_key())).take(MSET_KEYS).map(key).collect()
    }

    fn verify(&self, key: &Key, found: Option<Bytes>) -> anyhow::Result<()> {
        let is_right = found.is_some_and(|value| value == self.shared.value);
        ensure!(is_right, "{} does not hold what was written to it", key.escape_ascii());
        Ok(())
    }

    fn client(&self, turn: &Turn) -> &Store {
        &self.clients[turn.client as usize]
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no worker panics")
    }
}

impl State {
    fn take(&mut self, client: u32, batch: u32, now: Instant) -> Option<Turn> {
        let due = self.timetable.as_mut().map_or(Some(now), |timetable| timetable.take(now))?;
        self.tally.start(batch.into(), now);
        let (operation, key) = self.mix.draw();
        Some(Turn { due, client, operation, key })
    }
}
