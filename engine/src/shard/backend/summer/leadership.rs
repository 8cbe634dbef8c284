//! How a summer shard comes to lead, swaps a lost disk for a new one, and steps down.

use loggos_core::{Instant, StateMachine, limits::REPLICAS};
use loggos_paxos::{Member, Membership, Replica};

use super::{Summer, disk::SharedDisk, session::DiskSession};
use crate::{
    background::log,
    shard::{groups::Groups, shutdown::STOPPING},
};

/// A shard that is behind the disks, or whose clock is off, ranks after all others.
const HANDICAP: u32 = REPLICAS as u32;

impl Summer {
    /// Lets one tick pass, and then bids or steps down if it should.
    pub(super) fn tick_leadership<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        is_stopping: bool,
        is_clock_off: bool,
        now: Instant,
    ) {
        self.tick_disks(groups, now);
        let context = groups.all()[0].replica().context();
        let (me, rank) = (context.me, context.wanted.iter().position(|&node| node == context.me.node));
        let is_level = self.tick_replicas(me, groups, now);
        self.find_needy(groups, now);
        let rank = rank.unwrap_or_default() as u32 + if is_level && !is_clock_off { 0 } else { HANDICAP };
        // Only once, since no other node may know better.
        let has_jumped = !std::mem::replace(&mut self.was_clock_off, is_clock_off) && is_clock_off;
        let obstacle = match (is_stopping, has_jumped) {
            (true, _) => Some(STOPPING),
            (_, true) => Some("its clock has jumped ahead"),
            _ => self.obstacle(groups, now),
        };
        match (self.term.is_some(), obstacle) {
            (true, Some(obstacle)) => self.step_down(obstacle, groups),
            (true, None) => self.swap_disks(groups, now),
            (false, None) => self.stand(me, rank, groups, now),
            (false, Some(_)) => {}
        }
    }

    fn tick_disks<M: StateMachine>(&mut self, groups: &Groups<M>, now: Instant) {
        let has_looked =
            self.sessions().filter(|session| session.has_looked()).count() * 2 > self.disks.len();
        self.detector.tick(has_looked, &self.limits.protocol);
        let serves = |replica: &Replica| replica.floor().is_some_and(|floor| floor <= replica.chosen());
        let is_serving = groups.replicas().all(serves);
        for session in self.disks.iter_mut().filter_map(SharedDisk::session_mut) {
            session.tick(is_serving, has_looked, now, &self.limits);
        }
        for disk in &mut self.disks {
            disk.maintenance.tick(self.limits.transfer_silence, now);
        }
    }

    /// Tells each replica what the disks show. Says whether all have the slots that are chosen there.
    fn tick_replicas<M: StateMachine>(&self, me: Member, groups: &mut Groups<M>, now: Instant) -> bool {
        // An earlier process of this node is of no use to a client.
        let leader = self
            .detector
            .leader(&self.limits.protocol)
            .map(|leader| leader.node)
            .filter(|&node| node != me.node);
        let caught_up = Vec::from_iter(self.answering(now).filter(|session| session.has_caught_up()));
        let mut is_level = true;
        groups.tick(now, |replica, outbox| {
            let group = replica.context().group;
            let shown = caught_up.iter().map(|session| session.acceptor().mirror().chosen(group)).max();
            let is_group_level = shown.is_some_and(|shown| shown <= replica.chosen());
            is_level &= is_group_level;
            replica.observe_disks(leader, is_group_level);
            replica.tick_on_disks(now, outbox);
        });
        is_level
    }

    /// Why it should not lead.
    fn obstacle<M: StateMachine>(&self, groups: &Groups<M>, now: Instant) -> Option<&'static str> {
        let sound = Vec::from_iter(self.disks.iter().filter_map(|disk| disk.sound_member(now, &self.limits)));
        let has_majority =
            |replica: &Replica| replica.context().membership.has_majority(|disk| sound.contains(&disk));
        let is_stranded = |replica: &Replica| {
            replica.floor() > self.best_snapshot(replica.context().group, now).max(Some(replica.chosen()))
        };
        if !groups.replicas().all(has_majority) {
            Some("no majority of the disks answers")
        } else if self.term.is_some() && groups.replicas().any(|replica| replica.ballot().is_none()) {
            Some("a group has gone on without it")
        } else if groups.replicas().any(is_stranded) {
            // Another majority may have the slots in its logs.
            Some("a snapshot that it needs is out of reach")
        } else {
            None
        }
    }

    fn stand<M: StateMachine>(&mut self, me: Member, rank: u32, groups: &mut Groups<M>, now: Instant) {
        let Some(term) = self.detector.stand(me, rank, &self.limits.protocol) else { return };
        log!(INFO, "shard {} finds no leader on the disks, and bids in round {}", self.shard, term.round);
        self.term = Some(term);
        for session in self.sessions_mut() {
            session.begin(term);
        }
        groups.for_each_replica(|replica, outbox| replica.bid(term, now, outbox));
    }

    pub(super) fn step_down<M: StateMachine>(&mut self, reason: &str, groups: &mut Groups<M>) {
        let Some(term) = self.term.take() else { return };
        log!(INFO, "shard {} gives up round {}: {reason}", self.shard, term.round);
        self.detector.handle_resignation(term);
        for session in self.sessions_mut() {
            session.resign();
        }
        groups.for_each_replica(|replica, _| replica.step_down());
    }

    /// A disk that is not a voter takes the place of a voter that is at none of the paths, once it holds
    /// all that is chosen.
    fn swap_disks<M: StateMachine>(&self, groups: &mut Groups<M>, now: Instant) {
        let known = Vec::from_iter(self.disks.iter().filter_map(SharedDisk::member));
        let filled = self.disks.iter().filter(|disk| disk.session().is_some_and(DiskSession::is_filled));
        let filled = Vec::from_iter(filled.filter_map(|disk| disk.sound_member(now, &self.limits)));
        let next_voters = |replica: &Replica| {
            let voters = replica.context().membership.voters();
            let spare =
                filled.iter().find(|disk| !voters.contains(disk)).filter(|_| !replica.is_changing())?;
            let lost = voters.iter().find(|voter| !known.contains(voter))?;
            let voters = voters.iter().map(|voter| if voter == lost { *spare } else { *voter }).collect();
            Some((replica.context().group, Membership::parse(voters).ok()?))
        };
        for (id, voters) in Vec::from_iter(groups.replicas().filter_map(next_voters)) {
            let (replica, _) = groups.replica_mut(id).expect("it is this shard's");
            let _ = replica.propose_voters(voters);
        }
    }
}
