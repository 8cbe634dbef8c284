//! The closed loop: each worker makes one call, waits for its answer, and makes the next.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use loggos_kv::Kv;
use tokio::task::JoinSet;

use crate::{
    Flags, Testbed,
    faults::{self, Injected},
    flags::Workload,
    history::Recorder,
};

/// What a run has seen so far.
#[derive(Clone)]
pub(crate) struct Measured {
    /// Microseconds, for each operation that was acknowledged after the warm-up and before the end.
    pub(crate) latencies: Histogram<u64>,
    /// Failures at any time, the warm-up included.
    pub(crate) errors: u64,
    pub(crate) first_error: Option<String>,
    pub(crate) faults: Injected,
    /// The length of the history, if it was checked and passed.
    pub(crate) checked: Option<usize>,
}

struct Run {
    kv: Kv,
    workload: Workload,
    keys: u64,
    value: Vec<u8>,
    recorder: Recorder,
    start: Instant,
    end: Instant,
    measured: Mutex<Measured>,
}

pub(crate) async fn run(flags: &Flags, testbed: &mut Testbed) -> anyhow::Result<Measured> {
    let value = Vec::from_iter((0..flags.value_size).map(|_| fastrand::u8(..)));
    let progress = progress_bar(flags, testbed)?;
    if flags.workload == Workload::Get {
        progress.set_message("writing the keys");
        fill(&testbed.kv, flags, &value).await.context("cannot write the keys that are to be read")?;
    }
    let start = Instant::now() + flags.warm_up;
    let run = Arc::new(Run {
        kv: testbed.kv.clone(),
        workload: flags.workload,
        keys: flags.keys,
        value,
        recorder: Recorder::new(testbed.kv.client().clone(), flags.keys, flags.value_size),
        start,
        end: start + flags.duration,
        measured: Mutex::new(Measured {
            latencies: Histogram::new(3)?,
            errors: 0,
            first_error: None,
            faults: Injected::new(),
            checked: None,
        }),
    });
    let workers = JoinSet::from_iter((0..flags.in_flight).map(|_| run.clone().work()));
    let injecting = async {
        let Some((cluster, _)) = &mut testbed.own else { return Ok(Injected::new()) };
        faults::inject(&flags.faults, cluster, testbed.relay.as_ref(), testbed.status.mode, run.end).await
    };
    let (faults, _) = tokio::select! {
        ended = async { tokio::try_join!(injecting, async { Ok(workers.join_all().await) }) } => ended?,
        never = run.show(&progress) => never,
    };
    progress.set_message("checking the history");
    let checked = if flags.check { Some(run.recorder.check().await?) } else { None };
    Ok(Measured { faults, checked, ..run.measured().clone() })
}

impl Run {
    async fn work(self: Arc<Self>) {
        let (mut random, mut called) = (fastrand::Rng::new(), Instant::now());
        while called < self.end {
            let outcome = self.call(&mut random).await;
            let answered = Instant::now();
            let mut measured = self.measured();
            match outcome {
                Ok(()) if (self.start..self.end).contains(&answered) => {
                    let recorded = measured.latencies.record((answered - called).as_micros() as u64);
                    recorded.expect("the histogram grows to fit");
                }
                Ok(()) => {}
                Err(error) => {
                    measured.errors += 1;
                    measured.first_error.get_or_insert_with(|| error.to_string());
                }
            }
            called = answered;
        }
    }

    async fn call(&self, random: &mut fastrand::Rng) -> anyhow::Result<()> {
        let key = &key(random.u64(..self.keys));
        match self.workload {
            Workload::Put => self.kv.put(key, &self.value).await.map(|_| ())?,
            // Boxed, so that the plain workloads' tasks stay small.
            Workload::Check => Box::pin(self.recorder.call(random)).await?,
            Workload::Get if self.kv.get(key).await?.is_some_and(|value| value == self.value) => {}
            Workload::Get => bail!("{} does not hold what was written to it", key.escape_ascii()),
        }
        Ok(())
    }

    async fn show(&self, progress: &ProgressBar) -> ! {
        let (mut counted, mut at) = (0, self.start);
        progress.set_message("warming up");
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let (now, measured) = (Instant::now(), self.measured());
            if now > at {
                let rate = (measured.latencies.len() - counted) as f64 / (now - at).as_secs_f64();
                progress.set_position((now - self.start).as_millis() as u64);
                progress.set_message(format!("{rate:.0} a second, {} errors", measured.errors));
                (counted, at) = (measured.latencies.len(), now);
            }
        }
    }

    fn measured(&self) -> MutexGuard<'_, Measured> {
        self.measured.lock().expect("no worker panics")
    }
}

async fn fill(kv: &Kv, flags: &Flags, value: &[u8]) -> Result<(), loggos_client::Error> {
    // Enough to keep the cluster busy, and few enough that large values do not queue for long.
    let writers = ((4 << 20) / value.len().max(1024)).max(1);
    let writers = (0..writers).map(|first| {
        let (kv, value, numbers) = (kv.clone(), value.to_vec(), (first as u64..flags.keys).step_by(writers));
        async move {
            for number in numbers {
                kv.put(key(number), &value).await?;
            }
            Ok(())
        }
    });
    JoinSet::from_iter(writers).join_all().await.into_iter().collect()
}

/// `key:` and twelve digits.
fn key(mut number: u64) -> [u8; 16] {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// It shows only on a terminal.
fn progress_bar(flags: &Flags, testbed: &Testbed) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(flags.duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{prefix} {bar:30} {msg}")?)
        .with_prefix(testbed.status.mode.to_string())
        .with_finish(ProgressFinish::AndClear))
}
