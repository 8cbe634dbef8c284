//! What came of all threads' operations, in all and in each second.

use std::{
    collections::{BTreeMap, btree_map::Entry},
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

use crate::{
    failures::Failures,
    tally::{Interval, histogram},
};

/// One second of a run. The last may be shorter.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Second {
    pub(crate) until_s: f64,
    pub(crate) started: u64,
    pub(crate) acknowledged: u64,
    pub(crate) failed: u64,
    pub(crate) median_us: u64,
    /// The 99th percentile.
    pub(crate) tail_us: u64,
    pub(crate) slowest_us: u64,
}

/// What a run has seen.
pub(crate) struct Seen {
    /// Microseconds, for each operation that was acknowledged after the warm-up. Those that were still
    /// under way at the end count too, or a final stall would hide itself.
    pub(crate) latencies: Histogram<u64>,
    /// Up to the end only, so this is what the rate is of.
    pub(crate) timeline: Vec<Second>,
    /// Failures at any time, the warm-up included.
    pub(crate) failures: Failures,
    pub(crate) first_error: Option<String>,
    /// The longest that an operation took to fail, after the warm-up.
    pub(crate) slowest_failure_us: u64,
    /// Microseconds, for each operation that failed after the warm-up, and did not happen.
    pub(crate) refusals: Histogram<u64>,
}

/// Merges the threads' tallies, an interval at a time.
pub(crate) struct Totals {
    seen: Seen,
    window: Range<Instant>,
    threads: u32,
    /// The intervals that some thread has yet to hand on, each with the number of threads that have.
    partial: BTreeMap<usize, (Interval, u32)>,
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

impl Totals {
    pub(crate) fn new(window: Range<Instant>, threads: u32, log: Option<Log>) -> Self {
        let (latencies, refusals) = (histogram(), histogram());
        let (timeline, failures, first_error, slowest_failure_us) = Default::default();
        let seen = Seen { latencies, timeline, failures, first_error, slowest_failure_us, refusals };
        Self { seen, window, threads, partial: BTreeMap::new(), log }
    }

    /// Takes one thread's next interval.
    pub(crate) fn add(&mut self, interval: Interval) {
        match self.partial.entry(interval.index) {
            Entry::Vacant(first) => {
                first.insert((interval, 1));
            }
            Entry::Occupied(known) => {
                let (merged, threads) = known.into_mut();
                merged.merge(interval);
                *threads += 1;
            }
        }
        if let Some(oldest) = self.partial.first_entry().filter(|oldest| oldest.get().1 == self.threads) {
            let (whole, _) = oldest.remove();
            self.count(whole);
        }
    }

    /// What there is so far.
    pub(crate) fn seen(&self) -> &Seen {
        &self.seen
    }

    /// Ends the count, once every thread has finished its own.
    pub(crate) fn finish(self) -> anyhow::Result<Seen> {
        let failure = self.log.and_then(|log| log.failure);
        failure.map_or(Ok(self.seen), Err).context("cannot write the histogram log")
    }

    fn count(&mut self, interval: Interval) {
        let Interval {
            span,
            started,
            latencies,
            failed,
            slowest_failure_us,
            refusals,
            failures,
            first_error,
            ..
        } = interval;
        let (seen, is_in_window) = (&mut self.seen, span.start < self.window.end);
        let span = span.start - self.window.start..span.end - self.window.start;
        if is_in_window {
            seen.timeline.push(Second {
                until_s: span.end.as_secs_f64(),
                started,
                acknowledged: latencies.len(),
                failed,
                median_us: latencies.value_at_quantile(0.5),
                tail_us: latencies.value_at_quantile(0.99),
                slowest_us: latencies.max(),
            });
        }
        if let Some(log) = self.log.as_mut().filter(|log| log.failure.is_none())
            && (is_in_window || !latencies.is_empty())
        {
            log.failure = log.append(&latencies, span).err();
        }
        seen.latencies.add(latencies).expect("it grows to fit");
        seen.refusals.add(refusals).expect("it grows to fit");
        seen.failures.merge(failures);
        seen.first_error = seen.first_error.take().or(first_error.map(|(_, error)| error));
        seen.slowest_failure_us = seen.slowest_failure_us.max(slowest_failure_us);
    }
}

#[cfg(test)]
mod tests {
    use loggos_client::{Cause, Error};
    use tokio::sync::mpsc;

    use super::*;
    use crate::tally::Tally;

    /// Counts what `play` records on each of `THREADS` tallies, over a window from 1 s to 3.5 s.
    fn seen<const THREADS: usize>(play: impl FnOnce(&mut [Tally; THREADS], &dyn Fn(u64) -> Instant)) -> Seen {
        let origin = Instant::now();
        let at = |ms| origin + Duration::from_millis(ms);
        let (sender, mut ended) = mpsc::unbounded_channel();
        play(&mut std::array::from_fn(|_| Tally::new(at(1000)..at(3500), sender.clone())), &at);
        let mut totals = Totals::new(at(1000)..at(3500), THREADS as u32, None);
        while let Ok(interval) = ended.try_recv() {
            totals.add(interval);
        }
        totals.finish().unwrap()
    }

    #[test]
    fn the_warm_up_counts_only_its_errors_and_a_straggler_only_its_latency() {
        let Seen { latencies, timeline, failures, first_error, slowest_failure_us, .. } =
            seen(|[tally], at| {
                tally.record(Ok(()), 1, at(0), at(999));
                tally.record(Err(anyhow::anyhow!("early")), 1, at(0), at(999));
                tally.record(Ok(()), 3, at(999), at(1000));
                tally.record(Err(anyhow::anyhow!("late")), 2, at(3000), at(3100));
                tally.record(Ok(()), 1, at(3400), at(5400));
                tally.finish(at(5400));
            });

        let seconds =
            Vec::from_iter(timeline.iter().map(|it| (it.until_s, it.acknowledged, it.failed, it.tail_us)));
        assert_eq!(seconds, [(1.0, 3, 0, 1000), (2.0, 0, 0, 0), (2.5, 0, 2, 0)]);
        assert_eq!((latencies.len(), latencies.max() / 10_000), (4, 200));
        assert_eq!(
            (failures.total(), first_error.as_deref(), slowest_failure_us),
            (3, Some("early"), 100_000)
        );
    }

    #[test]
    fn errors_are_counted_by_outcome_and_kind_and_only_refusals_are_timed() {
        let refused = |cause| Err(Error::DidNotHappen(cause).into());
        let Seen { timeline, failures, refusals, .. } = seen(|[one, other], at| {
            one.start(1, at(0));
            one.record(refused(Cause::NoLeader), 1, at(0), at(900));
            one.start(3, at(1100));
            one.record(refused(Cause::Overloaded), 3, at(1100), at(1101));
            one.finish(at(3500));
            other.start(2, at(1200));
            other.record(refused(Cause::Overloaded), 1, at(1200), at(1202));
            other.record(Err(Error::OutcomeUnknown(Cause::Overloaded).into()), 1, at(1200), at(6200));
            other.finish(at(6200));
        });
        let error_kinds = [("no_leader", 1), ("overloaded", 5)].into();
        assert_eq!(failures, Failures { did_not_happen: 5, outcome_unknown: 1, error_kinds });
        assert_eq!((refusals.len(), refusals.value_at_quantile(0.5), refusals.max()), (4, 1000, 2000));
        assert_eq!(Vec::from_iter(timeline.iter().map(|second| second.started)), [5, 0, 0]);
    }

    #[test]
    fn a_second_has_the_operations_of_all_threads_however_far_one_is_behind() {
        let Seen { latencies, timeline, failures, first_error, .. } = seen(|[ahead, behind], at| {
            ahead.record(Ok(()), 1, at(1100), at(1102));
            ahead.record(Err(anyhow::anyhow!("later")), 1, at(1100), at(1900));
            ahead.record(Ok(()), 4, at(3200), at(3201));
            ahead.finish(at(3400));
            behind.record(Ok(()), 2, at(1100), at(1101));
            behind.record(Err(anyhow::anyhow!("sooner")), 1, at(1100), at(1200));
            behind.record(Ok(()), 1, at(3599), at(3600));
            behind.finish(at(3600));
        });
        let seconds = timeline.iter().map(|it| (it.acknowledged, it.failed, it.median_us, it.slowest_us));
        assert_eq!(Vec::from_iter(seconds), [(3, 2, 1000, 2000), (0, 0, 0, 0), (4, 0, 1000, 1000)]);
        assert_eq!((latencies.len(), failures.total(), first_error.as_deref()), (8, 2, Some("sooner")));
    }
}
