//! Reading and writing through a majority: the two procedures of the paper's figure 12,
//! with its retransmission module.

use std::collections::BTreeMap;

use loggos_core::{Instant, NodeId, Slot};

use super::{Reading, Register, RegisterOutcome};
use crate::{
    Backoff, Ballot, Batch, DamagedEntry, Env, LogEntry, Member, Membership, Message, Span,
    membership::Votes, slot_map::SlotMap,
};

/// The operations that the owner of one ballot has under way.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QuorumRegister {
    ballot: Ballot,
    released: Option<Ballot>,
    chosen: Slot,
    reads: Vec<Read>,
    writes: SlotMap<Write>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Read {
    so_far: Reading,
    /// The voters that have not finished answering, and the page that each one owes.
    owed: BTreeMap<Member, Slot>,
    damaged: BTreeMap<(Slot, Member), DamagedEntry>,
    backoff: Backoff,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Write {
    batch: Batch,
    /// A ballot has one epoch, so these are always of the same membership.
    votes: Votes,
    backoff: Backoff,
    first_sent: Instant,
    /// When each voter was last sent another copy. One that gets many must not keep the others from getting any.
    repeats: BTreeMap<NodeId, Instant>,
}

impl QuorumRegister {
    /// The register under `ballot`. `released` names the ballot that was handed over to it, if any.
    pub fn new(ballot: Ballot, released: Option<Ballot>) -> Self {
        Self { ballot, released, chosen: Slot(0), reads: Vec::new(), writes: SlotMap::default() }
    }

    /// Sets the decision that rides on the next accepts.
    pub fn announce(&mut self, chosen: Slot) {
        self.chosen = chosen;
    }

    /// Takes an acceptor's answer, and says whether it ends an operation.
    pub fn handle(&mut self, sender: Member, message: Message, env: &mut Env<'_>) -> Option<RegisterOutcome> {
        match message {
            Message::Rejected { ballot, by } if ballot == self.ballot => Some(RegisterOutcome::Aborted(by)),
            Message::Accepted { ballot, slot } if ballot == self.ballot => {
                let write = self.writes.get_mut(slot)?;
                write.votes.insert(sender, &env.context.membership);
                if !write.votes.is_majority(&env.context.membership) {
                    return None;
                }
                Some(RegisterOutcome::Written(slot, self.writes.remove(slot)?.batch))
            }
            Message::Promise { ballot, from, span, chosen, entries, damaged, more }
                if ballot == self.ballot =>
            {
                let awaits = |read: &Read| read.so_far.span == span && read.owed.get(&sender) == Some(&from);
                let index = self.reads.iter().position(awaits)?;
                let read = &mut self.reads[index];
                let next_page = entries.last().filter(|_| more).map(|entry| entry.slot.next());
                read.merge(sender, chosen, entries);
                read.damaged.extend(damaged.into_iter().map(|entry| ((entry.slot, sender), entry)));
                if let Some(from) = next_page {
                    read.owed.insert(sender, from);
                    read.backoff.reset();
                    env.send(sender.node, self.prepare(from, span));
                    return None;
                }
                read.owed.remove(&sender);
                // The survivors of a lost majority need not overlap with any quorum, so all are heard. An entry from
                // before, of which none of them has a good copy, is lost with that majority.
                let is_recovery = ballot.epoch.is_recovery() && span == Span::Onward;
                read.damaged.retain(|_, entry| !is_recovery || entry.ballot.epoch == ballot.epoch);
                let committed =
                    (!is_recovery || read.owed.is_empty()) && read.has_majority(&env.context.membership);
                committed.then(|| RegisterOutcome::Read(self.reads.remove(index).finish()))
            }
            _ => None,
        }
    }

    /// Asks again those voters whose answer is overdue. `may_be_lost` says whether an accept that was sent to
    /// a node at some time is no longer on its way. A copy would only queue up behind one that is.
    pub fn retransmit(&mut self, may_be_lost: impl Fn(NodeId, Instant) -> bool, env: &mut Env<'_>) {
        let (ballot, released, chosen, context) = (self.ballot, self.released, self.chosen, env.context);
        for read in &mut self.reads {
            if env.is_overdue(&read.backoff) {
                read.backoff.repeat(env.now);
                for (voter, &from) in &read.owed {
                    env.send(voter.node, Message::Prepare { ballot, from, span: read.so_far.span, released });
                }
            }
        }
        for (slot, Write { batch, votes, backoff, first_sent, repeats }) in self.writes.iter_mut() {
            if !env.is_overdue(backoff) {
                continue;
            }
            let mut is_repeated = false;
            for Member { node, .. } in votes.missing(&context.membership) {
                if may_be_lost(node, repeats.get(&node).copied().unwrap_or(*first_sent)) {
                    let entry = LogEntry { slot, ballot, batch: batch.clone() };
                    env.send(node, Message::Accept { entry, chosen });
                    repeats.insert(node, env.now);
                    is_repeated = true;
                }
            }
            if is_repeated {
                backoff.repeat(env.now);
            }
        }
    }

    /// Has all that is under way sent again as soon as it would be for the first time.
    pub fn reset_backoff(&mut self) {
        self.reads.iter_mut().for_each(|read| read.backoff.reset());
        self.writes.iter_mut().for_each(|(_, write)| write.backoff.reset());
    }

    fn prepare(&self, from: Slot, span: Span) -> Message {
        Message::Prepare { ballot: self.ballot, from, span, released: self.released }
    }
}

impl Register for QuorumRegister {
    fn read(&mut self, from: Slot, span: Span, env: &mut Env<'_>) {
        let so_far =
            Reading { from, span, chosen: Slot(0), holder: env.context.me.node, found: BTreeMap::new() };
        let owed = env.context.membership.voters().iter().map(|&voter| (voter, from)).collect();
        self.reads.push(Read { so_far, owed, damaged: BTreeMap::new(), backoff: Backoff::new(env.now) });
        env.broadcast(self.prepare(from, span));
    }

    fn write(&mut self, slot: Slot, batch: Batch, env: &mut Env<'_>) {
        let entry = LogEntry { slot, ballot: self.ballot, batch: batch.clone() };
        let earlier = self.writes.insert(
            slot,
            Write {
                batch,
                votes: Votes::default(),
                backoff: Backoff::new(env.now),
                first_sent: env.now,
                repeats: BTreeMap::new(),
            },
        );
        assert!(earlier.is_none(), "slot {slot} is written twice under one ballot");
        env.broadcast(Message::Accept { entry, chosen: self.chosen });
    }
}

impl Read {
    fn merge(&mut self, sender: Member, chosen: Slot, entries: Vec<LogEntry>) {
        let Reading { found, .. } = &mut self.so_far;
        for LogEntry { slot, ballot, batch } in entries {
            if found.get(&slot).is_none_or(|(highest, _)| ballot > *highest) {
                found.insert(slot, (ballot, batch));
            }
        }
        if chosen > self.so_far.chosen {
            (self.so_far.chosen, self.so_far.holder) = (chosen, sender.node);
        }
    }

    /// Whether a majority has said what it holds in each slot. A voter does not count in a slot where its
    /// entry is damaged: that entry may be chosen, and the others of the majority may never have seen it.
    fn has_majority(&self, voters: &Membership) -> bool {
        let has_answered = |voter| !self.owed.contains_key(&voter);
        let counts = |voter, slot| {
            has_answered(voter) && self.damaged.get(&(slot, voter)).is_none_or(|entry| self.is_moot(entry))
        };
        voters.has_majority(has_answered)
            && self.damaged.keys().all(|&(slot, _)| voters.has_majority(|voter| counts(voter, slot)))
    }

    /// Whether the reading would give the same batch if this entry were intact.
    fn is_moot(&self, entry: &DamagedEntry) -> bool {
        let outweighs =
            |(ballot, batch): &(Ballot, Batch)| *ballot >= entry.ballot || batch.digest() == entry.digest;
        entry.slot <= self.so_far.chosen || self.so_far.found.get(&entry.slot).is_some_and(outweighs)
    }

    fn finish(mut self) -> Reading {
        self.so_far.found = self.so_far.found.split_off(&self.so_far.chosen.next());
        self.so_far
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use loggos_core::{GroupId, Incarnation};

    use super::*;
    use crate::{Epoch, Membership, Outbox, Recipient, ReplicaContext, Tuning, VoterConfig};

    #[test]
    fn copies_back_off_and_each_voter_gets_one_once_its_own_has_arrived() {
        let voters = [0, 1].map(|node| Member { node: NodeId(node), incarnation: Incarnation(1) });
        let config = VoterConfig::new(1, Membership::new(voters), 8);
        let context = ReplicaContext::new(GroupId(0), voters[0], &config, Tuning::default(), Arc::default());
        let (mut register, mut outbox) =
            (QuorumRegister::new(Ballot::default(), None), Outbox::without_log());
        register.write(Slot(1), Batch::default(), &mut context.env(Instant(0), &mut outbox));
        outbox.poll_message();
        let mut copies = Vec::new();
        for step in 1..=15 {
            let now = Instant(0) + context.limits.resend * step;
            // All that the second voter is sent takes ten steps to arrive.
            let has_arrived = |node, sent| node == NodeId(0) || sent + context.limits.resend * 10 <= now;
            register.retransmit(has_arrived, &mut context.env(now, &mut outbox));
            copies.extend(std::iter::from_fn(|| outbox.poll_message()).map(|copy| (step, copy.to)));
        }
        let expected = [(1, 0), (3, 0), (7, 0), (11, 0), (11, 1), (15, 0)];
        assert_eq!(copies, expected.map(|(step, node)| (step, Recipient::Node(NodeId(node)))));
    }

    #[test]
    fn after_a_recovery_only_a_damaged_entry_from_before_it_is_given_up() {
        let me = Member::default();
        let config = VoterConfig::new(1, Membership::new([me]), 8);
        let context = ReplicaContext::new(GroupId(0), me, &config, Tuning::default(), Arc::default());
        let ballot = Ballot { epoch: Epoch { generation: 1, number: 0 }, round: 2, owner: me };
        for (epoch, is_read) in [(Epoch::default(), true), (ballot.epoch, false)] {
            let (mut register, mut outbox) = (QuorumRegister::new(ballot, None), Outbox::without_log());
            let (env, from, span) = (&mut context.env(Instant(0), &mut outbox), Slot(1), Span::Onward);
            register.read(from, span, env);
            let accepted = Ballot { epoch, round: 1, owner: me };
            let damaged =
                vec![DamagedEntry { slot: from, ballot: accepted, digest: Batch::default().digest() }];
            let promise = Message::Promise {
                ballot,
                from,
                span,
                chosen: Slot(0),
                entries: Vec::new(),
                damaged,
                more: false,
            };
            assert_eq!(register.handle(me, promise, env).is_some(), is_read);
        }
    }
}
