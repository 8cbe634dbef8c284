//! One member of one group. This file takes its clients' calls; `follower` takes other leaders'
//! messages, `leadership` has the ways into and out of leadership, and `reconfiguration` changes the voters.
//! `split` begins a group from another.
//! `shared_disks` stands in for the first two where the voters are disks.

mod catch_up;
mod confirmation;
mod durable_state;
mod follower;
mod leader;
mod leadership;
mod next_voters;
mod queue;
mod reconfiguration;
mod repair;
mod shared_disks;
mod split;

use catch_up::CatchUp;
pub use durable_state::DurableState;
use leader::Leader;
pub use leader::ReadTicket;
use loggos_core::{Instant, NodeId, Slot, Stamp, Version};
use repair::Repair;

use crate::{
    Ballot, Batch, Epoch, Member, Message, Outbox, ReplicaContext, Request, election::Nominations,
    lease::Grant,
};

/// One member of one group: acceptor, learner and, at times, leader.
///
/// Give it input, call [`advance`](Self::advance), then empty the [`Outbox`]. Every `now` must have
/// been read from the clock *after* the input that it comes with arrived.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Replica {
    context: ReplicaContext,
    durable: DurableState,
    grant: Grant,
    catch_up: CatchUp,
    repair: Repair,
    /// The highest ballot heard of, promised or not, of the epochs that it has reached.
    highest: Ballot,
    /// Ticks since a leader last asked for a lease.
    silence: u32,
    nominations: Nominations,
    /// Boxed, so that the followers of an idle shard lie close together.
    leader: Option<Box<Leader>>,
    unproposed: Vec<Request>,
    /// A `Prepare` of an epoch that it has yet to reach, or from before its birth, with its sender.
    early_prepare: Option<Box<(Member, Message)>>,
    /// The epoch of the last lease request, if this node has no voter in it.
    excluded_in: Option<Epoch>,
    disk_view: DiskView,
}

/// What a replica's shard has seen on the shared disks. Without any, it stays at its default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct DiskView {
    leader: Option<NodeId>,
    is_level: bool,
}

/// The replica does not lead, or is about to stop. The request has not happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotLeader;

impl Replica {
    /// A replica that starts at `now` with `durable`, which overrules the context on who votes.
    pub fn new(context: ReplicaContext, durable: DurableState, now: Instant) -> Self {
        let (epoch, membership) = (durable.config().epoch(), durable.config().voters().clone());
        let context = ReplicaContext { epoch, membership, generation: durable.generation(), ..context };
        Self {
            grant: Grant::at_start(now, &context.limits),
            highest: durable.acceptor.promised(),
            context,
            durable,
            catch_up: CatchUp::default(),
            repair: Repair::default(),
            silence: 0,
            nominations: Nominations::default(),
            leader: None,
            unproposed: Vec::new(),
            early_prepare: None,
            excluded_in: None,
            disk_view: DiskView::default(),
        }
    }

    /// Takes note that its group's state is gone. It goes on as if it had been restarted without that, and so
    /// keeps its promises and votes, and waits out any lease that it has granted.
    pub fn lose_state(&mut self, now: Instant) {
        self.resign();
        let (mut durable, unproposed) = (self.durable.clone(), std::mem::take(&mut self.unproposed));
        durable.lose_state();
        *self = Self { unproposed, ..Self::new(self.context.clone(), durable, now) };
    }

    /// Its place in the group.
    pub fn context(&self) -> &ReplicaContext {
        &self.context
    }

    /// The end of the chosen slots that it holds.
    pub fn chosen(&self) -> Slot {
        self.durable.log.chosen()
    }

    /// The last slot that it knows to be chosen, whether it holds it or not.
    pub fn known(&self) -> Slot {
        self.durable.decided().max(self.catch_up.target())
    }

    /// If it leads: the last slot that it has proposed, and the last that it inherited.
    pub fn proposals(&self) -> Option<(Slot, Slot)> {
        let leader = self.leader.as_ref()?;
        Some((leader.proposed(), leader.permission()?.horizon))
    }

    /// The batch chosen in `slot`, if it holds it.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.durable.batch(slot)
    }

    /// What it has promised, accepted and chosen.
    pub fn durable(&self) -> &DurableState {
        &self.durable
    }

    /// See [`DurableState::trim`].
    pub fn trim(&mut self, bytes: usize, through: Slot) {
        self.durable.trim(bytes, through);
    }

    /// The ballot under which it leads, once that has the permission.
    pub fn leading(&self) -> Option<Ballot> {
        self.leader.as_ref().filter(|leader| leader.is_permitted()).map(|leader| leader.ballot())
    }

    /// Whether it leads under a lease that is valid at `now`.
    pub fn holds_lease(&self, now: Instant) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.holds_lease(now, &self.context))
    }

    /// Its best guess at where a client should go.
    pub fn leader_hint(&self, now: Instant) -> Option<NodeId> {
        match &self.leader {
            Some(leader) => Some(leader.successor().unwrap_or(self.context.me).node),
            // A grant to its own ballot ended when it resigned, so a live one is to another leader.
            None if self.grant.is_live(now) => {
                Some(self.highest.max(self.grant.holder().unwrap_or_default()).owner.node)
            }
            None => self.disk_view.leader,
        }
    }

    /// Queues a request for a slot. The caller bounds how many wait.
    pub fn submit(&mut self, request: Request) -> Result<(), NotLeader> {
        let is_open = |leader: &&mut Box<Leader>| leader.is_permitted() && leader.successor().is_none();
        let leader = self.leader.as_mut().filter(is_open).ok_or(NotLeader)?;
        leader.enqueue(request);
        Ok(())
    }

    /// Drops each request that waits for a slot, and of which `is_unwanted` holds. Those have not happened.
    pub fn withdraw(&mut self, is_unwanted: impl FnMut(&Request) -> bool) {
        if let Some(leader) = &mut self.leader {
            leader.withdraw(is_unwanted);
        }
    }

    /// Has a slot proposed even if no request comes, so that the log's time moves on.
    pub fn stamp_a_slot(&mut self) -> Result<(), NotLeader> {
        self.leader.as_mut().filter(|leader| leader.is_permitted()).ok_or(NotLeader)?.request_slot();
        Ok(())
    }

    /// Has its new slots proposed under at least `version`, for as long as it leads under this ballot.
    pub fn propose_under(&mut self, version: Version) {
        if let Some(leader) = &mut self.leader {
            leader.raise_version(version);
        }
    }

    /// If it leads: the version under which it proposes new slots.
    pub fn proposing_under(&self) -> Option<Version> {
        self.leader.as_ref().filter(|leader| leader.is_permitted()).map(|leader| leader.version())
    }

    /// The requests that were still queued when it stopped leading. They have not happened.
    pub fn take_unproposed(&mut self) -> Vec<Request> {
        std::mem::take(&mut self.unproposed)
    }

    /// Starts a linearizable read that arrived before `now`. With no valid lease, it asks a majority.
    pub fn begin_read(&mut self, now: Instant) -> Result<ReadTicket, NotLeader> {
        let chosen = self.chosen();
        self.leader.as_mut().and_then(|leader| leader.begin_read(chosen, now, &self.context)).ok_or(NotLeader)
    }

    /// Whether a read may be answered from a state machine that has applied up to `applied`.
    pub fn may_read(&self, ticket: ReadTicket, applied: Slot) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.may_read(ticket, applied))
    }

    /// Whether it is a copy that has a leader to ask for a read index, and can hope to reach that soon.
    pub fn may_read_as_follower(&self, now: Instant) -> bool {
        let is_whole = !self.durable.has_gap() && self.snapshot_source().is_none();
        self.is_copy() && is_whole && self.leader.is_none() && self.grant.is_live(now)
    }

    /// Takes a leader's word, which came with the answer to a follower's read, that its log is `chosen` so far.
    pub fn handle_read_index(&mut self, ballot: Ballot, chosen: Slot, now: Instant, outbox: &mut Outbox) {
        if self.follow(ballot, now, outbox) {
            self.learn(ballot, chosen, now, outbox);
            self.enter_epoch(now, outbox);
        }
    }

    /// Whether [`advance`](Self::advance) has nothing to do, unless reads wait.
    pub fn is_at_rest(&self) -> bool {
        self.leader.as_ref().is_none_or(|leader| leader.is_at_rest(&self.durable))
    }

    /// Acts on all the input so far: seals queued requests into slots, which get `stamp`.
    pub fn advance(&mut self, now: Instant, stamp: Stamp, outbox: &mut Outbox) {
        let chosen = self.chosen();
        let Some(leader) = &mut self.leader else { return };
        let env = &mut self.context.env(now, outbox);
        leader.propose(&self.durable, stamp, env);
        leader.announce_split(chosen, env);
        leader.confirm_reads(env);
        if let Some(successor) = leader.successor().filter(|_| leader.is_drained(chosen)) {
            self.hand_over(successor, now, outbox);
        }
    }
}
