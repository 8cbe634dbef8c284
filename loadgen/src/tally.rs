//! What came of one thread's operations, in each second.

use std::{
    mem,
    ops::Range,
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use tokio::sync::mpsc::UnboundedSender;

use crate::failures::{Failure, Failures};

const SECOND: Duration = Duration::from_secs(1);

/// The operations that ended in one second of the window, or after its end.
pub(crate) struct Interval {
    /// Its place among a thread's intervals. All threads cut the window in the same places.
    pub(crate) index: usize,
    pub(crate) span: Range<Instant>,
    /// The operations that began in it, whenever they were due.
    pub(crate) started: u64,
    /// Microseconds, for each operation that was acknowledged.
    pub(crate) latencies: Histogram<u64>,
    pub(crate) failed: u64,
    /// The longest that one of those took to fail.
    pub(crate) slowest_failure_us: u64,
    /// Microseconds, for each of those that did not happen.
    pub(crate) refusals: Histogram<u64>,
    /// The same operations as in `failed`, but that the first interval has the warm-up's too.
    pub(crate) failures: Failures,
    pub(crate) first_error: Option<(Instant, String)>,
}

impl Interval {
    fn new(index: usize, span: Range<Instant>) -> Self {
        let (latencies, refusals) = (histogram(), histogram());
        let (started, failed, slowest_failure_us, failures, first_error) = Default::default();
        Self { index, span, started, latencies, failed, slowest_failure_us, refusals, failures, first_error }
    }

    /// Adds another thread's count of the same interval.
    pub(crate) fn merge(&mut self, other: Self) {
        self.span.end = self.span.end.max(other.span.end);
        self.started += other.started;
        self.latencies.add(other.latencies).expect("it grows to fit");
        self.failed += other.failed;
        self.slowest_failure_us = self.slowest_failure_us.max(other.slowest_failure_us);
        self.refusals.add(other.refusals).expect("it grows to fit");
        self.failures.merge(other.failures);
        self.first_error = self.first_error.take().into_iter().chain(other.first_error).min();
    }
}

/// An empty one, which grows to fit.
pub(crate) fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("three digits are allowed")
}

/// It hands each interval on when that ends, so a long run takes no more memory than a short one.
pub(crate) struct Tally {
    window: Range<Instant>,
    /// After the window its span is empty, and it stays.
    current: Interval,
    ended: UnboundedSender<Interval>,
}

impl Tally {
    pub(crate) fn new(window: Range<Instant>, ended: UnboundedSender<Interval>) -> Self {
        let current = Interval::new(0, window.start..window.end.min(window.start + SECOND));
        Self { window, current, ended }
    }

    /// Counts `count` operations that begin `now`.
    pub(crate) fn start(&mut self, count: u64, now: Instant) {
        self.advance(now);
        if now >= self.window.start {
            self.current.started += count;
        }
    }

    /// Counts `count` operations that were meant to start at `due`, and ended `now`.
    pub(crate) fn record(&mut self, outcome: anyhow::Result<()>, count: u64, due: Instant, now: Instant) {
        self.advance(now);
        let (is_measured, micros) = (now >= self.window.start, (now - due).as_micros() as u64);
        let current = &mut self.current;
        match outcome {
            Ok(()) if is_measured => current.latencies.record_n(micros, count).expect("it grows to fit"),
            Ok(()) => {}
            Err(error) => {
                let failure = Failure::of(&error);
                if is_measured && failure.is_refusal {
                    current.refusals.record_n(micros, count).expect("it grows to fit");
                }
                if is_measured {
                    current.failed += count;
                    current.slowest_failure_us = current.slowest_failure_us.max(micros);
                }
                current.failures.record(failure, count);
                current.first_error.get_or_insert_with(|| (now, format!("{error:#}")));
            }
        }
    }

    /// Hands on the seconds that have ended by `now`.
    pub(crate) fn advance(&mut self, now: Instant) {
        while now >= self.current.span.end && !self.current.span.is_empty() {
            self.hand_on();
        }
    }

    /// Ends the count, once no operation is under way or still to start.
    pub(crate) fn finish(&mut self, now: Instant) {
        // An open loop can run out of operations a little before the window ends.
        let end = now.max(self.window.end);
        self.advance(end);
        self.current.span.end = end;
        self.hand_on();
    }

    #[cold]
    fn hand_on(&mut self) {
        let start = self.current.span.end;
        let next = Interval::new(self.current.index + 1, start..self.window.end.min(start + SECOND));
        // Nobody listens if the run was interrupted.
        let _ = self.ended.send(mem::replace(&mut self.current, next));
    }
}
