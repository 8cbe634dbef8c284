//! Snapshots on the shared disks: the leader's passes, and the others' fetches.
//!
//! Whenever a leader begins a log on a disk, it goes on to save each group there that has moved since
//! its last snapshot. That *pass* makes all earlier logs dispensable. A log is begun when the last has
//! reached its budget, and at each claim. So the one mechanism compacts, clears up after earlier leaders,
//! mends a disk that was away, and fills a new one.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_paxos::{Ballot, Member};
use loggos_storage::shared::{LogId, Saved};

use super::{
    Errand, Summer,
    errand::{Chore, Done, Lane},
    station::Bond,
    summer,
};
use crate::shard::{Group, Shard};

pub(super) struct Pass {
    log: LogId,
    /// The place of the next group among the shard's.
    next: usize,
    /// The slot that its snapshot must cover, for as long as it leads under this ballot.
    goal: Option<(Ballot, Slot)>,
    saved: BTreeMap<GroupId, Saved>,
    is_complete: bool,
    /// Whether the visit under way puts its snapshots in the manifest.
    pub(super) is_being_listed: bool,
}

impl Pass {
    pub(super) fn new(log: LogId) -> Self {
        Self { log, next: 0, goal: None, saved: BTreeMap::new(), is_complete: false, is_being_listed: false }
    }

    /// Its snapshots, once it has all.
    pub(super) fn take_for_listing(&mut self) -> Option<BTreeMap<GroupId, Saved>> {
        self.is_being_listed = self.is_complete;
        self.is_complete.then(|| std::mem::take(&mut self.saved))
    }
}

impl Bond {
    /// The disk's snapshot of `group`, unless it is known to be spoiled.
    pub(super) fn snapshot(&self, group: GroupId) -> Option<Saved> {
        self.snapshots.get(&group).copied().filter(|_| !self.spoiled.contains_key(&group))
    }
}

impl<M: StateMachine> Shard<M> {
    pub(super) fn start_chore(&mut self, index: usize, now: Instant) {
        let station = &summer(&mut self.summer).stations[index];
        let is_idle = !station.has_chore && now >= station.chores_after;
        if is_idle && station.answering(now, &self.setup.limits).is_some() {
            let errand = self.sweep(index).or_else(|| self.fetch(index, now)).or_else(|| self.save(index));
            let Summer { stations, errands, .. } = summer(&mut self.summer);
            (stations[index].has_chore, stations[index].has_chore_failed) = (errand.is_some(), false);
            errands.extend(errand);
        }
    }

    fn sweep(&mut self, index: usize) -> Option<Errand> {
        let bond = summer(&mut self.summer).stations[index].bond.as_mut()?;
        let (disk, sweep) = (bond.acceptor.disk(), bond.sweep.take()?);
        Some(Errand::new(index, Lane::VisitGoals, async move {
            // What is left goes with the next.
            let _ = sweep.run().await;
            Done::Chore(disk, Chore::Swept)
        }))
    }

    /// Fetches the snapshot of a group whose log has stood still behind it since the last tick.
    fn fetch(&mut self, index: usize, now: Instant) -> Option<Errand> {
        let (Summer { stations, needy, .. }, limits) = (summer(&mut self.summer), &self.setup.limits);
        let bond = stations[index].bond.as_ref().filter(|_| stations[index].loading.is_none())?;
        // A fetch that takes long may hang, so then another disk is asked as well.
        let is_taken = |group| {
            let mut loading = stations.iter().filter_map(|other| other.loading);
            loading.any(|(other, since)| other == group && now.since(since) < limits.transfer_silence)
        };
        let (group, saved) = needy.iter().find_map(|&(group, behind)| {
            let replica = self.groups.all()[self.setup.index(group)?].replica();
            let saved =
                bond.snapshot(group).filter(|saved| saved.slot >= behind && behind > replica.chosen());
            Some((group, saved.filter(|_| !is_taken(group))?))
        })?;
        let (disk, shard_volume, chunk) =
            (bond.acceptor.disk(), bond.shard_volume.clone(), limits.chunk_bytes);
        stations[index].loading = Some((group, now));
        Some(Errand::new(index, Lane::VisitGoals, async move {
            Done::Chore(disk, Chore::Fetched(group, saved, shard_volume.fetch(group, saved, chunk).await))
        }))
    }

    /// Records which groups only a snapshot can help, and the least slot that it must have.
    pub(super) fn find_needy(&mut self, now: Instant) {
        let (Summer { stations, needy, positions, .. }, limits) =
            (summer(&mut self.summer), &self.setup.limits);
        let sources = Vec::from_iter(stations.iter().filter_map(|station| station.answering(now, limits)));
        positions.resize(self.groups.all().len(), Slot(0));
        needy.clear();
        for (replica, position) in self.groups.all().iter().map(Group::replica).zip(positions) {
            let (group, chosen) = (replica.context().group, replica.chosen());
            let best = sources.iter().filter_map(|bond| bond.snapshot(group)).map(|saved| saved.slot).max();
            // A follower that is only a little behind gets there by the log.
            let has_stood_still = std::mem::replace(position, chosen) == chosen && !self.groups.is_lagging;
            let goal = replica.floor().or(best.filter(|_| has_stood_still));
            needy.extend(goal.filter(|&goal| goal > chosen).map(|goal| (group, goal)));
        }
    }

    /// Takes the pass as far as it can go without the disk, and saves the next group.
    fn save(&mut self, index: usize) -> Option<Errand> {
        let bond = summer(&mut self.summer).stations[index].bond.as_mut()?;
        loop {
            let next = self.groups.all().get(bond.pass.as_ref()?.next);
            let held = next.and_then(|group| bond.snapshot(group.replica().context().group));
            let pass = bond.pass.as_mut()?;
            pass.is_complete = next.is_none();
            let (replica, applied) = (next?.replica(), next?.figures().applied);
            let (id, ballot) = (replica.context().group, replica.leading()?);
            let goal =
                pass.goal.filter(|&(known, _)| known == ballot).unwrap_or((ballot, replica.frontier()?));
            let (_, slot) = *pass.goal.insert(goal);
            if applied < slot {
                return None;
            }
            if held.map_or(Slot(0), |saved| saved.slot) >= slot {
                (pass.next, pass.goal) = (pass.next + 1, None);
                continue;
            }
            let delivery = &mut self.groups.touch(&self.setup, id)?.state_mut()?.delivery;
            let (state, slot, log) = (delivery.freeze(), delivery.applied(), pass.log);
            let (disk, shard_volume, chunk) =
                (bond.acceptor.disk(), bond.shard_volume.clone(), self.setup.limits.chunk_bytes);
            return Some(Errand::new(index, Lane::VisitGoals, async move {
                Done::Chore(
                    disk,
                    Chore::Saved(log, id, shard_volume.save(log, (id, slot), state, chunk).await),
                )
            }));
        }
    }

    pub(super) fn handle_chore(&mut self, index: usize, disk: Member, chore: Chore, now: Instant) {
        let station = &mut summer(&mut self.summer).stations[index];
        station.has_chore = false;
        let bond = station.bond.as_mut().filter(|bond| bond.acceptor.disk() == disk);
        match chore {
            Chore::Swept => {}
            Chore::Saved(log, group, saved) => {
                let Some(pass) = bond.and_then(|bond| bond.pass.as_mut()).filter(|pass| pass.log == log)
                else {
                    return;
                };
                match saved {
                    Ok(saved) => {
                        pass.saved.insert(group, saved);
                        (pass.next, pass.goal) = (pass.next + 1, None);
                    }
                    Err(error) => {
                        (station.has_chore_failed, station.chores_after) =
                            (true, now + self.setup.limits.disk_retry);
                        self.complaints.warn(format!("{error}; trying again"), now);
                    }
                }
            }
            Chore::Fetched(id, saved, Ok(image)) => {
                let group = self.groups.touch(&self.setup, id).expect("this shard asked for it");
                if saved.slot > group.replica.chosen() {
                    group.handle_image(image)
                } else {
                    station.loading = None
                }
            }
            Chore::Fetched(group, saved, Err(error)) => {
                station.loading = None;
                let bond = bond.filter(|bond| bond.snapshots.get(&group) == Some(&saved));
                bond.map(|bond| bond.spoiled.insert(group, (saved, error.to_string(), now)));
            }
        }
    }

    /// Has a replica go on from the snapshot that its state machine has loaded.
    pub(in crate::shard) fn handle_loaded(&mut self, id: GroupId, now: Instant) {
        for station in &mut summer(&mut self.summer).stations {
            station.loading.take_if(|(group, _)| *group == id);
        }
        let group = self.groups.touch(&self.setup, id).expect("it was lent by this shard");
        let delivery = group.delivery().expect("it has just come back");
        let (slot, config) = (delivery.applied(), delivery.config().clone());
        if slot > group.replica.chosen() {
            group.replica.install(slot, config, now, &mut self.outbox);
            tracing::debug!("group {id} goes on from a snapshot of slot {slot}");
        }
        self.learn_from_disks(id, now);
    }
}
