//! The client's synchronous core: routing, batching and exactly-once retry.
//!
//! Operations queue by group and kind, and leave in batches, as numbered requests. A request stays *in
//! flight*, and is sent again unchanged, for as long as an earlier attempt may have been proposed. One that
//! certainly was not goes back into its queue, so only requests in flight can end as "outcome unknown".

mod answers;
mod limits;
mod nodes;
mod operation;
mod queue;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
    vec::Drain,
};

use bytes::Bytes;
pub use limits::ClientLimits;
use loggos_core::{ClientId, GroupId, Instant, Routing, Slot};
use loggos_net::{
    Cluster, Frame,
    link::{LinkAction, LinkId},
    wire::{Call, CallBody, Queries},
};
use loggos_paxos::Request;
use nodes::Nodes;
pub(crate) use nodes::check_welcome;
use operation::Completions;
pub use operation::{Kind, Operation};
use queue::GroupQueue;

use crate::{Cause, Error, Layout};

const NEED_A_LEADER: [Kind; 3] = [Kind::Write, Kind::Read, Kind::Follow];

/// The client's core. Give it input, [`step`](Self::step), then take its actions and outcomes.
pub struct Router<T> {
    id: ClientId,
    limits: Arc<ClientLimits>,
    nodes: Nodes,
    /// The node that gets its stale reads.
    home: usize,
    /// Operations from before any node had said how many groups there are.
    unrouted: Vec<(Operation<T>, Vec<u8>)>,
    /// Known once a node has said how many groups there are.
    routing: Option<Routing>,
    groups: Vec<Group<T>>,
    /// The groups that may have something to send, in the order of their turns.
    active: VecDeque<usize>,
    attempts: BTreeMap<u64, Attempt>,
    last_attempt: u64,
    /// Attempts of this step that were not sent, because their node is too old to read them.
    too_new: Vec<u64>,
    outcomes: Completions<T>,
    /// Operations that have been submitted, and whose outcomes have not been taken.
    pending: usize,
    next_tick: Instant,
    /// Until then no operation times out, and no group is in trouble, so that a tick need not look at any.
    next_sweep: Instant,
}

struct Group<T> {
    /// By [`Kind`].
    queues: [GroupQueue<T>; 4],
    is_active: bool,
    /// The node to try next.
    leader: usize,
    /// Whether stale reads go there too, since the home node has failed one.
    is_away: bool,
    /// The last slot known to be chosen.
    chosen: Slot,
    /// Failures since the last success, which set the pause before the next try.
    failures: u32,
    paused_until: Instant,
    /// What last stood in the way.
    obstacle: Option<Cause>,
    no_quorum_since: Option<Instant>,
}

/// A call that has been sent and not answered.
#[derive(Clone, Copy)]
struct Attempt {
    group: usize,
    kind: Kind,
    sequence: u64,
    node: usize,
    link: LinkId,
    sent: Instant,
}

impl<T> Router<T> {
    /// A router that the groups will know as `id`, which must never have been used before.
    pub fn new(id: ClientId, cluster: &Cluster, home: Option<&str>, limits: Arc<ClientLimits>) -> Self {
        let home = cluster.nodes().iter().position(|node| Some(&*node.name) == home);
        Self {
            id,
            home: home.unwrap_or(id.0 as usize % cluster.nodes().len()),
            nodes: Nodes::new(cluster, limits.clone()),
            limits,
            unrouted: Vec::new(),
            routing: None,
            groups: Vec::new(),
            active: VecDeque::new(),
            attempts: BTreeMap::new(),
            last_attempt: 0,
            too_new: Vec::new(),
            outcomes: Vec::new(),
            pending: 0,
            next_tick: Instant::default(),
            next_sweep: Instant::default(),
        }
    }

    /// Says which of its home node's `shards` it runs on. It then needs no link to that node's first.
    pub fn set_home_shard(&mut self, shard: u16, shards: u16) {
        self.nodes.set_known_shard(self.home, shard, shards);
    }

    /// Takes an operation with its command or query. It will have exactly one outcome.
    pub fn submit(&mut self, operation: Operation<T>, bytes: &[u8]) {
        self.pending += 1;
        self.next_sweep = self.next_sweep.min(operation.deadline);
        self.enqueue(operation, bytes);
    }

    /// Runs the timers, and sends all that can be sent.
    pub fn step(&mut self, now: Instant) {
        if self.pending > 0 && now >= self.next_tick {
            self.next_tick = now + self.tick_length();
            self.tick(now);
        }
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
        self.refuse_too_new(now);
    }

    /// The cluster's layout, once a node has said.
    pub fn layout(&self) -> Option<Layout> {
        Some(Layout { cluster: self.nodes.cluster()?, groups: self.routing?.groups() })
    }

    /// The next thing for the network to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.nodes.poll_link()
    }

    /// The operations that have ended.
    pub fn outcomes(&mut self) -> Drain<'_, (T, Result<Bytes, Error>)> {
        self.pending -= self.outcomes.len();
        self.outcomes.drain(..)
    }

    /// When to step again, if no input comes first. An idle router needs no timer.
    pub fn deadline(&self) -> Option<Instant> {
        // While all that it has is newly sent, there is nothing to do until a link has been quiet for too
        // long.
        let oldest = self.attempts.values().next().filter(|_| self.active.is_empty());
        let quiet_until =
            oldest.map(|attempt| (attempt.sent + self.limits.patience / 4).min(self.next_sweep));
        (self.pending > 0).then(|| self.next_tick.max(quiet_until.unwrap_or_default()))
    }

    fn tick_length(&self) -> Duration {
        self.limits.backoff / 4
    }

    /// The requests that await an answer. One that is older than a tick does not count, so that a far or
    /// stuck group does not hold up the rest for long.
    fn recent_requests(&self, now: Instant) -> usize {
        let is_recent = |attempt: &&Attempt| now.since(attempt.sent) < self.tick_length();
        let recent = self.attempts.values().rev().take_while(is_recent);
        recent.filter(|attempt| attempt.kind != Kind::Follow).count()
    }

    fn enqueue(&mut self, operation: Operation<T>, bytes: &[u8]) {
        let Some(routing) = self.routing else {
            return self.unrouted.push((operation, bytes.to_vec()));
        };
        let index = routing.group_of(operation.route).0 as usize;
        let group = &mut self.groups[index];
        if group.obstacle.is_some()
            && NEED_A_LEADER.iter().all(|&kind| group.queues[kind as usize].is_empty())
        {
            // What was true for the last call says nothing about this one.
            (group.obstacle, group.no_quorum_since) = (None, None);
        }
        group.queues[operation.kind as usize].push(operation, bytes, self.nodes.max_batch(), &self.limits);
        self.activate(index);
    }

    fn activate(&mut self, index: usize) {
        if !std::mem::replace(&mut self.groups[index].is_active, true) {
            self.active.push_back(index);
        }
    }

    /// Sends what a group has ready, and counts its requests. Returns false if it has to wait for a pause
    /// or a link.
    fn send(&mut self, index: usize, requests: &mut usize, now: Instant) -> bool {
        let before = self.attempts.len();
        let sent = [Kind::Write, Kind::Read, Kind::StaleRead].map(|kind| self.send_queue(index, kind, now));
        *requests += self.attempts.len() - before;
        self.send_queue(index, Kind::Follow, now) && sent == [true; 3]
    }

    fn send_queue(&mut self, index: usize, kind: Kind, now: Instant) -> bool {
        let (group, id) = (&mut self.groups[index], GroupId(index as u32));
        let (queue, is_home) = (&mut group.queues[kind as usize], kind == Kind::StaleRead && !group.is_away);
        if !queue.has_unsent() {
            return true;
        }
        if now < group.paused_until && !is_home {
            return false;
        }
        let Some((node, link)) = self.nodes.route(id, if is_home { self.home } else { group.leader }, now)
        else {
            return false;
        };
        group.leader = if is_home { group.leader } else { node };
        queue.seal(group.chosen, &self.limits);
        let acknowledged = queue.acknowledged();
        for (sequence, request) in queue.mark_sent() {
            let (version, items) = (request.batch.version, request.batch.bundle.clone());
            let body = match kind {
                Kind::Write => CallBody::Write(Request {
                    client: self.id,
                    sequence,
                    acknowledged,
                    after: request.after,
                    version,
                    commands: items,
                }),
                Kind::Read => CallBody::Read(Queries { version, items }),
                Kind::StaleRead => CallBody::StaleRead(Queries { version, items }),
                Kind::Follow => CallBody::Follow(items),
            };
            self.last_attempt += 1;
            self.attempts
                .insert(self.last_attempt, Attempt { group: index, kind, sequence, node, link, sent: now });
            if !self.nodes.call(link, &Frame::Call(Call { id: self.last_attempt, group: id, body }), now) {
                self.too_new.push(self.last_attempt);
            }
        }
        true
    }

    fn tick(&mut self, now: Instant) {
        for link in self.nodes.tick(now) {
            self.handle_link_lost(link, now);
        }
        let resend = self.limits.resend;
        self.abandon(|attempt| now.since(attempt.sent) >= resend, now);
        self.expire(now);
    }

    /// Fails the operations whose time is up. A step does that too.
    pub fn expire(&mut self, now: Instant) {
        // Where waiting cannot help, operations that have not been sent fail at once.
        let (hopeless, unreachable) = (self.nodes.is_hopeless(), self.nodes.obstacle());
        if now < self.next_sweep && !hopeless {
            return;
        }
        for (operation, _) in
            self.unrouted.extract_if(.., |(operation, _)| hopeless || now >= operation.deadline)
        {
            let cause = unreachable.clone().unwrap_or(Cause::Timeout);
            self.outcomes.push((operation.token, Err(Error::DidNotHappen(cause))));
        }
        let deadlines = self.unrouted.iter().map(|(operation, _)| operation.deadline);
        self.next_sweep = deadlines.min().unwrap_or(Instant(u64::MAX));
        for index in 0..self.groups.len() {
            let group = &mut self.groups[index];
            group.is_away &= !group.queues[Kind::StaleRead as usize].is_empty();
            if group.queues.iter().all(GroupQueue::is_empty) {
                continue;
            }
            let is_stuck =
                group.no_quorum_since.is_some_and(|since| now.since(since) >= self.limits.no_quorum);
            let cause = unreachable.as_ref().or(group.obstacle.as_ref()).unwrap_or(&Cause::Timeout);
            for (kind, queue) in group.queues.iter_mut().enumerate() {
                queue.expire(
                    now,
                    hopeless || (is_stuck && kind != Kind::StaleRead as usize),
                    cause,
                    &mut self.outcomes,
                );
            }
            let is_troubled = group.is_away || group.no_quorum_since.is_some();
            let deadlines = group.queues.iter().filter_map(GroupQueue::first_deadline);
            self.next_sweep = deadlines.chain(is_troubled.then_some(now)).fold(self.next_sweep, Instant::min);
            self.activate(index);
        }
    }
}

impl<T> Group<T> {
    fn new(leader: usize) -> Self {
        Self {
            queues: std::array::from_fn(|_| GroupQueue::new()),
            is_active: false,
            leader,
            is_away: false,
            chosen: Slot(0),
            failures: 0,
            paused_until: Instant::default(),
            obstacle: None,
            no_quorum_since: None,
        }
    }

    /// Turns to the node `next`: at once the first time, then after ever longer pauses.
    fn back_off(&mut self, next: usize, limits: &ClientLimits, now: Instant) {
        let pause: Duration = limits.backoff * self.failures.min(4) / 4;
        (self.leader, self.failures, self.paused_until) =
            (next, self.failures.saturating_add(1), now + pause);
    }
}
