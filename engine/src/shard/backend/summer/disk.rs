//! One entry of `--disks`: whether a disk answers there, and the tasks that are under way on it.

use loggos_core::{Instant, Slot};
use loggos_paxos::{Member, Message, Outgoing, Recipient, Term, register::DiskReport};
use loggos_storage::{
    Error,
    shared::{DiskLog, ShardVolume, Superblock, Volume},
};

use super::{
    maintenance_lane::MaintenanceLane,
    session::DiskSession,
    task::{DiskTask, Lane, TaskResult},
};
use crate::shard::limits::ShardLimits;

pub(super) struct SharedDisk {
    /// Its place in `--disks`.
    index: usize,
    volume: Volume,
    /// With the disk that was last found there.
    session: Option<DiskSession>,
    /// Why the last task failed. Until one finds the disk's label again, it does not answer.
    failure: Option<String>,
    /// The same, until a visit has succeeded too.
    last_failure: Option<String>,
    failures: u32,
    rests_until: Instant,
    /// Since when its visit is under way.
    visiting: Option<Instant>,
    pub(super) maintenance: MaintenanceLane,
}

impl SharedDisk {
    pub(super) fn new(index: usize, volume: Volume) -> Self {
        let failure = Some("it has not answered yet".to_owned());
        Self {
            index,
            volume,
            session: None,
            last_failure: failure.clone(),
            failure,
            failures: 0,
            rests_until: Instant::default(),
            visiting: None,
            maintenance: MaintenanceLane::default(),
        }
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(super) fn path(&self) -> String {
        self.volume.path().display().to_string()
    }

    pub(super) fn session(&self) -> Option<&DiskSession> {
        self.session.as_ref()
    }

    pub(super) fn session_mut(&mut self) -> Option<&mut DiskSession> {
        self.session.as_mut()
    }

    /// The member that was last found there.
    pub(super) fn member(&self) -> Option<Member> {
        self.session().map(|session| session.acceptor().disk())
    }

    /// Whether its label has been read since the last failure.
    pub(super) fn is_identified(&self) -> bool {
        self.failure.is_none()
    }

    /// If the visit under way writes records: their cost, and since when.
    pub(super) fn writing(&self) -> Option<(usize, Instant)> {
        Some(self.session()?.writing()).filter(|&bytes| bytes > 0).zip(self.visiting)
    }

    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.visiting.is_none() && now >= self.rests_until
    }

    /// Its session, if the disk answers.
    pub(super) fn answering(&self, now: Instant, limits: &ShardLimits) -> Option<&DiskSession> {
        self.session().filter(|_| self.last_failure.is_none() && !self.hangs(now, limits))
    }

    /// Its member, if that answers and its logs can be read.
    pub(super) fn sound_member(&self, now: Instant, limits: &ShardLimits) -> Option<Member> {
        self.answering(now, limits).filter(|session| session.is_sound()).and(self.member())
    }

    /// What is wrong with it, in words.
    pub(super) fn problem(&self, now: Instant, limits: &ShardLimits) -> Option<String> {
        let hang = self.hangs(now, limits).then(|| format!("the disk {} hangs", self.path()));
        hang.or_else(|| self.last_failure.clone()).or_else(|| self.session()?.damage())
    }

    /// Takes a message from a replica whose log is `chosen` so far, if it is meant for this disk. A disk that
    /// does not vote yet gets all broadcasts, as a learner does.
    pub(super) fn handle_message(
        &mut self,
        Outgoing { to, envelope }: &Outgoing,
        chosen: Slot,
        budget: usize,
    ) {
        let Some(session) = &mut self.session else { return };
        if *to != Recipient::All && *to != Recipient::Node(session.acceptor().disk().node) {
            return;
        }
        let unreadable = || {
            let stuck = session.snapshot(envelope.group).filter(|_| self.maintenance.hangs());
            stuck.map_or(session.spoiled(envelope.group), |saved| saved.slot)
        };
        match &envelope.message {
            // Its promise would name slots that may be only in a snapshot that cannot be read.
            Message::Prepare { .. } if unreadable() > chosen => {}
            // A checkpoint that waits for slots must get them. One that waits for the disk bounds its log.
            Message::Accept { .. } if session.is_overfull(budget) && self.maintenance.waits_for_disk() => {
                session.acceptor_mut().handle_gap()
            }
            message => session.acceptor_mut().handle(envelope.group, message),
        }
    }

    /// The task that reads its label. If it is blank and `may_enrol`, it gets one, with a `random` number.
    pub(super) fn identify(
        &mut self,
        superblock: Superblock,
        may_enrol: bool,
        random: u64,
        now: Instant,
    ) -> DiskTask {
        let volume = self.volume.clone();
        self.visiting = Some(now);
        DiskTask::new(self.index, Lane::Visits, async move {
            TaskResult::Identified(volume.identify(&superblock, may_enrol, random).await)
        })
    }

    /// The task for a visit that its session has planned.
    pub(super) fn visit(
        &mut self,
        visit: impl Future<Output = TaskResult> + Send + 'static,
        now: Instant,
    ) -> DiskTask {
        self.visiting = Some(now);
        DiskTask::new(self.index, Lane::Visits, visit)
    }

    /// Takes note that the label there is that of `member`.
    pub(super) fn connect(&mut self, member: Member, term: Option<Term>, shard: u16, limits: &ShardLimits) {
        (self.visiting, self.failure) = (None, None);
        if self.member() != Some(member) {
            let volume = ShardVolume { volume: self.volume.clone(), disk: member.incarnation, shard };
            let session = self.session.insert(DiskSession::new(member, volume, limits));
            if let Some(term) = term {
                session.acceptor_mut().begin(term);
            }
        }
    }

    /// Takes note that its disk has turned up at another path.
    pub(super) fn disconnect(&mut self) {
        self.session = None;
    }

    /// The first try after a failure comes soon, and later ones less often.
    pub(super) fn fail(&mut self, error: &Error, now: Instant, limits: &ShardLimits) {
        (self.visiting, self.failure) = (None, Some(error.to_string()));
        self.last_failure = self.failure.clone();
        self.rests_until = now + (limits.protocol.tick * self.failures).min(limits.disk_retry);
        self.failures = self.failures.saturating_add(1).min(1000);
        if let Some(session) = &mut self.session {
            session.handle_failure();
        }
    }

    /// Takes the end of a visit. Returns the term whose log it found to have grown, if any.
    pub(super) fn handle_visited(
        &mut self,
        disk_log: Box<DiskLog>,
        report: &Result<DiskReport, Error>,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<Term> {
        let session = self.session.as_mut().expect("a session lasts while its disk is visited");
        let beat = session.handle_visited(disk_log, report.as_ref().ok(), now, limits);
        match report {
            Ok(_) => (self.visiting, self.last_failure, self.failures) = (None, None, 0),
            Err(error) => self.fail(error, now, limits),
        }
        beat
    }

    fn hangs(&self, now: Instant, limits: &ShardLimits) -> bool {
        self.visiting.is_some_and(|since| now.since(since) >= limits.disk_stall)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use loggos_core::Incarnation;
    use loggos_storage::shared::MemoryVolume;

    use super::*;

    fn disk() -> SharedDisk {
        SharedDisk::new(0, Volume(Arc::new(MemoryVolume::default())))
    }

    #[test]
    fn a_label_alone_does_not_make_a_disk_answer() {
        let (mut disk, limits, member) = (disk(), ShardLimits::default(), Member::disk(Incarnation(7)));
        disk.connect(member, None, 0, &limits);
        assert_eq!((disk.member(), disk.sound_member(Instant(0), &limits)), (Some(member), None));
    }

    #[test]
    fn a_failing_disk_is_tried_at_once_and_then_less_often() {
        let (mut disk, limits, now) = (disk(), ShardLimits::default(), Instant(0));
        let pauses = Vec::from_iter((0..12).map(|_| {
            disk.fail(&disk.volume.unfit("it is gone"), now, &limits);
            disk.rests_until.since(now).as_millis()
        }));
        assert_eq!(pauses, [0, 50, 100, 150, 200, 250, 300, 350, 400, 450, 500, 500]);
    }
}
