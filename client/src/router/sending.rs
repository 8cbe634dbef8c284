//! Which requests the router sends in a step.

use loggos_core::{GroupId, Instant, SizeClass};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Call, CallBody, Queries},
};
use loggos_paxos::Request;

use super::{Attempt, Kind, Router, flow::Charge};

/// A node, and the link to its replica of some group.
type Route = (usize, LinkId);

impl<T> Router<T> {
    /// Gives the room in the window to the groups that have waited longest for it.
    pub(super) fn serve_lines(&mut self, now: Instant) {
        for class in SizeClass::ALL {
            while let Some(index) = self.flow.next_in_line(class, |index| self.groups[index].leader) {
                self.groups[index].held[class] = None;
                if self.may_write(index, class, now)
                    && let Some(route) = self.route(index, Kind::Write, now)
                {
                    self.send_write(index, class, route, now);
                    self.hold(index, class, now);
                }
                if self.groups[index].held[class].is_none() && self.groups[index].writes().has_unsent() {
                    self.activate(index);
                }
            }
        }
    }

    /// Sends what the active groups have ready.
    pub(super) fn serve_active(&mut self, now: Instant) {
        let (mut recent, mut stuck) = (self.recent_requests(now), 0);
        // A node pays far more for a request than for a command in it. So with many under way, a group waits
        // its turn, and its calls gather.
        while recent < self.limits.requests
            && let Some(&index) = self.active.get(stuck)
        {
            if self.send(index, &mut recent, now) {
                self.groups[index].is_active = false;
                self.active.swap_remove_front(stuck);
            } else {
                stuck += 1;
            }
        }
    }

    /// The requests that await an answer. One that is older than a tick does not count, so that a far or
    /// stuck group does not hold up the rest for long.
    fn recent_requests(&self, now: Instant) -> usize {
        let tick = self.tick_length();
        let recent = self.attempts.values().rev().take_while(|attempt| now.since(attempt.sent) < tick);
        recent.filter(|attempt| !matches!(attempt.kind, Kind::Follow | Kind::Watch)).count()
    }

    /// Sends what a group has ready, and counts its requests. Returns false if it has to wait for a pause
    /// or a link.
    fn send(&mut self, index: usize, requests: &mut usize, now: Instant) -> bool {
        let before = self.attempts.len();
        let sent = [Kind::Write, Kind::Read, Kind::StaleRead, Kind::NearRead]
            .map(|kind| self.send_queue(index, kind, now));
        *requests += self.attempts.len() - before;
        [Kind::Follow, Kind::Watch].map(|kind| self.send_queue(index, kind, now)) == [true; 2]
            && sent == [true; 4]
    }

    fn send_queue(&mut self, index: usize, kind: Kind, now: Instant) -> bool {
        if !self.groups[index].queues[kind as usize].has_unsent() {
            return true;
        }
        let Some(route) = self.route(index, kind, now) else { return false };
        // A request that is in doubt has had its room in the window, and only an answer can end that doubt.
        while let Some(sequence) = self.groups[index].queues[kind as usize].next_unsent() {
            self.attempt((index, kind, sequence), route, false, now);
        }
        // Both draw on the same sequence numbers, so the one that has waited longer goes first.
        let mut classes = SizeClass::ALL;
        classes.sort_by_key(|&class| self.groups[index].queues[kind as usize].next_deadline(class));
        if kind == Kind::Write {
            return classes.map(|class| self.send_writes(index, class, route, now)) == [true; 2];
        }
        for class in classes {
            while self.groups[index].queues[kind as usize].can_seal(class, &self.limits) {
                let group = &mut self.groups[index];
                let sequence = group.queues[kind as usize].seal(class, group.chosen, group.splits);
                self.attempt((index, kind, sequence), route, false, now);
            }
        }
        true
    }

    /// Where a group's calls of this kind go, unless it has to wait for a pause or a link.
    fn route(&mut self, index: usize, kind: Kind, now: Instant) -> Option<Route> {
        let (group, id) = (&mut self.groups[index], GroupId(index as u32));
        if kind == Kind::StaleRead && !group.is_away {
            return self.nodes.route(id, self.home, now);
        }
        if kind == Kind::NearRead
            && let Some(node) =
                self.nodes.nearest(self.is_at_home.then_some(self.home), |node| !group.passes_over(node, now))
            && let Some(route) = self.nodes.route(id, node, now).filter(|&(found, _)| found == node)
        {
            return Some(route);
        }
        let route = (now >= group.paused_until).then(|| self.nodes.route(id, group.leader, now))??;
        group.leader = route.0;
        Some(route)
    }

    /// Sends the writes that the window has room for, and puts the group in line for the rest. Returns false
    /// if it has to wait for a pause.
    fn send_writes(&mut self, index: usize, class: SizeClass, route: Route, now: Instant) -> bool {
        while self.flow.is_open(class) && self.may_write(index, class, now) {
            self.send_write(index, class, route, now);
        }
        self.hold(index, class, now);
        let group = &self.groups[index];
        !group.is_backing_off(class, now) || group.writes().next_deadline(class).is_none()
    }

    /// Whether nothing but the window keeps a group from sending a write of this class.
    fn may_write(&self, index: usize, class: SizeClass, now: Instant) -> bool {
        let group = &self.groups[index];
        group.writes().can_seal(class, &self.limits)
            && !(group.is_stuck && group.writes().has_in_flight())
            && !group.is_backing_off(class, now)
    }

    /// Takes note of what keeps a group from sending more. A tick cannot look for itself, since it comes
    /// between the replies that make room and the requests that take it.
    fn hold(&mut self, index: usize, class: SizeClass, now: Instant) {
        self.groups[index].is_at_limit = !self.groups[index].writes().has_sequence_number(&self.limits);
        if self.may_write(index, class, now) {
            let group = &mut self.groups[index];
            let deadline = group.writes().next_deadline(class).expect("it may write");
            self.flow.hold(class, index, group.held[class].replace(deadline), deadline);
        }
    }

    fn send_write(&mut self, index: usize, class: SizeClass, route: Route, now: Instant) {
        let group = &mut self.groups[index];
        let sequence = group.queues[Kind::Write as usize].seal(class, group.chosen, group.splits);
        group.is_stuck = false;
        group.note_write(class, self.limits.window.target, now);
        self.attempt((index, Kind::Write, sequence), route, true, now);
    }

    /// Sends a request that is in flight. If it `is_charged`, it takes up room in the window.
    fn attempt(
        &mut self,
        (index, kind, sequence): (usize, Kind, u64),
        (node, link): Route,
        is_charged: bool,
        now: Instant,
    ) {
        let queue = &mut self.groups[index].queues[kind as usize];
        let (acknowledged, request) = (queue.acknowledged(), queue.mark_sent(sequence));
        let (version, splits, items) = (request.batch.version, request.splits, request.batch.bundle.clone());
        let charge = is_charged.then(|| Charge { node, class: request.batch.class, bytes: items.cost() });
        let body = match kind {
            Kind::Write => CallBody::Write(Request {
                client: self.id,
                sequence,
                acknowledged,
                after: request.after,
                version,
                splits,
                commands: items,
            }),
            Kind::Read => CallBody::Read(Queries { version, items }),
            Kind::StaleRead => CallBody::StaleRead(Queries { version, items }),
            Kind::NearRead => CallBody::NearRead(Queries { version, items }),
            Kind::Follow => CallBody::Follow(items),
            Kind::Watch => CallBody::Watch(items),
        };
        if let Some(charge) = charge {
            self.flow.take(charge);
        }
        self.last_attempt += 1;
        let (id, resends) = (self.last_attempt, request.resends);
        self.attempts.insert(
            id,
            Attempt { group: index, kind, sequence, splits, node, link, sent: now, resends, charge },
        );
        let time_left = request.batch.last_deadline.since(now).as_millis().saturating_add(1);
        let call = Call {
            id,
            group: GroupId(index as u32),
            splits,
            time_left_ms: time_left.try_into().unwrap_or(u32::MAX),
            body,
        };
        if !self.nodes.call(link, &Frame::Call(call), now) {
            self.too_new.push(id);
        }
    }
}
