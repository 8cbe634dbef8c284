//! What the router keeps for one group: its queues, where to send them, and when.

use std::time::Duration;

use loggos_core::{BySize, Instant, SizeClass, Slot};

use super::{
    ClientLimits, Kind,
    backlog::{Backlog, Waiting},
    flow::WriteFlow,
    queue::GroupQueue,
};
use crate::Cause;

/// The writes that may wait for a leader that keeps turning them away. A light caller never has so many.
const REFUSED_WRITES: usize = 16;

/// How long reads go past a replica that has failed one.
const PASS_OVER: Duration = Duration::from_secs(5);

pub(super) struct Group<T> {
    /// By [`Kind`].
    pub(super) queues: [GroupQueue<T>; Kind::ALL.len()],
    /// How often it has been split. All that waits in its queues is routed by that.
    pub(super) splits: u8,
    pub(super) is_active: bool,
    /// The node to try next.
    pub(super) leader: usize,
    /// Whether stale reads go there too, since the home node has failed one.
    pub(super) is_away: bool,
    /// The nodes that have lately failed a read from the nearest replica, and until when they are not asked again.
    passed_over: Vec<(usize, Instant)>,
    /// The last slot known to be chosen.
    pub(super) chosen: Slot,
    /// Failures since the last success, which set the pause before the next try.
    pub(super) failures: u32,
    pub(super) paused_until: Instant,
    /// What last stood in the way.
    pub(super) obstacle: Option<Cause>,
    pub(super) no_quorum_since: Option<Instant>,
    /// The deadline under which it is in line for room in the window, if it is.
    pub(super) held: BySize<Option<Instant>>,
    /// Since when some of its writes have waited to be sent, for whatever reason, if any wait.
    pub(super) waiting_since: BySize<Instant>,
    /// Whether its writes had used up all their sequence numbers when it last sent any.
    pub(super) is_at_limit: bool,
    /// Whether a write of its is stuck, so that it must not fill the window with more.
    pub(super) is_stuck: bool,
    pub(super) refusals: BySize<Option<Refusals>>,
    /// What has piled up since its leader turned a write away, until few wait. The client's backlog leaves that
    /// out, or one crowded leader would cost the other groups their writes.
    pub(super) backlogs: BySize<Option<Box<Backlog>>>,
}

/// An overloaded leader has turned its writes away, and taken none since.
#[derive(Clone, Copy)]
pub(super) struct Refusals {
    since: Instant,
    pause: Duration,
    until: Instant,
}

/// How the calls in one queue are to fail, if they are not answered.
pub(super) struct Outlook {
    /// What stands in their way, if anything is known to.
    pub(super) cause: Option<Cause>,
    /// How long before their deadlines those that are not in flight are given up.
    pub(super) margins: BySize<Duration>,
}

/// The margins where waiting cannot help.
pub(super) const AT_ONCE: BySize<Duration> = BySize([Duration::MAX; 2]);

impl<T> Group<T> {
    pub(super) fn new(leader: usize) -> Self {
        let (is_active, is_away, chosen, failures, paused_until, obstacle, no_quorum_since) =
            Default::default();
        let (queues, (held, is_stuck, refusals)) =
            (std::array::from_fn(|_| GroupQueue::new()), Default::default());
        Self {
            queues,
            splits: 0,
            passed_over: Vec::new(),
            is_active,
            leader,
            is_away,
            chosen,
            failures,
            paused_until,
            obstacle,
            no_quorum_since,
            held,
            waiting_since: BySize::default(),
            backlogs: BySize::default(),
            is_at_limit: false,
            is_stuck,
            refusals,
        }
    }

    pub(super) fn writes(&self) -> &GroupQueue<T> {
        &self.queues[Kind::Write as usize]
    }

    /// Whether its writes of this class wait only because so many are under way: in all, or of its own.
    pub(super) fn is_queueing(&self, class: SizeClass) -> bool {
        self.held[class].is_some() || (self.is_at_limit && !self.is_in_trouble())
    }

    /// Whether writes of this class wait while it is in some trouble.
    pub(super) fn is_held_up(&self, class: SizeClass) -> bool {
        self.is_in_trouble() && self.writes().next_deadline(class).is_some()
    }

    fn is_in_trouble(&self) -> bool {
        self.obstacle.is_some() || self.is_stuck || self.failures > 0
    }

    /// Whether it is queueing, and has had writes of this class waiting for `patience` without a break.
    fn is_backed_up(&self, class: SizeClass, patience: Duration, now: Instant) -> bool {
        self.is_queueing(class)
            && self.writes().next_deadline(class).is_some()
            && now.since(self.waiting_since[class]) >= patience
    }

    /// How its calls of this kind are to fail.
    pub(super) fn outlook(
        &self,
        kind: Kind,
        flow: &WriteFlow,
        limits: &ClientLimits,
        now: Instant,
    ) -> Outlook {
        let plain = Outlook { cause: self.obstacle.clone(), margins: BySize::default() };
        let has_no_quorum = self.no_quorum_since.is_some_and(|since| now.since(since) >= limits.no_quorum);
        if has_no_quorum && kind != Kind::StaleRead {
            return Outlook { margins: AT_ONCE, ..plain };
        }
        if kind != Kind::Write {
            return plain;
        }
        let margins = SizeClass::ALL.map(|class| {
            let is_overloaded =
                self.refusals[class].is_some() || self.is_backed_up(class, flow.patience(), now);
            is_overloaded.then(|| flow.margin(class))
        });
        if margins != [None; 2] && self.no_quorum_since.is_none() {
            // Any other obstacle is from before it came to wait in line.
            return Outlook {
                cause: Some(Cause::Overloaded),
                margins: BySize(margins.map(Option::unwrap_or_default)),
            };
        }
        let is_held = self.held.0 != [None; 2];
        Outlook { cause: plain.cause.or(is_held.then_some(Cause::Overloaded)), ..plain }
    }

    /// Has reads from the nearest replica go past `node` for a while.
    pub(super) fn pass_over(&mut self, node: usize, now: Instant) {
        self.passed_over.retain(|&(other, until)| other != node && now < until);
        self.passed_over.push((node, now + PASS_OVER));
    }

    pub(super) fn passes_over(&self, node: usize, now: Instant) -> bool {
        self.passed_over.iter().any(|&(other, until)| other == node && now < until)
    }

    /// Turns to the node `next`: at once the first time, then after ever longer pauses, up to `most`.
    pub(super) fn back_off(&mut self, next: usize, most: Duration, now: Instant) {
        let pause = most * self.failures.min(4) / 4;
        (self.leader, self.failures, self.paused_until) =
            (next, self.failures.saturating_add(1), now + pause);
    }

    /// Takes note that the leader has had no room for a write. The first pause is `least`.
    pub(super) fn note_refusal(&mut self, class: SizeClass, least: Duration, now: Instant) {
        self.refusals[class].get_or_insert(Refusals { since: now, pause: least, until: now + least });
        self.backlogs[class].get_or_insert_default();
    }

    /// Takes note that some of its writes have been given up for overload. If they were the client's last, no
    /// tick comes to end its backlogs.
    pub(super) fn note_given_up(&mut self) {
        self.end_short_backlogs();
        self.backlogs.0.iter_mut().flatten().for_each(|backlog| backlog.note_shed());
    }

    fn end_short_backlogs(&mut self) {
        let writes = &self.queues[Kind::Write as usize];
        for class in SizeClass::ALL {
            self.backlogs[class].take_if(|_| !writes.has_at_least(class, REFUSED_WRITES));
        }
    }

    /// Lets one tick pass for its backlogs.
    pub(super) fn tick(&mut self, timeout: Duration, now: Instant) {
        self.end_short_backlogs();
        let writes = &self.queues[Kind::Write as usize];
        for class in SizeClass::ALL {
            if let Some(backlog) = &mut self.backlogs[class] {
                let is_held_up = self.failures > 0 || self.is_stuck;
                let bytes = if is_held_up { 0 } else { writes.waiting_bytes(class) };
                backlog.tick(Waiting { bytes, is_held_up }, timeout, now);
            }
        }
    }

    /// Whether it must wait before it tries an overloaded leader again with a write of this class.
    pub(super) fn is_backing_off(&self, class: SizeClass, now: Instant) -> bool {
        self.refusals[class].is_some_and(|refusals| now < refusals.until)
    }

    /// Takes note that it has sent a write. After a refusal it sends one in each pause, and those double up to
    /// `most`.
    pub(super) fn note_write(&mut self, class: SizeClass, most: Duration, now: Instant) {
        if let Some(Refusals { pause, until, .. }) = &mut self.refusals[class] {
            *pause = (*pause * 2).min(most);
            *until = now + *pause;
        }
    }

    /// Whether its leader can be hoped to take a new write of `bytes` within `timeout`.
    pub(super) fn admit(
        &mut self,
        bytes: usize,
        timeout: Duration,
        flow: &WriteFlow,
        limits: &ClientLimits,
        now: Instant,
    ) -> bool {
        let class = flow.class(bytes);
        let has_time = |backlog: &mut Backlog| {
            backlog.admit(bytes, 0, flow.patience(), flow.longest_wait(class, timeout))
        };
        !self.is_shut(class, limits.window.target, now)
            && self.backlogs[class].as_deref_mut().is_none_or(has_time)
    }

    /// Whether a new write would only add to those that the leader has turned away for `patience`.
    fn is_shut(&self, class: SizeClass, patience: Duration, now: Instant) -> bool {
        self.refusals[class].is_some_and(|refusals| now.since(refusals.since) >= patience)
            && self.writes().has_at_least(class, REFUSED_WRITES)
    }
}
