//! One member's copy of the register: the two tasks of the paper's figure 12.

use std::collections::BTreeMap;

use loggos_core::{Budget, Slot};

use crate::{Ballot, DamagedEntry, Env, Epoch, LogEntry, Message, Record, Span, slot_map::SlotMap};

/// What one member has promised, and what it has accepted beyond its chosen slots.
///
/// One promise covers all slots. The paper refuses a second read under the same round; here a
/// ballot has one owner and one use, so that can only be a retransmission, and is answered again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Acceptor {
    promised: Ballot,
    accepted: SlotMap<LogEntry>,
    /// Entries whose batches are lost. Their slots are not empty: the vote may have helped to choose one.
    damaged: BTreeMap<Slot, DamagedEntry>,
    bytes: usize,
}

impl Acceptor {
    /// The highest ballot promised.
    pub fn promised(&self) -> Ballot {
        self.promised
    }

    /// Answers a `Prepare`. `chosen` ends the slots that have moved from here into the log.
    pub fn handle_prepare(
        &mut self,
        ballot: Ballot,
        from: Slot,
        span: Span,
        chosen: Slot,
        env: &mut Env<'_>,
    ) {
        if !self.admits(ballot, env) {
            return;
        }
        // A single-slot read is regular Paxos, in which each slot's promise is forced on its own.
        if ballot > self.promised || span == Span::Single {
            self.promise(ballot, env);
        }
        let last = if span == Span::Single { from } else { Slot(u64::MAX) };
        let held = self.accepted.values_from(from).take_while(|entry| entry.slot <= last);
        let mut budget = Budget::new(env.context.limits.page_bytes);
        let entries: Vec<_> =
            held.clone().take_while(|entry| budget.spend(entry.batch.cost())).cloned().collect();
        let more = held.count() > entries.len();
        let damaged = self.damaged.range(from..=last).map(|(_, &entry)| entry).collect();
        env.send(ballot.owner.node, Message::Promise { ballot, from, span, chosen, entries, damaged, more });
    }

    /// Answers an `Accept`, unless it is so far beyond `chosen` that this member must catch up first.
    pub fn handle_accept(&mut self, entry: LogEntry, chosen: Slot, env: &mut Env<'_>) {
        let LogEntry { slot, ballot, .. } = entry;
        if !self.admits(ballot, env) || slot > chosen.plus(env.context.limits.accept_ahead) {
            return;
        }
        if slot > chosen && self.accepted.get(slot).is_none_or(|held| held.ballot != ballot) {
            env.record(Record::Accepted(entry.clone()));
            self.restore_entry(entry);
        } else if ballot > self.promised {
            // The slot is chosen, and nothing can change that; the vote only lets its proposer go on.
            self.promise(ballot, env);
        }
        env.send(ballot.owner.node, Message::Accepted { ballot, slot });
    }

    /// Whether nothing higher than `ballot` is promised. If something is, tells its owner.
    fn admits(&self, ballot: Ballot, env: &mut Env<'_>) -> bool {
        if ballot < self.promised {
            env.send(ballot.owner.node, Message::Rejected { ballot, by: self.promised });
        }
        ballot >= self.promised
    }

    pub(crate) fn promise(&mut self, ballot: Ballot, env: &mut Env<'_>) {
        assert!(ballot >= self.promised);
        self.promised = ballot;
        env.record(Record::Promised(ballot));
    }

    pub(crate) fn restore_promise(&mut self, ballot: Ballot) {
        self.promised = self.promised.max(ballot);
    }

    pub(crate) fn restore_entry(&mut self, entry: LogEntry) {
        self.restore_promise(entry.ballot);
        // A snapshot's entries are replayed before the log's, which may be older.
        if self.last_vote(entry.slot) <= Some(entry.ballot) {
            self.damaged.remove(&entry.slot);
            self.bytes += entry.batch.cost();
            self.bytes -= self.accepted.insert(entry.slot, entry).map_or(0, |old| old.batch.cost());
        }
    }

    pub(crate) fn restore_damaged(&mut self, damaged: DamagedEntry) {
        let DamagedEntry { slot, ballot, digest } = damaged;
        self.restore_promise(ballot);
        if self.last_vote(slot) <= Some(ballot) {
            // An earlier record may hold the same batch.
            match self.take(slot).filter(|entry| entry.batch.digest() == digest) {
                Some(entry) => self.restore_entry(LogEntry { ballot, ..entry }),
                None => _ = self.damaged.insert(slot, damaged),
            }
        }
    }

    /// The ballot of the entry in `slot`, be it intact or damaged.
    fn last_vote(&self, slot: Slot) -> Option<Ballot> {
        self.ballot_at(slot).or_else(|| self.damaged_at(slot).map(|entry| entry.ballot))
    }

    pub(crate) fn damaged_at(&self, slot: Slot) -> Option<DamagedEntry> {
        self.damaged.get(&slot).copied()
    }

    pub(crate) fn damaged(&self) -> impl Iterator<Item = DamagedEntry> {
        self.damaged.values().copied()
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&LogEntry> {
        self.accepted.get(slot)
    }

    /// The ballot of the entry in `slot`, if that is intact.
    pub(crate) fn ballot_at(&self, slot: Slot) -> Option<Ballot> {
        self.accepted.get(slot).map(|entry| entry.ballot)
    }

    /// Gives up a slot that is moving into the log.
    pub(crate) fn take(&mut self, slot: Slot) -> Option<LogEntry> {
        self.damaged.remove(&slot);
        self.accepted.remove(slot).inspect(|entry| self.bytes -= entry.batch.cost())
    }

    /// Gives up the slots that a snapshot covers.
    pub(crate) fn discard(&mut self, through: Slot) {
        self.retain(|slot, _| slot > through);
    }

    /// Gives up all that it accepted up to the end of `epoch`, and binds itself to refuse ballots of
    /// earlier ones. It must not be a voter of `epoch` itself. Votes in later ones may count, and stay.
    pub(crate) fn leave(&mut self, epoch: Epoch) {
        self.restore_promise(Ballot { epoch, ..Ballot::default() });
        self.retain(|_, ballot| ballot.epoch > epoch);
    }

    fn retain(&mut self, keep: impl Fn(Slot, Ballot) -> bool) {
        self.accepted.retain(|entry| keep(entry.slot, entry.ballot));
        self.damaged.retain(|_, entry| keep(entry.slot, entry.ballot));
        self.bytes = self.entries().map(|entry| entry.batch.cost()).sum();
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &LogEntry> {
        self.accepted.values_from(Slot(0))
    }

    /// Whether its entries up to slot `through` have at least so many bytes.
    pub(crate) fn holds(&self, bytes: usize, through: Slot) -> bool {
        let later =
            || self.accepted.values_from(through.next()).map(|entry| entry.batch.cost()).sum::<usize>();
        self.bytes >= bytes && self.bytes - later() >= bytes
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}
