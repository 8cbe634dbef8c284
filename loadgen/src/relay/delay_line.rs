//! Datagrams that wait for their time.

use std::{collections::BTreeMap, time::Instant};

/// Items come out in the order of their times, and of equal times, in the order in which they went in.
/// Each sender's uplink limits what it has in here.
pub(super) struct DelayLine<T> {
    waiting: BTreeMap<(Instant, u64), T>,
    pushed: u64,
}

impl<T> DelayLine<T> {
    pub(super) fn new() -> Self {
        Self { waiting: BTreeMap::new(), pushed: 0 }
    }

    pub(super) fn push(&mut self, due: Instant, item: T) {
        self.waiting.insert((due, self.pushed), item);
        self.pushed += 1;
    }

    /// When the first item is due.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|(&(due, _), _)| due)
    }

    /// Takes that item, if it is due by `now`.
    pub(super) fn pop(&mut self, now: Instant) -> Option<T> {
        self.waiting.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

#[cfg(test)]
mod tests {
    use std::{iter, time::Duration};

    use super::*;

    #[test]
    fn items_come_out_by_time_and_then_in_order_and_never_early() {
        let (origin, mut line) = (Instant::now(), DelayLine::new());
        let at = |ms| origin + Duration::from_millis(ms);
        for (due, item) in [(3, 'a'), (2, 'z'), (1, 'm'), (2, 'b')] {
            line.push(at(due), item);
        }
        assert_eq!(String::from_iter(iter::from_fn(|| line.pop(at(2)))), "mzb");
        assert_eq!(line.next_due(), Some(at(3)));
    }
}
