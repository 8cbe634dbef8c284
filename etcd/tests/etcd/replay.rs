//! The store alone, on a simulated clock: what the engine counts on when it replays a log or sends a snapshot.

use std::{fs, io::Read};

use fastrand::Rng;
use loggos::{Context, Stamp, StateMachine};
use loggos_etcd::{Changes, Store, proto::*};
use prost::{Message, encoding};

use crate::{
    draw::Draw,
    requests::{deleting, putting},
};

/// It is never changed once released. `cargo test write_a_fixture -- --ignored` writes one.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/history-1");

/// A stretch of a store's life.
#[derive(Message)]
struct History {
    #[prost(message, repeated, tag = 1)]
    entries: Vec<Entry>,
}

#[derive(Message)]
struct Entry {
    #[prost(uint64, tag = 1)]
    time: u64,
    #[prost(bytes, tag = 2)]
    command: Vec<u8>,
    #[prost(bytes, tag = 3)]
    reply: Vec<u8>,
    /// That of the state after it, if one was taken.
    #[prost(bytes, optional, tag = 4)]
    snapshot: Option<Vec<u8>>,
}

#[derive(Message)]
struct Import {
    #[prost(int64, tag = 1)]
    revision: i64,
    #[prost(bool, tag = 2)]
    is_first: bool,
    #[prost(bool, tag = 3)]
    is_last: bool,
    #[prost(message, repeated, tag = 4)]
    leases: Vec<LeaseGrantRequest>,
    #[prost(message, repeated, tag = 5)]
    pairs: Vec<KeyValue>,
}

/// One of the two parts of an import, each with a key and its lease.
fn import(is_last: bool) -> Vec<u8> {
    let (mut bytes, id) = (Vec::new(), 1 + i64::from(is_last));
    let key = format!("a/{id}").into();
    let kv =
        KeyValue { key, create_revision: 2, mod_revision: 2 + id, version: 2, value: "v".into(), lease: id };
    let leases = vec![LeaseGrantRequest { id, ttl: 3 }];
    let part = Import { revision: 5, is_first: !is_last, is_last, leases, pairs: vec![kv] };
    encoding::message::encode(7, &part, &mut bytes);
    bytes
}

fn draw_command(draw: &mut Draw) -> Vec<u8> {
    let mut bytes = Vec::new();
    match draw.rng.u32(..20) {
        0..8 => encoding::message::encode(1, &putting(draw.put()), &mut bytes),
        8..10 => encoding::message::encode(1, &deleting(draw.delete()), &mut bytes),
        10..14 => {
            let txn = RequestOp { request_txn: Some(draw.txn()), ..RequestOp::default() };
            encoding::message::encode(1, &txn, &mut bytes);
        }
        14 => encoding::int64::encode(2, &draw.revision(), &mut bytes),
        15..17 => {
            let id = if draw.one_in(8) { 0 } else { draw.lease() };
            encoding::message::encode(3, &LeaseGrantRequest { id, ttl: draw.rng.i64(0..6) }, &mut bytes);
        }
        17 if draw.one_in(3) => encoding::int64::encode(4, &draw.lease(), &mut bytes),
        17 => {
            let member = Member { name: format!("n{}", draw.rng.u8(..3)), ..Member::default() };
            encoding::message::encode(6, &member, &mut bytes);
        }
        _ => encoding::int64::encode(5, &draw.lease(), &mut bytes),
    }
    bytes
}

/// Runs a slot as the engine does: a wake if one is due, and then the command.
fn run(store: &mut Store, time: u64, command: &[u8]) -> Vec<u8> {
    let (mut context, mut reply) = (Context::default(), Vec::new());
    context.time = Stamp(time);
    if store.alarm().is_some_and(|alarm| alarm <= context.time) {
        store.wake(&context, &mut Vec::new());
    }
    store.try_apply(&context, command, &mut reply).unwrap();
    reply
}

fn snapshot(store: &mut Store) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.snapshot().read_to_end(&mut bytes).unwrap();
    bytes
}

/// The life of a store that is never restored. Now and then its group stands still for seconds. With an odd seed, it
/// begins with an import.
fn live(seed: u64, length: usize) -> History {
    let mut draw = Draw { rng: Rng::with_seed(seed), revision: 1, compacted: 0 };
    let (mut store, mut time, mut history) = (Store::new(Changes::default()), 1 << 50, History::default());
    for index in 0..length {
        time += if draw.one_in(50) { draw.rng.u64(..4_000_000) } else { draw.rng.u64(..200_000) };
        let command = match (seed % 2, index) {
            (1, 0 | 5) => import(index > 0),
            _ => draw_command(&mut draw),
        };
        let reply = run(&mut store, time, &command);
        // Near enough to aim compactions by: somewhat fewer than half of the commands make a revision.
        draw.revision += i64::from(draw.one_in(3));
        let snapshot = (index == 2 || index + 1 == length || draw.one_in(20)).then(|| snapshot(&mut store));
        history.entries.push(Entry { time, command, reply, snapshot });
    }
    history
}

/// One replica replays it all. Another starts anew from each snapshot.
fn replay(history: &History, name: &str) {
    let [mut replayed, mut restored] = [(); 2].map(|()| Store::new(Changes::default()));
    for (index, entry) in history.entries.iter().enumerate() {
        for store in [&mut replayed, &mut restored] {
            assert_eq!(run(store, entry.time, &entry.command), entry.reply, "{name}, entry {index}");
            assert!(entry.snapshot.as_ref().is_none_or(|it| *it == snapshot(store)), "{name}, entry {index}");
        }
        if let Some(snapshot) = &entry.snapshot {
            restored.restore(&mut &snapshot[..]).unwrap();
        }
        let shown = |store: &Store| (store.size(), store.alarm(), store.read_alarm());
        assert_eq!(shown(&restored), shown(&replayed), "{name}, entry {index}");
    }
}

#[test]
fn a_replica_that_starts_from_any_snapshot_goes_on_like_one_that_has_the_whole_log() {
    for seed in 0..200 {
        replay(&live(seed, 500), &format!("seed {seed}"));
    }
}

#[test]
fn released_commands_and_snapshots_mean_what_they_did() {
    let history = History::decode(&fs::read(FIXTURE).unwrap()[..]).unwrap();
    assert!(history.entries.len() > 100);
    replay(&history, FIXTURE);
}

#[test]
#[ignore = "it writes to the source tree"]
fn write_a_fixture() {
    fs::write(FIXTURE, live(1, 300).encode_to_vec()).unwrap();
}
