//! A group's part in transactions, as a participant and as a coordinator.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{Context, Stamp};

use super::{
    Answer, Id, Manner, Obstacle, Program, Record, Report, Request, Response, Source, State, Test, Write,
    Writes,
    claims::{Claim, Claims},
    program::Scope,
    records::Records,
    workspace::{self, Base, Effects},
};
use crate::{Command, Version, pairs::Pairs, record};

/// The size of a group's claims and records at which it takes no new claim.
const OPEN_BYTES: u64 = 32 << 20;
/// The claims, and the records, that one survey names.
const SURVEYED: usize = 1024;

#[derive(Default)]
pub(crate) struct Party {
    claims: Claims,
    records: Records,
}

impl Party {
    pub(crate) fn apply(&mut self, pairs: &mut Pairs, context: &Context, request: Request) -> Response {
        let time = context.time;
        match request {
            Request::Run(program) => Response::Answer(match self.evaluate(pairs, time, &program) {
                Ok(effects) => commit(pairs, time, effects),
                Err(answer) => answer,
            }),
            Request::Begin { groups, manner, probe } => {
                let id = Id { number: pairs.advance(time), coordinator: context.group.0 };
                let answer = self.prepare(pairs, time, id, manner, &probe);
                if self.claims.get(id).is_none() {
                    return Response::Answer(answer);
                }
                self.records.insert(id, Record { groups, state: State::Pending(0), writes: Vec::new() });
                Response::Begun(id, answer)
            }
            Request::Prepare { id, manner, probe } => {
                Response::Answer(self.prepare(pairs, time, id, manner, &probe))
            }
            Request::Beat(id) => self.records.beat(id),
            Request::Commit(id, writes) => self.records.commit(id, writes),
            Request::Abort(id, beats) => self.records.abort(id, beats),
            // Without its claim it has finished before, and its writes may have been overwritten since.
            Request::Finish(id, writes) => self.claims.remove(id).map_or(Response::Missing, |claim| {
                claim.held_keys().for_each(|key| pairs.set_expiring(key, true));
                let Writes { clears, pairs: writes } = writes.unwrap_or_default();
                let has_cleared = write(pairs, time, clears, writes.iter());
                Response::Finished(pairs.version(), has_cleared)
            }),
            Request::Forget(id) => self.records.forget(id),
            query => self.query(pairs, &query),
        }
    }

    pub(crate) fn query(&self, pairs: &Pairs, request: &Request) -> Response {
        match *request {
            Request::Run(ref program) => Response::Answer(match self.evaluate(pairs, Stamp(0), program) {
                Ok(effects) => report(pairs, Stamp(0), effects, false),
                Err(answer) => answer,
            }),
            Request::Standing(id) => self.claims.get(id).map_or(Response::Missing, |claim| {
                let ahead = self.claims.ahead(&claim.scope, claim.place);
                ahead.map_or(Response::Ready, |ahead| Response::Answer(Answer::Held(obstacle(pairs, ahead))))
            }),
            Request::Inquire(id) => {
                self.records.by_id().get(&id).cloned().map_or(Response::Missing, Response::Record)
            }
            Request::Survey => {
                let records = self.records.by_id().keys().copied().take(SURVEYED);
                let open = BTreeSet::from_iter(self.claims.oldest_first().take(SURVEYED).chain(records));
                Response::Open(open.into_iter().collect())
            }
            _ => Response::Missing,
        }
    }

    /// What holds up a plain command, of the transactions that prepared by `horizon`.
    pub(crate) fn obstacle(
        &self,
        pairs: &Pairs,
        command: &Command<'_>,
        horizon: Version,
    ) -> Option<Obstacle> {
        let place = match *command {
            _ if self.claims.is_empty() => None,
            Command::Scan { key, end, .. } => self.claims.holder_within(key, end, horizon),
            _ => self.claims.holder([command.key()].into_iter(), horizon),
        };
        Some(obstacle(pairs, (place?, 1)))
    }

    /// Whether a transaction holds every key, so that none may expire.
    pub(crate) fn holds_all(&self) -> bool {
        self.claims.holder(std::iter::empty(), Version::MAX).is_some()
    }

    /// Whether that is this one.
    pub(crate) fn holds_all_for(&self, id: Id) -> bool {
        self.claims.get(id).is_some_and(|claim| claim.prepared.is_some() && claim.scope == Scope::Group)
    }

    pub(crate) fn size(&self) -> u64 {
        self.claims.size() + self.records.size()
    }

    pub(crate) fn image(&self) -> (&BTreeMap<Id, Claim>, &BTreeMap<Id, Record>) {
        (self.claims.by_id(), self.records.by_id())
    }

    pub(crate) fn restore(
        pairs: &mut Pairs,
        (claims, records): (BTreeMap<Id, Claim>, BTreeMap<Id, Record>),
    ) -> Self {
        claims.values().flat_map(Claim::held_keys).for_each(|key| pairs.set_expiring(key, false));
        let mut party = Self::default();
        claims.into_iter().for_each(|(id, claim)| party.claims.insert(id, claim));
        records.into_iter().for_each(|(id, record)| party.records.insert(id, record));
        party
    }

    fn evaluate(&self, pairs: &Pairs, time: Stamp, program: &Program) -> Result<Effects, Answer> {
        let holder = match program.is_about_all() {
            true => self.claims.holder_within(&[], None, Version::MAX),
            false => self.claims.holder(program.keys().map(|key| &key[..]), Version::MAX),
        };
        holder
            .map_or_else(|| run(pairs, time, program), |place| Err(Answer::Held(obstacle(pairs, (place, 1)))))
    }

    fn prepare(&mut self, pairs: &mut Pairs, time: Stamp, id: Id, manner: Manner, probe: &Program) -> Answer {
        if self.claims.get(id).is_none() && self.size() >= OPEN_BYTES {
            return Answer::Full;
        }
        let version = pairs.advance(time);
        let new = self.claims.get(id).is_none().then(|| Claim {
            place: version,
            prepared: None,
            scope: probe.scope(),
        });
        let claim = new.as_ref().or(self.claims.get(id)).expect("it is new, or it is there");
        let answer = match self.claims.ahead(&claim.scope, claim.place) {
            Some(ahead) => Answer::Held(obstacle(pairs, ahead)),
            None if manner == Manner::Reserve => Answer::Held(Obstacle::default()),
            None => {
                run(pairs, time, probe).map_or_else(|no| no, |effects| report(pairs, time, effects, false))
            }
        };
        let is_yes = matches!(answer, Answer::Ran(_));
        if let Some(claim) =
            new.filter(|_| is_yes || (manner != Manner::Try && matches!(answer, Answer::Held(_))))
        {
            self.claims.insert(id, claim);
        }
        if is_yes {
            self.claims.prepare(id, version);
            self.claims
                .get(id)
                .into_iter()
                .flat_map(Claim::held_keys)
                .for_each(|key| pairs.set_expiring(key, false));
        }
        answer
    }
}

fn run(pairs: &Pairs, time: Stamp, program: &Program) -> Result<Effects, Answer> {
    let any_is_overdue = program.is_about_all() && pairs.next_expiry().is_some_and(|expiry| expiry <= time);
    if any_is_overdue || pairs.is_overdue(time, program.keys().map(|key| &key[..])) {
        return Err(Answer::OVERDUE);
    }
    let is_unmet = |(key, test): &(bytes::Bytes, Test)| match test {
        Test::Absent => pairs.get(key).is_some(),
        Test::Version(version) => pairs.get(key).is_none_or(|held| held.version != *version),
        Test::Value(value) => pairs.get(key).is_none_or(|held| held.value != value),
        Test::Unchanged(since) => !pairs.is_unchanged(key, *since),
    };
    match program.conditions.iter().position(is_unmet) {
        Some(index) => Err(Answer::Unmet(index as u32)),
        None => workspace::run(program, &Own(pairs, time)).map_err(Answer::Failed),
    }
}

fn commit(pairs: &mut Pairs, time: Stamp, effects: Effects) -> Answer {
    let has_cleared = write(pairs, time, effects.clears, effects.writes.iter().map(|(write, _)| write));
    report(pairs, time, effects, has_cleared)
}

/// Returns whether clearing removed anything.
fn write<'a>(
    pairs: &mut Pairs,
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

fn report(pairs: &Pairs, time: Stamp, Effects { outputs, writes, .. }: Effects, has_cleared: bool) -> Answer {
    let change = |(Write { key, value, .. }, step): (Write, Option<u32>)| {
        (key, step.map(Source::Step).or(value.map(Source::Computed)))
    };
    let changes = writes.into_iter().map(change).collect();
    Answer::Ran(Report { version: pairs.version(), time: time.0, outputs, has_cleared, changes })
}

fn obstacle(pairs: &Pairs, (place, ahead): (Version, u32)) -> Obstacle {
    Obstacle { place, ahead, version: pairs.version() }
}

/// A group's own pairs, at some time.
struct Own<'a>(&'a Pairs, Stamp);

impl Base for Own<'_> {
    fn get(&self, key: &[u8]) -> Option<record::Record<'_>> {
        self.0.get(key)
    }

    fn present(&self, _: &[u8]) -> (Stamp, Version) {
        (self.1, self.0.version())
    }

    fn now(&self) -> Stamp {
        self.1
    }

    fn count(&self) -> u64 {
        self.0.count()
    }

    fn list<'a>(&'a self, prefix: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        self.0.from(prefix).map(|(key, _)| key).take_while(move |key| key.starts_with(prefix))
    }
}
