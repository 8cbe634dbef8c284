//! What came of the operations, in all and in each second.

use std::{
    fs::File,
    io::Write,
    ops::Range,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use anyhow::Context;
use hdrhistogram::{
    Histogram,
    serialization::{
        V2DeflateSerializer,
        interval_log::{IntervalLogWriterBuilder, Tag},
    },
};
use serde::Serialize;

const SECOND: Duration = Duration::from_secs(1);

/// One second of a run. The last may be shorter.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Second {
    pub(crate) until_s: f64,
    pub(crate) acknowledged: u64,
    pub(crate) failed: u64,
    pub(crate) median_us: u64,
    /// The 99th percentile.
    pub(crate) tail_us: u64,
    pub(crate) slowest_us: u64,
}

/// What a run has seen.
#[derive(Clone)]
pub(crate) struct Seen {
    /// Microseconds, for each operation that was acknowledged after the warm-up. Those that were still
    /// under way at the end count too, or a final stall would hide itself.
    pub(crate) latencies: Histogram<u64>,
    /// Up to the end only, so this is what the rate is of.
    pub(crate) timeline: Vec<Second>,
    /// Failures at any time, the warm-up included.
    pub(crate) errors: u64,
    pub(crate) first_error: Option<String>,
    /// The longest that an operation took to fail, after the warm-up.
    pub(crate) slowest_failure_us: u64,
}

pub(crate) struct Tally {
    seen: Seen,
    window: Range<Instant>,
    /// The second that is being counted. After the window it is empty, and stays.
    current: Range<Instant>,
    latencies: Histogram<u64>,
    failed: u64,
    log: Option<Log>,
}

/// An HdrHistogram interval log, with a line for each second.
pub(crate) struct Log {
    file: File,
    tag: String,
    /// The wall clock at the start of the window.
    epoch: Duration,
    failure: Option<anyhow::Error>,
}

impl Log {
    pub(crate) fn new(file: File, tag: String, start: SystemTime) -> Self {
        Self { file, tag, epoch: start.duration_since(UNIX_EPOCH).unwrap_or_default(), failure: None }
    }

    fn append(&mut self, latencies: &Histogram<u64>, span: Range<Duration>) -> anyhow::Result<()> {
        let (mut line, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
        IntervalLogWriterBuilder::new()
            .with_max_value_divisor(1000.0)
            .begin_log_with(&mut line, &mut serializer)?
            .write_histogram(
                latencies,
                self.epoch + span.start,
                span.end - span.start,
                Tag::new(&self.tag),
            )?;
        Ok(self.file.write_all(&line)?)
    }
}

impl Tally {
    pub(crate) fn new(window: Range<Instant>, log: Option<Log>) -> Self {
        let latencies = Histogram::new(3).expect("three digits are allowed");
        let (timeline, errors, first_error, slowest_failure_us) = Default::default();
        let seen = Seen { latencies: latencies.clone(), timeline, errors, first_error, slowest_failure_us };
        let current = window.start..window.end.min(window.start + SECOND);
        Self { seen, window, current, latencies, failed: 0, log }
    }

    /// Counts `count` operations that were meant to start at `due`, and ended `now`.
    pub(crate) fn record(&mut self, outcome: anyhow::Result<()>, count: u64, due: Instant, now: Instant) {
        self.advance(now);
        let (is_measured, micros) = (now >= self.window.start, (now - due).as_micros() as u64);
        match outcome {
            Ok(()) if is_measured => self.latencies.record_n(micros, count).expect("it grows to fit"),
            Ok(()) => {}
            Err(error) => {
                if is_measured {
                    self.failed += count;
                    self.seen.slowest_failure_us = self.seen.slowest_failure_us.max(micros);
                }
                self.seen.errors += count;
                self.seen.first_error.get_or_insert_with(|| format!("{error:#}"));
            }
        }
    }

    /// Closes the seconds that have ended by `now`, and shows what there is so far.
    pub(crate) fn advance(&mut self, now: Instant) -> &Seen {
        while now >= self.current.end && !self.current.is_empty() {
            self.seen.timeline.push(Second {
                until_s: (self.current.end - self.window.start).as_secs_f64(),
                acknowledged: self.latencies.len(),
                failed: std::mem::take(&mut self.failed),
                median_us: self.latencies.value_at_quantile(0.5),
                tail_us: self.latencies.value_at_quantile(0.99),
                slowest_us: self.latencies.max(),
            });
            self.flush(self.current.end);
            self.current = self.current.end..self.window.end.min(self.current.end + SECOND);
        }
        &self.seen
    }

    /// Ends the count, once the window has passed and no operation is under way.
    pub(crate) fn finish(&mut self, now: Instant) -> anyhow::Result<Seen> {
        self.advance(now);
        if !self.latencies.is_empty() {
            self.flush(now);
        }
        let failure = self.log.take().and_then(|log| log.failure);
        failure.map_or_else(|| Ok(self.seen.clone()), Err).context("cannot write the histogram log")
    }

    fn flush(&mut self, until: Instant) {
        if let Some(log) = self.log.as_mut().filter(|log| log.failure.is_none()) {
            let span = self.current.start - self.window.start..until - self.window.start;
            log.failure = log.append(&self.latencies, span).err();
        }
        self.seen.latencies.add(&self.latencies).expect("it grows to fit");
        self.latencies.reset();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warm_up_counts_only_its_errors_and_a_straggler_only_its_latency() {
        let origin = Instant::now();
        let at = |ms| origin + Duration::from_millis(ms);
        let mut tally = Tally::new(at(1000)..at(3500), None);
        tally.record(Ok(()), 1, at(0), at(999));
        tally.record(Err(anyhow::anyhow!("early")), 1, at(0), at(999));
        tally.record(Ok(()), 3, at(999), at(1000));
        tally.record(Err(anyhow::anyhow!("late")), 2, at(3000), at(3100));
        tally.record(Ok(()), 1, at(3400), at(5400));
        let Seen { latencies, timeline, errors, first_error, slowest_failure_us } =
            tally.finish(at(5400)).unwrap();

        let seconds =
            Vec::from_iter(timeline.iter().map(|it| (it.until_s, it.acknowledged, it.failed, it.tail_us)));
        assert_eq!(seconds, [(1.0, 3, 0, 1000), (2.0, 0, 0, 0), (2.5, 0, 2, 0)]);
        assert_eq!((latencies.len(), latencies.max() / 10_000), (4, 200));
        assert_eq!((errors, first_error.as_deref(), slowest_failure_us), (3, Some("early"), 100_000));
    }
}
