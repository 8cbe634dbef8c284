//! Summer mode: the voters are shared disks, as in Disk Paxos. A shard has no log of its own, and no links to
//! other nodes. One process leads all of the shard's groups, and the others follow by reading the disks.
//!
//! `visits` writes and reads the disks, `leadership` has the election and the swapping of disks, and
//! `snapshots` keeps the disks' logs short.

mod checkpoint;
mod disk;
mod leadership;
mod maintenance_lane;
mod session;
mod snapshots;
mod task;
mod visits;

use std::{collections::VecDeque, sync::Arc};

use disk::SharedDisk;
use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_net::wire::DiskStatus;
use loggos_paxos::{
    Member, Outgoing, Replica, Term,
    election::{Detector, DiskDetector},
    map::Map,
};
use loggos_storage::shared::Superblock;
use session::DiskSession;
pub use task::DiskTask;
use task::TaskResult;

use super::Backend;
use crate::shard::{groups::Groups, identity::LocalNode, limits::ShardLimits, output::Output, setup::Setup};

/// The back end of a node that shares its disks with the others.
pub(super) struct Summer {
    shard: u16,
    limits: Arc<ShardLimits>,
    superblock: Superblock,
    disks: Vec<SharedDisk>,
    detector: DiskDetector,
    /// Its own, while it leads or bids to.
    term: Option<Term>,
    was_clock_off: bool,
    /// At most one for each lane.
    tasks: VecDeque<DiskTask>,
    /// How large a log may grow before the next is begun.
    budget: usize,
    /// The groups that need a snapshot, each with the least slot that will do.
    needy: Vec<(GroupId, Slot)>,
    /// How far each group's log was at the last tick.
    positions: Vec<Slot>,
    rng: fastrand::Rng,
}

impl Summer {
    pub(super) fn new(Setup { identity, shard, run, limits, disks, .. }: &Setup) -> Self {
        let map = identity.founded_map().expect("a summer node's identity is made of the disks' map").clone();
        Self {
            shard: *shard,
            limits: limits.clone(),
            superblock: Superblock { shards: identity.shards, map },
            disks: disks.iter().cloned().enumerate().map(|(index, it)| SharedDisk::new(index, it)).collect(),
            detector: DiskDetector::default(),
            term: None,
            was_clock_off: false,
            tasks: VecDeque::new(),
            budget: limits.wal.bytes,
            needy: Vec::new(),
            positions: Vec::new(),
            rng: fastrand::Rng::with_seed(run ^ u64::from(*shard)),
        }
    }

    fn sessions(&self) -> impl Iterator<Item = &DiskSession> {
        self.disks.iter().filter_map(SharedDisk::session)
    }

    fn sessions_mut(&mut self) -> impl Iterator<Item = &mut DiskSession> {
        self.disks.iter_mut().filter_map(SharedDisk::session_mut)
    }

    fn answering(&self, now: Instant) -> impl Iterator<Item = &DiskSession> {
        self.disks.iter().filter_map(move |disk| disk.answering(now, &self.limits))
    }

    /// The disks that do not answer, if they leave the group of `replica` no majority.
    fn missing_disks(&self, replica: &Replica, now: Instant) -> Option<Vec<String>> {
        let voters = &replica.context().membership;
        let votes =
            |disk: &SharedDisk| disk.sound_member(now, &self.limits).is_some_and(|it| voters.contains(it));
        let missing = self.disks.iter().filter(|disk| !votes(disk));
        (missing.clone().count() * 2 >= self.disks.len()).then(|| missing.map(SharedDisk::path).collect())
    }
}

impl<M: StateMachine> Backend<M> for Summer {
    fn check_peer_links(&self) -> Result<(), &'static str> {
        Err("summer nodes have no links to each other")
    }

    fn check_node_changes(&self) -> Result<(), &'static str> {
        Err("a summer cluster's nodes cannot be changed")
    }

    fn route(&mut self, outgoing: Outgoing, groups: &Groups<M>) -> Option<Outgoing> {
        let sender = groups.get(outgoing.envelope.group).expect("the message came from this group");
        for disk in &mut self.disks {
            disk.handle_message(&outgoing, sender.replica().chosen(), self.budget);
        }
        None
    }

    fn tick(&mut self, groups: &mut Groups<M>, detector: &Detector, is_stopping: bool, now: Instant) {
        self.budget = self.limits.wal.budget(groups.all().len(), groups.state_bytes() as usize);
        self.tick_leadership(groups, is_stopping, detector.is_clock_off(), now);
    }

    fn vacancy(&self) -> &'static str {
        "the disks showed no live leader"
    }

    fn known_chosen(&self, group: GroupId) -> Slot {
        self.sessions().map(|session| session.acceptor().mirror().chosen(group)).max().unwrap_or_default()
    }

    fn missing_majority(
        &self,
        replica: &Replica,
        _: &Map,
        _: &Detector,
        now: Instant,
    ) -> Option<Vec<String>> {
        self.missing_disks(replica, now)
    }

    fn trouble(&self, _: &LocalNode, groups: &Groups<M>, _: &Detector, now: Instant) -> Option<String> {
        let problems =
            Vec::from_iter(self.disks.iter().filter_map(|disk| disk.problem(now, &self.limits))).join("; ");
        match groups.replicas().find_map(|replica| self.missing_disks(replica, now)) {
            Some(missing) => Some(format!(
                "no majority of the disks: nothing is served until {} answer. {problems}",
                missing.join(", ")
            )),
            None => (!problems.is_empty()).then(|| format!("going on with the other disks: {problems}")),
        }
    }

    /// Its resignation must have reached the disks that answer.
    fn has_stepped_down(&self, now: Instant) -> bool {
        let is_owed = |session: &DiskSession| session.acceptor().backlog() > 0 || session.is_writing();
        self.term.is_none() && !self.answering(now).any(is_owed)
    }

    fn flush(&mut self, groups: &mut Groups<M>, is_closing: bool, now: Instant) {
        if is_closing {
            return;
        }
        for index in 0..self.disks.len() {
            self.start_maintenance(index, groups, now);
            self.start_visit(index, groups, now);
        }
    }

    fn poll_disk_task(&mut self) -> Option<DiskTask> {
        self.tasks.pop_front()
    }

    fn handle_disk_task_done(
        &mut self,
        task: DiskTask,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let (index, result) = task.end();
        match result {
            TaskResult::Identified(found) => self.handle_identified(index, found.map(Member::disk), now),
            TaskResult::Visited(log, report) => {
                self.handle_visited(index, (log, report), groups, output.meter(), now)
            }
            TaskResult::Maintenance(member, result) => {
                self.handle_maintenance((index, member), result, groups, output, now)
            }
        }
    }

    fn is_overfull(&self) -> bool {
        self.sessions().filter(|session| session.is_overfull(self.budget)).count() * 2 > self.disks.len()
    }

    fn queued_bytes(&self) -> usize {
        self.sessions().map(|it| it.acceptor().backlog() + it.acceptor().mirror().bytes()).sum()
    }

    fn disk_statuses(&self, groups: &Groups<M>, now: Instant) -> Vec<DiskStatus> {
        let votes = |member| groups.replicas().all(|replica| replica.context().membership.contains(member));
        let status = |disk: &SharedDisk| DiskStatus {
            path: disk.path(),
            is_voter: disk.member().is_some_and(votes),
            is_behind: self.term.is_some() && !disk.session().is_some_and(DiskSession::is_filled),
            problem: disk.problem(now, &self.limits),
        };
        self.disks.iter().map(status).collect()
    }

    fn handle_loaded(&mut self, group: GroupId, groups: &mut Groups<M>, now: Instant) {
        self.install_snapshot(group, groups, now);
    }
}
