//! A shard in summer mode. It has no log of its own and no links to other nodes: its groups' voters are
//! shared disks, each reached through a [`Station`]. One process leads all of the shard's groups, and the
//! others follow by reading the disks.
//!
//! `office` has the election and the swapping of disks, and `upkeep` has the snapshots.

mod errand;
mod office;
mod station;
mod upkeep;

use std::collections::{BTreeSet, VecDeque};

pub use errand::Errand;
use errand::{Done, Lane};
use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_net::wire::DiskStatus;
use loggos_paxos::{
    Envelope, Member, Membership, Message, Outgoing, Recipient, Term,
    election::DiskDetector,
    register::{DiskRecord, DiskReport},
};
use loggos_storage::{
    Error,
    shared::{DiskLog, Superblock},
};
use station::{Bond, Station};

use super::{Setup, Shard};
use crate::shard::ShardLimits;

pub(super) struct Summer {
    superblock: Superblock,
    stations: Vec<Station>,
    detector: DiskDetector,
    /// Its own, while it is leading.
    term: Option<Term>,
    /// At most one for each lane.
    errands: VecDeque<Errand>,
    /// How large a log may grow before the next is begun.
    budget: usize,
    /// The groups that need a snapshot, each with the least slot that will do.
    needy: Vec<(GroupId, Slot)>,
    /// How far each group's log was at the last tick.
    positions: Vec<Slot>,
    rng: fastrand::Rng,
}

impl Summer {
    /// For a shard that has disks.
    pub(super) fn new(setup: &Setup) -> Option<Self> {
        let map = setup.map().filter(|_| !setup.disks.is_empty())?.clone();
        Some(Self {
            superblock: Superblock { shards: setup.identity.shards, map },
            stations: setup.disks.iter().cloned().map(Station::new).collect(),
            detector: DiskDetector::default(),
            term: None,
            errands: VecDeque::new(),
            budget: setup.limits.wal.bytes,
            needy: Vec::new(),
            positions: Vec::new(),
            rng: fastrand::Rng::with_seed(setup.run ^ u64::from(setup.shard)),
        })
    }

    /// Gives a replica's message to the disks that it is for. Those that do not vote yet get all, as learners do.
    pub(super) fn route(&mut self, Outgoing { to, envelope }: Outgoing, chosen: Slot) {
        let Envelope { group, message, .. } = envelope;
        for Station { bond, has_chore, has_chore_failed, .. } in &mut self.stations {
            let is_meant =
                |bond: &&mut Bond| to == Recipient::All || to == Recipient::Node(bond.acceptor.disk().node);
            let Some(bond) = bond.as_mut().filter(is_meant) else { continue };
            match message {
                // Its promise would name slots that may be only in its spoiled snapshot.
                Message::Prepare { .. } if bond.spoiled(group) > chosen => {}
                // A pass that waits for slots must get them. One that waits for the disk bounds its log.
                Message::Accept { .. }
                    if bond.is_overfull(self.budget) && (*has_chore || *has_chore_failed) =>
                {
                    bond.acceptor.handle_gap()
                }
                _ => bond.acceptor.handle(group, &message),
            }
        }
    }

    /// The disks that do not answer, if they leave `voters` no majority.
    pub(super) fn missing_majority(
        &self,
        voters: &Membership,
        now: Instant,
        limits: &ShardLimits,
    ) -> Option<Vec<String>> {
        let votes =
            |station: &Station| station.sound_disk(now, limits).is_some_and(|disk| voters.contains(disk));
        let missing = self.stations.iter().filter(|station| !votes(station));
        (missing.clone().count() * 2 >= self.stations.len())
            .then(|| missing.map(|station| station.volume.path().display().to_string()).collect())
    }

    /// How each disk is. `votes` says whether one does in all groups.
    pub(super) fn report(
        &self,
        votes: impl Fn(Member) -> bool,
        now: Instant,
        limits: &ShardLimits,
    ) -> Vec<DiskStatus> {
        let status = |station: &Station| DiskStatus {
            path: station.volume.path().display().to_string(),
            is_voter: station.bond.as_ref().is_some_and(|bond| votes(bond.acceptor.disk())),
            is_behind: self.term.is_some() && !station.bond.as_ref().is_some_and(Bond::is_filled),
            problem: station.problem(now, limits),
        };
        self.stations.iter().map(status).collect()
    }

    /// The last slot of `group` that any disk has shown to be chosen.
    pub(super) fn known(&self, group: GroupId) -> Slot {
        self.bonds().map(|bond| bond.acceptor.mirror().chosen(group)).max().unwrap_or_default()
    }

    /// Whether to refuse new slots until snapshots have caught up with the logs.
    pub(super) fn is_overfull(&self) -> bool {
        self.bonds().filter(|bond| bond.is_overfull(self.budget)).count() * 2 > self.stations.len()
    }

    /// The bytes that wait for the disks, or that were read from them and not yet learned.
    pub(super) fn held_bytes(&self) -> usize {
        self.bonds().map(|bond| bond.acceptor.backlog() + bond.acceptor.mirror().bytes()).sum()
    }

    fn bonds(&self) -> impl Iterator<Item = &Bond> {
        self.stations.iter().filter_map(|station| station.bond.as_ref())
    }
}

impl<M: StateMachine> Shard<M> {
    /// The next errand for a lane that is idle.
    pub fn poll_errand(&mut self) -> Option<Errand> {
        self.summer.as_mut()?.errands.pop_front()
    }

    /// Takes back an errand that is finished.
    pub fn handle_errand(&mut self, errand: Errand, now: Instant) {
        let (index, done) = errand.end();
        match done {
            Done::Identified(disk) => self.handle_identified(index, disk.map(Member::disk), now),
            Done::Visited(disk_log, report) => self.handle_visited(index, disk_log, report, now),
            Done::Chore(disk, chore) => self.handle_chore(index, disk, chore, now),
        }
    }

    /// Sends each idle lane on its next errand.
    pub(super) fn start_errands(&mut self, now: Instant) {
        let Some(summer) = &self.summer else { return };
        for index in 0..summer.stations.len() {
            self.start_chore(index, now);
            self.start_visit(index, now);
        }
    }

    fn start_visit(&mut self, index: usize, now: Instant) {
        let (limits, is_lagging) = (&self.setup.limits, self.groups.is_lagging);
        let may_enrol = self.groups.all().first().is_some_and(|group| group.replica().leading().is_some());
        let Summer { superblock, stations, term, errands, budget, rng, .. } = summer(&mut self.summer);
        let station = &mut stations[index];
        if !station.is_idle(now) {
            return;
        }
        if let Some(bond) = station.bond.as_mut().filter(|_| station.failure.is_none()) {
            let visit = bond.plan(term.is_some(), is_lagging, *budget, self.groups.reached, now, limits);
            errands.extend(visit.map(|visit| Errand::new(index, Lane::Visits, visit)));
            station.visiting = bond.disk_log.is_none().then_some(now);
        } else {
            let (volume, superblock, random) = (station.volume.clone(), superblock.clone(), rng.u64(..));
            let identify =
                async move { Done::Identified(volume.identify(&superblock, may_enrol, random).await) };
            errands.push_back(Errand::new(index, Lane::Visits, identify));
            station.visiting = Some(now);
        }
    }

    fn handle_identified(&mut self, index: usize, disk: Result<Member, Error>, now: Instant) {
        let (Summer { stations, term, .. }, setup) = (summer(&mut self.summer), &self.setup);
        let disk = disk.and_then(|disk| {
            let has_it = |station: &Station| station.disk().is_some_and(|other| other.node == disk.node);
            match (0..stations.len()).find(|&other| other != index && has_it(&stations[other])) {
                Some(twin) if stations[twin].failure.is_none() => Err(stations[index]
                    .volume
                    .unfit(format!("it is the same disk as {}", stations[twin].volume.path().display()))),
                // It has moved here.
                Some(twin) => {
                    stations[twin].bond = None;
                    Ok(disk)
                }
                None => Ok(disk),
            }
        });
        match disk {
            Ok(disk) => stations[index].connect(disk, *term, setup),
            Err(error) => stations[index].fail(&error, now, &setup.limits),
        }
    }

    fn handle_visited(
        &mut self,
        index: usize,
        disk_log: Box<DiskLog>,
        report: Result<DiskReport, Error>,
        now: Instant,
    ) {
        let (Summer { stations, detector, .. }, limits) = (summer(&mut self.summer), &self.setup.limits);
        let station = &mut stations[index];
        if let Some((bytes, since)) = station.writing().filter(|_| report.is_ok()) {
            self.meter.note_sync(bytes, now.since(since));
        }
        let beat = station.take_back(disk_log, &report, now, limits);
        let (Some(bond), Ok(report)) = (&mut station.bond, report) else { return };
        detector.handle_ballot(report.highest);
        beat.into_iter().for_each(|term| detector.handle_beat(term));
        let mut read = BTreeSet::new();
        for (group, record) in &report.records {
            read.insert(*group);
            if let DiskRecord::Resigned(term) = record {
                detector.handle_resignation(*term);
            }
        }
        let (disk, answers) = (bond.acceptor.disk(), bond.acceptor.handle_report(report));
        read.into_iter().for_each(|group| self.learn_from_disks(group, now));
        for (group, answer) in answers {
            let group = self.groups.touch(&self.setup, group).expect("it asked");
            group.replica.handle(disk, answer, now, &mut self.outbox);
        }
        let Summer { term, detector, .. } = summer(&mut self.summer);
        if term.is_some_and(|term| term < detector.highest()) {
            self.leave_office("another node has a higher ballot");
        }
    }

    /// Gives a replica all that follows its log on any disk, and is shown there to be chosen.
    pub(super) fn learn_from_disks(&mut self, id: GroupId, now: Instant) {
        let Some(group) = self.groups.touch(&self.setup, id) else { return };
        let (replica, stations) = (&mut group.replica, &mut summer(&mut self.summer).stations);
        loop {
            let from = replica.chosen().next();
            for Bond { acceptor, .. } in stations.iter_mut().filter_map(|station| station.bond.as_mut()) {
                let (from, batches) =
                    (replica.chosen().next(), acceptor.mirror().learn(id, replica.chosen().next()));
                if !batches.is_empty() {
                    replica.handle(acceptor.disk(), Message::Chosen { from, batches }, now, &mut self.outbox);
                }
                acceptor.forget(id, replica.chosen());
            }
            if replica.chosen() < from {
                return;
            }
        }
    }
}

/// A function, so that the shard's other fields stay free.
fn summer(summer: &mut Option<Summer>) -> &mut Summer {
    summer.as_mut().expect("the shard is in summer mode")
}
