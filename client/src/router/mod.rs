//! The client's synchronous core: routing, batching and exactly-once retry.
//!
//! Operations queue by group and kind, and leave in batches, as numbered requests. A request stays *in
//! flight*, and is sent again unchanged, for as long as an earlier attempt may have been proposed. One that
//! certainly was not goes back into its queue, so only requests in flight can end as "outcome unknown".
//! `sending` sends the requests, as far as `flow` lets it, `answers` takes what comes back, and `splits` follows
//! the groups as they are split.

mod answers;
mod backlog;
mod flow;
mod group;
mod limits;
mod nodes;
mod operation;
mod queue;
mod sending;
mod splits;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
    vec::Drain,
};

use backlog::Waiting;
use bytes::Bytes;
use flow::{Charge, WriteFlow};
use group::{AT_ONCE, Group, Outlook};
pub use limits::ClientLimits;
use loggos_core::{ClientId, Instant, Routing, Sharding, SizeClass};
use loggos_net::{
    Cluster,
    link::{LinkAction, LinkId},
};
use nodes::Nodes;
pub(crate) use nodes::check_welcome;
use operation::Completions;
pub use operation::{Kind, Operation};
use queue::GroupQueue;

use crate::{Cause, Error, Layout};

const NEED_A_LEADER: [Kind; 5] = [Kind::Write, Kind::Read, Kind::Follow, Kind::Watch, Kind::NearRead];

/// The client's core. Give it input, [`step`](Self::step), then take its actions and outcomes.
pub struct Router<T> {
    id: ClientId,
    limits: Arc<ClientLimits>,
    nodes: Nodes,
    /// The node that gets its stale reads.
    home: usize,
    /// Whether it is a part of that node, so that no other is nearer.
    is_at_home: bool,
    /// Operations from before any node had said how many groups there are.
    unrouted: Vec<(Operation<T>, Vec<u8>)>,
    /// Known once a node has said how many groups there are.
    routing: Option<Routing>,
    groups: Vec<Group<T>>,
    /// The groups that may have something to send, in the order of their turns.
    active: VecDeque<usize>,
    flow: WriteFlow,
    /// Writes that were refused for overload. They fail at the next tick, so that a caller who tries again at
    /// once does not spin.
    refused: Vec<T>,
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

/// A call that has been sent and not answered.
#[derive(Clone, Copy)]
struct Attempt {
    group: usize,
    kind: Kind,
    sequence: u64,
    splits: u8,
    node: usize,
    link: LinkId,
    sent: Instant,
    /// The attempts at its request that have gone unanswered before it.
    resends: u32,
    /// What it counts for in the window, if anything.
    charge: Option<Charge>,
}

impl<T> Router<T> {
    /// A router that the groups will know as `id`, which must never have been used before.
    pub fn new(id: ClientId, cluster: &Cluster, home: Option<&str>, limits: Arc<ClientLimits>) -> Self {
        let home = cluster.nodes().iter().position(|node| Some(&*node.name) == home);
        Self {
            id,
            is_at_home: home.is_some(),
            home: home.unwrap_or(id.0 as usize % cluster.nodes().len()),
            nodes: Nodes::new(cluster, limits.clone()),
            flow: WriteFlow::new(&limits),
            refused: Vec::new(),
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

    /// Says which of its home node's shards it runs on. It then needs no link to that node's first.
    pub(crate) fn set_home_shard(&mut self, shard: u16, sharding: Sharding) {
        self.nodes.set_known_shard(self.home, shard, sharding);
    }

    /// Takes an operation with its command or query. It will have exactly one outcome.
    pub fn submit(&mut self, operation: Operation<T>, bytes: &[u8], now: Instant) {
        self.pending += 1;
        if operation.kind == Kind::Write && !self.admit(&operation, bytes.len(), now) {
            self.next_sweep = now;
            return self.refused.push(operation.token);
        }
        self.next_sweep = self.next_sweep.min(operation.deadline);
        self.enqueue(operation, bytes, now);
    }

    /// Whether a write of so many bytes can hope to finish in time.
    fn admit(&mut self, write: &Operation<T>, bytes: usize, now: Instant) -> bool {
        let group = self.routing.map(|routing| &mut self.groups[routing.group_of(write.to.route).0 as usize]);
        let timeout = write.deadline.since(now);
        group.is_none_or(|group| group.admit(bytes, timeout, &self.flow, &self.limits, now))
            && self.flow.admit(bytes, timeout, now)
    }

    /// Runs the timers, and sends all that can be sent.
    pub fn step(&mut self, now: Instant) {
        if self.pending > 0 && now >= self.next_tick {
            self.next_tick = now + self.tick_length();
            self.tick(now);
        }
        self.serve_lines(now);
        self.serve_active(now);
        self.refuse_too_new(now);
    }

    /// The cluster's layout, once a node has said.
    pub fn layout(&self) -> Option<Layout> {
        Some(Layout::new(self.nodes.cluster()?, self.routing?))
    }

    /// The next thing for the network to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.nodes.poll_link()
    }

    /// The operations that have ended.
    pub fn outcomes(&mut self) -> Drain<'_, (T, Result<Bytes, Error>)> {
        self.pending -= self.outcomes.len();
        if self.pending == 0 {
            self.flow.rest();
        }
        self.outcomes.drain(..)
    }

    /// When to step again, if no input comes first. An idle router needs no timer.
    pub fn deadline(&self) -> Option<Instant> {
        // While all that it has is newly sent, there is nothing to do until a link has been quiet for too
        // long.
        let oldest =
            self.attempts.values().next().filter(|_| self.active.is_empty() && !self.flow.has_line());
        let quiet_until =
            oldest.map(|attempt| (attempt.sent + self.nodes.patience() / 4).min(self.next_sweep));
        (self.pending > 0).then(|| self.next_tick.max(quiet_until.unwrap_or_default()))
    }

    fn tick_length(&self) -> Duration {
        self.nodes.backoff() / 4
    }

    fn enqueue(&mut self, operation: Operation<T>, bytes: &[u8], now: Instant) {
        if self.routing.is_none() {
            return self.unrouted.push((operation, bytes.to_vec()));
        }
        let Some(index) = self.resolve(operation.to, now) else {
            return self.outcomes.push((operation.token, Err(Error::DidNotHappen(Cause::Split))));
        };
        let group = &mut self.groups[index];
        if group.obstacle.is_some()
            && NEED_A_LEADER.iter().all(|&kind| group.queues[kind as usize].is_empty())
        {
            // What was true for the last call says nothing about this one.
            (group.obstacle, group.no_quorum_since, group.refusals) = Default::default();
        }
        let most = [self.nodes.max_batch(), self.limits.request_bytes.min(self.flow.request_bytes())];
        let class = self.flow.class(bytes.len());
        if operation.kind == Kind::Write && group.writes().next_deadline(class).is_none() {
            group.waiting_since[class] = now;
        }
        group.queues[operation.kind as usize].push(operation, bytes, class, most);
        self.activate(index);
    }

    fn activate(&mut self, index: usize) {
        if !std::mem::replace(&mut self.groups[index].is_active, true) {
            self.active.push_back(index);
        }
    }

    fn tick(&mut self, now: Instant) {
        for link in self.nodes.tick(now) {
            self.handle_link_lost(link, now);
        }
        self.resend_overdue(now);
        self.set_stuck_aside(now);
        let waiting = |class| {
            let queueing = self.groups.iter().filter(|group| group.is_queueing(class));
            Waiting {
                bytes: queueing.map(|group| group.writes().waiting_bytes(class)).sum(),
                is_held_up: self.groups.iter().any(|group| group.is_held_up(class)),
            }
        };
        self.flow.tick(waiting, now);
        self.groups.iter_mut().for_each(|group| group.tick(self.flow.timeout(), now));
        self.expire(now);
    }

    /// Frees the room that stuck writes take up in the window, or one group's trouble would stop all others.
    fn set_stuck_aside(&mut self, now: Instant) {
        let least = self.flow.stuck_after(self.limits.window.target);
        for attempt in self.attempts.values_mut().take_while(|attempt| now.since(attempt.sent) >= least) {
            if now.since(attempt.sent) >= self.flow.stuck_after(self.nodes.write_target(attempt.link))
                && let Some(charge) = attempt.charge.take()
            {
                self.flow.release(charge);
                self.groups[attempt.group].is_stuck = true;
            }
        }
    }

    /// Fails some operations as if their time were up. Those that are not in flight are then never sent.
    pub fn withdraw(&mut self, is_withdrawn: impl Fn(&T) -> bool, now: Instant) {
        let mut cut_short = |operation: &mut Operation<T>| {
            if is_withdrawn(&operation.token) {
                operation.deadline = operation.deadline.min(now);
            }
            operation.deadline
        };
        for (operation, _) in &mut self.unrouted {
            cut_short(operation);
        }
        for queue in self.groups.iter_mut().flat_map(|group| &mut group.queues) {
            queue.lower_deadlines(&mut cut_short);
        }
        self.next_sweep = now;
        self.expire(now);
    }

    /// Fails the operations whose time is up. A step does that too.
    pub(crate) fn expire(&mut self, now: Instant) {
        let overloaded = Err(Error::DidNotHappen(Cause::Overloaded));
        self.outcomes.extend(self.refused.drain(..).map(|token| (token, overloaded.clone())));
        // Where waiting cannot help, operations that have not been sent fail at once.
        let (hopeless, unreachable) = (self.nodes.is_hopeless(), self.nodes.obstacle());
        if now + self.flow.margin(SizeClass::Small) < self.next_sweep && !hopeless {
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
            for kind in Kind::ALL {
                let Outlook { cause, margins } = group.outlook(kind, &self.flow, &self.limits, now);
                let margins = if hopeless { AT_ONCE } else { margins };
                let cause = unreachable.as_ref().or(cause.as_ref()).unwrap_or(&Cause::Timeout);
                let ended = self.outcomes.len();
                group.queues[kind as usize].expire(now, margins, cause, &mut self.outcomes);
                if *cause == Cause::Overloaded && self.outcomes.len() > ended {
                    self.flow.note_given_up();
                    group.note_given_up();
                }
            }
            let is_troubled = group.is_away || group.no_quorum_since.is_some();
            let deadlines = group.queues.iter().filter_map(GroupQueue::first_deadline);
            self.next_sweep = deadlines.chain(is_troubled.then_some(now)).fold(self.next_sweep, Instant::min);
            self.activate(index);
        }
    }
}
