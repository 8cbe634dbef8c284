//! A group's part in transactions, as a participant and as a coordinator.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{Context, Stamp};

use super::{
    Answer, Conflict, Id, Program, Report, Source, State, Test, TxnRecord, TxnRequest, TxnResponse,
    WaitPolicy, Write, Writes,
    decisions::DecisionTable,
    lock_table::{KeyLock, LockTable},
    program::Scope,
    workspace::{self, Base, Effects},
};
use crate::{Version, command::Command, key::Divide, pairs::Pairs, table::Table, value::Held};

/// The size of a group's locks and records at which it takes no new lock.
const OPEN_BYTES: u64 = 32 << 20;
/// The locks, and the records, that one listing names.
const LISTED: usize = 1024;

pub(crate) type ParticipantImage = (BTreeMap<Id, KeyLock>, BTreeMap<Id, TxnRecord>);

#[derive(Default)]
pub(crate) struct Participant {
    locks: LockTable,
    records: DecisionTable,
}

impl Participant {
    pub(crate) fn apply(
        &mut self,
        pairs: &mut Pairs<impl Table>,
        context: &Context,
        request: TxnRequest,
    ) -> TxnResponse {
        let time = context.time;
        match request {
            TxnRequest::Run(program) => TxnResponse::Answer(match self.evaluate(pairs, time, &program) {
                Ok(effects) => commit(pairs, time, effects),
                Err(answer) => answer,
            }),
            TxnRequest::Begin { groups, policy, probe } => {
                let id = Id { number: pairs.advance(time), coordinator: context.group.0 };
                let answer = self.prepare(pairs, time, id, policy, &probe);
                if self.locks.get(id).is_none() {
                    return TxnResponse::Answer(answer);
                }
                self.records.insert(id, TxnRecord { groups, state: State::Pending(0), writes: Vec::new() });
                TxnResponse::Begun(id, answer)
            }
            TxnRequest::Prepare { id, policy, probe } => {
                TxnResponse::Answer(self.prepare(pairs, time, id, policy, &probe))
            }
            TxnRequest::Heartbeat(id) => self.records.heartbeat(id),
            TxnRequest::Commit(id, writes) => self.records.commit(id, writes),
            TxnRequest::Abort(id, heartbeats) => self.records.abort(id, heartbeats),
            // Without its lock it has finished before, and its writes may have been overwritten since.
            TxnRequest::Finish(id, writes) => self.locks.remove(id).map_or(TxnResponse::Missing, |lock| {
                lock.held_keys().for_each(|key| pairs.set_expiring(key, true));
                let Writes { clears, pairs: writes } = writes.unwrap_or_default();
                let has_cleared = write(pairs, time, clears, writes.iter());
                TxnResponse::Finished(pairs.version(), has_cleared)
            }),
            TxnRequest::Forget(id) => self.records.forget(id),
            query => self.query(pairs, &query),
        }
    }

    pub(crate) fn query(&self, pairs: &Pairs<impl Table>, request: &TxnRequest) -> TxnResponse {
        match *request {
            TxnRequest::Run(ref program) => {
                TxnResponse::Answer(match self.evaluate(pairs, pairs.swept(), program) {
                    Ok(effects) => report(pairs, Stamp(0), effects, false),
                    Err(answer) => answer,
                })
            }
            TxnRequest::LockStatus(id) => self.locks.get(id).map_or(TxnResponse::Missing, |lock| {
                let ahead = self.locks.ahead(&lock.scope, lock.place);
                ahead.map_or(TxnResponse::Ready, |ahead| {
                    TxnResponse::Answer(Answer::Held(conflict(pairs, ahead)))
                })
            }),
            TxnRequest::GetRecord(id) => {
                self.records.by_id().get(&id).cloned().map_or(TxnResponse::Missing, TxnResponse::Record)
            }
            TxnRequest::ListOpen => {
                let records = self.records.by_id().keys().copied().take(LISTED);
                let open = BTreeSet::from_iter(self.locks.oldest_first().take(LISTED).chain(records));
                TxnResponse::Open(open.into_iter().collect())
            }
            _ => TxnResponse::Missing,
        }
    }

    /// What holds up a plain command, of the transactions that prepared by `horizon`.
    pub(crate) fn conflict(
        &self,
        pairs: &Pairs<impl Table>,
        command: &Command<'_>,
        horizon: Version,
    ) -> Option<Conflict> {
        let place = match *command {
            _ if self.locks.is_empty() => None,
            Command::Scan { key, end, .. } => self.locks.holder_within(key, end, horizon),
            _ => self.locks.holder([command.key()].into_iter(), horizon),
        };
        Some(conflict(pairs, (place?, 1)))
    }

    /// Whether a transaction holds every key, so that none may expire.
    pub(crate) fn holds_all(&self) -> bool {
        self.locks.holder(std::iter::empty(), Version::MAX).is_some()
    }

    /// Whether that is this one.
    pub(crate) fn holds_all_for(&self, id: Id) -> bool {
        self.locks.get(id).is_some_and(|lock| lock.prepared.is_some() && lock.scope == Scope::Group)
    }

    pub(crate) fn size(&self) -> u64 {
        self.locks.size() + self.records.size()
    }

    /// What becomes a [`ParticipantImage`] when it is encoded.
    pub(crate) fn image(&self) -> (&BTreeMap<Id, KeyLock>, &BTreeMap<Id, TxnRecord>) {
        (self.locks.by_id(), self.records.by_id())
    }

    pub(crate) fn restore(pairs: &mut Pairs<impl Table>, (locks, records): ParticipantImage) -> Self {
        locks.values().flat_map(KeyLock::held_keys).for_each(|key| pairs.set_expiring(key, false));
        let mut participant = Self::default();
        for (id, lock) in locks {
            participant.locks.insert(id, lock);
        }
        for (id, record) in records {
            participant.records.insert(id, record);
        }
        participant
    }

    /// Takes out the keys that move, with their share of each lock. A transaction then has a lock in each
    /// half that has any of its keys, in the place that it had, and must finish in both.
    pub(crate) fn split_off<T: Table>(&mut self, pairs: &mut Pairs<T>, divide: Divide) -> (Pairs<T>, Self) {
        let locks = std::mem::take(&mut self.locks).into_by_id();
        locks.values().flat_map(KeyLock::held_keys).for_each(|key| pairs.set_expiring(key, true));
        let share = |is_child: bool| {
            let of_lock =
                |(&id, lock): (&Id, &KeyLock)| Some((id, lock.share(|key| divide.moves(key) == is_child)?));
            (locks.iter().filter_map(of_lock).collect(), BTreeMap::new())
        };
        let mut moved = pairs.split_off(divide);
        self.locks = Self::restore(pairs, share(false)).locks;
        let child = Self::restore(&mut moved, share(true));
        (moved, child)
    }

    fn evaluate(&self, pairs: &Pairs<impl Table>, time: Stamp, program: &Program) -> Result<Effects, Answer> {
        let holder = match program.is_about_all() {
            true => self.locks.holder_within(&[], None, Version::MAX),
            false => self.locks.holder(program.keys().map(|key| &key[..]), Version::MAX),
        };
        holder
            .map_or_else(|| run(pairs, time, program), |place| Err(Answer::Held(conflict(pairs, (place, 1)))))
    }

    fn prepare(
        &mut self,
        pairs: &mut Pairs<impl Table>,
        time: Stamp,
        id: Id,
        policy: WaitPolicy,
        probe: &Program,
    ) -> Answer {
        if self.locks.get(id).is_none() && self.size() >= OPEN_BYTES {
            return Answer::Full;
        }
        let version = pairs.advance(time);
        let new = self.locks.get(id).is_none().then(|| KeyLock {
            place: version,
            prepared: None,
            scope: probe.scope(),
        });
        let lock = new.as_ref().or(self.locks.get(id)).expect("it is new, or it is there");
        let answer = match self.locks.ahead(&lock.scope, lock.place) {
            Some(ahead) => Answer::Held(conflict(pairs, ahead)),
            None if policy == WaitPolicy::Reserve => Answer::Held(Conflict::default()),
            None => {
                run(pairs, time, probe).map_or_else(|no| no, |effects| report(pairs, time, effects, false))
            }
        };
        let is_yes = matches!(answer, Answer::Ran(_));
        if let Some(lock) =
            new.filter(|_| is_yes || (policy != WaitPolicy::Try && matches!(answer, Answer::Held(_))))
        {
            self.locks.insert(id, lock);
        }
        if is_yes {
            self.locks.prepare(id, version);
            if let Some(lock) = self.locks.get(id) {
                lock.held_keys().for_each(|key| pairs.set_expiring(key, false));
            }
        }
        answer
    }
}

/// Whether `program` touches a key that is still there after `time`.
fn is_overdue(pairs: &Pairs<impl Table>, time: Stamp, program: &Program) -> bool {
    let any_is_overdue = program.is_about_all() && pairs.next_expiry().is_some_and(|expiry| expiry <= time);
    any_is_overdue || pairs.is_overdue(time, program.keys().map(|key| &key[..]))
}

fn run(pairs: &Pairs<impl Table>, time: Stamp, program: &Program) -> Result<Effects, Answer> {
    if is_overdue(pairs, time, program) {
        return Err(Answer::OVERDUE);
    }
    let is_unmet = |(key, test): &(bytes::Bytes, Test)| match test {
        Test::Absent => pairs.get(key).is_some(),
        Test::Version(version) => pairs.get(key).is_none_or(|held| held.version != *version),
        Test::Value(value) => pairs.get(key).is_none_or(|held| *held.value != **value),
        Test::Unchanged(since) => !pairs.is_unchanged(key, *since),
    };
    match program.conditions.iter().position(is_unmet) {
        Some(index) => Err(Answer::Unmet(index as u32)),
        None => workspace::run(program, Own(pairs, time)).map_err(Answer::Failed),
    }
}

fn commit(pairs: &mut Pairs<impl Table>, time: Stamp, effects: Effects) -> Answer {
    let has_cleared = write(pairs, time, effects.clears, effects.writes.iter().map(|(write, _)| write));
    report(pairs, time, effects, has_cleared)
}

/// Returns whether clearing removed anything.
fn write<'a>(
    pairs: &mut Pairs<impl Table>,
    time: Stamp,
    clears: bool,
    writes: impl ExactSizeIterator<Item = &'a Write>,
) -> bool {
    let clears = clears && pairs.count() > 0;
    if clears || writes.len() > 0 {
        pairs.advance(time);
    }
    if clears {
        pairs.clear();
    }
    writes.for_each(|write| pairs.set(&write.key, write.value.as_deref(), write.expiry.map(Stamp)));
    clears
}

fn report(
    pairs: &Pairs<impl Table>,
    time: Stamp,
    Effects { outputs, writes, .. }: Effects,
    has_cleared: bool,
) -> Answer {
    let change = |(Write { key, value, .. }, step): (Write, Option<u32>)| {
        (key, step.map(Source::Step).or(value.map(Source::Computed)))
    };
    let changes = writes.into_iter().map(change).collect();
    Answer::Ran(Report { version: pairs.version(), time: time.0, outputs, has_cleared, changes })
}

fn conflict(pairs: &Pairs<impl Table>, (place, ahead): (Version, u32)) -> Conflict {
    Conflict { place, ahead, version: pairs.version() }
}

/// A group's own pairs, at some time.
struct Own<'a, T>(&'a Pairs<T>, Stamp);

impl<T: Table> Base for Own<'_, T> {
    fn get(&self, key: &[u8]) -> Option<Held<'_>> {
        self.0.get(key)
    }

    fn present(&self, _: &[u8]) -> (Stamp, Version) {
        (self.1, self.0.version())
    }

    fn now(&self, _: &[u8]) -> Stamp {
        self.1
    }

    fn count(&self) -> u64 {
        self.0.count()
    }

    fn visit_keys(&self, prefix: &[u8], visit: impl FnMut(&[u8]) -> bool) {
        self.0.visit_keys(prefix, visit);
    }
}
