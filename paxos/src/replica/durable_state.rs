//! The part of a replica that outlives a crash. Each change goes to the [`Outbox`](crate::Outbox) as a
//! record, and the outbox holds votes back until their records are durable.

use loggos_core::Slot;

use crate::{Ballot, Batch, Env, Record, VoterConfig, log::Log, register::Acceptor};

/// All that a replica's [`Record`]s describe.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DurableState {
    pub(super) acceptor: Acceptor,
    pub(super) log: Log,
    /// As of the end of the log.
    config: VoterConfig,
    /// As of its start.
    origin: VoterConfig,
    generation: u32,
    /// The slot of the snapshot that this was built on. Records of slots up to it may still turn up.
    snapshot: Slot,
}

impl DurableState {
    /// The state of a blank replica.
    pub fn new(origin: VoterConfig) -> Self {
        let (acceptor, log, generation, snapshot) = Default::default();
        Self { acceptor, log, config: origin.clone(), origin, generation, snapshot }
    }

    /// Builds a memory that has no slots on a state as of `slot`, and on the `residue` of a snapshot
    /// that is no later, before any record of `generation` is replayed.
    pub fn restore(
        &mut self,
        generation: u32,
        slot: Slot,
        config: VoterConfig,
        residue: impl IntoIterator<Item = Record>,
    ) {
        (self.generation, self.snapshot) = (generation, slot);
        self.skip_to(slot, config);
        residue
            .into_iter()
            .for_each(|record| self.replay(generation, record).expect("a residue can follow any state"));
        self.snapshot = self.log.chosen();
    }

    /// Who votes on the first undecided slot.
    pub fn config(&self) -> &VoterConfig {
        &self.config
    }

    /// Who voted first in this generation.
    pub fn origin(&self) -> &VoterConfig {
        &self.origin
    }

    /// How often the replica has been deleted.
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// The records that a snapshot of `slot` must be stored with, for all earlier ones to be
    /// dispensable: the promise, and what is chosen or accepted beyond it, which must still be held.
    pub fn residue(&self, slot: Slot) -> Vec<Record> {
        assert!(slot >= self.log.compacted());
        let learned = (slot.next().0..)
            .map(Slot)
            .map_while(|slot| Some(Record::Learned(slot, self.batch(slot)?.clone())));
        let entries = self.acceptor.entries().filter(|entry| entry.slot > slot).cloned();
        [Record::Promised(self.promised())]
            .into_iter()
            .chain(learned)
            .chain(entries.map(Record::Accepted))
            .collect()
    }

    /// The end of the chosen slots.
    pub fn chosen(&self) -> Slot {
        self.log.chosen()
    }

    /// The batch chosen in `slot`, if it is held.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.log.get(slot)
    }

    /// The chosen batches from `from` on, as many as are held and fit in `bytes`.
    pub fn page(&self, from: Slot, bytes: usize) -> impl Iterator<Item = &Batch> {
        self.log.page(from, bytes)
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

    /// Replays a record that was made in `generation`. Fails if it cannot follow the ones before it.
    pub fn replay(&mut self, generation: u32, record: Record) -> Result<(), String> {
        let next = self.log.chosen().next();
        match record {
            Record::Cleared(epoch) if generation > self.generation => {
                self.acceptor.leave(epoch);
                let acceptor = std::mem::take(&mut self.acceptor);
                *self = Self { acceptor, generation, ..Self::new(self.origin.clone()) };
            }
            _ if generation > self.generation => {
                return Err("a record follows a deletion that is missing".into());
            }
            _ if generation < self.generation => {}
            Record::Cleared(_) => {}
            Record::Promised(ballot) => self.acceptor.restore_promise(ballot),
            Record::Accepted(entry) if entry.slot <= self.snapshot => {
                self.acceptor.restore_promise(entry.ballot)
            }
            Record::Chosen(slot) | Record::Learned(slot, _) if slot <= self.snapshot => {}
            Record::Accepted(entry) if entry.slot >= next => self.acceptor.restore_entry(entry),
            Record::Chosen(slot) if slot == next => {
                let entry =
                    self.acceptor.take(slot).ok_or_else(|| format!("slot {slot} is chosen but empty"))?;
                self.append(entry.batch);
            }
            Record::Learned(slot, batch) if slot == next => {
                self.acceptor.take(slot);
                self.append(batch);
            }
            _ => {
                return Err(format!("a record is out of order where slot {next} is the first undecided one"));
            }
        }
        Ok(())
    }

    /// Moves into the log what was accepted under `ballot`, up to `through` or the first gap.
    pub(super) fn choose_accepted(&mut self, ballot: Ballot, through: Slot, env: &mut Env<'_>) {
        while self.log.chosen() < through && self.acceptor.ballot_at(self.log.chosen().next()) == Some(ballot)
        {
            self.commit(Record::Chosen(self.log.chosen().next()), env);
        }
    }

    /// Appends a batch that is known to be chosen in the next slot.
    pub(super) fn learn(&mut self, batch: Batch, env: &mut Env<'_>) {
        self.commit(Record::Learned(self.log.chosen().next(), batch), env);
    }

    /// Goes on after a snapshot of `slot`.
    pub(super) fn skip_to(&mut self, slot: Slot, config: VoterConfig) {
        self.acceptor.discard(slot);
        self.log.skip_to(slot);
        self.config = config;
        self.config.raise(&self.origin);
    }

    pub(super) fn begin_generation(&mut self, origin: VoterConfig) {
        self.config.raise(&origin);
        self.origin = origin;
    }

    pub(super) fn commit(&mut self, record: Record, env: &mut Env<'_>) {
        env.record(record.clone());
        self.replay(env.context.generation, record).expect("a new record follows the old ones");
    }

    fn append(&mut self, batch: Batch) {
        self.config.advance(self.log.chosen().next(), &batch);
        self.log.push(batch);
    }
}
