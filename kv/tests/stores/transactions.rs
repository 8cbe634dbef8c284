//! One group's side of transactions: its locks, its records, its limits, and their bytes.

use bytes::Bytes;
use loggos_core::{Context, Stamp, StateMachine};
use loggos_kv::{TRANSACTION_BYTES, VALUE_BYTES, Version, internal::*};
use proptest::{collection::vec, prelude::*};

use crate::twins::{Twins, image};

fn apply(store: &mut Twins, bytes: &[u8]) -> Vec<u8> {
    let mut reply = Vec::new();
    store.apply(&Context::default(), bytes, &mut reply);
    reply
}

fn ask(store: &mut Twins, request: TxnRequest) -> TxnResponse {
    TxnResponse::decode(&apply(store, &request.encode())).unwrap()
}

fn step(key: &str, action: Action) -> Step {
    Step(key.to_owned().into(), action)
}

fn put(key: &str, value: impl Into<Bytes>) -> Step {
    step(key, Action::Put(value.into(), Expiry::Never))
}

fn run(store: &mut Twins, program: Program) -> Answer {
    let TxnResponse::Answer(answer) = ask(store, TxnRequest::Run(program)) else { panic!("it is an answer") };
    answer
}

fn is_held(store: &mut Twins, key: &str) -> bool {
    Conflict::of(&apply(store, &Command::Get { key: key.as_bytes() }.encode().unwrap())).is_some()
}

fn probe(keys: &[&str]) -> Program {
    keys.iter().map(|key| step(key, Action::Look)).collect()
}

/// The id, if a lock was made, and whether it has prepared.
fn begin(store: &mut Twins, policy: WaitPolicy, probe: Program) -> Option<(Id, bool)> {
    match ask(store, TxnRequest::Begin { groups: vec![0], policy, probe }) {
        TxnResponse::Begun(id, answer) => Some((id, matches!(answer, Answer::Ran(_)))),
        _ => None,
    }
}

fn writes(key: &'static str, value: &'static str) -> Writes {
    Writes { clears: false, pairs: vec![Write { key: key.into(), value: Some(value.into()), expiry: None }] }
}

#[test]
fn locks_queue_and_only_a_prepared_one_holds_up_plain_commands() {
    let store = &mut Twins::default();
    let (first, true) = begin(store, WaitPolicy::Try, probe(&["a"])).unwrap() else { panic!() };
    assert_eq!(begin(store, WaitPolicy::Try, probe(&["a", "b"])), None);
    let (second, false) = begin(store, WaitPolicy::Queue, probe(&["a", "b"])).unwrap() else { panic!() };
    assert_eq!((is_held(store, "a"), is_held(store, "b")), (true, false));
    assert_eq!(begin(store, WaitPolicy::Try, probe(&["b"])), None, "it may not overtake");

    let copy = &mut Twins::default();
    copy.restore(&mut &image(store).unwrap()[..]).unwrap();
    assert_eq!((copy.size(), image(copy).unwrap()), (store.size(), image(store).unwrap()));
    assert!(matches!(ask(copy, TxnRequest::LockStatus(second)), TxnResponse::Answer(Answer::Held(_))));
    ask(copy, TxnRequest::Finish(first, None));
    assert_eq!((ask(copy, TxnRequest::LockStatus(second)), is_held(copy, "a")), (TxnResponse::Ready, false));
    ask(copy, TxnRequest::Prepare { id: second, policy: WaitPolicy::Queue, probe: probe(&["a", "b"]) });
    assert_eq!((is_held(copy, "a"), is_held(copy, "b"), is_held(copy, "c")), (true, true, false));
}

#[test]
fn a_page_of_a_backup_may_start_after_a_key_of_any_length() {
    let (store, mut page) = (&mut Twins::default(), Vec::new());
    run(store, Program::from_iter([put("a", ""), put("c", "")]));
    let (id, _) = begin(store, WaitPolicy::Try, Program::from_iter([step("", Action::Count)])).unwrap();
    ask(store, TxnRequest::Backup(BackupOp::Freeze(id)));
    let after = Some(vec![b'b'; 70_000].into());
    store.query(&TxnRequest::Backup(BackupOp::Page { id, after, count: 9 }).encode(), &mut page);
    assert!(matches!(Reply::decode(&page), Some(Reply::Page(pairs, false)) if pairs.len() == 1));
}

#[test]
fn a_record_is_decided_once_and_a_repeated_finish_writes_nothing() {
    let store = &mut Twins::default();
    let (id, _) = begin(store, WaitPolicy::Try, probe(&["a"])).unwrap();
    for (request, state) in [
        (TxnRequest::Forget(id), State::Pending(0)),
        (TxnRequest::Heartbeat(id), State::Pending(1)),
        (TxnRequest::Abort(id, Some(0)), State::Pending(1)),
        (TxnRequest::Commit(id, vec![writes("a", "old")]), State::Committed),
        (TxnRequest::Abort(id, None), State::Committed),
    ] {
        assert_eq!(ask(store, request), TxnResponse::State(state));
    }
    let finish = TxnRequest::Finish(id, Some(writes("a", "old")));
    assert!(matches!(ask(store, finish.clone()), TxnResponse::Finished(..)));
    run(store, Program::from_iter([step("a", Action::Delete)]));
    for late in [
        TxnRequest::Forget(id),
        finish,
        TxnRequest::Commit(id, vec![writes("a", "old")]),
        TxnRequest::GetRecord(id),
    ] {
        assert_eq!(ask(store, late), TxnResponse::Missing);
    }
    assert_eq!(store.size(), 0);
}

#[test]
fn a_key_does_not_expire_while_it_is_held_in_a_restored_store_either() {
    for probe in [probe(&["a"]), Program::from_iter([step("", Action::Count)])] {
        let (store, copy) = (&mut Twins::default(), &mut Twins::default());
        run(store, Program::from_iter([step("a", Action::Put("".into(), Expiry::In(5)))]));
        let (id, _) = begin(store, WaitPolicy::Try, probe).unwrap();
        copy.restore(&mut &image(store).unwrap()[..]).unwrap();
        for store in [store, copy] {
            assert_eq!(store.alarm(), None);
            ask(store, TxnRequest::Finish(id, None));
            assert_eq!(store.alarm(), Some(Stamp(5)));
        }
    }
}

#[test]
fn no_write_builds_on_a_key_whose_removal_is_overdue() {
    let (store, mut late) = (&mut Twins::default(), Context::default());
    run(store, Program::from_iter([step("a", Action::Put("1".into(), Expiry::In(5)))]));
    late.time = Stamp(5);
    let commands = [
        Command::Increment { key: b"a", by: 1 }.encode().unwrap(),
        TxnRequest::Run(Program::from_iter([step("a", Action::Increment(1))])).encode(),
        TxnRequest::Begin {
            groups: vec![0],
            policy: WaitPolicy::Try,
            probe: Program::from_iter([step("", Action::Count)]),
        }
        .encode(),
    ];
    for is_overdue in [true, false] {
        for command in &commands {
            let mut reply = Vec::new();
            store.apply(&late, command, &mut reply);
            assert_eq!(Conflict::of(&reply).is_some(), is_overdue);
        }
        is_overdue.then(|| store.wake(&late, &mut Vec::new()));
    }
}

#[test]
fn a_read_waits_only_for_what_prepared_by_its_horizon() {
    let store = &mut Twins::default();
    begin(store, WaitPolicy::Try, probe(&["m"]));
    let scan = |end| Command::Scan { key: b"a", after: false, end, count: 9, bytes: 99 }.encode().unwrap();
    for (end, horizon, is_held) in [(None, 9, true), (Some(&b"m"[..]), 9, false), (None, 1, false)] {
        let mut reply = Vec::new();
        store.query(
            &TxnRequest::Read { horizon: Version(horizon), query: scan(end).into() }.encode(),
            &mut reply,
        );
        assert_eq!((Conflict::of(&reply).is_some(), Reply::decode(&reply).is_none()), (is_held, is_held));
    }
}

#[test]
fn a_key_that_came_and_went_has_changed_and_so_may_any_once_that_is_forgotten() {
    let store = &mut Twins::default();
    let is_unchanged = |store: &mut Twins, key: &'static str| {
        let conditions = vec![(key.into(), Test::Unchanged(Version(0)))];
        run(store, Program { conditions, ..Program::default() }) != Answer::Unmet(0)
    };
    for round in 1..=1025 {
        run(store, Program::from_iter([put("a", ""), step("a", Action::Delete)]));
        assert_eq!((is_unchanged(store, "a"), is_unchanged(store, "b")), (false, round <= 1024));
    }
}

#[test]
fn what_is_too_large_or_fails_changes_nothing() {
    let store = &mut Twins::default();
    run(store, Program::from_iter([put("big", vec![0; VALUE_BYTES])]));
    let (before, append) = (image(store).unwrap(), Action::Splice { offset: None, bytes: "x".into() });
    let grow = |key| step(key, Action::Splice { offset: Some(1_000_000), bytes: "x".into() });
    for (steps, fault) in [
        (vec![step("big", Action::Get); 3], Fault::TooLarge),
        (["a", "b", "c"].map(grow).into(), Fault::TooLarge),
        (vec![step("big", append)], Fault::ValueTooLong),
        (vec![step("big", Action::Increment(1))], Fault::NotAnInteger),
    ] {
        assert_eq!(run(store, [put("new", "")].into_iter().chain(steps).collect()), Answer::Failed(fault));
        assert_eq!(image(store).unwrap(), before);
    }
}

#[test]
fn a_group_takes_only_so_many_locks() {
    let store = &mut Twins::default();
    let long =
        |number| Program::from_iter((0..500).map(|key| step(&format!("{number}{key:4000}"), Action::Look)));
    let taken = (0..100).map_while(|number| begin(store, WaitPolicy::Try, long(number))).count();
    assert_eq!(taken, 17);
    assert_eq!(
        ask(store, TxnRequest::Begin { groups: vec![], policy: WaitPolicy::Queue, probe: probe(&[]) }),
        TxnResponse::Answer(Answer::Full)
    );
}

fn every_kind_of_request() -> Vec<TxnRequest> {
    use Action::*;
    let (id, v) = (Id { number: Version(300), coordinator: 2 }, || Bytes::from("v"));
    let only = Only { if_expires: Some(true), if_later: Some(false) };
    let actions = [
        [Get, Look, Length, Mark, SkipIf { is_present: true, steps: 1 }, Put(v(), Expiry::Never)],
        [
            Put(v(), Expiry::Kept),
            Put(v(), Expiry::In(5)),
            Get,
            Expire(Expiry::At(4), only),
            Increment(-1),
            Length,
        ],
        [IncrementFraction(v()), Splice { offset: Some(1), bytes: v() }, Rename(v()), Count, List, Delete],
    ];
    let tests = [Test::Absent, Test::Version(Version(1)), Test::Value(v()), Test::Unchanged(Version(2))];
    let own = Id { number: Version(2), coordinator: 0 };
    vec![
        TxnRequest::Run(Program {
            is_lenient: true,
            ..actions.concat().into_iter().map(|action| step("k", action)).collect()
        }),
        TxnRequest::Begin { groups: vec![0, 1], policy: WaitPolicy::Try, probe: probe(&["k"]) },
        TxnRequest::Run(Program { conditions: tests.map(|test| (v(), test)).into(), ..Program::default() }),
        TxnRequest::Run(Program::from_iter([step("", Clear)])),
        TxnRequest::Prepare { id, policy: WaitPolicy::Queue, probe: probe(&["k"]) },
        TxnRequest::Begin {
            groups: vec![0],
            policy: WaitPolicy::Reserve,
            probe: Program::from_iter([step("", Count)]),
        },
        TxnRequest::Read { horizon: Version(3), query: v() },
        TxnRequest::LockStatus(own),
        TxnRequest::Heartbeat(own),
        TxnRequest::Commit(own, vec![writes("k", "v")]),
        TxnRequest::Abort(id, Some(1)),
        TxnRequest::GetRecord(own),
        TxnRequest::Finish(own, Some(writes("k", "v"))),
        TxnRequest::Forget(id),
        TxnRequest::ListOpen,
        TxnRequest::Backup(BackupOp::Freeze(id)),
        TxnRequest::Backup(BackupOp::KeepAlive(id)),
        TxnRequest::Backup(BackupOp::Release(id)),
        TxnRequest::Backup(BackupOp::Page { id, after: Some("k".into()), count: 9 }),
        TxnRequest::Backup(BackupOp::RaiseVersion(Version(900))),
    ]
}

/// `REWRITE=1` writes the file anew.
#[test]
fn the_bytes_of_requests_responses_and_a_snapshot_with_open_transactions_are_pinned() {
    let (store, mut text) = (&mut Twins::default(), String::new());
    for request in every_kind_of_request() {
        let (bytes, reply) = (request.encode(), apply(store, &request.encode()));
        assert_eq!(loggos_kv::Store::needs_admin(&bytes), matches!(request, TxnRequest::Backup(_)));
        assert_eq!(TxnRequest::decode(&bytes), Some(Ok(request)));
        text += &format!("{}\n  {}\n", bytes.escape_ascii(), reply.escape_ascii());
    }
    text += &format!("{}\n", image(store).unwrap().escape_ascii());
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/transactions");
    if std::env::var_os("REWRITE").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert_eq!(text, std::fs::read_to_string(path).unwrap());
}

#[test]
fn the_largest_program_has_a_reply_that_fits() {
    let (store, key) = (&mut Twins::default(), |number| format!("{number:20}"));
    let increments = |count| {
        TxnRequest::Run((0..count).map(|number| step(&key(number), Action::Increment(i64::MIN))).collect())
    };
    let fits = |count| {
        !matches!(ask(&mut Twins::default(), increments(count)), TxnResponse::Answer(Answer::Failed(_)))
    };
    let most = (0..40).map(|thousands| thousands * 1000).take_while(|&count| fits(count)).last().unwrap();
    let command = increments(most).encode();
    assert!(
        (TRANSACTION_BYTES / 2..TRANSACTION_BYTES).contains(&(command.len() + apply(store, &command).len()))
    );
}

proptest! {
    #[test]
    fn mangled_requests_get_replies_and_leave_a_store_that_restores(
        changes in vec((any::<prop::sample::Index>(), any::<prop::sample::Index>(), 0..16u8), 1..30),
    ) {
        let (store, copy, requests) = (&mut Twins::default(), &mut Twins::default(), every_kind_of_request());
        for (request, place, byte) in changes {
            let mut bytes = request.get(&requests).encode();
            *place.get_mut(&mut bytes) = byte;
            let reply = apply(store, &bytes);
            prop_assert!(TxnResponse::decode(&reply).is_some() || Reply::decode(&reply).is_some());
        }
        copy.restore(&mut &image(store).unwrap()[..])?;
        prop_assert_eq!((copy.size(), image(copy).unwrap()), (store.size(), image(store).unwrap()));
    }
}
