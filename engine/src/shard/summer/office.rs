//! How a summer shard comes to lead, swaps a lost disk for a new one, and stops leading.

use loggos_core::{Instant, Slot, StateMachine, limits::REPLICAS};
use loggos_paxos::{Member, Membership, Replica};

use super::{
    Summer,
    station::{Bond, Station},
    summer,
};
use crate::shard::{Group, Shard};

/// A shard that is behind the disks ranks after all that are not.
const BEHIND: u32 = REPLICAS as u32;

impl<M: StateMachine> Shard<M> {
    pub(in crate::shard) fn tick_on_disks(&mut self, now: Instant) {
        let (Summer { stations, detector, term, budget, .. }, limits) =
            (summer(&mut self.summer), &self.setup.limits);
        *budget = limits.wal.budget(self.groups.all().len(), self.state_bytes as usize);
        let looks =
            stations.iter().filter(|station| station.bond.as_ref().is_some_and(|bond| bond.has_looked));
        let has_looked = looks.count() * 2 > stations.len();
        detector.tick(has_looked, &limits.protocol);
        let serves = |replica: &Replica| replica.floor().is_some_and(|floor| floor <= replica.chosen());
        let is_serving = self.groups.all().iter().map(Group::replica).all(serves);
        for bond in stations.iter_mut().filter_map(|station| station.bond.as_mut()) {
            bond.tick(is_serving, now, limits);
            bond.has_looked &= !has_looked;
        }

        // An earlier process of this node is of no use to a client.
        let me = self.setup.me().expect("a summer node is in the map");
        let leader =
            detector.leader(&limits.protocol).map(|leader| leader.node).filter(|&node| node != me.node);
        let caught_up = stations.iter().filter_map(|station| station.answering(now, limits));
        let caught_up = Vec::from_iter(caught_up.filter(|bond| bond.has_caught_up));
        let mut is_level = true;
        self.groups.tick(now, |replica| {
            let shown =
                caught_up.iter().map(|bond| bond.acceptor.mirror().chosen(replica.context().group)).max();
            let is_group_level = shown.is_some_and(|shown| shown <= replica.chosen());
            is_level &= is_group_level;
            replica.observe_disks(leader, is_group_level);
            replica.tick_on_disks(now, &mut self.outbox);
        });

        let is_in_office = term.is_some();
        self.find_needy(now);

        let rank = self.groups.all()[0].replica().context().wanted.iter().position(|&node| node == me.node);
        let rank = rank.unwrap_or_default() as u32 + if is_level { 0 } else { BEHIND };
        match (is_in_office, self.obstacle(now)) {
            (true, Some(obstacle)) => self.leave_office(obstacle),
            (true, None) => self.swap_disks(now),
            (false, None) => self.stand(me, rank, now),
            (false, Some(_)) => {}
        }
    }

    /// Why it should not be leading.
    fn obstacle(&self, now: Instant) -> Option<&'static str> {
        let (summer, limits) = (self.summer.as_ref()?, &self.setup.limits);
        let sound =
            Vec::from_iter(summer.stations.iter().filter_map(|station| station.sound_disk(now, limits)));
        let is_stranded = |replica: &Replica| {
            let sources = summer.stations.iter().filter_map(|station| station.answering(now, limits));
            let best =
                sources.filter_map(|bond| bond.snapshot(replica.context().group)).map(|saved| saved.slot);
            replica.floor() > Some(best.fold(replica.chosen(), Slot::max))
        };
        let replicas = || self.groups().iter().map(Group::replica);
        if self.stop_by.is_some() {
            Some(crate::shard::links::STOPPING)
        } else if !replicas()
            .all(|replica| replica.context().membership.has_majority(|disk| sound.contains(&disk)))
        {
            Some("no majority of the disks answers")
        } else if summer.term.is_some() && replicas().any(|replica| replica.ballot().is_none()) {
            Some("a group has gone on without it")
        } else if replicas().any(is_stranded) {
            // Another majority may have the slots in its logs.
            Some("a snapshot that it needs is out of reach")
        } else {
            None
        }
    }

    fn stand(&mut self, me: Member, rank: u32, now: Instant) {
        let Summer { stations, detector, term, .. } = summer(&mut self.summer);
        let Some(new) = detector.stand(me, rank, &self.setup.limits.protocol) else { return };
        tracing::info!(
            "shard {} finds no leader on the disks, and bids in round {}",
            self.setup.shard,
            new.round
        );
        *term = Some(new);
        stations.iter_mut().filter_map(|station| station.bond.as_mut()).for_each(|bond| bond.begin(new));
        self.groups.touch_all(|replica| replica.bid(new, now, &mut self.outbox));
    }

    pub(super) fn leave_office(&mut self, reason: &str) {
        let Summer { stations, detector, term, .. } = summer(&mut self.summer);
        let Some(term) = term.take() else { return };
        tracing::info!("shard {} gives up round {}: {reason}", self.setup.shard, term.round);
        detector.handle_resignation(term);
        stations.iter_mut().filter_map(|station| station.bond.as_mut()).for_each(|bond| bond.resign());
        self.groups.touch_all(Replica::abdicate);
    }

    /// A disk that is not a voter takes the place of a voter that is at none of the paths, once it holds
    /// all that is chosen.
    fn swap_disks(&mut self, now: Instant) {
        let (Summer { stations, .. }, limits) = (summer(&mut self.summer), &self.setup.limits);
        let known = Vec::from_iter(stations.iter().filter_map(Station::disk));
        let filled = stations.iter().filter(|station| station.bond.as_ref().is_some_and(Bond::is_filled));
        let filled = Vec::from_iter(filled.filter_map(|station| station.sound_disk(now, limits)));
        let next_voters = |replica: &Replica| {
            let voters = replica.context().membership.voters();
            let spare =
                filled.iter().find(|disk| !voters.contains(disk)).filter(|_| !replica.is_changing())?;
            let lost = voters.iter().find(|voter| !known.contains(voter))?;
            let voters = voters.iter().map(|voter| if voter == lost { *spare } else { *voter }).collect();
            Some((replica.context().group, Membership::parse(voters).ok()?))
        };
        for (id, voters) in
            Vec::from_iter(self.groups.all().iter().map(Group::replica).filter_map(next_voters))
        {
            let group = self.groups.touch(&self.setup, id).expect("it is this shard's");
            let _ = group.replica.propose_voters(voters);
        }
    }

    /// Whether a shard that is to stop has told the disks that answer.
    pub(in crate::shard) fn has_left_disks(&self, now: Instant) -> bool {
        let is_owed = |station: &Station| {
            let bond = station.answering(now, &self.setup.limits);
            bond.is_some_and(|bond| bond.acceptor.backlog() > 0 || bond.is_writing())
        };
        self.summer
            .as_ref()
            .is_none_or(|summer| summer.term.is_none() && !summer.stations.iter().any(is_owed))
    }
}
