//! The shard: a synchronous machine that runs many groups over one set of links and one log.
//!
//! Frames, disk completions and the time go in; frames, disk requests and a deadline come out.
//! The real drivers and the simulator take the same turn:
//!
//! 1. `handle_*` all input, with a `now` that was read after it arrived.
//! 2. [`Shard::step`], then send what [`Shard::poll_link`] gives: accepts leave before the write.
//! 3. Start what [`Shard::poll_disk`] gives: one write for all groups.
//! 4. [`Shard::deliver`], and send again.
//! 5. Give what [`Shard::poll_job`] has to the thread of its lane, and in summer, likewise what
//!    [`Shard::poll_errand`] has. That can go as early as step 3.
//!
//! It is public for the simulator's sake, and is not part of the stable API.

mod audit;
mod calls;
mod complaints;
mod custody;
mod feed;
mod group;
mod groups;
mod health;
mod heartbeats;
mod hello;
mod hosted;
mod identity;
mod jobs;
mod journal;
mod limits;
mod links;
mod messages;
mod meter;
mod orders;
mod peers;
mod quota;
mod recovery;
mod replier;
mod setup;
mod snapshots;
mod state;
mod summer;
mod transfers;
mod versions;
mod waiting;
mod work;

use std::{collections::BTreeMap, sync::Arc};

use complaints::Complaints;
pub use group::Group;
use groups::Groups;
pub use hosted::Hosted;
pub use jobs::Job;
use journal::Journal;
pub use limits::ShardLimits;
use links::Visitor;
use loggos_core::{GroupId, Instant, Mode, Stamp, StateMachine};
use loggos_net::{
    NodeAddress,
    link::{LinkAction, LinkActions, LinkId},
};
use loggos_paxos::{Outbox, election::Detector, founding::Founding, map::Map};
use loggos_storage::{Disk, DiskRequest, Error, Identity};
use meter::Meter;
use peers::Peers;
pub use quota::Quota;
pub use recovery::{Replayed, reshard, start_or_set_aside};
use replier::Replier;
pub use setup::Setup;
use snapshots::Snapshots;
pub use state::Host;
pub use summer::Errand;
use summer::Summer;

/// One thread's share of a node.
pub struct Shard<M> {
    setup: Setup,
    groups: Groups<M>,
    outbox: Outbox,
    journal: Option<Journal>,
    summer: Option<Summer>,
    snapshots: Snapshots<M>,
    detector: Detector,
    founding: Founding,
    /// It founds nothing before this.
    found_after: Instant,
    /// The latest map that it has heard of.
    next_map: Option<Arc<Map>>,
    /// A durable identity that this shard has yet to take on, and one that the others have yet to be told.
    to_adopt: Option<Identity>,
    to_announce: Option<Identity>,
    addresses: Vec<NodeAddress>,
    peers: Peers,
    visitors: BTreeMap<LinkId, Visitor>,
    links: LinkActions,
    complaints: Complaints,
    meter: Meter,
    /// The size of its state machines, as of the last survey.
    state_bytes: u64,
    next_tick: Instant,
    next_survey: Instant,
    has_skipped_heartbeat: bool,
    /// Once it is asked to stop: when to give up waiting for others to take over its groups.
    stop_by: Option<Instant>,
    is_stopping: bool,
    expulsion: Option<crate::Error>,
}

impl<M: StateMachine> Shard<M> {
    /// Opens the log that was replayed from `disk`, which only forced-log mode has.
    pub fn open(replayed: Replayed<M>, disk: Option<&mut dyn Disk>, now: Instant) -> Result<Self, Error> {
        let Replayed { setup, host, log } = replayed;
        let Setup { identity, limits, .. } = &setup;
        let recovered = log.zip(disk).map(|(log, disk)| log.open(disk, &host));
        let (wal, groups) = recovered.transpose()?.unzip();
        let (journal, groups) =
            (wal.map(|wal| Journal::new(wal, limits.clone())), groups.unwrap_or_default());
        assert_eq!(journal.is_some(), identity.terms.mode == Mode::ForcedLog);
        assert_eq!(setup.disks.is_empty(), identity.terms.mode != Mode::Summer);
        let (founding, found_after) = identity::begin_founding(&setup, host.support(), now);
        let mut shard = Self {
            snapshots: Snapshots::new(
                groups.iter().filter(|(_, parts)| parts.is_stale).map(|(&id, _)| id).collect(),
            ),
            groups: Groups::new(groups, setup.groups().count(), host),
            outbox: if setup.identity.terms.mode == Mode::ForcedLog {
                Outbox::with_log()
            } else {
                Outbox::without_log()
            },
            journal,
            summer: Summer::new(&setup),
            detector: Detector::new(setup.limits.protocol.clone()),
            founding,
            found_after,
            next_map: None,
            to_adopt: None,
            to_announce: None,
            addresses: Vec::new(),
            peers: Peers::default(),
            visitors: BTreeMap::new(),
            links: LinkActions::default(),
            complaints: Complaints::default(),
            meter: Meter::default(),
            state_bytes: 0,
            next_tick: now,
            next_survey: now,
            has_skipped_heartbeat: false,
            stop_by: None,
            is_stopping: false,
            expulsion: None,
            setup,
        };
        shard.follow_map(now);
        shard.groups.reached = shard.highest_version();
        Ok(shard)
    }

    /// Takes the result of the request from [`poll_disk`](Self::poll_disk). A full disk is waited
    /// out. After any other error nothing says what the disk holds, and the shard must be dropped.
    pub fn handle_disk_done(&mut self, result: Result<(), Error>, now: Instant) -> Result<(), Error> {
        let journal = self.journal.as_mut().expect("only a journal asks for the disk");
        match result {
            Ok(()) => {
                let identity = journal.handle_done(&mut self.outbox, &mut self.meter, now);
                identity.into_iter().for_each(|identity| self.handle_identity(identity));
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
        self.groups.stamp = stamp;
        if now >= self.next_tick {
            self.next_tick = now + self.setup.limits.protocol.tick;
            self.advance_stop(now);
            if !self.is_stopping {
                self.tick(now);
            }
        }
        self.advance_identity(now);
        loop {
            while let Some(outgoing) = self.outbox.poll_message() {
                self.route(outgoing, now);
            }
            if !self.groups.advance(now, &mut self.outbox, &mut self.meter) {
                break;
            }
        }
        if let Some(journal) = &mut self.journal {
            journal.collect(&mut self.outbox, now);
        }
        if !self.is_stopping {
            self.start_errands(now);
        }
    }

    /// Applies the chosen slots, and answers the calls that waited. `backlog` says how many bytes
    /// are still to be sent on a link.
    pub fn deliver(&mut self, now: Instant, backlog: impl Fn(LinkId) -> usize) {
        let replier = &mut Replier::new(now, self.setup.map(), &mut self.meter, &mut self.links, &backlog);
        self.groups.deliver(replier, &mut self.snapshots.jobs);
        if std::mem::take(&mut self.snapshots.may_be_due) {
            self.start_saving(now);
        }
    }

    /// The next thing for the network to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.links.poll()
    }

    /// The next thing for the disk to do, if it is idle.
    pub fn poll_disk(&mut self, now: Instant) -> Option<Arc<DiskRequest>> {
        self.journal.as_mut()?.poll(self.is_stopping, now)
    }

    /// When to take the next turn, if no input comes first.
    pub fn deadline(&self) -> Instant {
        self.next_tick
    }

    /// Its groups, and last on the first shard the map's. There are none until the node is in a cluster.
    /// Those that the node does not hold are blank.
    pub fn groups(&self) -> &[Group<M>] {
        self.groups.all()
    }

    /// One of them.
    pub fn group(&self, id: GroupId) -> Option<&Group<M>> {
        self.groups().get(self.setup.index(id)?)
    }

    /// The bytes that grow with load, and that its limits bound: slots, calls, and unwritten records.
    pub fn held_bytes(&self) -> usize {
        let slots: usize = self.groups().iter().map(|group| group.replica().durable().held_bytes()).sum();
        slots + self.groups.waiting_bytes() + self.disk_queue_bytes()
    }

    fn disk_queue_bytes(&self) -> usize {
        self.journal.as_ref().map_or(0, Journal::backlog) + self.summer.as_ref().map_or(0, Summer::held_bytes)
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
        let is_active = self.groups.take_activity();
        if is_active || now >= self.next_survey {
            self.survey(now);
        }
        self.log_elections();
        self.setup.quota.post(self.setup.shard, self.state_bytes);
        if self.summer.is_some() {
            self.end_silent_links(now);
            return self.tick_on_disks(now);
        }
        self.detector.tick(self.journal.as_ref().is_none_or(|journal| journal.is_fit(now)));
        self.groups.tick(now, |replica| replica.tick(&self.detector, now, &mut self.outbox));
        self.end_silent_links(now);
        self.dial_peers(now);
        self.tend_transfers(now);
        let may_skip = !is_active && self.groups().len() >= self.setup.limits.crowd;
        self.has_skipped_heartbeat = may_skip && !self.has_skipped_heartbeat;
        if !self.has_skipped_heartbeat {
            self.send_heartbeats(now);
        }
        self.read_map(now);
    }

    /// Looks over all groups. An idle shard does so only now and then.
    fn survey(&mut self, now: Instant) {
        self.next_survey = now + self.setup.limits.idle_survey;
        self.follow_upgrade(now);
        self.clear_surplus(now);
        self.state_bytes = self.groups.state_bytes();
        // A state on disk says nothing of how much memory there is, and costs nothing to snapshot.
        let in_memory = if self.groups.host.is_durable() { 0 } else { self.state_bytes as usize };
        self.groups.trim(&self.setup.limits, in_memory, now);
        self.groups.note_leaders();
        if let Some(journal) = &mut self.journal {
            journal.tick(self.groups.all().len(), in_memory, now);
            self.snapshots.jobs.extend(journal.poll_blank().map(jobs::Task::Blank));
        }
        self.snapshots.may_be_due = true;
        if now >= self.snapshots.paused_until {
            self.snapshots.jobs.extend(self.snapshots.stalled.drain(..));
        }
        self.start_receiving(now);
        self.report_health(now);
    }

    fn is_backlogged(&self) -> bool {
        self.groups.is_lagging
            || self.journal.as_ref().is_some_and(Journal::is_backlogged)
            || self.summer.as_ref().is_some_and(Summer::is_overfull)
    }
}
