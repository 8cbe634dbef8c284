//! Flow control for a client's writes: which may be sent, and which are refused because they would be late.
//!
//! A write that has been sent can no longer be said not to have happened. So the client sends only what the
//! cluster can finish soon, and the rest waits here, the oldest first.

use std::{collections::BTreeSet, time::Duration};

use loggos_core::{BySize, Instant, SizeClass, Window};

use super::{
    ClientLimits,
    backlog::{Backlog, Waiting},
};

/// A write should take no more than this part of its time-out, which leaves it time to wait its turn.
const TIMEOUT_PARTS: u32 = 3;
/// While groups wait, a request takes no more than this part of the window, so that one window can keep several leaders busy.
const WINDOW_PARTS: usize = 8;
const TIMEOUT_MEMORY: Duration = Duration::from_secs(1);
/// How many of the first groups in line are looked at to find one whose leader has little to do.
const LOOKAHEAD: usize = 32;

pub(super) struct WriteFlow {
    window: Window,
    /// How long writes must have waited for that to count as overload.
    overload: Duration,
    lines: BySize<Line>,
    /// The longest time-out of any recent write, and when that came. A few that have little time left must
    /// not shrink the window for all.
    timeout: Duration,
    timeout_seen: Instant,
}

/// The groups that wait for room in the window.
#[derive(Default)]
struct Line {
    /// Each with the deadline of its oldest write that waits.
    groups: BTreeSet<(Instant, usize)>,
    backlog: Backlog,
    /// The bytes that are under way to each node.
    by_node: Vec<usize>,
}

/// What a request counts for in the window.
#[derive(Clone, Copy)]
pub(super) struct Charge {
    pub(super) node: usize,
    pub(super) class: SizeClass,
    pub(super) bytes: usize,
}

impl WriteFlow {
    pub(super) fn new(limits: &ClientLimits) -> Self {
        let (window, lines) = (Window::new(limits.window), BySize::default());
        Self {
            window,
            overload: limits.overload,
            lines,
            timeout: Duration::ZERO,
            timeout_seen: Instant::default(),
        }
    }

    pub(super) fn class(&self, bytes: usize) -> SizeClass {
        self.window.limits().class(bytes)
    }

    /// The bytes beyond which a request is too large for the window as it is.
    pub(super) fn request_bytes(&self) -> usize {
        if self.has_line() { self.window.size() / WINDOW_PARTS } else { usize::MAX }
    }

    /// Whether a new write of `bytes` can hope to finish within `timeout`.
    pub(super) fn admit(&mut self, bytes: usize, timeout: Duration, now: Instant) -> bool {
        let class = self.class(bytes);
        if timeout >= self.timeout || now.since(self.timeout_seen) >= TIMEOUT_MEMORY {
            (self.timeout, self.timeout_seen) = (timeout, now);
        }
        let (patience, wait) = (self.patience(), self.longest_wait(class, timeout));
        self.lines[class].backlog.admit(bytes, self.window.used(class), patience, wait)
    }

    /// How long a write with this `timeout` may wait under overload before it is given up.
    pub(super) fn longest_wait(&self, class: SizeClass, timeout: Duration) -> Duration {
        timeout.saturating_sub(self.margin(class))
    }

    /// Takes note that a write has been given up for overload.
    pub(super) fn note_given_up(&mut self) {
        for line in &mut self.lines.0 {
            line.backlog.note_shed();
        }
    }

    /// The longest time-out of any recent write.
    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// How long writes must have waited for it to be no passing burst.
    pub(super) fn patience(&self) -> Duration {
        self.overload.min(self.timeout / 5 * 3)
    }

    /// The time before their deadlines at which writes that wait under overload are given up. Sent any later,
    /// they would end with an unknown outcome. Requests differ in how long they take. Small writes come in
    /// numbers that meet the worst of that, and others can at once take the place of one that is given up.
    /// However quick they are, a pause of some node must not be enough to leave them in doubt.
    pub(super) fn margin(&self, class: SizeClass) -> Duration {
        let halves = if class == SizeClass::Small { 5 } else { 3 };
        (self.window.latency() * halves / 2).max(self.window.limits().target / 4).min(self.timeout / 2)
    }

    /// Whether a group may send a request of this class without waiting in line.
    pub(super) fn is_open(&self, class: SizeClass) -> bool {
        self.window.has_room(class) && self.lines[class].groups.is_empty()
    }

    /// Puts a group in line, or moves it from its `old` place. A write that was turned away comes back to the
    /// front of its group's, and is older than the one for which the group was waiting.
    pub(super) fn hold(&mut self, class: SizeClass, group: usize, old: Option<Instant>, deadline: Instant) {
        let groups = &mut self.lines[class].groups;
        if let Some(old) = old {
            groups.remove(&(old, group));
        }
        groups.insert((deadline, group));
    }

    /// The group whose turn it is, if there is room. `leader` gives a group's node.
    ///
    /// In strict order, the window would often go to one leader while the others idle. With no order, the
    /// writes for one leader could wait for too long. So a group may pass those that are not much older.
    pub(super) fn next_in_line(
        &mut self,
        class: SizeClass,
        leader: impl Fn(usize) -> usize,
    ) -> Option<usize> {
        let Line { groups, by_node, .. } = &mut self.lines[class];
        let reach = groups.first().filter(|_| self.window.has_room(class))?.0 + self.window.limits().target;
        let near = groups.iter().take(LOOKAHEAD).take_while(|&&(deadline, _)| deadline <= reach);
        let next = *near.min_by_key(|&&(_, group)| by_node.get(leader(group)).copied().unwrap_or(0))?;
        groups.take(&next).map(|(_, group)| group)
    }

    pub(super) fn has_line(&self) -> bool {
        self.lines.0.iter().any(|line| !line.groups.is_empty())
    }

    /// Lets one tick pass.
    pub(super) fn tick(&mut self, waiting: impl Fn(SizeClass) -> Waiting, now: Instant) {
        for class in SizeClass::ALL {
            self.lines[class].backlog.tick(waiting(class), self.timeout, now);
        }
    }

    /// Takes note that no call is pending, after which no tick may come for a long time.
    pub(super) fn rest(&mut self) {
        for line in &mut self.lines.0 {
            line.backlog = Backlog::default();
        }
    }

    pub(super) fn take(&mut self, Charge { node, class, bytes }: Charge) {
        let by_node = &mut self.lines[class].by_node;
        by_node.resize(by_node.len().max(node + 1), 0);
        by_node[node] += bytes;
        self.window.take(class, bytes);
    }

    pub(super) fn release(&mut self, Charge { node, class, bytes }: Charge) {
        self.lines[class].by_node[node] -= bytes;
        self.window.release(class, bytes);
    }

    /// Takes a request that has run, after `latency` on a link where it should take no more than `target`.
    pub(super) fn finish(
        &mut self,
        Charge { node, class, bytes }: Charge,
        latency: Duration,
        target: Duration,
    ) {
        self.lines[class].by_node[node] -= bytes;
        self.window.set_target(target.min(self.timeout / TIMEOUT_PARTS));
        self.window.finish(class, bytes, latency);
    }

    /// Counts a request that has run towards the backlog's pace, whether or not it still had a charge.
    pub(super) fn note_done(&mut self, class: SizeClass, bytes: usize) {
        self.lines[class].backlog.note_finished(bytes);
    }

    /// Takes a request that a node has had no room for.
    pub(super) fn back_off(&mut self, charge: Charge) {
        self.release(charge);
        self.window.shrink(charge.bytes / 2);
    }

    /// The age beyond which a request is taken to be stuck, and not just behind others.
    pub(super) fn stuck_after(&self, target: Duration) -> Duration {
        (target * 2).max(self.window.latency() * 4)
    }
}
