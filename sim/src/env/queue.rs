//! The simulated clock, and the events that lie ahead.

use std::{collections::BTreeMap, time::Duration};

use super::Event;

/// Events come in the order of their times, and at equal times in the order that they were scheduled.
#[derive(Default)]
pub(super) struct EventQueue {
    now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
}

impl EventQueue {
    pub(super) fn now(&self) -> Duration {
        self.now
    }

    pub(super) fn scheduled(&self) -> u64 {
        self.scheduled
    }

    /// A time in the past stands for now.
    pub(super) fn push(&mut self, at: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((at.max(self.now), self.scheduled), event);
    }

    /// Moves the clock to the next event, or to `end` if there is none before it.
    pub(super) fn pop(&mut self, end: Duration) -> Option<Event> {
        let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) else {
            self.now = end;
            return None;
        };
        let ((at, _), event) = next.remove_entry();
        self.now = at;
        Some(event)
    }

    pub(super) fn cancel(&mut self, is_cancelled: impl Fn(&Event) -> bool) {
        self.events.retain(|_, event| !is_cancelled(event));
    }
}
