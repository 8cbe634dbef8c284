//! Reading and writing through a majority: the two procedures of the paper's figure 12,
//! with its retransmission module.

use std::collections::BTreeMap;

use loggos_core::{Instant, Slot};

use super::{Reading, Register, RegisterOutcome};
use crate::{Ballot, Batch, Env, LogEntry, Member, Message, Span, membership::Votes, slot_map::SlotMap};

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
    sent: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Write {
    batch: Batch,
    /// A ballot has one epoch, so these are always of the same membership.
    votes: Votes,
    sent: Instant,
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
            Message::Promise { ballot, from, span, chosen, entries, more } if ballot == self.ballot => {
                let awaits = |read: &Read| read.so_far.span == span && read.owed.get(&sender) == Some(&from);
                let index = self.reads.iter().position(awaits)?;
                let read = &mut self.reads[index];
                let next_page = entries.last().filter(|_| more).map(|entry| entry.slot.next());
                read.merge(sender, chosen, entries);
                if let Some(from) = next_page {
                    read.owed.insert(sender, from);
                    env.send(sender.node, self.prepare(from, span));
                    return None;
                }
                read.owed.remove(&sender);
                // The survivors of a lost majority need not overlap with any quorum, so all are heard.
                let committed = if ballot.epoch.is_recovery() && span == Span::Onward {
                    read.owed.is_empty()
                } else {
                    env.context.membership.has_majority(|voter| !read.owed.contains_key(&voter))
                };
                committed.then(|| RegisterOutcome::Read(self.reads.remove(index).finish()))
            }
            _ => None,
        }
    }

    /// Asks again those voters whose answer is overdue.
    pub fn retransmit(&mut self, env: &mut Env<'_>) {
        let (ballot, released, chosen, context) = (self.ballot, self.released, self.chosen, env.context);
        for read in &mut self.reads {
            if env.is_overdue(read.sent) {
                read.sent = env.now;
                for (voter, &from) in &read.owed {
                    env.send(voter.node, Message::Prepare { ballot, from, span: read.so_far.span, released });
                }
            }
        }
        for (slot, write) in self.writes.iter_mut() {
            if env.is_overdue(write.sent) {
                write.sent = env.now;
                for voter in write.votes.missing(&context.membership) {
                    let entry = LogEntry { slot, ballot, batch: write.batch.clone() };
                    env.send(voter.node, Message::Accept { entry, chosen });
                }
            }
        }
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
        self.reads.push(Read { so_far, owed, sent: env.now });
        env.broadcast(self.prepare(from, span));
    }

    fn write(&mut self, slot: Slot, batch: Batch, env: &mut Env<'_>) {
        let entry = LogEntry { slot, ballot: self.ballot, batch: batch.clone() };
        let earlier = self.writes.insert(slot, Write { batch, votes: Votes::default(), sent: env.now });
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

    fn finish(mut self) -> Reading {
        self.so_far.found = self.so_far.found.split_off(&self.so_far.chosen.next());
        self.so_far
    }
}
