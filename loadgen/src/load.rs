//! The load. Each worker makes one call, waits for its answer, and makes the next: at once in a closed
//! loop, and in an open one if the timetable has one due. There a worker with nothing due ends, and
//! the pacer starts new ones.

use std::{
    fs::File,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::{sync::Notify, task::JoinSet, time::sleep_until};

use crate::{
    Flags, Testbed,
    cost::{Cost, Reading},
    faults::Injected,
    history::Recorder,
    pace::{Alarm, Timetable},
    store::Store,
    tally::{Log, Seen, Tally},
    workload::{Mix, Operation, key},
};

/// The pacer wakes no more often. An operation may start so much late, which counts in its latency.
const PACE: Duration = Duration::from_micros(200);

pub(crate) struct Measured {
    pub(crate) seen: Seen,
    /// Operations that were due, and never started because too many were under way.
    pub(crate) unsent: u64,
    pub(crate) cost: Cost,
    pub(crate) faults: Injected,
    /// The length of the history, if it was checked and passed.
    pub(crate) checked: Option<usize>,
}

struct Run {
    store: Store,
    recorder: Option<Recorder>,
    value: Vec<u8>,
    keys: u64,
    /// Operations in one call.
    batch: u32,
    workers_max: u32,
    window: Range<Instant>,
    state: Mutex<State>,
    /// Rung when the last worker ends.
    idle: Notify,
}

struct State {
    mix: Mix,
    timetable: Option<Timetable>,
    tally: Tally,
    workers: u32,
}

/// One call, and when it is meant to start.
struct Turn {
    due: Instant,
    operation: Operation,
    key: u64,
}

pub(crate) async fn run(
    flags: &Flags,
    testbed: &mut Testbed,
    log: Option<&File>,
) -> anyhow::Result<Measured> {
    let value = Vec::from_iter((0..flags.value_size).map(|_| fastrand::u8(..)));
    let progress = progress_bar(flags, testbed.label())?;
    if flags.workload.needs_keys() {
        progress.set_message("writing the keys");
        fill(&testbed.store, flags.keys, &value)
            .await
            .context("cannot write the keys that are to be read")?;
    }
    let (origin, gauges) = (Instant::now(), testbed.gauges());
    let window = origin + flags.warm_up..origin + flags.warm_up + flags.duration;
    let log = log.map(File::try_clone).transpose()?;
    let log = log.map(|file| Log::new(file, testbed.label(), SystemTime::now() + flags.warm_up));
    let client = testbed.store.kv().filter(|_| flags.check).map(|kv| kv.client().clone());
    let run = Arc::new(Run {
        store: testbed.store.clone(),
        recorder: client.map(|client| Recorder::new(client, flags.keys, flags.value_size)),
        value,
        keys: flags.keys,
        batch: flags.etcd_batch,
        workers_max: flags.rate.map_or(flags.in_flight, |_| flags.max_in_flight) / flags.etcd_batch,
        state: Mutex::new(State {
            mix: Mix::new(
                flags.workload,
                flags.distribution,
                flags.keys,
                rand::SeedableRng::seed_from_u64(fastrand::u64(..)),
            ),
            timetable: flags.rate.map(|rate| Timetable::new(origin, rate, window.end - origin)),
            tally: Tally::new(window.clone(), log),
            workers: 0,
        }),
        window,
        idle: Notify::new(),
    });
    let gauging = async {
        sleep_until(run.window.start.into()).await;
        let before = Reading::take(&gauges).await;
        sleep_until(run.window.end.into()).await;
        Ok(Reading::take(&gauges).await.since(before))
    };
    let injecting = testbed.inject(&flags.faults, run.window.end);
    let (faults, cost, ()) = tokio::select! {
        ended = async { tokio::try_join!(injecting, gauging, run.drive()) } => ended?,
        never = run.show(&progress) => never,
    };
    let seen = run.state().tally.finish(Instant::now())?;
    progress.set_message("checking the history");
    let checked = match &run.recorder {
        Some(recorder) => Some(recorder.check().await?),
        None => None,
    };
    let unsent = run.state().timetable.as_ref().map_or(0, Timetable::left);
    Ok(Measured { seen, unsent, cost, faults, checked })
}

impl Run {
    /// Starts workers for as long as the run lasts, and waits for them.
    async fn drive(self: &Arc<Self>) -> anyhow::Result<()> {
        let mut alarm = Alarm::new().context("cannot make a timer")?;
        while let Some(next) = self.hire(Instant::now()) {
            alarm.sleep_until(next).await?;
        }
        while self.state().workers > 0 {
            self.idle.notified().await;
        }
        Ok(())
    }

    /// Starts a worker for each call that is due and has room. Says when to look again.
    fn hire(self: &Arc<Self>, now: Instant) -> Option<Instant> {
        let mut state = self.state();
        while state.workers < self.workers_max
            && let Some(turn) = state.take(now)
        {
            state.workers += 1;
            tokio::spawn(self.clone().work(turn));
        }
        Some(state.timetable.as_ref()?.next()?.max(now + PACE)).filter(|_| now < self.window.end)
    }

    async fn work(self: Arc<Self>, mut turn: Turn) {
        loop {
            let outcome = self.call(&turn).await;
            let (now, mut state) = (Instant::now(), self.state());
            state.tally.record(outcome, self.batch.into(), turn.due, now);
            match (now < self.window.end).then(|| state.take(now)).flatten() {
                Some(next) => turn = next,
                None => {
                    state.workers -= 1;
                    if state.workers == 0 {
                        self.idle.notify_one();
                    }
                    return;
                }
            }
        }
    }

    async fn call(&self, turn: &Turn) -> anyhow::Result<()> {
        // What is rare is boxed, so that the tasks stay small.
        if let Some(recorder) = &self.recorder {
            return Box::pin(recorder.call()).await;
        }
        if let (Store::Etcd(etcd), 2..) = (&self.store, self.batch) {
            let keys = (turn.key..).take(self.batch as usize).map(|number| key(number % self.keys));
            return Box::pin(etcd.put_all(keys.collect(), &self.value)).await;
        }
        let key = &key(turn.key);
        if turn.operation != Operation::Write {
            let is_right = self.store.get(key).await?.is_some_and(|value| value == self.value);
            ensure!(is_right, "{} does not hold what was written to it", key.escape_ascii());
        }
        if turn.operation != Operation::Read {
            self.store.put(key, &self.value).await?;
        }
        Ok(())
    }

    async fn show(&self, progress: &ProgressBar) -> ! {
        progress.set_message("warming up");
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            let (now, mut state) = (Instant::now(), self.state());
            progress.set_position((now - self.window.start).as_millis() as u64);
            let Seen { timeline, errors, .. } = state.tally.advance(now);
            if let Some(second) = timeline.last() {
                progress.set_message(format!("{} a second, {errors} errors", second.acknowledged));
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no worker panics")
    }
}

impl State {
    fn take(&mut self, now: Instant) -> Option<Turn> {
        let due = self.timetable.as_mut().map_or(Some(now), |timetable| timetable.take(now))?;
        let (operation, key) = self.mix.draw();
        Some(Turn { due, operation, key })
    }
}

async fn fill(store: &Store, keys: u64, value: &[u8]) -> anyhow::Result<()> {
    // Enough to keep the cluster busy, and few enough that large values do not queue for long.
    let writers = ((4 << 20) / value.len().max(1024)).max(1);
    let writers = (0..writers).map(|first| {
        let (store, value, numbers) = (store.clone(), value.to_vec(), (first as u64..keys).step_by(writers));
        async move {
            for number in numbers {
                store.put(&key(number), &value).await?;
            }
            Ok(())
        }
    });
    JoinSet::from_iter(writers).join_all().await.into_iter().collect()
}

/// It shows only on a terminal.
fn progress_bar(flags: &Flags, label: String) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(flags.duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{prefix} {bar:30} {msg}")?)
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear))
}
