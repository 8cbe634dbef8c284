//! The shard: a synchronous machine that runs many groups over one set of links and one log.
//!
//! Frames, disk completions and the time go in; frames, disk requests and a deadline come out.
//! The real drivers and the simulator take the same turn:
//!
//! 1. `handle_*` all input, with a `now` that was read after it arrived.
//! 2. [`Shard::step`], then send what [`Shard::poll_link`] gives: accepts leave before the write.
//! 3. Start what [`Shard::poll_disk`] gives: one write for all groups.
//! 4. [`Shard::deliver`], and send again.
//! 5. Give what [`Shard::poll_job`] has to the thread of its lane, and likewise what
//!    [`Shard::poll_disk_task`] has. That can go as early as step 3.
//!
//! A [`Shard`] only connects its components, each of which keeps its state to itself. This file has the turn,
//! `frames` and `completions` pass input on, and `lifecycle` has the events that reach all components.
//!
//! It is public for the simulator's sake, and is not part of the stable API.

mod admin;
mod assignment;
mod backend;
mod catch_up;
mod clients;
mod completions;
#[cfg(test)]
mod fixtures;
mod frames;
mod gathering;
mod groups;
mod health;
mod history;
mod identity;
mod jobs;
mod lifecycle;
mod limits;
mod machine;
mod meter;
mod output;
mod peer_id;
mod peers;
mod quota;
mod replier;
mod setup;
mod shutdown;
mod snapshot_transfer;
mod start;
mod warnings;

use std::{sync::Arc, time::Duration};

use backend::Backend;
pub use backend::DiskTask;
use catch_up::LogSender;
use clients::Clients;
use gathering::Gathering;
pub use gathering::GatheringLimits;
pub use groups::Group;
use groups::{Groups, RecoveredGroups};
use health::Health;
use history::{History, Sources};
use identity::LocalNode;
pub use jobs::Job;
use jobs::Jobs;
pub use limits::{ScrubLimits, ShardLimits, SlownessLimits};
use loggos_core::{GroupId, Instant, Stamp, StateMachine, Window};
use loggos_net::{
    Frame,
    link::{LinkAction, LinkId},
    wire::{Greeting, Welcome},
};
use loggos_paxos::{
    Envelope, Message, Outgoing, Recipient,
    election::Detector,
    progress::{Progress, Sighting},
};
use loggos_storage::{DiskRequest, Identity};
pub use machine::{Host, Hosted};
use output::Output;
use peers::{Peers, Sightings};
pub use quota::Quota;
use replier::Replier;
pub use setup::Setup;
use shutdown::{STOPPING, Shutdown};
use snapshot_transfer::{SnapshotReceiver, SnapshotSender};
pub use start::{Starter, start, start_or_set_aside};

use crate::Metrics;

/// Far more than a turn is meant to take, and than a busy machine usually adds to one.
const SLOW_DELIVERY: Duration = Duration::from_millis(100);
const SLOW_MACHINE: &str = "applying commands has held a shard up for over 100 ms, which delays heartbeats and can \
    cause elections. If the state machine is that slow, turn on `Builder::apply_thread`";

/// One thread's share of a node.
pub struct Shard<M> {
    limits: Arc<ShardLimits>,
    node: LocalNode,
    peers: Peers,
    clients: Clients,
    /// The writes that it has taken and not answered.
    window: Window,
    groups: Groups<M>,
    gathering: Gathering,
    backend: Box<dyn Backend<M>>,
    history: History,
    log_sender: LogSender,
    sender: SnapshotSender,
    receiver: SnapshotReceiver,
    jobs: Jobs<M>,
    quota: Quota,
    shutdown: Shutdown,
    output: Output,
    next_tick: Instant,
    next_housekeeping: Instant,
    /// Whether to look for a group to save at the end of this turn, when all chosen slots are applied.
    may_save: bool,
}

impl<M: StateMachine> Shard<M> {
    fn new(
        setup: Setup,
        host: Arc<Host<M>>,
        backend: Box<dyn Backend<M>>,
        recovered: RecoveredGroups<M>,
        now: Instant,
    ) -> Self {
        let jobs = Jobs::new(host.is_durable());
        let mut shard = Self {
            node: LocalNode::new(&setup, host.support().clone(), now),
            peers: Peers::new(setup.limits.clone(), Sightings::new(backend.sightings()), &setup.profile),
            clients: Clients::default(),
            window: Window::new(setup.limits.window),
            groups: Groups::new(
                &setup,
                host,
                recovered,
                backend.new_outbox(),
                backend.on_unreadable(),
                backend.keeps_history(),
            ),
            gathering: Gathering::new(setup.tuning.leaders, setup.limits.gathering, now),
            history: History::new(setup.limits.clone()),
            log_sender: LogSender::new(setup.limits.clone(), backend.has_own_disk()),
            backend,
            sender: SnapshotSender::new(setup.limits.clone()),
            receiver: SnapshotReceiver::new(setup.limits.clone()),
            jobs,
            quota: setup.quota,
            shutdown: Shutdown::default(),
            output: Output::default(),
            limits: setup.limits,
            next_tick: now,
            next_housekeeping: now,
            may_save: false,
        };
        shard.follow_map(now);
        shard.groups.update_reached();
        shard
    }

    /// Takes the processor time that its thread has used so far. Once for each tick is enough.
    pub fn set_cpu_time(&mut self, total: Duration) {
        self.gathering.set_cpu_time(total);
    }

    /// Takes the packets that each link has sent and lost so far, likewise.
    pub(crate) fn set_packets(&mut self, packets: impl Fn(LinkId) -> Option<(u64, u64)>) {
        self.peers.note_packets(packets);
    }

    /// Runs the timers and steps each group that has had input. `wall` is the wall clock, as of `now`.
    pub fn step(&mut self, now: Instant, wall: Stamp) {
        self.step_observed(now, wall, |_| {});
    }

    /// The same, and shows `observe` each message of its replicas as the outbox lets it go. Packs do not keep
    /// that order across links.
    pub fn step_observed(&mut self, now: Instant, wall: Stamp, mut observe: impl FnMut(&Envelope)) {
        self.peers.clocks_mut().set_own(wall, now);
        self.groups.set_time(self.time(now));
        if self.is_tick_due(now) {
            self.next_tick = now + self.limits.protocol.tick;
            self.advance_stop(now);
            if !self.shutdown.is_closing() {
                self.tick(now);
            }
        }
        self.advance_identity(now);
        loop {
            while let Some(outgoing) = self.groups.outbox().poll_message() {
                observe(&outgoing.envelope);
                self.route(outgoing, now);
            }
            if !self.groups.advance(now, self.output.meter()) {
                break;
            }
        }
        self.groups.ask_for_read_indices(now, |node, call| {
            let link = self.peers.find(node, call.group);
            link.is_some_and(|(_, link)| self.output.links().send(link, &Frame::Call(call)))
        });
        if !self.is_stuck() {
            self.peers.send_receipts(self.groups.outbox(), &mut self.output);
        }
        self.log_sender.send(
            (&self.groups, self.backend.index()),
            &mut self.peers,
            &mut self.jobs,
            &mut self.output,
            now,
        );
        self.store_sightings(now);
        self.backend.flush(&mut self.groups, self.shutdown.is_closing(), now);
    }

    /// Applies the chosen slots for a few milliseconds at most, and answers the calls that waited. `backlog`
    /// says how many bytes are still to be sent on a link.
    pub fn deliver(&mut self, now: Instant, backlog: impl Fn(LinkId) -> usize) {
        self.groups.deliver(
            &mut Replier::new(now, self.node.map(), &mut self.window, &mut self.output, &backlog),
            &mut self.jobs,
        );
        let (history, mut sources) = self.history(now);
        history.start(&mut sources);
        if std::mem::take(&mut self.may_save) {
            self.start_saving(now);
        }
    }

    /// Takes how long that has really taken.
    pub(crate) fn note_delivery_time(&mut self, took: Duration, now: Instant) {
        if took >= SLOW_DELIVERY {
            self.output.warn(SLOW_MACHINE.into(), now);
        }
    }

    /// The next thing for the network to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.output.links().poll()
    }

    /// The next thing for the node's own disk to do, if it is idle.
    pub fn poll_disk(&mut self, now: Instant) -> Option<Arc<DiskRequest>> {
        self.backend.poll_disk(self.shutdown.is_closing(), now)
    }

    /// The next task for a shared disk, in a lane that is idle.
    pub fn poll_disk_task(&mut self) -> Option<DiskTask> {
        self.backend.poll_disk_task()
    }

    /// How many jobs it may have running at once, each in a lane of its own.
    pub fn lanes(&self) -> usize {
        self.jobs.lanes()
    }

    /// The next job for a lane that is idle.
    pub fn poll_job(&mut self) -> Option<Job<M>> {
        if self.shutdown.is_closing() { None } else { self.jobs.poll() }
    }

    /// When to take the next turn, if no input comes first.
    pub fn deadline(&self, now: Instant) -> Instant {
        if self.groups.has_deferred() { now } else { self.next_tick }
    }

    /// Whether a turn at `now` would run the timers.
    pub(crate) fn is_tick_due(&self, now: Instant) -> bool {
        now >= self.next_tick
    }

    /// Sends a replica's message to its voters. If the sender is one of them, it gets the message at once.
    fn route(&mut self, outgoing: Outgoing, now: Instant) {
        if let (Recipient::Node(node), Message::Fetch { .. }) = (outgoing.to, &outgoing.envelope.message)
            && self.receiver.defers_fetch(outgoing.envelope.group, node)
        {
            return;
        }
        let is_catching_up = |node, group| self.log_sender.is_catching_up(node, group);
        if let Some(outgoing) = self.backend.route(outgoing, &self.groups)
            && let Some(Envelope { group, from, message }) =
                self.peers.send(outgoing, &self.groups, is_catching_up, &mut self.output, now)
        {
            let (replica, outbox) = self.groups.replica_mut(group).expect("the message came from this group");
            replica.handle(from, message, now, outbox);
        }
    }

    /// Whether it takes no more slots until its state machines or its snapshots have caught up. It then sends
    /// no receipts, so that its peers stop sending.
    fn is_stuck(&self) -> bool {
        self.groups.is_lagging() || self.backend.is_overfull()
    }

    fn tick(&mut self, now: Instant) {
        let is_active = self.groups.take_activity();
        if is_active || now >= self.next_housekeeping {
            self.housekeep(now);
        }
        let Self { node, peers, groups, backend, output, .. } = self;
        output.meter().log_elections(node.map(), backend.vacancy());
        self.quota.post(node.shard(), groups.state_bytes(), groups.remembered_bytes());
        let gathers = self.gathering.tick(
            node.map().map(Arc::as_ref),
            groups.waiting_bytes(),
            peers.is_congested(now),
            now,
        );
        peers.set_gathering(node.shard(), gathers);
        if !backend.has_peers() && node.addresses().len() > 1 {
            let is_leading = groups.leaders().next().is_some();
            peers.clocks_mut().compare_with_log(groups.latest_log_time(now), is_leading, now);
        }
        peers.tick(backend.is_fit(now), output, now);
        groups.track_logs_ahead(now);
        backend.tick(groups, peers.detector(), self.shutdown.is_requested(), now);
        peers.close_silent(node, output, now);
        self.clients.close_silent(self.limits.link.silence, output, now);
        if backend.has_peers() {
            peers.dial(node, groups.assignment(), output, now);
        }
        peers.greet(node, groups, output, now);
        self.log_sender.tick(groups, &mut self.jobs, output, now);
        self.log_sender.release_level(groups, peers, now);
        self.sender.tick(now);
        self.receiver.tick(groups, |node, group| peers.find(node, group), &mut self.jobs, output, now);
        peers.send_heartbeats(!is_active, node.progress(backend.writes()), node, groups, output, now);
        let (history, mut sources) = self.history(now);
        history.tick(&mut sources);
        self.read_map(now);
        self.advance_shape(now);
    }

    /// The work that looks at all groups. An idle shard does it only now and then.
    fn housekeep(&mut self, now: Instant) {
        self.next_housekeeping = now + self.limits.idle_housekeeping;
        self.follow_upgrade(now);
        for deleted in self.groups.clear_surplus([self.backend.saving(), self.receiver.receiving()], now) {
            self.backend.mark_stale(deleted);
        }
        self.groups.check_health(&mut self.jobs);
        self.groups.housekeep(now);
        self.peers.set_damaged(self.groups.damaged());
        let time = self.time(now);
        self.backend.housekeep(&self.groups, &mut self.jobs, time, now);
        self.may_save = true;
        self.jobs.resume(now);
        self.start_receiving(now);
        let trouble = self.health(now).trouble();
        self.output.warn_if_lasting(trouble, self.limits.link.silence, now);
    }

    fn store_sightings(&mut self, now: Instant) {
        let period = if self.shutdown.is_closing() { Duration::ZERO } else { self.limits.sightings_period };
        if let Some(sightings) = self.peers.sightings_mut().poll_changed(period, now) {
            self.backend.store_sightings(sightings);
        }
    }

    fn history(&mut self, now: Instant) -> (&mut History, Sources<'_, M>) {
        let Self { history, groups, backend, peers, jobs, output, .. } = self;
        (history, Sources { groups, index: backend.index(), peers, jobs, output, now })
    }

    fn start_saving(&mut self, now: Instant) {
        if !self.jobs.is_paused(now) {
            self.backend.start_saving(&mut self.groups, self.receiver.receiving(), &mut self.jobs);
        }
    }

    fn start_receiving(&mut self, now: Instant) {
        if !self.jobs.is_paused(now) && !self.node.must_adopt() {
            let find = |node, group| self.peers.find(node, group);
            self.receiver.start(&self.groups, find, &*self.backend, &mut self.output, now);
        }
    }
}

/// What can be seen of a shard.
impl<M: StateMachine> Shard<M> {
    /// Its groups, and last on the first shard the map's. There are none until the node is in a cluster.
    /// Those that the node does not hold are blank.
    pub fn groups(&self) -> &[Group<M>] {
        self.groups.all()
    }

    /// One of them.
    pub fn group(&self, id: GroupId) -> Option<&Group<M>> {
        self.groups.get(id)
    }

    /// The bytes that grow with load, and that its limits bound: slots, calls, and unwritten records.
    pub fn held_bytes(&self) -> usize {
        let slots: usize = self.groups.replicas().map(|replica| replica.durable().held_bytes()).sum();
        slots + self.groups.waiting_bytes() + self.backend.queued_bytes()
    }

    /// How far it has come, if it has a disk of its own.
    pub fn progress(&self) -> Option<Progress> {
        self.node.progress(self.backend.writes())
    }

    /// How far it has seen its peers, as it has stored that.
    pub fn sightings(&self) -> &[Sighting] {
        self.backend.sightings()
    }

    /// Whether all that it has recorded is on its disk.
    pub fn is_synced(&self) -> bool {
        self.groups.is_synced()
    }

    /// Those of its [figures](Self::metrics) that only count up, which cost nothing to read.
    pub fn counts(&self) -> &Metrics {
        self.output.counts()
    }

    /// The time by the clocks of most nodes.
    pub fn time(&self, now: Instant) -> Stamp {
        self.peers.clocks().time(now)
    }

    /// How far the log of each of its groups is ahead of that, if it knows.
    pub(crate) fn known_logs_ahead(
        &mut self,
        now: Instant,
    ) -> impl Iterator<Item = (GroupId, Option<Duration>)> {
        self.groups.known_logs_ahead(now)
    }

    /// Which of its node's shards it is.
    pub(crate) fn number(&self) -> u16 {
        self.node.shard()
    }

    /// Its bounds.
    pub fn limits(&self) -> &ShardLimits {
        &self.limits
    }

    /// Its failure detector.
    pub fn detector(&self) -> &Detector {
        self.peers.detector()
    }

    /// The node's identity, as far as it is durable.
    pub fn identity(&self) -> &Identity {
        self.node.identity()
    }

    /// The answer to a client's greeting.
    pub fn welcome(&self, greeting: Greeting, now: Instant) -> Welcome {
        self.health(now).welcome(greeting)
    }

    /// Its fencing token for a group, for as long as no other node can have one. From the first call on, it gets one
    /// whenever it leads there. In summer, which has no leases, a leader may find out late that it is one no longer.
    pub fn fencing_token(&mut self, id: GroupId, now: Instant) -> Option<u64> {
        let Stamp(token) = self.groups.fencing_token(id).filter(|_| !self.shutdown.is_closing())?;
        // Nobody may ask again before the next tick.
        let is_leased = self.groups.get(id)?.replica().holds_lease(now + self.limits.protocol.tick);
        (is_leased || !self.backend.has_peers()).then_some(token)
    }

    /// Its figures, but for those that only its driver knows.
    pub fn metrics(&self, now: Instant) -> Metrics {
        let health = self.health(now);
        Metrics {
            unready: if self.shutdown.is_requested() { Some(STOPPING.into()) } else { health.unreadiness() },
            quota_bytes: self.quota.bytes(),
            write_window_bytes: self.window.size() as u64,
            client_links: self.clients.len() as u64,
            ..health.gauges(self.counts().clone())
        }
    }

    fn health(&self, now: Instant) -> Health<'_, M> {
        Health { node: &self.node, groups: &self.groups, backend: &*self.backend, peers: &self.peers, now }
    }
}
