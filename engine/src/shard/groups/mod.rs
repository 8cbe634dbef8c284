//! A shard's groups, and which of them need attention in this turn.

mod allowance;
mod archive;
mod calls;
mod feed;
mod fencing;
mod filters;
mod follower_reads;
mod group;
mod log_clock;
mod owner;
mod read_index;
mod recovered;
mod retention;
mod splits;
mod subscribers;
mod time;
mod watches;
mod worklist;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use allowance::Allowance;
use archive::Archive;
pub(crate) use feed::Feed;
pub use group::Group;
use log_clock::LogClock;
use loggos_core::{GroupId, Instant, NodeId, Slot, Stamp, StateMachine, Unreadable, Version};
use loggos_net::{feed::Position, wire::CallBody};
use loggos_paxos::{
    DurableState, Envelope, Member, NotLeader, Outbox, Replica, ReplicaContext, ReplicaId, Tuning,
    election::LeaseRequest, map::Map,
};
use loggos_storage::{Error, SlotReplies};
pub(crate) use owner::StateSummary;
pub(crate) use recovered::{RecoveredGroup, RecoveredGroups};
use worklist::Worklist;

use super::{
    assignment::Assignment,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    machine::{ApplyRound, Host, State},
    meter::Meter,
    replier::{Caller, Replier},
    setup::Setup,
};
use crate::background::log;

/// The replies that a group may remember for its clients before they count against the quota.
const FREE_REPLY_BYTES: u64 = 1 << 20;

/// What a shard does with a chosen command that a state machine cannot read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnUnreadable {
    /// The node stops, and the right program goes on from its files.
    StopNode,
    /// Only the group's state machine stops, before any command of that slot. The replica goes on voting.
    HaltGroup,
}

/// The groups of one shard, with the [`Outbox`] that their replicas share.
///
/// Whatever hands out a group to be changed also lists it, so that it is advanced in this turn.
pub(crate) struct Groups<M> {
    assignment: Assignment,
    host: Arc<Host<M>>,
    tuning: Tuning,
    limits: Arc<ShardLimits>,
    on_unreadable: OnUnreadable,
    /// Whether states are saved in files.
    has_own_disk: bool,
    outbox: Outbox,
    /// The map that the groups were made for, and when the first were.
    map: Option<Arc<Map>>,
    made: Option<Instant>,
    /// What the disk had, until the groups are made of it.
    recovered: RecoveredGroups<M>,
    groups: Vec<Group<M>>,
    archive: Archive,
    /// If the log keeps history: the replies that it has yet to be given.
    unlogged: Option<Vec<(ReplicaId, SlotReplies)>>,
    /// The groups that had lost chosen slots at the last housekeeping.
    damaged: Vec<GroupId>,
    to_advance: Worklist,
    to_deliver: Worklist,
    /// The groups that may have a read index to ask for.
    to_ask: Worklist,
    /// The cost of all calls that are taken and not answered.
    waiting_bytes: usize,
    has_worked: bool,
    /// For each group: whether it has been advanced since a tick last found it at rest.
    is_active: Vec<bool>,
    /// The time by the cluster's clocks, as of this turn or the last.
    time: Stamp,
    /// That of the log which is furthest ahead.
    foremost: LogClock,
    logs_ahead: BTreeMap<GroupId, Duration>,
    reached: Version,
    is_lagging: bool,
    state_bytes: u64,
    /// The replies that they remember beyond [`FREE_REPLY_BYTES`].
    remembered_bytes: u64,
    expected_growth: u64,
    /// The groups that it led at the last housekeeping.
    led: Vec<usize>,
}

impl<M: StateMachine> Groups<M> {
    /// There are no groups until [`follow_map`](Self::follow_map) makes them.
    pub(crate) fn new(
        setup: &Setup,
        host: Arc<Host<M>>,
        recovered: RecoveredGroups<M>,
        outbox: Outbox,
        on_unreadable: OnUnreadable,
        logs_replies: bool,
    ) -> Self {
        Self {
            assignment: Assignment::new(&setup.identity, setup.shard),
            host,
            tuning: setup.tuning,
            limits: setup.limits.clone(),
            on_unreadable,
            has_own_disk: outbox.has_log(),
            outbox,
            map: None,
            made: None,
            recovered,
            groups: Vec::new(),
            archive: Archive::default(),
            unlogged: logs_replies.then(Vec::new),
            damaged: Vec::new(),
            to_advance: Worklist::new(0),
            to_deliver: Worklist::new(0),
            to_ask: Worklist::new(0),
            waiting_bytes: 0,
            has_worked: false,
            is_active: Vec::new(),
            time: Stamp::default(),
            foremost: LogClock::default(),
            logs_ahead: BTreeMap::new(),
            reached: Version::FIRST,
            is_lagging: false,
            state_bytes: 0,
            remembered_bytes: 0,
            expected_growth: 0,
            led: Vec::new(),
        }
    }

    pub(crate) fn assignment(&self) -> Assignment {
        self.assignment
    }

    pub(crate) fn host(&self) -> &Host<M> {
        &self.host
    }

    pub(crate) fn tuning(&self) -> Tuning {
        self.tuning
    }

    pub(crate) fn all(&self) -> &[Group<M>] {
        &self.groups
    }

    pub(crate) fn get(&self, id: GroupId) -> Option<&Group<M>> {
        self.groups.get(self.assignment.index(id)?)
    }

    pub(crate) fn replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.groups.iter().map(Group::replica)
    }

    /// The replicas that led at the last housekeeping and still do, in order.
    pub(crate) fn leaders(&self) -> impl Iterator<Item = &Replica> {
        self.led
            .iter()
            .map(|&index| self.groups[index].replica())
            .filter(|replica| replica.leading().is_some())
    }

    /// The highest version that any group has reached, or that the cluster was founded with. Leaders raise
    /// the other groups to it.
    pub(crate) fn reached(&self) -> Version {
        self.reached
    }

    /// Whether slow state machines hold more of the log in memory than it may have.
    pub(crate) fn is_lagging(&self) -> bool {
        self.is_lagging
    }

    /// The cost of the calls that are taken and not answered.
    pub(crate) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The size of all state machines, as of the last housekeeping.
    pub(crate) fn state_bytes(&self) -> u64 {
        self.state_bytes
    }

    /// The replies that they remember and that count against the quota, likewise.
    pub(crate) fn remembered_bytes(&self) -> u64 {
        self.remembered_bytes
    }

    /// What the writes that were taken since, or were under way then, may add beyond their own size.
    pub(crate) fn expected_growth(&self) -> u64 {
        self.expected_growth
    }

    /// How much of the state machines' size is in memory. A state on disk says nothing of how much memory
    /// there is, and costs nothing to snapshot.
    pub(crate) fn state_bytes_in_memory(&self) -> usize {
        if self.host.is_durable() { 0 } else { self.state_bytes as usize }
    }

    /// The messages and records that the replicas have made.
    pub(crate) fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    /// Whether all their forced records are durable.
    pub(crate) fn is_synced(&self) -> bool {
        self.outbox.durable() == self.outbox.recorded()
    }

    /// The replies that are for the log.
    pub(crate) fn take_unlogged(&mut self) -> impl Iterator<Item = (ReplicaId, SlotReplies)> {
        self.unlogged.iter_mut().flat_map(|replies| replies.drain(..))
    }

    /// The next slot whose events a subscriber wants, and memory no longer holds.
    pub(crate) fn poll_wanted(&mut self) -> Option<(GroupId, Slot)> {
        self.archive.poll_wanted()
    }

    /// Takes the events from such a slot on, or else the first later position that can be had.
    pub(crate) fn handle_history(
        &mut self,
        wanted: (GroupId, Slot),
        found: Result<Feed, Position>,
        now: Instant,
    ) {
        self.archive.fill(wanted, found, now);
        self.enlist(wanted.0);
    }

    /// The groups that have lost chosen slots, as of the last housekeeping.
    pub(crate) fn damaged(&self) -> &[GroupId] {
        &self.damaged
    }

    /// A group that is about to get input, if this shard runs it.
    pub(crate) fn get_mut(&mut self, id: GroupId) -> Option<&mut Group<M>> {
        self.enlist(id).map(|index| &mut self.groups[index])
    }

    /// The same for its replica, with the outbox that it needs.
    pub(crate) fn replica_mut(&mut self, id: GroupId) -> Option<(&mut Replica, &mut Outbox)> {
        self.enlist(id).map(|index| (self.groups[index].replica_mut(), &mut self.outbox))
    }

    /// Gives every replica input.
    pub(crate) fn for_each_replica(&mut self, mut act: impl FnMut(&mut Replica, &mut Outbox)) {
        for (index, group) in self.groups.iter_mut().enumerate() {
            act(group.replica_mut(), &mut self.outbox);
            self.to_advance.insert(index);
        }
    }

    fn enlist(&mut self, id: GroupId) -> Option<usize> {
        let index = self.assignment.index(id).filter(|&index| index < self.groups.len())?;
        self.to_advance.insert(index);
        Some(index)
    }

    /// Makes the groups that there are not yet, and tells each replica what the map says of it. Returns those
    /// that a recovery has deleted.
    pub(crate) fn follow_map(&mut self, map: &Arc<Map>, me: Option<Member>, now: Instant) -> Vec<GroupId> {
        if let Some(me) = me {
            self.create(map, me, now);
        }
        let mut cleared = Vec::new();
        for (index, group) in self.groups.iter_mut().enumerate() {
            let id = group.id();
            group.replica_mut().follow_map(map);
            if group.replica_mut().begin_generation(map.origin(id), now, &mut self.outbox) {
                cleared.push(id);
            }
            if let Some(state) = group.state_mut() {
                state.delivery_mut().begin_generation(&map.origin(id));
            }
            self.to_advance.insert(index);
        }
        cleared
    }

    fn create(&mut self, map: &Arc<Map>, me: Member, now: Instant) {
        (self.map, self.assignment) = (Some(map.clone()), self.assignment.grown_to(map.groups()));
        self.reached = self.reached.join(map.first_version);
        let before = self.groups.len();
        for (index, id) in self.assignment.groups().enumerate() {
            if self.groups.get(index).is_none_or(|group| group.id() != id) {
                let group = self.new_group(id, map, me, now);
                self.groups.insert(index, group);
            }
        }
        // The map's own group is the last, and so has another index now.
        let count = self.groups.len();
        if count > before {
            (self.to_advance, self.to_deliver, self.to_ask) =
                (Worklist::new(count), Worklist::new(count), Worklist::new(count));
            (0..count).for_each(|index| self.to_ask.insert(index));
            self.is_active = vec![true; count];
            self.note_leaders();
        }
    }

    fn new_group(&mut self, id: GroupId, map: &Map, me: Member, now: Instant) -> Group<M> {
        let (durable, state, feed, is_unsaved) = match self.recovered.remove(&id) {
            Some(RecoveredGroup { durable, state, feed, is_unsaved }) => {
                (durable, Some(state), feed, is_unsaved)
            }
            None => (DurableState::new(map.origin(id)), None, Feed::after(Slot(0)), false),
        };
        let context =
            ReplicaContext::new(id, me, durable.config(), self.tuning, self.limits.protocol.clone());
        // Only an earlier process can have granted a lease that a new replica does not know of.
        let replica = Replica::new(context, durable, *self.made.get_or_insert(now));
        let (checks_ahead, logs_replies) =
            (self.on_unreadable == OnUnreadable::HaltGroup, self.unlogged.is_some() && id != GroupId::MAP);
        let mut group = Group::new(replica, state, feed, checks_ahead, logs_replies, self.limits.clone());
        if is_unsaved {
            group.resume_unsaved(now, &mut self.outbox);
        }
        group
    }

    /// Takes a group's state back from a job, which did `work` or else replaced it. An error means that the node
    /// must stop.
    pub(crate) fn take_back(
        &mut self,
        mut state: Box<State<M>>,
        work: Option<Box<ApplyRound>>,
        now: Instant,
    ) -> Result<(), Error> {
        let index = self.enlist(state.group()).expect("it was lent by this shard");
        if let Err(cause) = state.health() {
            return self.groups[index].give_up_state(state, work, cause, now);
        }
        self.groups[index].take_back(state, work);
        self.deliver_children(index, now);
        Ok(())
    }

    /// Looks for machines that have failed between their jobs.
    pub(crate) fn check_health(&mut self, jobs: &mut Jobs<M>) {
        if self.host.is_durable() {
            for state in self.groups.iter_mut().filter_map(Group::lend_if_failed) {
                jobs.push(Task::Fail(state));
            }
        }
    }

    /// The fencing token of a group, if it leads and has one. From the first call on, it gets one whenever it leads.
    pub(crate) fn fencing_token(&mut self, id: GroupId) -> Option<Stamp> {
        let index = self.assignment.index(id).filter(|&index| index < self.groups.len())?;
        if self.groups[index].fencing_mut().enable() {
            self.to_advance.insert(index);
        }
        self.groups[index].fencing_token()
    }

    /// Takes a message from another node's replica.
    pub(crate) fn handle_message(&mut self, Envelope { group, from, message }: Envelope, now: Instant) {
        if let Some((replica, outbox)) = self.replica_mut(group) {
            replica.handle(from, message, now, outbox);
        }
    }

    /// Takes a leader's request for a lease, and says whether it is granted. Heartbeats and ticks reach every
    /// group, so they touch as little of an idle one as they can.
    pub(crate) fn handle_lease_request(
        &mut self,
        request: LeaseRequest,
        length: Duration,
        now: Instant,
    ) -> bool {
        let Some(index) = self.assignment.index(request.group) else { return false };
        let Some(replica) = self.groups.get_mut(index).map(Group::replica_mut) else { return false };
        if replica.leading().is_some() {
            self.to_advance.insert(index);
        }
        replica.handle_lease_request(request, length, now, &mut self.outbox)
    }

    /// Takes note that a peer has granted a request for `length`, which was in a heartbeat that left at `sent`.
    pub(crate) fn handle_lease_granted(&mut self, request: LeaseRequest, sent: Instant, length: Duration) {
        let index = self.assignment.index(request.group).expect("this shard made the request");
        self.groups[index].replica_mut().handle_granted(request, sent, length);
    }

    /// Takes note of a new link to `node`.
    pub(crate) fn handle_link(&mut self, node: NodeId) {
        for group in &mut self.groups {
            group.replica_mut().handle_link(node);
        }
    }

    /// Takes a slot that a state machine cannot apply. An error means that the node must stop.
    pub(crate) fn handle_unreadable(&mut self, unreadable: Unreadable) -> Result<(), Unreadable> {
        if self.on_unreadable == OnUnreadable::StopNode {
            return Err(unreadable);
        }
        log!(ERROR, "{unreadable}");
        self.get_mut(unreadable.group).expect("it is this shard's").halt(unreadable);
        Ok(())
    }

    /// Gives a checked call to one of this shard's groups.
    pub(crate) fn admit(
        &mut self,
        id: GroupId,
        caller: Caller,
        body: CallBody,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        let index = self.enlist(id).expect("the call was checked");
        let growth = match &body {
            CallBody::NearRead(_) => {
                self.to_ask.insert(index);
                0
            }
            CallBody::Write(request) if request.version != Version::ENGINE => {
                request.commands.iter().map(M::extra_growth).fold(0, u64::saturating_add)
            }
            _ => 0,
        };
        let admit = |group: &mut Group<M>| group.admit(caller, body, growth, replier);
        tally(&mut self.waiting_bytes, &mut self.groups[index], admit)?;
        self.expected_growth = self.expected_growth.saturating_add(growth);
        Ok(())
    }

    /// Lets one tick pass for each replica, and lists the groups that have something to do.
    pub(crate) fn tick(&mut self, now: Instant, mut tick: impl FnMut(&mut Replica, &mut Outbox)) {
        for (index, group) in self.groups.iter_mut().enumerate() {
            let may_have_work = self.is_active[index] || !group.replica().is_quiet(now);
            tick(group.replica_mut(), &mut self.outbox);
            self.is_active[index] = may_have_work && !group.is_at_rest(group.time(self.time, now));
            if self.is_active[index] {
                self.to_advance.insert(index);
            }
        }
    }

    /// Whether any group has had work since this was last asked.
    pub(crate) fn take_activity(&mut self) -> bool {
        std::mem::take(&mut self.has_worked)
    }

    /// Advances the groups that have had input, and says whether there were any.
    pub(crate) fn advance(&mut self, now: Instant, meter: &mut Meter) -> bool {
        let any = !self.to_advance.is_empty();
        self.has_worked |= any;
        for index in self.to_advance.drain() {
            self.groups[index].advance(now, self.time, self.reached, &mut self.outbox, meter);
            self.to_deliver.insert(index);
            self.is_active[index] = true;
        }
        any
    }

    /// Has the groups that were advanced apply their chosen slots, and answer their callers. Those that find
    /// the turn's time used up go first in the next.
    pub(crate) fn deliver(&mut self, replier: &mut Replier<'_>, jobs: &mut Jobs<M>) {
        let (mut allowance, mut deferred) = (Allowance::new(self.limits.turn_work), Vec::new());
        let parents = if self.host.is_durable() { self.parents_of_unsaved() } else { Vec::new() };
        for index in self.to_deliver.drain() {
            let group = &mut self.groups[index];
            group.allow_commits(!parents.contains(&group.id()));
            let deliver = |group: &mut Group<M>| {
                group.deliver(&self.host, self.time, &mut allowance, &mut self.archive, replier)
            };
            if let Some(task) = tally(&mut self.waiting_bytes, group, deliver) {
                jobs.push(task);
            }
            if let Some(unlogged) = &mut self.unlogged {
                let replica = group.replica_id();
                unlogged.extend(group.take_unlogged().map(|replies| (replica, replies)));
            }
            if let Some(hashing) = group.auditor_mut().poll() {
                jobs.push(Task::Hash(hashing));
            }
            self.foremost.observe(group.summary().time, replier.now());
            deferred.extend(allowance.take_deferred().then_some(index));
        }
        // The first of them may have had all of this turn.
        let begun = deferred.len().min(1);
        deferred.rotate_left(begun);
        deferred.into_iter().for_each(|index| self.to_deliver.insert(index));
    }

    /// Whether the last turn has left work for the next.
    pub(crate) fn has_deferred(&self) -> bool {
        !self.to_deliver.is_empty()
    }

    /// Raises [`reached`](Self::reached) to the highest version of any group. Says whether it has risen.
    pub(crate) fn update_reached(&mut self) -> bool {
        let highest =
            self.groups.iter().map(|group| group.summary().version).fold(self.reached, Version::join);
        std::mem::replace(&mut self.reached, highest) != highest
    }

    /// Deletes the replicas that have moved to other nodes, and returns their groups. Those that are `busy`
    /// with a snapshot must wait, and so must those that a [child](splits) still depends on.
    pub(crate) fn clear_surplus(&mut self, busy: [Option<GroupId>; 2], now: Instant) -> Vec<GroupId> {
        let surplus = self.groups.iter().filter(|group| group.replica().is_surplus()).map(Group::id);
        let is_needed =
            |id| busy.contains(&Some(id)) || self.holds_unsaved_child(id) || self.has_leaderless_child(id);
        let ids = Vec::from_iter(surplus.filter(|&id| !is_needed(id)));
        for &id in &ids {
            let (replica, outbox) = self.replica_mut(id).expect("it is this shard's");
            replica.clear(now, outbox);
        }
        ids
    }

    /// Measures the states, trims the logs in memory, and notes which groups it leads.
    pub(crate) fn housekeep(&mut self, now: Instant) {
        self.state_bytes = self.groups.iter().map(|group| group.summary().size).sum();
        let remembered = self.groups.iter().map(|group| group.summary().remembered);
        self.remembered_bytes = remembered.map(|bytes| bytes.saturating_sub(FREE_REPLY_BYTES)).sum();
        if self.expected_growth > 0 {
            self.expected_growth =
                self.groups.iter().map(Group::expected_growth).fold(0, u64::saturating_add);
        }
        let budget = self.limits.log_bytes + self.state_bytes_in_memory() / 8;
        self.is_lagging = retention::trim(&mut self.groups, budget, now);
        self.note_leaders();
        self.archive.expire(now);
        self.groups.iter_mut().filter_map(Group::state_mut).for_each(|state| state.expire(now));
        self.led.iter().for_each(|&index| self.groups[index].expire_watches(now));
        let damaged =
            Vec::from_iter(self.groups.iter().filter(|it| it.replica().durable().has_gap()).map(Group::id));
        for id in self.damaged.iter().filter(|id| !damaged.contains(id)) {
            log!(INFO, "group {id} is repaired");
        }
        self.damaged = damaged;
    }

    fn note_leaders(&mut self) {
        let leads = |&index: &usize| self.groups[index].replica().leading().is_some();
        self.led = (0..self.groups.len()).filter(leads).collect();
    }
}

/// Runs `act`, and keeps `total` in step with the group's waiting calls.
fn tally<M: StateMachine, T>(
    total: &mut usize,
    group: &mut Group<M>,
    act: impl FnOnce(&mut Group<M>) -> T,
) -> T {
    *total -= group.waiting_bytes();
    let result = act(group);
    *total += group.waiting_bytes();
    result
}

#[cfg(test)]
mod tests;
