//! How often one link is sent a heartbeat.
//!
//! On a link that is too slow for them, heartbeats would wait in an ever longer queue. Prepares and votes share their
//! lane, so no election would end before the next began, and each would send the undecided slots again.

use std::time::Duration;

use loggos_paxos::ProtocolLimits;

/// The most ticks from one heartbeat to the next. It is fewer than any election time-out has.
const MOST_TICKS: u32 = 5;

#[derive(Default)]
pub(super) struct Pace {
    /// The ticks that are left out after each heartbeat, and how many of those are still to come.
    gap: u32,
    left: u32,
    /// How long the last answer waited in queues, if one has come since the last heartbeat. Only the last counts,
    /// because a peer that was stalled answers many at once.
    queued: Option<Duration>,
}

impl Pace {
    /// Takes the time by which an answer was later than on an empty link.
    pub(super) fn note_answer(&mut self, queued: Duration) {
        self.queued = Some(queued);
    }

    /// Lets one tick pass, and says whether it has a heartbeat.
    pub(super) fn tick(&mut self, limits: &ProtocolLimits) -> bool {
        if self.left > 0 {
            self.left -= 1;
            return false;
        }
        match self.queued.take() {
            Some(queued) if queued > limits.lease => self.gap = (self.gap + 1).min(MOST_TICKS - 1),
            // Not before the queue is gone, or the other lanes would still get nothing.
            Some(queued) if queued < limits.tick => self.gap = self.gap.saturating_sub(1),
            _ => {}
        }
        self.left = self.gap;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks up to each of the next heartbeats, while answers wait for so many milliseconds.
    fn spacings<const N: usize>(pace: &mut Pace, queued: u64) -> [u32; N] {
        [(); N].map(|()| {
            pace.note_answer(Duration::from_millis(queued));
            (1..100).find(|_| pace.tick(&ProtocolLimits::default())).expect("heartbeats never stop")
        })
    }

    #[test]
    fn heartbeats_thin_out_while_they_queue_for_longer_than_a_lease_and_until_the_queue_is_gone() {
        let mut pace = Pace::default();
        assert_eq!(spacings(&mut pace, 200), [1, 1, 1]);
        assert_eq!(spacings(&mut pace, 300), [1, 2, 3, 4, 5, 5]);
        assert_eq!(spacings(&mut pace, 200), [5, 5]);
        assert_eq!(spacings(&mut pace, 10), [5, 4, 3, 2, 1, 1]);
    }

    #[test]
    fn the_late_answers_of_a_peer_that_was_stalled_change_nothing() {
        let mut pace = Pace::default();
        (1..20).rev().for_each(|ticks| pace.note_answer(Duration::from_millis(50) * ticks));
        assert_eq!(spacings(&mut pace, 0), [1, 1]);
    }
}
