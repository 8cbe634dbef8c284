//! How much state machines may do in one turn of their shard.
//!
//! A shard reads no clock, so it goes by guesses: from the size of the work, and from the machine itself.

use std::time::Duration;

use loggos_core::{Bundle, StateMachine, Version};
use loggos_paxos::{Batch, delivery::Delivery};

use crate::shard::machine::ApplyRound;

/// What a command or query is taken to need, and each of its bytes.
const ITEM_NANOS: u64 = 250;
const BYTES_A_NANO: u64 = 2;
/// Nothing says beforehand how much a wake will do, so it is charged afterwards, for each byte of its report.
const REPORT_NANOS: u64 = 40;

/// What is left of one turn's time.
pub(crate) struct Allowance {
    left: Duration,
    /// Whether some work has had to wait for the next turn.
    has_deferred: bool,
}

impl Allowance {
    pub(super) fn new(time: Duration) -> Self {
        Self { left: time, has_deferred: false }
    }

    /// Whether more work may begin. If not, [`take_deferred`](Self::take_deferred) will say so.
    pub(super) fn permits_more(&mut self) -> bool {
        self.has_deferred |= self.left.is_zero();
        !self.left.is_zero()
    }

    pub(super) fn take_deferred(&mut self) -> bool {
        std::mem::take(&mut self.has_deferred)
    }

    pub(super) fn left(&self) -> Duration {
        self.left
    }

    pub(super) fn spend(&mut self, time: Duration) {
        self.left = self.left.saturating_sub(time);
    }
}

/// Adds to a round the first of the slots in `page`, and as many more as fit in the time that is `left`.
/// Returns how long the round will take.
pub(super) fn fill<'a>(
    round: &mut ApplyRound,
    page: impl Iterator<Item = &'a Batch>,
    delivery: &Delivery<impl StateMachine>,
    left: Duration,
) -> Duration {
    let (machine, alarm) = (delivery.machine(), delivery.machine().alarm());
    let reads =
        round.reads.iter().map(|(_, queries)| time_for_items(queries.version, &queries.items, machine));
    let mut time =
        reads.fold(if round.freezes { Duration::MAX } else { Duration::ZERO }, Duration::saturating_add);
    for batch in page {
        let with_it = time.saturating_add(time_for_batch(batch, machine));
        if with_it > left && !round.batches.is_empty() {
            break;
        }
        round.batches.push(batch.clone());
        time = with_it;
        if alarm.is_some_and(|alarm| alarm <= batch.stamp.max(delivery.time())) {
            break;
        }
    }
    time
}

fn time_for_items(version: u32, items: &Bundle, machine: &impl StateMachine) -> Duration {
    if version == Version::ENGINE {
        return Duration::MAX;
    }
    let usual = items.len() as u64 * ITEM_NANOS + items.as_bytes().len() as u64 / BYTES_A_NANO;
    items
        .iter()
        .map(|item| machine.time_to_run(item))
        .fold(Duration::from_nanos(usual), Duration::saturating_add)
}

fn time_for_batch(batch: &Batch, machine: &impl StateMachine) -> Duration {
    let requests =
        batch.requests.iter().map(|request| time_for_items(request.version, &request.commands, machine));
    let least = if batch.split.is_some() { Duration::MAX } else { Duration::from_nanos(ITEM_NANOS) };
    requests.fold(least, Duration::saturating_add)
}

pub(super) fn time_for_report(report: &Bundle) -> Duration {
    Duration::from_nanos(report.as_bytes().len() as u64 * REPORT_NANOS)
}
