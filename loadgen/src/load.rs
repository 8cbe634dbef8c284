//! One run: it connects the clients, starts a generator on each thread, and gathers what they count.

use std::{
    fs::File,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::Context;
use futures_util::future::try_join_all;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::{
    sync::mpsc::{self, UnboundedReceiver},
    task::JoinSet,
    time::{sleep_until, timeout},
};

use crate::{
    Flags, Testbed,
    clients::Clients,
    cost::{Cost, Gauge, Reading},
    faults::Injected,
    generator::{Generator, Shared},
    history::Recorder,
    pauses,
    relay::Traffic,
    store::Store,
    tally::{Interval, Tally},
    totals::{Log, Seen, Totals},
    workload::key,
};

/// How often the progress bar moves.
const REDRAW: Duration = Duration::from_millis(250);

pub(crate) struct Measured {
    pub(crate) seen: Seen,
    /// Operations that were due, and never started because too many were under way.
    pub(crate) unsent: u64,
    pub(crate) cost: Cost,
    /// The highest peak of any node, half-way through the window.
    pub(crate) halfway_peak_memory_bytes: Option<u64>,
    /// What each node sent to its peers, if that went through a relay.
    pub(crate) traffic: Option<Vec<Traffic>>,
    /// How long the machine stood still.
    pub(crate) paused: Option<Duration>,
    pub(crate) faults: Injected,
    /// The length of the history, if it was checked and passed.
    pub(crate) checked: Option<usize>,
}

pub(crate) async fn run(
    flags: &Flags,
    testbed: &mut Testbed,
    log: Option<&File>,
) -> anyhow::Result<Measured> {
    let value = random_value(flags);
    let progress = progress_bar(flags, testbed.label())?;
    progress.set_message("connecting");
    let threads = connect(flags, testbed).await?;
    if flags.workload.needs_keys() {
        progress.set_message("writing the keys");
        fill(&threads, flags.keys, &value).await.context("cannot write the keys that are to be read")?;
    }
    let (gauges, log) = (testbed.gauges(), log.map(File::try_clone).transpose()?);
    let recorder = flags.check.then(|| Arc::new(Recorder::new(flags.keys, flags.value_size)));
    let origin = Instant::now();
    let window = origin + flags.warm_up..origin + flags.warm_up + flags.duration;
    let log = log.map(|file| Log::new(file, testbed.label(), SystemTime::now() + flags.warm_up));
    let shared = Shared { value, recorder: recorder.clone(), origin, window: window.clone() };

    let (sender, intervals) = mpsc::unbounded_channel();
    let generating = try_join_all(threads.iter().zip(0..).map(|(Clients { stores, thread }, index)| {
        let tally = Tally::new(window.clone(), sender.clone());
        thread.run(Generator::new(flags, index, stores.clone(), shared.clone(), tally).run())
    }));
    drop(sender);
    let totals = Totals::new(window.clone(), threads.len() as u32, log);
    let gauging = async {
        sleep_until(window.start.into()).await;
        let before = Reading::take(&gauges).await;
        sleep_until((window.start + flags.duration / 2).into()).await;
        let halfway_peak = gauges.iter().filter_map(Gauge::peak_memory_bytes).max();
        sleep_until(window.end.into()).await;
        Ok((Reading::take(&gauges).await.since(before), halfway_peak))
    };
    let relay = testbed.relay();
    let counting = async {
        let Some(relay) = relay else { return Ok(None) };
        sleep_until(window.start.into()).await;
        let before = relay.traffic();
        sleep_until(window.end.into()).await;
        Ok(Some(relay.traffic().into_iter().zip(before).map(|(now, then)| now.since(then)).collect()))
    };
    let (faults, (cost, halfway_peak_memory_bytes), traffic, paused, unsent, seen) = tokio::try_join!(
        testbed.inject(&flags.faults, window.end),
        gauging,
        counting,
        pauses::watch(window.clone()),
        generating,
        gather(intervals, totals, window.start, &progress),
    )?;

    progress.set_message("checking the history");
    let checked = match recorder.zip(threads[0].stores[0].kv()) {
        Some((recorder, kv)) => Some(recorder.check(kv.client()).await?),
        None => None,
    };
    let unsent = unsent.iter().sum();
    Ok(Measured { seen, unsent, cost, halfway_peak_memory_bytes, traffic, paused, faults, checked })
}

/// Writes each key that the flags name once, and measures nothing.
pub async fn write_keys(testbed: &Testbed, flags: &Flags) -> anyhow::Result<()> {
    let threads = connect(flags, testbed).await?;
    fill(&threads, flags.keys, &random_value(flags)).await.context("cannot write the keys")
}

fn random_value(flags: &Flags) -> Vec<u8> {
    (0..flags.value_size).map(|_| fastrand::u8(..)).collect()
}

/// Starts the threads one after the other, so that few handshakes are under way however many there are.
async fn connect(flags: &Flags, testbed: &Testbed) -> anyhow::Result<Vec<Clients>> {
    testbed.reserve_files(flags)?;
    let (plan, mut threads) = (flags.plan(), Vec::new());
    for index in 0..plan.threads {
        let count = plan.workers_by_client(index).len() as u32;
        threads.push(testbed.connector.connect_on_thread(format!("load {index}"), count).await?);
    }
    Ok(threads)
}

/// Adds up the threads' intervals until all their tallies are gone, and shows how far the run is.
async fn gather(
    mut intervals: UnboundedReceiver<Interval>,
    mut totals: Totals,
    start: Instant,
    progress: &ProgressBar,
) -> anyhow::Result<Seen> {
    progress.set_message("warming up");
    loop {
        match timeout(REDRAW, intervals.recv()).await {
            Ok(Some(interval)) => totals.add(interval),
            Ok(None) => return totals.finish(),
            Err(_) => {}
        }
        progress.set_position(start.elapsed().as_millis() as u64);
        let Seen { timeline, failures, .. } = totals.seen();
        if let Some(second) = timeline.last() {
            progress.set_message(format!("{} a second, {} errors", second.acknowledged, failures.total()));
        }
    }
}

/// Writes every key, through the first client of each thread.
async fn fill(threads: &[Clients], keys: u64, value: &[u8]) -> anyhow::Result<()> {
    // Enough to keep the cluster busy, and few enough that large values do not queue for long.
    let writers = ((4 << 20) / value.len().max(1024)).max(1);
    let writer = |store: &Store, first: usize| {
        let (store, value, numbers) = (store.clone(), value.to_vec(), (first as u64..keys).step_by(writers));
        async move {
            for number in numbers {
                store.put(&key(number), &value).await?;
            }
            anyhow::Ok(())
        }
    };
    let filling = threads.iter().enumerate().map(|(index, Clients { stores, thread })| {
        let own =
            Vec::from_iter((index..writers).step_by(threads.len()).map(|first| writer(&stores[0], first)));
        thread.run(async {
            JoinSet::from_iter(own).join_all().await.into_iter().collect::<anyhow::Result<()>>()
        })
    });
    try_join_all(filling).await.map(drop)
}

/// It shows only on a terminal.
fn progress_bar(flags: &Flags, label: String) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(flags.duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{prefix} {bar:30} {msg}")?)
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear))
}
