//! The store's commands, and their bytes.

use loggos_kv::{Command, InvalidCommand, KEY_BYTES, Reply, Store, VALUE_BYTES};
use loggos_paxos::{Context, StateMachine};
use proptest::{collection::vec, prelude::*};

#[track_caller]
fn expect(store: &mut Store, command: Command<'_>, expected: Reply<'_>) {
    let (command, mut reply) = (command.encode().unwrap(), Vec::new());
    store.prefetch(&[&command]);
    store.apply(&Context::default(), &command, &mut reply);
    assert_eq!(Reply::decode(&reply), Some(expected));
}

#[test]
fn keys_and_values_are_any_bytes_and_empty_is_not_absent() {
    let store = &mut Store::default();
    for key in [&b""[..], b"\0\xff{"] {
        expect(store, Command::Get { key }, Reply::Absent);
        for value in [&b"\0\x01"[..], b"\xff\xfe", b""] {
            expect(store, Command::Put { key, value }, Reply::Done);
            expect(store, Command::Get { key }, Reply::Value(value));
        }
        expect(store, Command::CompareAndSwap { key, expected: None, new: None }, Reply::Value(b""));
        expect(store, Command::Delete { key }, Reply::Done);
        expect(store, Command::Delete { key }, Reply::Absent);
    }
}

#[test]
fn a_swap_creates_replaces_and_removes_only_what_it_expects() {
    let store = &mut Store::default();
    let swap = |expected, new| Command::CompareAndSwap { key: b"k", expected, new };
    expect(store, swap(Some(b"a"), Some(b"b")), Reply::Absent);
    expect(store, swap(None, Some(b"a")), Reply::Done);
    expect(store, swap(Some(b"b"), None), Reply::Value(b"a"));
    expect(store, swap(Some(b"a"), None), Reply::Done);
    assert_eq!(store.get(b"k"), None);
}

#[test]
fn an_increment_refuses_what_is_not_a_number_and_changes_nothing() {
    let (store, key) = (&mut Store::default(), &b"n"[..]);
    expect(store, Command::Increment { key, by: -5 }, Reply::Number(-5));
    expect(store, Command::Increment { key, by: i64::MIN }, Reply::Refused("the increment would overflow"));
    assert_eq!(store.get(key), Some(&b"-5"[..]));
    for value in [&b""[..], b"+1", b"01", b"1 ", b"\xff"] {
        expect(store, Command::Put { key, value }, Reply::Done);
        expect(
            store,
            Command::Increment { key, by: 1 },
            Reply::Refused("the value is not a 64-bit decimal integer"),
        );
    }
}

#[test]
fn a_query_cannot_write() {
    let mut reply = Vec::new();
    Store::default().query(&Command::Delete { key: b"k" }.encode().unwrap(), &mut reply);
    assert_eq!(Reply::decode(&reply), Some(Reply::Refused("a read cannot change a key")));
}

#[test]
fn the_limits_are_exact() {
    let big = vec![0; VALUE_BYTES + 1];
    let put = |key, value| Command::Put { key: &big[..key], value: &big[..value] }.encode();
    assert_eq!(put(KEY_BYTES + 1, 0), Err(InvalidCommand::Key(KEY_BYTES + 1)));
    assert_eq!(put(0, VALUE_BYTES + 1), Err(InvalidCommand::Value(VALUE_BYTES + 1)));
    let mut largest = put(KEY_BYTES, VALUE_BYTES).unwrap();
    assert_eq!(Store::check(&largest), Ok(()));
    largest.push(0);
    assert!(Store::check(&largest).is_err());
}

#[test]
fn the_bytes_are_pinned() {
    let key = &b"k"[..];
    for (command, bytes) in [
        (Command::Get { key }, &b"\x01\x01\0k"[..]),
        (Command::Put { key, value: b"v" }, b"\x02\x01\0kv"),
        (Command::Delete { key }, b"\x03\x01\0k"),
        (
            Command::CompareAndSwap { key, expected: None, new: Some(b"v") },
            b"\x04\x01\0k\xff\xff\xff\xff\x01\0\0\0v",
        ),
        (Command::Increment { key, by: 2 }, b"\x05\x01\0k\x02\0\0\0\0\0\0\0"),
    ] {
        assert_eq!((command.encode().as_deref(), Command::decode(bytes)), (Ok(bytes), Ok(command)));
    }
    for (reply, bytes) in [
        (Reply::Done, &b""[..]),
        (Reply::Absent, b"\x01"),
        (Reply::Value(b"v"), b"\x02v"),
        (Reply::Number(2), b"\x03\x02\0\0\0\0\0\0\0"),
        (Reply::Refused("no"), b"\x04no"),
    ] {
        assert_eq!(Reply::decode(bytes), Some(reply));
    }
}

#[test]
fn the_bytes_of_a_snapshot_are_pinned() {
    let (store, mut bytes) = (&mut Store::default(), Vec::new());
    expect(store, Command::Put { key: b"k", value: b"vv" }, Reply::Done);
    store.snapshot().read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, b"\x01\0\0\0\0\0\0\0\x01\0\x02\0\0\0kvv");
    assert!(store.restore(&mut &bytes[..bytes.len() - 1]).is_err());
}

proptest! {
    #[test]
    fn any_bytes_get_a_reply_and_only_a_command_has_an_effect(
        bytes in vec(prop_oneof![0..6u8, Just(0), Just(255)], 0..14),
    ) {
        let (mut store, mut reply) = (Store::default(), Vec::new());
        store.apply(&Context::default(), &bytes, &mut reply);
        match Command::decode(&bytes) {
            Ok(command) => prop_assert_eq!(command.encode()?, bytes),
            Err(_) => {
                prop_assert!(matches!(Reply::decode(&reply), Some(Reply::Refused(_))));
                prop_assert_eq!(store.iter().count(), 0);
            }
        }
    }
}
