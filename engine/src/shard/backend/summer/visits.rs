//! Visits to the shared disks, which bring back votes, chosen slots, and signs of life from the leader.

use std::collections::BTreeSet;

use loggos_core::{GroupId, Instant, StateMachine};
use loggos_paxos::{
    Member, Message,
    register::{DiskRecord, DiskReport},
};
use loggos_storage::{Error, shared::DiskLog};

use super::{Summer, disk::SharedDisk};
use crate::shard::{groups::Groups, meter::Meter};

impl Summer {
    /// Starts a visit to a disk, if none is under way and one is needed. After a failure it reads the label.
    pub(super) fn start_visit<M: StateMachine>(&mut self, index: usize, groups: &Groups<M>, now: Instant) {
        let disk = &mut self.disks[index];
        if !disk.is_idle(now) {
            return;
        }
        let is_identified = disk.is_identified();
        if let Some(session) = disk.session_mut().filter(|_| is_identified) {
            let (is_leading, is_lagging) = (self.term.is_some(), groups.is_lagging());
            let visit =
                session.plan(is_leading, is_lagging, self.budget, groups.reached(), now, &self.limits);
            self.tasks.extend(visit.map(|visit| disk.visit(visit, now)));
        } else {
            let may_enrol = groups.replicas().next().is_some_and(|replica| replica.leading().is_some());
            self.tasks.push_back(disk.identify(self.superblock.clone(), may_enrol, self.rng.u64(..), now));
        }
    }

    pub(super) fn handle_identified(&mut self, index: usize, found: Result<Member, Error>, now: Instant) {
        match found.and_then(|member| self.check_unique(index, member)) {
            Ok(member) => self.disks[index].connect(member, self.term, self.shard, &self.limits),
            Err(error) => self.disks[index].fail(&error, now, &self.limits),
        }
    }

    /// One disk at two paths would vote twice.
    fn check_unique(&mut self, index: usize, member: Member) -> Result<Member, Error> {
        let has_it = |disk: &SharedDisk| disk.member().is_some_and(|other| other.node == member.node);
        if let Some(twin) = (0..self.disks.len()).find(|&other| other != index && has_it(&self.disks[other]))
        {
            if self.disks[twin].is_identified() {
                let reason = format!("it is the same disk as {}", self.disks[twin].path());
                return Err(self.disks[index].volume().unfit(reason));
            }
            // It has moved here.
            self.disks[twin].disconnect();
        }
        Ok(member)
    }

    /// Takes the end of a visit. The disk's votes reach the replicas here, once its writes are durable.
    pub(super) fn handle_visited<M: StateMachine>(
        &mut self,
        index: usize,
        (disk_log, report): (Box<DiskLog>, Result<DiskReport, Error>),
        groups: &mut Groups<M>,
        meter: &mut Meter,
        now: Instant,
    ) {
        let disk = &mut self.disks[index];
        if let Some((bytes, since)) = disk.writing().filter(|_| report.is_ok()) {
            meter.note_sync(bytes, now.since(since));
        }
        let beat = disk.handle_visited(disk_log, &report, now, &self.limits);
        let (Some(session), Ok(report)) = (disk.session_mut(), report) else { return };
        self.detector.handle_ballot(report.highest);
        if let Some(term) = beat {
            self.detector.handle_beat(term);
        }
        let mut read = BTreeSet::new();
        for (group, record) in &report.records {
            read.insert(*group);
            if let DiskRecord::Resigned(term) = record {
                self.detector.handle_resignation(*term);
            }
        }
        let (member, answers) = (session.acceptor().disk(), session.acceptor_mut().handle_report(report));
        for group in read {
            self.learn(group, groups, now);
        }
        for (group, answer) in answers {
            let (replica, outbox) = groups.replica_mut(group).expect("it asked");
            replica.handle(member, answer, now, outbox);
        }
        if self.term.is_some_and(|term| term < self.detector.highest()) {
            self.step_down("another node has a higher ballot", groups);
        }
    }

    /// Gives a replica all that follows its log on any disk, and is shown there to be chosen.
    pub(super) fn learn<M: StateMachine>(&mut self, id: GroupId, groups: &mut Groups<M>, now: Instant) {
        let Some((replica, outbox)) = groups.replica_mut(id) else { return };
        loop {
            let before = replica.chosen();
            for session in self.sessions_mut() {
                let (acceptor, from) = (session.acceptor_mut(), replica.chosen().next());
                let batches = acceptor.mirror().learn(id, from);
                if !batches.is_empty() {
                    replica.handle(acceptor.disk(), Message::Chosen { from, batches }, now, outbox);
                }
                acceptor.forget(id, replica.chosen());
            }
            if replica.chosen() <= before {
                return;
            }
        }
    }
}
