//! The pace of the scrub, which reads all that a restart would need, over and over.

use std::sync::Arc;

use loggos_core::{Instant, StateMachine};
use loggos_storage::{Scrub, Wal};

use crate::shard::{
    jobs::{Jobs, Task},
    limits::ShardLimits,
};

pub(super) struct Scrubber {
    limits: Arc<ShardLimits>,
    stage: Stage,
}

enum Stage {
    /// A start has just read everything.
    Starting,
    /// The next pass begins at this time.
    Resting(Instant),
    /// A job has the scrub.
    Reading,
    /// It takes its next step at this time.
    Pausing(Scrub, Instant),
}

impl Scrubber {
    pub(super) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, stage: Stage::Starting }
    }

    /// Begins the next step, if that is due.
    pub(super) fn advance<M: StateMachine>(&mut self, wal: &Wal, jobs: &mut Jobs<M>, now: Instant) {
        let next = match std::mem::replace(&mut self.stage, Stage::Reading) {
            Stage::Starting => None,
            Stage::Resting(until) if now >= until => Some(Scrub::first(wal)),
            Stage::Pausing(scrub, until) if now >= until => scrub.next(wal),
            stage => return self.stage = stage,
        };
        match next {
            Some(scrub) => {
                jobs.push(Task::Scrub { scrub, bytes: self.limits.scrub.step_bytes, damage: None })
            }
            None => self.stage = Stage::Resting(now + self.limits.scrub.rest),
        }
    }

    pub(super) fn take_back(&mut self, scrub: Scrub, now: Instant) {
        self.stage = Stage::Pausing(scrub, now + self.limits.scrub.pause);
    }
}
