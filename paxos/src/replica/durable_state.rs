//! The part of a replica that outlives a crash. Each change goes to the [`Outbox`](crate::Outbox) as a
//! record, and the outbox holds votes back until their records are durable.

use loggos_core::{Budget, Slot};

use crate::{
    Ballot, Batch, DamagedEntry, Digest, Env, LogEntry, LostSlots, Record, VoterConfig, gap::Gap, log::Log,
    register::Acceptor,
};

/// The runs of lost slots that a message names.
const NAMED_RUNS: usize = 8;

/// All that a replica's [`Record`]s describe.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DurableState {
    pub(super) acceptor: Acceptor,
    pub(super) log: Log,
    /// The chosen slots beyond the log, if the first of them is lost.
    gap: Option<Box<Gap>>,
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
        let (acceptor, log, gap, generation, snapshot) = Default::default();
        Self { acceptor, log, gap, config: origin.clone(), origin, generation, snapshot }
    }

    /// Bases one that has no slots yet on a state as of `slot`, and on the `residue` of a snapshot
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
        self.snapshot = self.decided();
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
        let beyond = self.gap.iter().flat_map(|gap| gap.records_after(slot.max(self.chosen())));
        let entries = self.acceptor.entries().filter(|entry| entry.slot > slot).cloned();
        let damaged = self.damaged().filter(|entry| entry.slot > slot);
        [Record::Promised(self.promised())]
            .into_iter()
            .chain(learned)
            .chain(beyond)
            .chain(entries.map(Record::Accepted))
            .chain(damaged.map(Record::Damaged))
            .collect()
    }

    /// The end of the chosen slots, or of those before the first that is lost.
    pub fn chosen(&self) -> Slot {
        self.log.chosen()
    }

    /// The end of the chosen slots, lost or not.
    pub fn decided(&self) -> Slot {
        self.gap.as_ref().map_or(self.log.chosen(), |gap| gap.end())
    }

    /// Whether any chosen slot is lost.
    pub fn has_gap(&self) -> bool {
        self.gap.is_some()
    }

    /// Those slots, in order.
    pub fn lost(&self) -> impl Iterator<Item = LostSlots> {
        self.gap.iter().flat_map(|gap| gap.lost_after(self.chosen()))
    }

    /// The entries that it has accepted, and does not know to be chosen.
    pub fn undecided(&self) -> impl Iterator<Item = &LogEntry> {
        self.acceptor.entries()
    }

    /// The slots that it has lost, chosen or not, in words.
    pub fn loss(&self) -> Option<String> {
        let runs =
            self.lost().map(|run| (run.from, run.through)).chain(self.damaged().map(|it| (it.slot, it.slot)));
        let runs = Vec::from_iter(runs.take(NAMED_RUNS + 1));
        let name = |&(from, through): &(Slot, Slot)| {
            if from == through { from.to_string() } else { format!("{from} to {through}") }
        };
        let named = Vec::from_iter(runs.iter().take(NAMED_RUNS).map(name)).join(", ");
        match runs[..] {
            [] => None,
            [(from, through)] if from == through => Some(format!("slot {named}")),
            _ => Some(format!("slots {named}{}", if runs.len() > NAMED_RUNS { " and more" } else { "" })),
        }
    }

    /// The undecided entries whose batches are lost.
    pub fn damaged(&self) -> impl Iterator<Item = DamagedEntry> {
        self.acceptor.damaged()
    }

    /// Its copies of what another replica has lost, from the first slot on, as many as fit in `bytes`.
    pub fn copies_of(&self, lost: LostSlots, bytes: usize) -> Vec<Batch> {
        let chosen = |slot| self.batch(slot).or_else(|| self.gap.as_ref()?.get(slot));
        // This replica may hold the only good copy, and not know that it is chosen.
        let accepted = |slot| {
            let batch = &self.acceptor.get(slot)?.batch;
            (slot == lost.from && lost.digest == Some(batch.digest())).then_some(batch)
        };
        let slots = (lost.from.0..=lost.through.0).map(Slot);
        let (held, mut budget) =
            (slots.map_while(|slot| chosen(slot).or_else(|| accepted(slot))), Budget::new(bytes));
        held.take_while(|batch| budget.spend(batch.cost())).cloned().collect()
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

    /// Whether it knows of no slot.
    pub fn is_blank(&self) -> bool {
        self.decided() == Slot(0) && self.held_bytes() == 0 && self.damaged().next().is_none()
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
        let next = self.decided().next();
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
            Record::Damaged(entry) if entry.slot <= self.snapshot => {
                self.acceptor.restore_promise(entry.ballot)
            }
            Record::Chosen(slot) if slot <= self.snapshot => {}
            // A repair stands in the log long after the record that it makes up for.
            Record::Learned(slot, _) if slot <= self.log.chosen() => {}
            Record::Lost(slot, _) | Record::Born(slot) if slot < next => {}
            Record::Born(slot) => self.lose(slot, None),
            Record::Damaged(entry) if entry.slot >= next => self.acceptor.restore_damaged(entry),
            Record::Accepted(entry) if entry.slot >= next => self.acceptor.restore_entry(entry),
            Record::Chosen(slot) if slot == next => {
                match (self.acceptor.damaged_at(slot), self.acceptor.take(slot)) {
                    (_, Some(entry)) => self.place(slot, entry.batch),
                    (Some(damaged), None) => self.lose(slot, Some(damaged.digest)),
                    (None, None) => return Err(format!("slot {slot} is chosen but empty")),
                }
            }
            Record::Learned(slot, batch) if slot <= next => {
                self.acceptor.take(slot);
                self.place(slot, batch);
            }
            Record::Lost(slot, digest) => {
                match self
                    .acceptor
                    .take(slot)
                    .filter(|entry| slot == next && Some(entry.batch.digest()) == digest)
                {
                    Some(entry) => self.place(slot, entry.batch),
                    None => self.lose(slot, digest),
                }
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

    /// Takes the batch that is chosen in `slot`, if that one is lost. Says whether it was.
    pub(super) fn repair(&mut self, slot: Slot, batch: Batch, env: &mut Env<'_>) -> bool {
        let is_lost = slot > self.chosen() && self.gap.as_ref().is_some_and(|gap| gap.lacks(slot, &batch));
        if is_lost {
            self.commit(Record::Learned(slot, batch), env);
        }
        is_lost
    }

    /// Goes on after a snapshot of `slot`, or the split there that made the group.
    pub fn skip_to(&mut self, slot: Slot, config: VoterConfig) {
        self.acceptor.discard(slot);
        self.log.skip_to(slot);
        self.config = config;
        self.config.raise(&self.origin);
        if let Some(gap) = &mut self.gap {
            gap.discard(slot);
            self.close_gap();
        }
    }

    /// Becomes what a start would find if the state were gone: the slots that lived on only in that are lost.
    pub(super) fn lose_state(&mut self) {
        let log = std::mem::take(&mut self.log);
        let gap = self.gap.get_or_insert_default();
        gap.extend_to(log.compacted());
        for (slot, batch) in (log.compacted().next().0..).zip(log.page(log.compacted().next(), usize::MAX)) {
            gap.insert(Slot(slot), batch.clone());
        }
        self.config = self.origin.clone();
        self.close_gap();
    }

    pub(super) fn begin_generation(&mut self, origin: VoterConfig) {
        self.config.raise(&origin);
        self.origin = origin;
    }

    pub(super) fn commit(&mut self, record: Record, env: &mut Env<'_>) {
        env.record(record.clone());
        self.replay(env.context.generation, record).expect("a new record follows the old ones");
    }

    /// Puts a chosen batch into the log, or beyond the gap.
    fn place(&mut self, slot: Slot, batch: Batch) {
        let Some(gap) = &mut self.gap else { return self.append(batch) };
        gap.insert(slot, batch);
        self.close_gap();
    }

    fn lose(&mut self, through: Slot, digest: Option<Digest>) {
        self.acceptor.discard(through);
        self.gap.get_or_insert_default().lose(through, digest);
    }

    /// Moves the slots that now follow the log into it.
    fn close_gap(&mut self) {
        while let Some(batch) = self.gap.as_mut().and_then(|gap| gap.take(self.log.chosen().next())) {
            self.append(batch);
        }
        self.gap.take_if(|gap| gap.end() <= self.log.chosen());
    }

    fn append(&mut self, batch: Batch) {
        self.config.advance(self.log.chosen().next(), &batch);
        self.log.push(batch);
    }
}
