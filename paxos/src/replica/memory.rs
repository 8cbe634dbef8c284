//! The part of a replica that outlives a crash.

use crate::{Ballot, Batch, Record, Slot, Step, log::Log, register::Acceptor};

/// All that a replica's [`Record`]s describe. The default is a blank replica's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Memory {
    pub(super) acceptor: Acceptor,
    pub(super) log: Log,
    /// The slot of the snapshot that this was built on. Records of slots up to it may still turn up.
    snapshot: Slot,
}

impl Memory {
    /// The memory of a replica whose snapshot is of `slot`, before any record is replayed.
    pub fn after(slot: Slot) -> Self {
        let mut memory = Self { snapshot: slot, ..Self::default() };
        memory.log.skip_to(slot);
        memory
    }

    /// The records that a snapshot of `slot` must be stored with, for all earlier ones to be
    /// dispensable: the promise, and what is accepted beyond it. No later slot may be chosen yet.
    pub fn residue(&self, slot: Slot) -> Vec<Record> {
        assert!(slot >= self.log.chosen());
        let entries = self.acceptor.entries().filter(|entry| entry.slot > slot).cloned();
        [Record::Promised(self.promised())].into_iter().chain(entries.map(Record::Accepted)).collect()
    }

    /// The batch chosen in `slot`, if it is held.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.log.get(slot)
    }

    /// Slots up to this one are chosen, and no longer held.
    pub fn compacted(&self) -> Slot {
        self.log.compacted()
    }

    /// The cost of the chosen batches that are held.
    pub fn log_bytes(&self) -> usize {
        self.log.bytes()
    }

    /// The same, with the undecided ones.
    pub fn held_bytes(&self) -> usize {
        self.log.bytes() + self.acceptor.bytes()
    }

    /// Drops the oldest chosen batches until at most `bytes` are left, but none beyond `through`,
    /// which must have been applied.
    pub fn trim(&mut self, bytes: usize, through: Slot) {
        self.log.trim(bytes, through);
    }

    /// The highest ballot promised.
    pub fn promised(&self) -> Ballot {
        self.acceptor.promised()
    }

    /// Replays a record. Fails if it cannot follow the ones before it.
    pub fn replay(&mut self, record: Record) -> Result<(), String> {
        let next = self.log.chosen().next();
        match record {
            Record::Promised(ballot) => self.acceptor.restore_promise(ballot),
            Record::Accepted(entry) if entry.slot <= self.snapshot => {
                self.acceptor.restore_promise(entry.ballot)
            }
            Record::Chosen(slot) | Record::Learned(slot, _) if slot <= self.snapshot => {}
            Record::Accepted(entry) if entry.slot >= next => self.acceptor.restore_entry(entry),
            Record::Chosen(slot) if slot == next => {
                let entry =
                    self.acceptor.take(slot).ok_or_else(|| format!("slot {slot} is chosen but empty"))?;
                self.log.push(entry.batch);
            }
            Record::Learned(slot, batch) if slot == next => {
                self.acceptor.take(slot);
                self.log.push(batch);
            }
            _ => {
                return Err(format!("a record is out of order where slot {next} is the first undecided one"));
            }
        }
        Ok(())
    }

    /// Moves into the log what was accepted under `ballot`, up to `through` or the first gap.
    pub(super) fn choose_accepted(&mut self, ballot: Ballot, through: Slot, step: &mut Step<'_>) {
        while self.log.chosen() < through && self.acceptor.ballot_at(self.log.chosen().next()) == Some(ballot)
        {
            self.commit(Record::Chosen(self.log.chosen().next()), step);
        }
    }

    /// Appends a batch that is known to be chosen in the next slot.
    pub(super) fn learn(&mut self, batch: Batch, step: &mut Step<'_>) {
        self.commit(Record::Learned(self.log.chosen().next(), batch), step);
    }

    fn commit(&mut self, record: Record, step: &mut Step<'_>) {
        step.record(record.clone());
        self.replay(record).expect("a new record follows the old ones");
    }
}
