//! How a group's voters change: what a leader proposes, how a replica enters the next epoch, and
//! when one that has left may be deleted.
//!
//! An acceptor promises only within its own epoch, that is, once it holds all earlier slots. So a
//! ballot that has the permission shows that a majority of its voters holds them durably, and that
//! the voters of earlier epochs are no longer needed.

use super::{CatchUp, Replica};
use crate::{
    Ballot, Epoch, Instant, Member, Membership, Message, NodeId, NotLeader, Outbox, Record, Roster, Seat,
    Slot,
};

/// The voters that bring a group closer to the map, if there are any. `ready` names the member
/// that runs on a node, if it is well and has caught up.
pub(super) fn next_voters(seat: &Seat, ready: impl Fn(NodeId) -> Option<Member>) -> Option<Membership> {
    let is_ready = |voter: Member| ready(voter.node) == Some(voter);
    let mut voters = seat.membership.voters().to_vec();
    for member in seat.audience().filter_map(&ready) {
        voters.retain(|voter| voter.node != member.node);
        voters.push(member);
    }
    // Those that are not wanted make room, the absent ones first.
    voters.sort_by_key(|&voter| (!seat.wanted.contains(&voter.node), !is_ready(voter), voter));
    voters.truncate(seat.wanted.len());
    let voters = Membership::new(voters);
    let is_progress = voters != seat.membership || seat.epoch.is_recovery();
    (is_progress && voters.has_majority(is_ready)).then_some(voters)
}

impl Replica {
    /// Whether its vote counts, for all that it knows.
    pub fn is_voter(&self) -> bool {
        self.seat.membership.contains(self.seat.me) && self.memory.promised().epoch <= self.seat.epoch
    }

    /// Whether it is one of the group's copies: a voter, or in summer, level with the disks.
    pub fn is_copy(&self) -> bool {
        self.is_voter() || self.outlook.is_level
    }

    /// Whether it could be counted on at once: it votes, is in touch with a leader, and has its log.
    pub fn is_ready(&self, now: Instant) -> bool {
        if self.seat.is_on_disks() {
            return self.outlook.is_level && self.leader_hint(now).is_some();
        }
        self.is_voter()
            && self.grant.is_live(now)
            && !self.grant.is_unknown(now)
            && self.catch_up.is_done(self.chosen())
    }

    /// Takes the map's word on where the group's replicas should be.
    pub fn want(&mut self, nodes: &[NodeId]) {
        self.seat.wanted = nodes.into();
        self.leader.iter_mut().for_each(|leader| leader.calm = None);
    }

    /// Has `voters` proposed in the next new slot. Left alone, a leader follows the map.
    pub fn propose_voters(&mut self, voters: Membership) -> Result<(), NotLeader> {
        self.leader.as_mut().filter(|leader| leader.is_permitted()).ok_or(NotLeader)?.next_voters =
            Some(voters);
        Ok(())
    }

    /// Whether it has proposed a change of voters, or knows of one, that is not in effect yet.
    pub fn is_changing(&self) -> bool {
        let is_unsure = self.leader.as_ref().is_some_and(|leader| leader.may_change(self.chosen()));
        is_unsure || self.memory.roster().next().is_some()
    }

    /// Whether it holds what the group no longer needs from it, and the map does not want it.
    pub fn is_surplus(&self) -> bool {
        self.excluded_in >= Some(self.seat.epoch)
            && !self.seat.is_wanted()
            && (self.chosen() > Slot(0) || self.memory.held_bytes() > 0)
    }

    /// Deletes a replica that [`is_surplus`](Self::is_surplus). Its state machine must be made blank.
    pub fn clear(&mut self, now: Instant, outbox: &mut Outbox) {
        assert!(self.is_surplus());
        self.clear_through(self.excluded_in.expect("it is surplus"), now, outbox);
    }

    /// Takes the roster that the cluster's generation began with, which may be a new one. Says whether
    /// the replica was deleted, as it must be if it is to have no say in what the new log holds.
    pub fn begin_generation(&mut self, origin: Roster, now: Instant, outbox: &mut Outbox) -> bool {
        let epoch = origin.epoch();
        let is_left_out = epoch.is_recovery() && !origin.voters().contains(self.seat.me);
        if epoch > self.seat.epoch {
            self.resign();
            self.catch_up = CatchUp::default();
        }
        self.memory.begin_generation(origin);
        let must_clear = is_left_out && self.memory.promised().epoch < epoch;
        if must_clear {
            self.clear_through(epoch, now, outbox);
        }
        self.enter_epoch(now, outbox);
        must_clear
    }

    fn clear_through(&mut self, epoch: Epoch, now: Instant, outbox: &mut Outbox) {
        self.resign();
        // Each deletion takes a claim of its own. Without a leader, what it fetches next may be needed.
        (self.seat.tenure, self.excluded_in) = (self.seat.tenure + 1, None);
        self.memory.commit(Record::Cleared(epoch), &mut self.seat.step(now, outbox));
        self.catch_up = CatchUp::default();
        self.enter_epoch(now, outbox);
    }

    /// Follows the log into another epoch, if it has reached one. A leader bids again, or hands over.
    pub(super) fn enter_epoch(&mut self, now: Instant, outbox: &mut Outbox) {
        let roster = self.memory.roster();
        if roster.epoch() == self.seat.epoch {
            return;
        }
        (self.seat.epoch, self.seat.membership) = (roster.epoch(), roster.voters().clone());
        let (led, heir) = (self.leading(), self.leader.as_ref().and_then(|leader| leader.heir(&self.seat)));
        let term = self.ballot().filter(|_| self.seat.is_on_disks()).map(Ballot::term);
        self.resign();
        term.into_iter().for_each(|term| self.bid(term, now, outbox));
        if let Some(ballot) = led {
            let (chosen, step) = (self.chosen(), &mut self.seat.step(now, outbox));
            step.broadcast(Message::Decide { ballot, chosen });
            match heir {
                Some(heir) if heir == self.seat.me => self.stand(super::Occasion::NewVoters, now, outbox),
                Some(heir) => step.send(heir.node, Message::HandOver { ballot }),
                None => {}
            }
        }
        if let Some((sender, prepare)) = self.early_prepare.take().map(|early| *early) {
            self.handle(sender, prepare, now, outbox);
        }
    }

    /// While an epoch has no leader, those who have reached it tell its voters. Some may still be
    /// in the last one, waiting for a majority that will never answer again.
    pub(super) fn call_stragglers(&mut self, now: Instant, outbox: &mut Outbox) {
        let (epoch, chosen) = (self.seat.epoch, self.chosen());
        if epoch.number > 0 {
            let step = &mut self.seat.step(now, outbox);
            for voter in self.seat.membership.voters().iter().filter(|voter| voter.node != self.seat.me.node)
            {
                step.send(voter.node, Message::Ahead { epoch, chosen });
            }
        }
    }

    pub(super) fn handle_ahead(&mut self, holder: NodeId, chosen: Slot, now: Instant, outbox: &mut Outbox) {
        if self.leading().is_some() {
            self.resign();
        }
        self.catch_up.offer(chosen, holder, self.memory.log.chosen());
        self.catch_up.advance(&mut self.memory, &mut self.seat.step(now, outbox));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GroupId, Incarnation, Tuning};

    /// A letter is a node, and a capital one its second incarnation.
    fn members(letters: &str) -> impl Iterator<Item = Member> + Clone {
        letters.bytes().map(|letter| Member {
            node: NodeId(letter.to_ascii_lowercase().into()),
            incarnation: Incarnation(letter.is_ascii_uppercase().into()),
        })
    }

    #[test]
    fn a_leader_moves_towards_the_map_and_never_to_a_group_without_a_majority() {
        for (voters, wanted, ready, expected) in [
            ("abc", "abc", "abc", None),
            ("abc", "abc", "abC", Some("abC")),
            ("abc", "abd", "abc", None),
            ("abc", "abd", "abcd", Some("abd")),
            ("abc", "abd", "abC", Some("abC")),
            ("abc", "ade", "abd", Some("abd")),
            ("abc", "def", "abcdef", Some("def")),
            ("a", "abc", "ab", Some("ab")),
            ("abc", "ab", "abc", Some("ab")),
            ("abc", "ab", "ac", None),
        ] {
            let roster = Roster::new(0, Membership::new(members(voters)), 1);
            let me = members("a").next().unwrap();
            let mut seat = Seat::new(GroupId(0), me, &roster, Tuning::default(), Default::default());
            seat.wanted = members(wanted).map(|member| member.node).collect();
            let found = next_voters(&seat, |node| members(ready).find(|member| member.node == node));
            assert_eq!(
                found,
                expected.map(|letters| Membership::new(members(letters))),
                "{voters} {wanted} {ready}"
            );
        }
    }
}
