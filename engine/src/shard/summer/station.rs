//! A shard's dealings with one entry of `--disks`.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Instant, Slot, Version};
use loggos_paxos::{
    Member, Term,
    register::{Access, DiskAcceptor, DiskRecord, DiskReport, VisitGoals},
};
use loggos_storage::{
    Error,
    shared::{DiskLog, LogId, Saved, ShardVolume, Sweep, Volume},
};

use super::{errand::Done, upkeep::Pass};
use crate::shard::{Setup, ShardLimits};

/// At this many times its budget, a log takes no more slots until its snapshots are complete.
const OVERFULL: usize = 3;

pub(super) struct Station {
    pub(super) volume: Volume,
    /// The disk that was last found there.
    pub(super) bond: Option<Bond>,
    /// Why the last errand failed. Until one finds the disk's label again, it does not answer.
    pub(super) failure: Option<String>,
    /// The same, until a visit has succeeded too.
    last_failure: Option<String>,
    setbacks: u32,
    rests_until: Instant,
    /// Since when its visit is under way.
    pub(super) visiting: Option<Instant>,
    pub(super) has_chore: bool,
    /// Whether a snapshot could not be written. Then no chore is begun before `chores_after`.
    pub(super) has_chore_failed: bool,
    pub(super) chores_after: Instant,
    /// The group whose snapshot it fetches, or has fetched and is being loaded, and since when.
    pub(super) loading: Option<(GroupId, Instant)>,
}

/// What a shard knows of one disk.
pub(super) struct Bond {
    pub(super) acceptor: DiskAcceptor,
    pub(super) shard_volume: ShardVolume,
    /// `None` during a visit. What the shard needs of it meanwhile is copied below.
    pub(super) disk_log: Option<Box<DiskLog>>,
    pub(super) snapshots: BTreeMap<GroupId, Saved>,
    own: Option<(LogId, usize)>,
    pulse: Option<(LogId, usize)>,
    damage: Option<String>,
    /// Snapshots that could not be read: why, and when. They are tried again after a while.
    pub(super) spoiled: BTreeMap<GroupId, (Saved, String, Instant)>,
    /// Whether a tick has passed since the last look or read, or the last read was cut short.
    wants_news: bool,
    /// Whether it has been written since the last tick, and whether it was not before that.
    has_written: bool,
    wants_beat: bool,
    /// Whether a look has ended since the failure detector last counted one.
    pub(super) has_looked: bool,
    /// What the last visit was for, or the one under way is.
    is_looking: bool,
    /// Whether its logs have ever been read to their ends.
    pub(super) has_caught_up: bool,
    /// The cost of the records in the present log, which unlike its size does not grow with time alone.
    logged: usize,
    /// How much of that the last visit added.
    writing: usize,
    pub(super) pass: Option<Pass>,
    /// Whether a pass has ended since the last failure or gap.
    has_passed: bool,
    /// When a log that has a gap may be replaced.
    mends_after: Instant,
    pub(super) sweep: Option<Sweep>,
}

impl Station {
    pub(super) fn new(volume: Volume) -> Self {
        let failure = Some("it has not answered yet".to_owned());
        let (bond, setbacks, rests_until, visiting, has_chore, has_chore_failed, chores_after, loading) =
            Default::default();
        Self {
            volume,
            bond,
            last_failure: failure.clone(),
            failure,
            setbacks,
            rests_until,
            visiting,
            has_chore,
            has_chore_failed,
            chores_after,
            loading,
        }
    }

    pub(super) fn disk(&self) -> Option<Member> {
        self.bond.as_ref().map(|bond| bond.acceptor.disk())
    }

    /// If the visit under way writes records: their cost, and since when.
    pub(super) fn writing(&self) -> Option<(usize, Instant)> {
        Some(self.bond.as_ref()?.writing).filter(|&bytes| bytes > 0).zip(self.visiting)
    }

    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.visiting.is_none() && now >= self.rests_until
    }

    /// Its bond, if the disk answers.
    pub(super) fn answering(&self, now: Instant, limits: &ShardLimits) -> Option<&Bond> {
        self.bond.as_ref().filter(|_| self.last_failure.is_none() && !self.hangs(now, limits))
    }

    /// Its disk, if that answers and its logs can be read.
    pub(super) fn sound_disk(&self, now: Instant, limits: &ShardLimits) -> Option<Member> {
        self.answering(now, limits).filter(|bond| bond.damage.is_none()).map(|bond| bond.acceptor.disk())
    }

    /// What is wrong with it, in words.
    pub(super) fn problem(&self, now: Instant, limits: &ShardLimits) -> Option<String> {
        let damage =
            |bond: &Bond| bond.damage.clone().or_else(|| Some(bond.spoiled.values().next()?.1.clone()));
        let hang =
            self.hangs(now, limits).then(|| format!("the disk {} hangs", self.volume.path().display()));
        hang.or_else(|| self.last_failure.clone()).or_else(|| damage(self.bond.as_ref()?))
    }

    /// Takes note that the label there is that of `disk`.
    pub(super) fn connect(&mut self, disk: Member, term: Option<Term>, setup: &Setup) {
        (self.visiting, self.failure) = (None, None);
        if self.disk() != Some(disk) {
            let shard_volume =
                ShardVolume { volume: self.volume.clone(), disk: disk.incarnation, shard: setup.shard };
            let bond = self.bond.insert(Bond::new(disk, shard_volume, &setup.limits));
            term.into_iter().for_each(|term| bond.acceptor.begin(term));
        }
    }

    /// The first try after a failure comes soon, and later ones less often.
    pub(super) fn fail(&mut self, error: &Error, now: Instant, limits: &ShardLimits) {
        (self.visiting, self.failure) = (None, Some(error.to_string()));
        self.last_failure = self.failure.clone();
        self.rests_until = now + (limits.protocol.tick * self.setbacks).min(limits.disk_retry);
        self.setbacks = self.setbacks.saturating_add(1).min(1000);
        if let Some(bond) = &mut self.bond {
            bond.acceptor.handle_failure();
            bond.end_log();
        }
    }

    /// Takes the end of a visit. Returns the term whose log it found to have grown, if any.
    pub(super) fn take_back(
        &mut self,
        mut disk_log: Box<DiskLog>,
        report: &Result<DiskReport, Error>,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<Term> {
        let bond = self.bond.as_mut().expect("a bond lasts while it is visited");
        let beat = disk_log.pulse().filter(|&pulse| bond.pulse.replace(pulse) != Some(pulse));
        if bond.own.map(|(log, _)| log) != disk_log.own().map(|(log, _)| log) {
            let log = disk_log.own().map(|(log, _)| log).filter(|log| Some(log.term) == bond.acceptor.term());
            bond.pass = log.map(Pass::new);
            bond.mends_after = now + limits.disk_retry;
        } else if report.is_ok() && bond.pass.take_if(|pass| pass.is_being_listed).is_some() {
            bond.has_passed = true;
        }
        (bond.own, bond.damage) = (disk_log.own(), disk_log.damage().map(Error::to_string));
        bond.sweep = disk_log.take_sweep().or(bond.sweep.take());
        if bond.snapshots != *disk_log.snapshots() {
            bond.snapshots = disk_log.snapshots().clone();
            bond.spoiled.retain(|group, (saved, ..)| bond.snapshots.get(group) == Some(saved));
        }
        bond.disk_log = Some(disk_log);
        match report {
            Ok(DiskReport { is_complete, is_cut_short, .. }) => {
                (self.visiting, self.last_failure, self.setbacks) = (None, None, 0);
                bond.has_looked |= bond.is_looking;
                bond.has_caught_up |= is_complete;
                bond.wants_news |= is_cut_short;
            }
            Err(error) => self.fail(error, now, limits),
        }
        beat.map(|(log, _)| log.term)
    }

    fn hangs(&self, now: Instant, limits: &ShardLimits) -> bool {
        self.visiting.is_some_and(|since| now.since(since) >= limits.disk_stall)
    }
}

impl Bond {
    fn new(disk: Member, shard_volume: ShardVolume, limits: &ShardLimits) -> Self {
        Self {
            acceptor: DiskAcceptor::new(disk, limits.wal.write_bytes, limits.wal.backlog_bytes),
            disk_log: Some(Box::new(DiskLog::new(shard_volume.clone(), limits.wal.write_bytes))),
            shard_volume,
            snapshots: BTreeMap::new(),
            own: None,
            pulse: None,
            damage: None,
            spoiled: BTreeMap::new(),
            wants_news: true,
            has_written: false,
            wants_beat: false,
            has_looked: false,
            is_looking: false,
            has_caught_up: false,
            logged: 0,
            writing: 0,
            pass: None,
            has_passed: false,
            mends_after: Instant::default(),
            sweep: None,
        }
    }

    pub(super) fn tick(&mut self, is_serving: bool, now: Instant, limits: &ShardLimits) {
        // While it serves all groups, a pass replaces them.
        if !is_serving {
            self.spoiled.retain(|_, (.., since)| now.since(*since) < limits.transfer_silence);
        }
        (self.wants_news, self.wants_beat) = (true, !std::mem::take(&mut self.has_written));
    }

    pub(super) fn begin(&mut self, term: Term) {
        self.acceptor.begin(term);
        self.wants_news = true;
        self.end_log();
    }

    pub(super) fn resign(&mut self) {
        self.acceptor.resign();
        self.end_log();
    }

    /// Whether the disk holds all that is chosen, or is about to.
    pub(super) fn is_filled(&self) -> bool {
        self.has_passed && !self.acceptor.has_gap()
    }

    /// Whether a visit is under way that is more than a look.
    pub(super) fn is_writing(&self) -> bool {
        self.disk_log.is_none() && !self.is_looking
    }

    /// The slot of the snapshot of `group`, if that cannot be read.
    pub(super) fn spoiled(&self, group: GroupId) -> Slot {
        self.spoiled.get(&group).map_or(Slot(0), |(saved, ..)| saved.slot)
    }

    pub(super) fn is_overfull(&self, budget: usize) -> bool {
        self.pass.is_some() && self.logged > OVERFULL * budget
    }

    /// The next visit, if one is needed. A follower reads no further while it has no room for what it finds.
    pub(super) fn plan(
        &mut self,
        is_in_office: bool,
        is_lagging: bool,
        budget: usize,
        reached: Version,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<impl Future<Output = Done> + use<>> {
        let saved = self.pass.as_mut().and_then(Pass::take_for_listing);
        let is_due = self.own.is_some_and(|(_, size)| size > budget)
            || (now >= self.mends_after && (self.acceptor.has_gap() || !self.spoiled.is_empty()));
        let has_room = !is_lagging && self.acceptor.mirror().bytes() <= limits.log_bytes;
        let chores = VisitGoals {
            look: self.wants_news,
            // Only a read shows that a damaged disk is sound again, and until then it counts for no bid.
            read: self.wants_news && (is_in_office || has_room || self.damage.is_some()),
            beat: self.wants_beat || saved.is_some(),
            new_log: is_due && self.pass.is_none(),
        };
        self.has_passed = self.is_filled();
        let accesses = Some(self.acceptor.plan(chores)).filter(|accesses| !accesses.is_empty())?;
        (self.is_looking, self.writing) = (accesses.contains(&Access::Look), 0);
        for access in &accesses {
            match access {
                Access::Claim(_) => self.logged = 0,
                Access::Write(records) => {
                    self.writing = records.iter().map(|(_, record)| record).map(DiskRecord::cost).sum();
                    self.logged += self.writing;
                    (self.has_written, self.wants_beat) = (!records.is_empty(), false);
                }
                Access::Look | Access::Read => self.wants_news = false,
                Access::Check => {}
            }
        }
        let mut disk_log = self.disk_log.take().expect("the last visit has ended");
        disk_log.require(reached.cluster);
        Some(async move {
            let report = disk_log.visit(saved, accesses).await;
            Done::Visited(disk_log, report)
        })
    }

    fn end_log(&mut self) {
        (self.pass, self.has_passed) = (None, false);
    }
}
