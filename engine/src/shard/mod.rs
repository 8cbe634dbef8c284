//! The shard: a synchronous machine that runs many groups over one set of links and one log.
//!
//! Frames, disk completions and the time go in; frames, disk requests and a deadline come out.
//! The real drivers and the simulator take the same turn:
//!
//! 1. `handle_*` all input, with a `now` that was read after it arrived.
//! 2. [`Shard::step`], then send what [`Shard::poll_link`] gives: accepts leave before the write.
//! 3. Start what [`Shard::poll_disk`] gives: one write for all groups.
//! 4. [`Shard::deliver`], and send again.
//! 5. Give what [`Shard::poll_job`] has to a background thread.
//!
//! It is public for the simulator's sake, and is not part of the stable API.

mod calls;
mod complaints;
mod founder;
mod group;
mod groups;
mod heartbeats;
mod jobs;
mod journal;
mod links;
mod messages;
mod peers;
mod quota;
mod recovery;
mod replier;
mod snapshots;
mod transfers;

use std::{collections::BTreeMap, sync::Arc};

use complaints::Complaints;
pub use group::Group;
use groups::Groups;
pub use jobs::Job;
use journal::Journal;
use links::Visitor;
use loggos_net::{
    Cluster,
    link::{LinkAction, LinkActions, LinkId},
};
use loggos_paxos::{
    GroupId, Instant, Limits, Member, Outbox, Stamp, StateMachine, Tuning,
    election::Detector,
    founding::{Charter, Founding},
};
use loggos_storage::{Disk, Error, Identity, Request};
use peers::Peers;
pub use quota::Quota;
pub use recovery::reshard;
use replier::Replier;
use snapshots::Snapshots;

/// What a shard is started with.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The node's identity, as it is on disk.
    pub identity: Identity,
    /// Which of the node's shards this is.
    pub shard: u16,
    /// A random number, new at each start of the node.
    pub run: u64,
    /// The addresses of the nodes that the identity names.
    pub cluster: Cluster,
    /// How it leads.
    pub tuning: Tuning,
    /// Its bounds.
    pub limits: Arc<Limits>,
    /// The node's quota.
    pub quota: Quota,
}

impl Setup {
    fn me(&self) -> Member {
        let Identity { name, incarnation, terms, .. } = &self.identity;
        Member { node: terms.node(name).expect("a node is one of its cluster"), incarnation: *incarnation }
    }

    /// The groups that this shard runs.
    fn groups(&self) -> impl Iterator<Item = GroupId> + use<> {
        (self.shard.into()..self.identity.terms.groups).step_by(self.identity.shards.into()).map(GroupId)
    }

    /// The place of `group` among them.
    fn index(&self, group: GroupId) -> Option<usize> {
        let shards = self.identity.shards;
        let is_here = group.0 < self.identity.terms.groups && group.shard(shards) == self.shard;
        is_here.then_some((group.0 / u32::from(shards)) as usize)
    }
}

/// One thread's share of a node.
pub struct Shard<M> {
    setup: Setup,
    groups: Groups<M>,
    outbox: Outbox,
    journal: Option<Journal>,
    snapshots: Snapshots<M>,
    detector: Detector,
    founding: Founding,
    /// A charter that the node's other shards have yet to be told.
    fresh_charter: Option<Charter>,
    peers: Peers,
    visitors: BTreeMap<LinkId, Visitor>,
    links: LinkActions,
    complaints: Complaints,
    /// The size of its state machines, as of the last survey.
    state_bytes: u64,
    next_tick: Instant,
    next_survey: Instant,
    is_stopping: bool,
}

impl<M: StateMachine> Shard<M> {
    /// Recovers the shard's log from `disk`, which only winter may leave out, and replays it.
    pub fn open(
        setup: Setup,
        disk: Option<&mut dyn Disk>,
        machine: impl Fn(GroupId) -> M,
        now: Instant,
    ) -> Result<Self, Error> {
        let mut groups = recovery::blank(&setup.identity, setup.shard, &setup.limits, machine);
        let wal = disk
            .map(|disk| recovery::recover(disk, &setup.identity, setup.shard, &setup.limits, &mut groups));
        let journal = wal.transpose()?.map(|wal| Journal::new(wal, setup.limits.clone()));
        assert_eq!(journal.is_none(), setup.identity.terms.mode == loggos_paxos::Mode::Winter);
        let mut shard = Self {
            groups: Groups::new(groups),
            snapshots: Snapshots::new(),
            outbox: Outbox::new(setup.identity.terms.mode),
            journal,
            detector: Detector::new(setup.limits.clone()),
            founding: Founding::new(setup.me(), setup.identity.terms.names.len()),
            fresh_charter: None,
            peers: Peers::default(),
            visitors: BTreeMap::new(),
            links: LinkActions::default(),
            complaints: Complaints::default(),
            state_bytes: 0,
            next_tick: now,
            next_survey: now,
            is_stopping: false,
            setup,
        };
        shard.take_seats(now);

        Ok(shard)
    }

    /// Takes the result of the request from [`poll_disk`](Self::poll_disk). A full disk is waited
    /// out. After any other error nothing says what the disk holds, and the shard must be dropped.
    pub fn handle_disk_done(&mut self, result: Result<(), Error>, now: Instant) -> Result<(), Error> {
        let journal = self.journal.as_mut().expect("only a journal asks for the disk");
        match result {
            Ok(()) => {
                journal.handle_done(&mut self.outbox).into_iter().for_each(|stage| self.enter(stage, now))
            }
            Err(error) if error.is_disk_full() && !self.is_stopping => {
                journal.handle_disk_full(now);

                self.complaints.warn(format!("{error}; trying again until there is room"), now);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Runs the timers and steps each group that has had input. New slots get `stamp`.
    pub fn step(&mut self, now: Instant, stamp: Stamp) {
        if now >= self.next_tick {
            self.next_tick = now + self.setup.limits.tick;
            if !self.is_stopping {
                self.tick(now);
            }
        }
        self.found(now);
        loop {
            while let Some(outgoing) = self.outbox.poll_message() {
                self.route(outgoing, now);
            }
            if !self.groups.advance(now, stamp, &mut self.outbox) {
                break;
            }
        }
        if let Some(journal) = &mut self.journal {
            journal.collect(&mut self.outbox, now);
        }
    }

    /// Applies the chosen slots, and answers the calls that waited. `backlog` says how many bytes
    /// are still to be sent on a link.
    pub fn deliver(&mut self, now: Instant, backlog: impl Fn(LinkId) -> usize) {
        self.groups.deliver(&mut Replier::new(now, &self.setup.identity.terms, &mut self.links, &backlog));
        if std::mem::take(&mut self.snapshots.may_be_due) {
            self.start_saving(now);
        }
    }

    /// The next thing for the network to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.links.poll()
    }

    /// The next thing for the disk to do, if it is idle.
    pub fn poll_disk(&mut self, now: Instant) -> Option<Arc<Request>> {
        self.journal.as_mut()?.poll(self.is_stopping, now)
    }

    /// When to take the next turn, if no input comes first.
    pub fn deadline(&self) -> Instant {
        self.next_tick
    }

    /// Closes all links and seals the log. Take turns until [`is_stopped`](Self::is_stopped).
    pub fn stop(&mut self) {
        self.is_stopping = true;
        self.close_all();
    }

    /// Whether a stop is complete.
    pub fn is_stopped(&self) -> bool {
        self.is_stopping && self.journal.as_ref().is_none_or(Journal::is_settled)
    }

    /// Its groups. There are none until the cluster is founded.
    pub fn groups(&self) -> &[Group<M>] {
        self.groups.all()
    }

    /// The bytes that grow with load, and that its limits bound: slots, calls, and unwritten records.
    pub fn held_bytes(&self) -> usize {
        let slots: usize = self.groups().iter().map(|group| group.replica().memory().held_bytes()).sum();
        slots + self.groups.waiting_bytes() + self.journal.as_ref().map_or(0, Journal::backlog)
    }

    /// Its failure detector.
    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    /// The node's identity, as far as it is durable.
    pub fn identity(&self) -> &Identity {
        &self.setup.identity
    }

    fn tick(&mut self, now: Instant) {
        if self.groups.take_activity() || now >= self.next_survey {
            self.survey(now);
        }
        self.setup.quota.post(self.setup.shard, self.state_bytes);
        self.detector.tick(self.journal.as_ref().is_none_or(|journal| journal.is_fit(now)));
        self.groups.tick(&self.detector, now, &mut self.outbox);
        self.tend_links(now);
        self.tend_transfers(now);
        self.send_heartbeats(now);
        self.report_health(now);
    }

    /// Looks over all groups. An idle shard does so only now and then.
    fn survey(&mut self, now: Instant) {
        self.next_survey = now + self.setup.limits.disk_retry;
        self.state_bytes = self.groups.state_bytes();
        self.groups.trim(&self.setup.limits, self.state_bytes as usize, now);
        self.groups.note_leaders();
        if let Some(journal) = &mut self.journal {
            journal.tick(self.groups.all().len(), self.state_bytes as usize, now);
        }
        self.snapshots.may_be_due = true;
        self.start_receiving(now);
    }

    fn is_backlogged(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::is_backlogged)
    }
}
