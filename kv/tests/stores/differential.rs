//! Random calls to both stores, among commits, crashes, snapshots and splits. `SEEDS=1000` runs more of them.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use fastrand::Rng;
use loggos_core::{Context, GroupId, Split, Stamp, StateMachine};
use loggos_kv::{Condition, Version, internal::*, route};

use crate::twins::Twins;

const STEPS: usize = 1500;

struct Run {
    rng: Rng,
    context: Context,
    keys: u32,
    /// The splits so far. The store has the routes that are a multiple of 2 to that power.
    splits: u32,
    open: Vec<Id>,
    /// How often each kind of reply has come.
    seen: BTreeMap<&'static str, u32>,
}

impl Run {
    fn key(&mut self) -> Bytes {
        loop {
            let number = self.rng.u32(..self.keys);
            let key = match number % 8 {
                0 => vec![0xff; number as usize / 8 % 40],
                1 => format!("{{{}}}{number}", number % 5).into_bytes(),
                _ => format!("k{number}").into_bytes(),
            };
            if route(&key).is_multiple_of(1 << self.splits) {
                return key.into();
            }
        }
    }

    fn value(&mut self) -> Bytes {
        match self.rng.u8(..20) {
            0 => vec![self.rng.u8(..); self.rng.usize(..20_000)].into(),
            1..8 => vec![self.rng.u8(..); self.rng.usize(..60)].into(),
            _ => self.rng.i8(..).to_string().into(),
        }
    }

    fn expiry(&mut self) -> Expiry {
        [Expiry::Never, Expiry::Kept, Expiry::In(self.rng.u64(..5000))][self.rng.usize(..3)]
    }

    fn step(&mut self) -> Step {
        let action = match self.rng.u16(..400) {
            0 => Action::Clear,
            1..10 => Action::Count,
            10..30 => Action::List,
            30..70 => Action::Get,
            70..90 => Action::Length,
            90..140 => Action::Delete,
            140..180 => Action::Expire(self.expiry(), Only::default()),
            180..210 => Action::Increment(1),
            210..240 => Action::Splice { offset: self.rng.bool().then_some(3), bytes: self.value() },
            240..270 => Action::Rename(self.key()),
            _ => Action::Put(self.value(), self.expiry()),
        };
        Step(self.key(), action)
    }

    fn program(&mut self) -> Program {
        let mut program = Program::from_iter(Vec::from_iter((0..self.rng.u8(1..8)).map(|_| self.step())));
        let since = Version(self.context.time.0.saturating_sub(self.rng.u64(..1000)));
        program.conditions.extend((self.rng.u8(..4) == 0).then(|| (self.key(), Test::Unchanged(since))));
        Program { is_lenient: self.rng.bool(), ..program }
    }

    fn plain(&mut self) -> Vec<u8> {
        let (key, value, end) = (&*self.key(), &*self.value(), self.key());
        let condition = [Condition::Always, Condition::Absent, Condition::Value(value)][self.rng.usize(..3)];
        let command = match self.rng.u8(..10) {
            0 | 1 => Command::Get { key },
            2 => {
                let (after, end) = (self.rng.bool(), self.rng.bool().then_some(&*end));
                Command::Scan { key, after, end, count: self.rng.u32(..100), bytes: self.rng.u32(..30_000) }
            }
            3 => Command::Delete { key },
            4 => Command::Increment { key, by: 3 },
            5 | 6 => Command::Write { key, condition, value: Some(value), micros: self.rng.u64(..5000) },
            _ => Command::Put { key, value },
        };
        command.encode().unwrap()
    }

    fn request(&mut self) -> TxnRequest {
        match (self.rng.u8(..40), self.open.last().copied()) {
            // More than a table on disk keeps of its queue in memory, and if they are long, than one wake removes.
            (0, _) => {
                let (at, width) = (Expiry::In(self.rng.u64(1..3000)), [8, 8, 8, 500][self.rng.usize(..4)]);
                let keys = (self.rng.u32(..10_000)..).map(|number| format!("{number:0width$}"));
                let own = keys.filter(|key| route(key.as_bytes()).is_multiple_of(1 << self.splits));
                TxnRequest::Run(
                    own.take(700).map(|key| Step(key.into(), Action::Put("1".into(), at))).collect(),
                )
            }
            (1..5, _) => {
                let probe =
                    Program::from_iter([Step(self.key(), Action::Look), Step(self.key(), Action::Get)]);
                TxnRequest::Begin { groups: vec![0], policy: WaitPolicy::Try, probe }
            }
            (5..12, Some(id)) => {
                self.open.pop();
                TxnRequest::Finish(id, None)
            }
            _ => TxnRequest::Run(self.program()),
        }
    }

    fn call(&mut self, twins: &mut Twins) {
        self.context.time = Stamp(self.context.time.0 + self.rng.u64(..30));
        if twins.alarm().is_some_and(|alarm| alarm <= self.context.time) {
            twins.wake(&self.context, &mut Vec::new());
            self.note(if twins.alarm() == twins.read_alarm() { "wake" } else { "wake with keys left over" });
        }
        let (item, mut reply) =
            (if self.rng.bool() { self.plain() } else { self.request().encode() }, Vec::new());
        twins.query(&item, &mut Vec::new());
        twins.apply(&self.context, &item, &mut reply);
        let kind = match (TxnResponse::decode(&reply), Reply::decode(&reply)) {
            (Some(TxnResponse::Begun(id, _)), _) => {
                self.open.push(id);
                "begun"
            }
            (Some(TxnResponse::Answer(Answer::Held(_))), _) => "held",
            (Some(TxnResponse::Answer(Answer::Ran(Report { has_cleared: true, .. }))), _) => "cleared",
            (_, Some(Reply::Found(_))) => "found",
            (_, Some(Reply::Page(_, true))) => "page",
            _ => "other",
        };
        self.note(kind);
        twins.size();
    }

    fn note(&mut self, kind: &'static str) {
        *self.seen.entry(kind).or_default() += 1;
    }

    fn run(&mut self) {
        let (mut twins, mut frozen) = (Twins::uncommitting(), VecDeque::new());
        for _ in 0..STEPS {
            match self.rng.u16(..1000) {
                0..40 => twins.commit(),
                40..44 => {
                    frozen.drain(..).for_each(|read: Box<dyn FnOnce() -> _>| drop(read()));
                    twins = twins.crash();
                }
                44..50 => frozen.push_back(Box::new(twins.freeze())),
                50..54 if let Some(read) = frozen.pop_front() => {
                    let image = read();
                    if self.rng.bool() {
                        twins.restore(&mut &image[..]).unwrap();
                    }
                }
                54 if self.splits < 2 => {
                    let mut child =
                        twins.split_off(&Split::new(GroupId(0), GroupId(1 << self.splits))).unwrap();
                    self.splits += 1;
                    child.commit();
                    child.crash().freeze()();
                    self.note("split");
                }
                _ => self.call(&mut twins),
            }
        }
        twins.freeze()();
    }
}

#[test]
fn both_stores_give_the_same_replies_and_snapshots() {
    let (seeds, mut seen) =
        (std::env::var("SEEDS").map_or(12, |seeds| seeds.parse().unwrap()), BTreeMap::new());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (rng, keys) = (Rng::with_seed(seed), [60, 2000, 100_000][seed as usize % 3]);
        let mut run = Run { rng, context: Context::default(), keys, splits: 0, open: Vec::new(), seen };
        run.run();
        seen = run.seen;
    }
    let kinds =
        ["begun", "cleared", "found", "held", "other", "page", "split", "wake", "wake with keys left over"];
    assert_eq!(Vec::from_iter(seen.into_keys()), kinds);
}
