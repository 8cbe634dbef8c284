//! What only the store on disk has: commits, a budget, and files that can be damaged.

use std::{
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use loggos_core::{Context, Durable, StateMachine};
use loggos_kv::{
    Condition, Disk, DiskStore, Store,
    internal::{Action, Command, Program, Step, TxnRequest},
};

use crate::twins::{image, open};

fn put(store: &mut DiskStore, number: u32, value: &[u8]) {
    let (key, micros) = (&number.to_be_bytes()[..], u64::from(number.is_multiple_of(7)) * 1000);
    let write = Command::Write { key, condition: Condition::Always, value: Some(value), micros };
    store.apply(&Context::default(), &write.encode().unwrap(), &mut Vec::new());
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// All that it says of 300 keys, unless it says that it has failed.
fn answers(store: &mut DiskStore) -> io::Result<Vec<u8>> {
    let mut all = store.checkpoint()?.unwrap_or_default();
    let gets = (0..300u32).map(|number| Command::Get { key: &number.to_be_bytes() }.encode().unwrap());
    let scan = Command::Scan { key: &[0, 0, 0, 9], after: true, end: None, count: 999, bytes: 1 << 20 };
    for query in gets.chain([scan.encode().unwrap()]) {
        let mut reply = Vec::new();
        store.query(&query, &mut reply);
        all.extend(reply);
    }
    all.extend(format!("{} {:?}", store.size(), store.alarm()).bytes());
    store.health()?;
    all.extend(image(store)?);
    Ok(all)
}

#[test]
fn no_flipped_bit_cut_or_missing_file_becomes_a_wrong_reply() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder).unwrap();
    for round in 1..4 {
        (0..300).step_by(round).for_each(|number| put(&mut store, number, &[round as u8; 20]));
        store.commit(&[round as u8]).unwrap();
    }
    let right = answers(&mut store).unwrap();
    drop(store);
    drop(open(&folder).unwrap());

    let mut noticed = 0;
    let mut expect_no_wrong_reply =
        |what: String| match open(&folder).and_then(|mut store| answers(&mut store)) {
            Ok(found) => assert!(found == right, "{what}"),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::InvalidData, "{what}: {error}");
                noticed += 1;
            }
        };
    for path in files(folder.path()) {
        let whole = fs::read(&path).unwrap();
        // What follows a file's blocks of data says where those are, so there each byte has its turn.
        for byte in (0..whole.len()).filter(|byte| byte % 31 == 0 || byte + 1200 > whole.len()) {
            let mut flipped = whole.clone();
            flipped[byte] ^= 1 << (byte % 8);
            fs::write(&path, flipped).unwrap();
            expect_no_wrong_reply(format!("byte {byte} of {path:?}"));
        }
        if let Some(list) = whole.windows(4).rposition(|magic| magic == b"TOC!") {
            let mut flipped = whole.clone();
            flipped[list + 7] ^= 0x80;
            fs::write(&path, flipped).unwrap();
            expect_no_wrong_reply(format!("two billion sections in {path:?}"));
        }
        for length in [0, whole.len() / 2, whole.len() - 1] {
            fs::write(&path, &whole[..length]).unwrap();
            expect_no_wrong_reply(format!("{length} bytes of {path:?}"));
        }
        fs::remove_file(&path).unwrap();
        expect_no_wrong_reply(format!("no {path:?}"));
        fs::write(&path, whole).unwrap();
    }
    assert!(noticed > 2000, "{noticed}");
    assert!(answers(&mut open(&folder).unwrap()).unwrap() == right, "a failed start has changed a file");
}

#[test]
fn a_store_that_has_failed_does_not_commit() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder).unwrap();
    (0..300).for_each(|number| put(&mut store, number, &[7; 1000]));
    store.commit(b"first").unwrap();
    drop(store);
    let largest = files(folder.path()).into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&largest).unwrap();
    bytes[150_000] ^= 1;
    fs::write(largest, bytes).unwrap();

    let mut store = open(&folder).unwrap();
    (0..300).for_each(|number| put(&mut store, number, b"new"));
    assert_eq!(store.health().unwrap_err().to_string(), "a block fails its checksum");
    assert!(store.commit(b"second").is_err());
    drop(store);
    assert_eq!(open(&folder).unwrap().checkpoint().unwrap().unwrap(), b"first");
}

#[test]
fn a_tree_that_outlives_its_folder_leaves_the_next_one_alone() {
    let (disk, scratch) = (Disk::new(0), tempfile::tempdir().unwrap());
    let folder = scratch.path().join("state");
    let fill = || {
        fs::create_dir(&folder).unwrap();
        let mut store = disk.open(&folder).unwrap();
        put(&mut store, 1, b"value");
        store.commit(b"").map(|()| store).unwrap()
    };
    let mut old = fill();
    let frozen = old.snapshot();
    old.restore(&mut &image(&mut Store::default()).unwrap()[..]).and_then(|()| old.commit(b"")).unwrap();
    drop(old);
    fs::rename(&folder, scratch.path().join("aside")).unwrap();
    let right = answers(&mut fill()).unwrap();
    drop(frozen);
    assert!(answers(&mut disk.open(&folder).unwrap()).unwrap() == right);
}

#[test]
fn all_groups_share_one_budget_and_the_one_that_uses_it_is_asked_to_commit() {
    let (disk, folders) = (Disk::new(4 << 20), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let [mut busy, mut quiet] = folders.each_ref().map(|folder| disk.open(folder.path()).unwrap());
    (0..1000).for_each(|_| put(&mut busy, 1, &[0; 10_000]));
    (0..20).for_each(|number| put(&mut quiet, number, &[0; 10_000]));
    (0..70).for_each(|number| put(&mut busy, number, &[0; 10_000]));
    assert!(!busy.wants_commit());
    (70..90).for_each(|number| put(&mut busy, number, &[0; 10_000]));
    assert!(busy.wants_commit() && !quiet.wants_commit());
    busy.commit(b"").unwrap();
    assert!(!busy.wants_commit());
}

#[test]
fn overwritten_and_flushed_keys_give_their_space_back() {
    let folder = tempfile::tempdir().unwrap();
    let used = || files(folder.path()).iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    let mut store = open(&folder).unwrap();
    for _ in 0..200 {
        (0..100).for_each(|number| put(&mut store, number, &[0; 1000]));
        store.commit(b"").unwrap();
    }
    drop(store);
    assert!(used() < 50 * 100_000, "{}", used());

    let (mut store, flush) = (open(&folder).unwrap(), Program::from_iter([Step("".into(), Action::Clear)]));
    store.apply(&Context::default(), &TxnRequest::Run(flush).encode(), &mut Vec::new());
    store.commit(b"").unwrap();
    drop(store);
    assert!(used() < 10_000, "{}", used());
}
