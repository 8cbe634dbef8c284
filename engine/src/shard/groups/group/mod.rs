//! One replica with its state machine, and the calls that wait on them.

mod birth;
mod rebuild;

use std::{collections::BTreeMap, io::Read, sync::Arc, time::Duration};

use loggos_core::{GroupId, Instant, NodeId, Slot, Stamp, StateMachine, Unreadable, Version};
use loggos_net::wire::{Answer, CallBody};
use loggos_paxos::{
    Ballot, NotLeader, Outbox, Replica, ReplicaContext, ReplicaId, Request, VoterConfig, delivery::Delivery,
    map::Map,
};
use loggos_storage::{
    Folder, SlotReplies,
    snapshot::{Coverage, Label},
};

use super::{
    allowance::{Allowance, fill, time_for_report},
    archive::Archive,
    calls::PendingCalls,
    feed::Feed,
    fencing::Fencing,
    follower_reads::FollowerReads,
    log_clock::LogClock,
    owner::{StateOwner, StateSummary},
    subscribers::Source,
};
use crate::shard::{
    jobs::Task,
    limits::ShardLimits,
    machine::{ApplyRound, Auditor, Few, Freeze, Host, Hosted, State, without_state},
    meter::Meter,
    replier::{Caller, Replier},
};

/// Calls that one job answers. Their replies are not counted until it ends.
const READS_PER_JOB: usize = 8;

/// One of a shard's groups.
pub struct Group<M> {
    replica: Replica,
    auditor: Auditor,
    /// The ballot under which the waiting calls were admitted.
    admitted_under: Option<Ballot>,
    calls: PendingCalls,
    owner: StateOwner<M>,
    /// Why its state machine has stopped for good, where the node goes on.
    halted: Option<Box<Unreadable>>,
    /// Whether a slot's commands are checked before the first is run. A state that stops is then whole, and
    /// can still be sent to another replica. That matters where no disk has a copy.
    checks_ahead: bool,
    limits: Arc<ShardLimits>,
    /// What a job has done, and callers have yet to be told.
    done: Option<Box<ApplyRound>>,
    arrived: Option<Arrival>,
    inheritance: Option<Box<Inheritance<M>>>,
    /// The generation of a replica that was born here, and has no snapshot yet.
    unsaved: Option<u32>,
    /// Whether a peer's snapshot is just taking the place of its files.
    is_being_replaced: bool,
    /// Whether its folder must be set aside before its next state is made.
    is_damaged: bool,
    /// The readers whose replies came from that folder.
    unanswered: Vec<Caller>,
    /// Whether its state machine may commit. It may not while its files hold the only copy here of a child.
    may_commit: bool,
    fencing: Fencing,
    feed: Feed,
    /// If the log keeps history: the replies that it has yet to be given.
    unlogged: Option<Vec<SlotReplies>>,
    next_commit: Instant,
    clock: LogClock,
    has_known_time: bool,
    /// The time of the last slot that it asked for because of an alarm.
    alarm_proposed_at: Stamp,
    /// The nodes that are catching up: the first slot that each still needs, and when it said so.
    laggards: BTreeMap<NodeId, (Slot, Instant)>,
}

/// The state that a parent has split off, until the child's own is back from its job.
struct Inheritance<M> {
    delivery: Delivery<Hosted<M>>,
    /// Whether the parent was led here.
    is_led: bool,
}

/// A snapshot that waits to be loaded.
enum Arrival {
    /// Another replica's, which is stored under this serial.
    Stored(u64),
    /// One from a shared disk.
    Image(Vec<u8>),
}

impl<M: StateMachine> Group<M> {
    /// Without a state, it has a job make one.
    pub(crate) fn new(
        replica: Replica,
        state: Option<Box<State<M>>>,
        feed: Feed,
        checks_ahead: bool,
        logs_replies: bool,
        limits: Arc<ShardLimits>,
    ) -> Self {
        let (admitted_under, calls, done, arrived, next_commit, alarm_proposed_at, laggards) =
            Default::default();
        Self {
            replica,
            auditor: Auditor::default(),
            admitted_under,
            calls,
            owner: StateOwner::new(state),
            halted: None,
            checks_ahead,
            limits,
            done,
            arrived,
            inheritance: None,
            unsaved: None,
            is_being_replaced: false,
            is_damaged: false,
            unanswered: Vec::new(),
            may_commit: true,
            fencing: Fencing::default(),
            feed,
            unlogged: logs_replies.then(Vec::new),
            next_commit,
            clock: LogClock::default(),
            has_known_time: false,
            alarm_proposed_at,
            laggards,
        }
    }

    /// Its replica.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub(super) fn replica_mut(&mut self) -> &mut Replica {
        &mut self.replica
    }

    pub(crate) fn id(&self) -> GroupId {
        self.replica.context().group
    }

    pub(crate) fn replica_id(&self) -> ReplicaId {
        ReplicaId { group: self.id(), generation: self.replica.context().generation }
    }

    /// The events that it has in memory.
    pub(crate) fn feed(&self) -> &Feed {
        &self.feed
    }

    pub(super) fn take_unlogged(&mut self) -> impl Iterator<Item = SlotReplies> {
        self.unlogged.iter_mut().flat_map(|replies| replies.drain(..))
    }

    pub(super) fn expire_watches(&mut self, now: Instant) {
        self.calls.expire_watches(self.limits.link.silence, now);
    }

    pub(super) fn follower_reads_mut(&mut self) -> &mut FollowerReads {
        self.calls.follower_reads_mut()
    }

    pub(super) fn allow_commits(&mut self, may_commit: bool) {
        self.may_commit = may_commit;
    }

    pub(super) fn fencing_mut(&mut self) -> &mut Fencing {
        &mut self.fencing
    }

    /// Its fencing token, if it leads and has been asked for one.
    pub(super) fn fencing_token(&self) -> Option<Stamp> {
        self.fencing.token(&self.replica).filter(|_| self.halted.is_none())
    }

    pub(crate) fn auditor(&self) -> &Auditor {
        &self.auditor
    }

    pub(crate) fn auditor_mut(&mut self) -> &mut Auditor {
        &mut self.auditor
    }

    /// Why its state machine has stopped for good, if it has.
    pub(crate) fn halted(&self) -> Option<&Unreadable> {
        self.halted.as_deref()
    }

    pub(super) fn halt(&mut self, reason: Unreadable) {
        self.halted = Some(Box::new(reason));
    }

    /// The label of its snapshot with this serial number.
    pub(crate) fn snapshot_label(&self, serial: u64) -> Label {
        let ReplicaContext { me, group, generation, .. } = *self.replica.context();
        Label { incarnation: me.incarnation, group, generation, serial }
    }

    /// Its state machine and how far that has come, unless a job has it.
    pub fn delivery(&self) -> Option<&Delivery<Hosted<M>>> {
        self.owner.get(self.replica.context().generation).map(|state| state.delivery())
    }

    /// What is known of its state, wherever that is.
    pub(crate) fn summary(&self) -> StateSummary {
        self.owner.summary(self.replica.context().generation).unwrap_or_default()
    }

    /// Whether it has a state of its present generation.
    pub(crate) fn has_state(&self) -> bool {
        self.halted.is_none() && self.owner.summary(self.replica.context().generation).is_some()
    }

    /// The log's time, when the cluster's clocks say `time`.
    pub(super) fn time(&self, time: Stamp, now: Instant) -> Stamp {
        time.max(self.clock.read(now))
    }

    pub(super) fn clock_mut(&mut self) -> &mut LogClock {
        &mut self.clock
    }

    /// Whether the log's time is known here, and is not merely that of an old slot.
    pub(super) fn knows_time(&mut self, now: Instant) -> bool {
        let is_level = || self.replica.is_ready(now) && self.summary().applied == self.replica.chosen();
        let knows = self.clock.is_told(now) || is_level();
        self.has_known_time |= knows;
        knows
    }

    /// Whether that was ever so.
    pub(super) fn has_known_time(&self) -> bool {
        self.has_known_time
    }

    /// Whether it has nothing to propose, apply, commit or answer, when the log's time is `stamp`.
    pub(crate) fn is_at_rest(&self, stamp: Stamp) -> bool {
        let (alarm, leading) = (self.summary().alarm, self.replica.leading());
        let is_settled = self.calls.bytes() == 0 && self.admitted_under == leading;
        is_settled
            && self.is_level()
            && self.replica.is_at_rest()
            && !self.is_being_upgraded()
            && !self.fencing.is_waiting(&self.replica)
            && leading.and(alarm).is_none_or(|alarm| alarm > stamp)
    }

    /// Whether it leads, and proposes under a version that its state has yet to reach.
    pub(crate) fn is_being_upgraded(&self) -> bool {
        self.replica.proposing_under().is_some_and(|version| !self.summary().version.covers(version))
    }

    /// The cost of the calls that it has taken and not answered.
    pub(crate) fn waiting_bytes(&self) -> usize {
        self.calls.bytes()
    }

    /// What those may add to its state beyond their cost.
    pub(super) fn expected_growth(&self) -> u64 {
        self.calls.growth()
    }

    /// Whether `request` is under way or has run, so that taking it again adds nothing to the state.
    pub(crate) fn knows(&self, request: &Request) -> bool {
        self.calls.has(request) || self.delivery().is_some_and(|delivery| delivery.remembers(request))
    }

    /// Takes a valid call, which [`deliver`](Self::deliver) will answer.
    pub(crate) fn admit(
        &mut self,
        caller: Caller,
        body: CallBody,
        growth: u64,
        replier: &mut Replier<'_>,
    ) -> Result<(), NotLeader> {
        self.check_leadership(replier);
        self.calls.admit(caller, body, growth, &mut self.replica, &self.limits, replier)
    }

    /// Acts on all the input so far. If the alarm is due, the log's time must get there. If the cluster has
    /// `reached` a later version, so must the log.
    pub(crate) fn advance(
        &mut self,
        now: Instant,
        time: Stamp,
        reached: Version,
        outbox: &mut Outbox,
        meter: &mut Meter,
    ) {
        let summary @ StateSummary { alarm, applied, version, time: last, .. } = self.summary();
        self.clock.observe_slot(last, self.replica.leading().is_some(), now);
        let stamp = self.time(time, now);
        self.replica.propose_under(version.join(reached));
        let is_idle = || applied == self.replica.chosen() && self.replica.is_at_rest();
        let needs_upgrade = self.is_being_upgraded() && self.has_state() && is_idle();
        let needs_token =
            self.fencing.observe(&self.replica, &summary).is_some_and(|time| time < stamp) && is_idle();
        if alarm.is_some_and(|alarm| alarm <= stamp && (self.alarm_proposed_at < alarm || is_idle()))
            && self.replica.stamp_a_slot().is_ok()
        {
            self.alarm_proposed_at = stamp;
        }
        let before = self.replica.proposals();
        if needs_upgrade
            || needs_token
            || before.is_some_and(|(proposed, _)| self.auditor.wants_slot_after(proposed))
        {
            let _ = self.replica.stamp_a_slot();
        }
        self.calls.withdraw_expired(&mut self.replica, now);
        self.replica.advance(now, stamp, outbox);
        if let Some((before, _)) = before {
            meter.note_proposals(&self.replica, before);
        }
    }

    /// Applies the chosen slots as far as the `allowance` goes, and answers each call that need wait no longer.
    /// Returns what of that must be done by a job.
    pub(crate) fn deliver(
        &mut self,
        host: &Arc<Host<M>>,
        time: Stamp,
        allowance: &mut Allowance,
        archive: &mut Archive,
        replier: &mut Replier<'_>,
    ) -> Option<Task<M>> {
        if let Some(work) = self.done.take() {
            self.report(*work, replier);
        }
        while let Some(caller) = self.unanswered.pop() {
            replier.answer(caller, self.replica.chosen(), Answer::NotLeader(None));
        }
        self.calls.refuse_expired(self.replica.chosen(), replier);
        let task = if self.owner.is_lent() || self.halted.is_some() || self.is_idle() {
            None
        } else {
            self.work(host, self.time(time, replier.now()), allowance, replier)
        };
        self.clock.observe_slot(self.summary().time, self.replica.leading().is_some(), replier.now());
        let (limits, summary) = (&self.limits.protocol, self.summary());
        let (page_bytes, reply_bytes) = (limits.page_bytes, limits.semantics(summary.version).reply_bytes);
        self.fencing.observe(&self.replica, &summary);
        let source = Source {
            group: self.id(),
            born: summary.born,
            feed: &self.feed,
            archive,
            page_bytes,
            reply_bytes,
        };
        self.calls.follow_splits(summary.splits, self.replica.chosen(), replier);
        self.calls.serve::<M>(source, self.replica.chosen(), replier);
        self.check_leadership(replier);
        task
    }

    /// Whether its state has applied, and committed, all that is chosen.
    fn is_level(&self) -> bool {
        let StateSummary { applied, committed, .. } = self.summary();
        applied == self.replica.chosen() && committed.is_none_or(|committed| committed >= applied)
    }

    /// Whether its state has nothing to apply, answer, load, commit or hash.
    fn is_idle(&self) -> bool {
        self.is_level()
            && self.has_state()
            && self.arrived.is_none()
            && !self.calls.has_reads()
            && !self.auditor.is_waiting()
            && self.owner.get(self.replica.context().generation).is_none_or(|state| !state.wants_freezing())
    }

    fn work(
        &mut self,
        host: &Arc<Host<M>>,
        stamp: Stamp,
        allowance: &mut Allowance,
        replier: &mut Replier<'_>,
    ) -> Option<Task<M>> {
        let (context, chosen) = (self.replica.context(), self.replica.chosen());
        let (group, limits) = (context.group, self.limits.clone());
        if !self.has_state() {
            self.calls.drop_ready(chosen, replier);
            let folder = Folder { incarnation: context.me.incarnation, replica: self.replica_id() };
            let origin = self.replica.durable().origin().clone();
            return Some(Task::Renew {
                state: self.owner.lend(),
                is_damaged: std::mem::take(&mut self.is_damaged),
                host: host.clone(),
                folder,
                origin,
                first_version: replier.map().expect("groups are made once there is a map").first_version,
                limits,
            });
        }
        if let Some(arrival) = self.arrived.take() {
            return self.owner.lend().map(|state| match arrival {
                Arrival::Stored(serial) => Task::Restore { state, serial },
                Arrival::Image(image) => Task::Load { state, image },
            });
        }
        while allowance.permits_more() {
            let summary @ StateSummary { applied, committed, .. } = self.summary();
            let state = self.owner.get_mut(self.replica.context().generation).expect("it has a state");
            let pause = self.auditor.observe(state, &limits);
            let pause = if !self.may_commit && state.wants_commit() { 0 } else { pause };
            self.calls.release(&self.replica, (summary, &self.feed), stamp, limits.link.follow_wait, replier);
            let is_slow = host.is_slow(group);
            let mut work = ApplyRound {
                reads: self.calls.take_reads(if is_slow { READS_PER_JOB } else { 1 }, chosen, replier),
                batches: Few::new(),
                applied: Few::new(),
                freezes: state.wants_freezing(),
                now: replier.now(),
                piece_bytes: limits.chunk_bytes,
                room: limits.round_bytes,
                commits: self.may_commit
                    && committed.is_some_and(|committed| committed < chosen)
                    && (replier.now() >= self.next_commit || state.is_moving()),
                may_commit: self.may_commit,
            };
            let map = replier.map().expect("groups are made once there is a map");
            let page = self.replica.durable().page(applied.next(), limits.protocol.page_bytes).take(pause);
            let page = page.take_while(|batch| {
                map.has_groups_for(batch) && (batch.split.is_none() || !self.is_being_replaced)
            });
            let time = if is_slow {
                work.batches.extend(page.cloned());
                Duration::MAX
            } else {
                fill(&mut work, page, state.delivery(), allowance.left())
            };
            let slots = work.batches.iter().zip(applied.0 + 1..).take_while(|_| self.checks_ahead);
            let unreadable = slots
                .map(|(batch, slot)| host.check_commands(group, Slot(slot), batch))
                .find_map(Result::err);
            if let Some(unreadable) = unreadable {
                work.batches.truncate((unreadable.slot.0 - applied.next().0) as usize);
                if work.is_empty() {
                    self.halt(unreadable.clone());
                    return Some(Task::Halt(unreadable));
                }
            }
            if work.is_empty() {
                return None;
            }
            let mut state = self.owner.lend().expect("it has a state");
            if time > limits.turn_work {
                self.next_commit =
                    if work.commits { replier.now() + limits.commit_after } else { self.next_commit };
                return Some(Task::Run { state, work: Box::new(work) });
            }
            if let Err(unreadable) = state.run(&mut work) {
                return Some(Task::Halt(unreadable));
            }
            let reports = work.applied.iter().filter_map(|slot| slot.report.as_ref());
            allowance.spend(time + reports.map(time_for_report).sum::<Duration>());
            self.owner.take_back(state);
            self.report(work, replier);
            if self.is_idle() {
                break;
            }
        }
        None
    }

    fn report(&mut self, ApplyRound { reads, applied, .. }: ApplyRound, replier: &mut Replier<'_>) {
        let (chosen, is_current) = (self.replica.chosen(), self.has_state());
        for (caller, replies) in reads {
            replier.reply(caller, chosen, replies.items);
        }
        for slot in applied {
            replier
                .meter()
                .note_applied(slot.requests.iter().map(|(request, _)| request.commands.len()).sum());
            for (request, delivered) in &slot.requests {
                self.calls.settle(request, delivered.as_ref(), chosen, replier);
            }
            // A job may have applied it for a replica that has been deleted since.
            if let Some(unlogged) = self.unlogged.as_mut().filter(|_| is_current) {
                unlogged.extend(slot.replies());
            }
            self.feed.push(slot);
        }
        let limits = &self.limits;
        // The shard trims only once a tick, which is too late for a burst of large replies.
        self.feed.trim(self.replica.durable().log_bytes() + 2 * limits.round_bytes);
    }

    /// Turns away what was admitted under a ballot that has ended.
    fn check_leadership(&mut self, replier: &mut Replier<'_>) {
        if std::mem::replace(&mut self.admitted_under, self.replica.leading()) != self.replica.leading() {
            replier.meter().note_leadership(&self.replica);
            let (unproposed, hint) =
                (self.replica.take_unproposed(), self.hint(replier.now(), replier.map()));
            self.calls.turn_away(&unproposed, hint, self.replica.chosen(), replier);
        }
    }

    /// The name of the node that a client should try.
    pub(crate) fn hint(&self, now: Instant, map: Option<&Arc<Map>>) -> Option<String> {
        Some(map?.name(self.replica.leader_hint(now)?).to_owned())
    }

    /// A snapshot of its state, with the last slot in that and who votes next. There is none while a job has the state,
    /// or must freeze it.
    pub(crate) fn freeze_for_peer(&mut self) -> Option<(Box<dyn Read + Send>, Slot, VoterConfig)> {
        let (is_halted, state) = (self.halted.is_some(), self.state_mut()?);
        // A state that has stopped is given to no job any more.
        let frozen =
            if is_halted { state.freeze_here(Freeze::Snapshot) } else { state.freeze(Freeze::Snapshot)? };
        Some((frozen, state.delivery().applied(), state.delivery().config().clone()))
    }

    /// Takes its state back from a job, which did `work` or else replaced it.
    pub(super) fn take_back(&mut self, mut state: Box<State<M>>, work: Option<Box<ApplyRound>>) {
        state.delivery_mut().begin_generation(self.replica.durable().origin());
        if work.is_none() {
            self.feed = Feed::after(state.delivery().applied());
        }
        self.owner.take_back(state);
        self.done = work;
    }

    /// Takes note that snapshot `serial` is to be loaded.
    pub(crate) fn handle_arrival(&mut self, serial: u64) {
        self.arrived = Some(Arrival::Stored(serial));
    }

    /// The same for a snapshot in memory. It takes the place of any that still waits.
    pub(crate) fn handle_image(&mut self, image: Vec<u8>) {
        self.arrived = Some(Arrival::Image(image));
    }

    /// Its state, if it is here.
    pub(crate) fn state_mut(&mut self) -> Option<&mut State<M>> {
        self.owner.get_mut(self.replica.context().generation)
    }

    /// Whether it has a state that a snapshot file can go with. A machine that keeps its own files has none from
    /// when it is split off, or is sent a snapshot, until it has committed.
    pub(crate) fn can_be_saved(&self) -> bool {
        self.has_state()
            && self.summary().committed.is_none_or(|slot| slot >= self.replica.durable().compacted())
    }

    /// What that file is to hold, if it can be had now.
    pub(crate) fn freeze_for_saving(&mut self) -> Option<(Box<dyn Read + Send>, Coverage)> {
        let durable = self.replica.durable();
        match self.summary().committed {
            Some(committed) => Some(without_state(durable, committed)),
            None => {
                let state = self.owner.get_mut(durable.generation())?;
                Some((state.freeze(Freeze::Snapshot)?, Coverage::of(durable, state.delivery().applied())))
            }
        }
    }

    /// Takes note that `node` will soon ask for the slots from `from` on.
    pub(crate) fn keep_log_for(&mut self, node: NodeId, from: Slot, now: Instant) {
        if from > self.replica.durable().compacted() {
            self.laggards.insert(node, (from, now));
        }
    }

    pub(crate) fn handle_caught_up(&mut self, node: NodeId) {
        self.laggards.remove(&node);
    }

    /// The bytes that [`trim`](Self::trim) is about. The log and the feed share most of theirs.
    pub(crate) fn history_bytes(&self) -> usize {
        self.replica.durable().log_bytes().max(self.feed.bytes())
    }

    /// Drops slots that the state holds until `bytes` are left. With `for_laggards`, spares those that they
    /// need.
    pub(crate) fn trim(&mut self, bytes: usize, for_laggards: bool, now: Instant) {
        let (patience, StateSummary { applied, committed, .. }) =
            (self.limits.transfer_silence, self.summary());
        self.laggards.retain(|_, (_, asked)| now.since(*asked) < patience);
        let needed = self.laggards.values().filter(|_| for_laggards).map(|(from, _)| Slot(from.0 - 1));
        self.replica.trim(bytes, needed.fold(committed.unwrap_or(applied), Slot::min));
        self.feed.trim(bytes);
        if !for_laggards && self.replica.durable().log_bytes() > bytes {
            self.next_commit = now;
        }
    }
}
