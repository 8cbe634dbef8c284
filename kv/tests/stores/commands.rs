//! The store's commands, and their bytes.

use loggos_core::{Context, Stamp, StateMachine};
use loggos_kv::{
    Condition, KEY_BYTES, VALUE_BYTES, Version,
    internal::{Command, InvalidCommand, Reply, StoredValue},
};
use proptest::{collection::vec, prelude::*};

use crate::twins::{Twins, image};

fn at(time: u64) -> Context {
    let mut context = Context::default();
    context.time = Stamp(time);
    context
}

#[track_caller]
fn expect(store: &mut Twins, command: Command<'_>, expected: Reply<'_>) {
    let (command, mut reply) = (command.encode().unwrap(), Vec::new());
    store.prefetch(&[&command]);
    store.apply(&at(0), &command, &mut reply);
    assert_eq!(Reply::decode(&reply), Some(expected));
}

fn done(version: u64) -> Reply<'static> {
    Reply::Done(Version(version))
}

fn stored(version: u64, value: &[u8]) -> StoredValue<'_> {
    StoredValue { version: Version(version), expiry: None, value }
}

#[test]
fn keys_and_values_are_any_bytes_and_empty_is_not_absent() {
    for key in [&b""[..], b"\0\xff{"] {
        let store = &mut Twins::default();
        expect(store, Command::Get { key }, Reply::Absent);
        for (version, value) in (1..).zip([&b"\0\x01"[..], b"\xff\xfe", b""]) {
            expect(store, Command::Put { key, value }, done(version));
            expect(store, Command::Get { key }, Reply::Found(stored(version, value)));
        }
        expect(store, Command::Delete { key }, done(4));
        expect(store, Command::Delete { key }, Reply::Absent);
    }
}

#[test]
fn a_conditional_write_creates_replaces_and_removes_only_what_it_expects() {
    let store = &mut Twins::default();
    let write = |condition, value| Command::Write { key: b"k", condition, value, micros: 0 };
    expect(store, write(Condition::Value(b"a"), Some(b"b")), Reply::Absent);
    expect(store, write(Condition::Always, None), Reply::Absent);
    expect(store, write(Condition::Absent, Some(b"a")), done(1));
    for condition in [Condition::Absent, Condition::Value(b"b"), Condition::Version(Version(2))] {
        expect(store, write(condition, None), Reply::Found(stored(1, b"a")));
    }
    expect(store, write(Condition::Version(Version(1)), Some(b"b")), done(2));
    expect(store, write(Condition::Value(b"b"), None), done(3));
    expect(store, write(Condition::Version(Version(2)), Some(b"c")), Reply::Absent);
}

#[test]
fn an_increment_refuses_what_is_not_a_number_and_changes_nothing() {
    let (store, key) = (&mut Twins::default(), &b"n"[..]);
    expect(store, Command::Increment { key, by: -5 }, Reply::Number(-5, Version(1)));
    expect(store, Command::Increment { key, by: i64::MIN }, Reply::Refused("the increment would overflow"));
    expect(store, Command::Get { key }, Reply::Found(stored(1, b"-5")));
    for (version, value) in (2..).zip([&b""[..], b"+1", b"01", b"1 ", b"\xff"]) {
        expect(store, Command::Put { key, value }, done(version));
        expect(
            store,
            Command::Increment { key, by: 1 },
            Reply::Refused("the value is not a 64-bit decimal integer"),
        );
    }
}

#[test]
fn a_key_expires_unless_it_is_set_again_and_a_snapshot_keeps_that() {
    let (store, copy, mut report) = (&mut Twins::default(), &mut Twins::default(), Vec::new());
    for (version, (key, micros)) in (1..).zip([(b"a", 10), (b"b", 5), (b"c", 10), (b"d", 11)]) {
        expect(
            store,
            Command::Write { key, condition: Condition::Always, value: Some(b"1"), micros },
            done(version),
        );
    }
    expect(store, Command::Put { key: b"b", value: b"" }, done(5));
    expect(store, Command::Increment { key: b"c", by: 1 }, Reply::Number(2, Version(6)));
    copy.restore(&mut &image(store).unwrap()[..]).unwrap();
    assert_eq!((copy.alarm(), copy.size()), (Some(Stamp(10)), store.size()));

    copy.wake(&at(10), &mut report);
    assert_eq!(Reply::decode(&report), Some(Reply::Expired(vec![b"a", b"c"], Version(11))));
    expect(copy, Command::Get { key: b"c" }, Reply::Absent);
    expect(copy, Command::Delete { key: b"d" }, done(12));
    assert_eq!((copy.alarm(), copy.size()), (None, 57));
}

#[test]
fn a_scan_stops_at_its_end_its_count_or_its_bytes() {
    let store = &mut Twins::default();
    (1..)
        .zip([b"c", b"a", b"b"])
        .for_each(|(version, key)| expect(store, Command::Put { key, value: key }, done(version)));
    let [a, b, c] = [(2, b"a"), (3, b"b"), (1, b"c")].map(|(version, key)| (&key[..], stored(version, key)));
    let scan = |key, after, end, count, bytes| Command::Scan { key, after, end, count, bytes };
    expect(store, scan(b"", false, None, 9, 999), Reply::Page(vec![a, b, c], false));
    expect(store, scan(b"a", true, Some(b"c"), 1, 999), Reply::Page(vec![b], false));
    expect(store, scan(b"a", false, None, 2, 999), Reply::Page(vec![a, b], true));
    expect(store, scan(b"aa", true, None, 9, 0), Reply::Page(vec![b], true));
}

#[test]
fn a_query_cannot_write() {
    let mut reply = Vec::new();
    Twins::default().query(&Command::Delete { key: b"k" }.encode().unwrap(), &mut reply);
    assert_eq!(Reply::decode(&reply), Some(Reply::Refused("a read cannot change a key")));
}

#[test]
fn the_limits_are_exact() {
    let big = vec![0; VALUE_BYTES + 1];
    let put = |key, value| Command::Put { key: &big[..key], value: &big[..value] }.encode();
    assert_eq!(put(KEY_BYTES + 1, 0), Err(InvalidCommand::Key(KEY_BYTES + 1)));
    assert_eq!(put(0, VALUE_BYTES + 1), Err(InvalidCommand::Value(VALUE_BYTES + 1)));
    let mut largest = put(KEY_BYTES, VALUE_BYTES).unwrap();
    assert_eq!(loggos_kv::Store::check(&largest), Ok(()));
    largest.push(0);
    assert!(loggos_kv::Store::check(&largest).is_err());
}

#[test]
fn the_bytes_are_pinned() {
    let key = &b"k"[..];
    let write = |condition, value| Command::Write { key, condition, value, micros: 7 };
    for (command, bytes) in [
        (Command::Get { key }, &b"\x01\x01\0k"[..]),
        (Command::Put { key, value: b"v" }, b"\x02\x01\0kv"),
        (Command::Delete { key }, b"\x03\x01\0k"),
        (write(Condition::Always, Some(b"v")), b"\x04\x01\0k\x07\0\0\0\0\0\0\0\x01\0\0\0v\0"),
        (write(Condition::Absent, None), b"\x04\x01\0k\x07\0\0\0\0\0\0\0\xff\xff\xff\xff\x01"),
        (
            write(Condition::Version(Version(9)), None),
            b"\x04\x01\0k\x07\0\0\0\0\0\0\0\xff\xff\xff\xff\x02\x09\0\0\0\0\0\0\0",
        ),
        (write(Condition::Value(b"o"), None), b"\x04\x01\0k\x07\0\0\0\0\0\0\0\xff\xff\xff\xff\x03o"),
        (Command::Increment { key, by: 2 }, b"\x05\x01\0k\x02\0\0\0\0\0\0\0"),
        (
            Command::Scan { key, after: true, end: Some(b"z"), count: 2, bytes: 3 },
            b"\x06\x01\0k\x01\x02\0\0\0\x03\0\0\0\x01\0\0\0z",
        ),
    ] {
        assert_eq!((command.encode().as_deref(), Command::decode(bytes)), (Ok(bytes), Ok(command)));
    }
    for (reply, bytes) in [
        (done(9), &b"\0\x09\0\0\0\0\0\0\0"[..]),
        (Reply::Absent, b"\x01"),
        (
            Reply::Found(StoredValue { expiry: Some(Stamp(7)), ..stored(9, b"v") }),
            b"\x02\x09\0\0\0\0\0\0\x80\x07\0\0\0\0\0\0\0v",
        ),
        (Reply::Number(2, Version(9)), b"\x03\x02\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0"),
        (Reply::Refused("no"), b"\x04no"),
        (
            Reply::Page(vec![(key, stored(9, b"v"))], true),
            b"\x05\x01\x01\0\0\0k\x09\0\0\0\x09\0\0\0\0\0\0\0v",
        ),
        (Reply::Expired(vec![key], Version(9)), b"\x06\x09\0\0\0\0\0\0\0\x01\0\0\0k"),
    ] {
        let mut encoded = Vec::new();
        reply.encode(&mut encoded);
        assert_eq!((&encoded[..], Reply::decode(bytes)), (bytes, Some(reply)));
    }
}

#[test]
fn the_bytes_of_a_snapshot_are_pinned() {
    let store = &mut Twins::default();
    expect(store, Command::Put { key: b"k", value: b"vv" }, done(1));
    let bytes = image(store).unwrap();
    assert_eq!(
        bytes,
        b"\x05\0\0\0\0\0\0\0\x01\0\0\0\0\x01\0\0\0\0\0\0\0\x01\0\x0a\0\0\0k\x01\0\0\0\0\0\0\0vv"
    );
    assert!(store.restore(&mut &bytes[..bytes.len() - 1]).is_err());
}

proptest! {
    #[test]
    fn any_bytes_get_a_reply_and_only_a_command_has_an_effect(
        bytes in vec(prop_oneof![0..7u8, Just(0), Just(255)], 0..20),
    ) {
        let (mut store, mut reply) = (Twins::default(), Vec::new());
        store.apply(&at(0), &bytes, &mut reply);
        match Command::decode(&bytes) {
            Ok(command) => prop_assert_eq!(command.encode()?, bytes),
            Err(_) => {
                prop_assert!(matches!(Reply::decode(&reply), Some(Reply::Refused(_))));
                prop_assert_eq!(store.size(), 0);
            }
        }
    }
}

#[test]
fn u2_the_store_does_not_pass_over_a_command_that_it_cannot_read() {
    // A plain command and a transaction's request, each of a kind that a later release may add.
    for unknown in [&b"\x08\x01\0k"[..], b"\x07\x7f"] {
        let outcome = Twins::default().try_apply(&Context::default(), unknown, &mut Vec::new());
        assert_eq!(outcome, Err("the bytes are not a key-value command".into()));
    }
}
