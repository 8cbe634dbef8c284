//! Snapshot files, and the recycling of the segments that they cover.

use loggos_core::{GroupId, Incarnation, Slot};
use loggos_paxos::*;
use loggos_storage::{
    Error, FIRST_FORMAT, MemoryDisk, NEWEST_FORMAT, Owner, Part, Retention, SECTOR, Wal, WalLimits,
    snapshot::{self, Coverage, Draft, Label},
};

const LABEL: Label = Label { incarnation: Incarnation(1), group: GroupId(0), generation: 3, serial: 1 };
const NAME: &str = "group-0.snapshot";

fn coverage() -> Coverage {
    Coverage { slot: Slot(5), residue: vec![Record::Promised(Ballot { round: 1, ..Ballot::default() })] }
}

fn draft(disk: &mut MemoryDisk, chunks: &[&[u8]]) -> Draft {
    draft_in(NEWEST_FORMAT, disk, chunks)
}

fn draft_in(format: u32, disk: &mut MemoryDisk, chunks: &[&[u8]]) -> Draft {
    let mut draft = Draft::new(LABEL, format);
    for chunk in chunks.iter() {
        draft.append(disk, chunk).unwrap();
    }
    draft
}

fn load(disk: &mut MemoryDisk) -> Result<Option<(Vec<u8>, Coverage)>, Error> {
    let mut state = Vec::new();
    let loaded = snapshot::load(disk, LABEL.incarnation, LABEL.group, |source| {
        source.read_to_end(&mut state).map(drop)
    })?;
    Ok(loaded.map(|loaded| (state, loaded.coverage)))
}

#[test]
fn the_old_snapshot_stands_until_the_new_one_is_whole() {
    let disk = &mut MemoryDisk::default();
    assert_eq!(load(disk).unwrap(), None);
    draft(disk, &[b"old", b"", b"er"]).finish(disk, &coverage()).unwrap();
    let mut new = draft(disk, &[b"new"]);
    assert_eq!(load(disk).unwrap(), Some((b"older".into(), coverage())));
    new.finish(disk, &coverage()).unwrap();
    assert_eq!((load(disk).unwrap(), disk.files.len()), (Some((b"new".into(), coverage())), 1));
}

#[test]
fn in_format_1_every_flipped_bit_every_cut_and_a_swap_of_chunks_is_damage() {
    let mut disk = MemoryDisk::default();
    draft_in(FIRST_FORMAT, &mut disk, &[b"one", b"two"]).finish(&mut disk, &coverage()).unwrap();
    let whole = disk.files[NAME].clone();
    let flipped = (0..whole.len() * 8).map(|bit| {
        let mut file = whole.clone();
        file[bit / 8] ^= 1 << (bit % 8);
        file
    });
    let swapped = [&whole[..44], &whole[59..74], &whole[44..59], &whole[74..]].concat();
    assert!(
        whole[44..59].windows(3).any(|it| it == b"one") && whole[59..74].windows(3).any(|it| it == b"two")
    );
    for file in flipped.chain((0..whole.len()).map(|end| whole[..end].to_vec())).chain([swapped]) {
        disk.files.insert(NAME.into(), file);
        assert!(matches!(load(&mut disk), Err(Error::Damaged { path, .. }) if path.ends_with(NAME)));
    }
}

/// Every combination of the parts of a snapshot that can be damaged.
#[test]
fn d10_the_decision_table_of_a_snapshot() {
    let mut whole = MemoryDisk::default();
    draft(&mut whole, &[b"one", b"two"]).finish(&mut whole, &coverage()).unwrap();
    for harm in 0..16 {
        let [header, state, last, trailer] = [1, 2, 4, 8].map(|bit| harm & bit != 0);
        let (mut disk, mut found) = (whole.clone(), Vec::new());
        for (is_hit, byte) in [(header, 20), (state, 72), (last, 90), (trailer, SECTOR + 30)] {
            disk.files.get_mut(NAME).unwrap()[byte] ^= u8::from(is_hit);
        }
        let loaded = snapshot::load(&mut disk, LABEL.incarnation, LABEL.group, |source| {
            source.read_to_end(&mut found).map(drop)
        });
        if trailer && (header || last) {
            assert!(matches!(loaded, Err(Error::Damaged { .. })), "{harm:04b}");
            continue;
        }
        let loaded = loaded.unwrap().unwrap();
        assert_eq!((loaded.label, &loaded.coverage, loaded.flaw.is_some()), (LABEL, &coverage(), harm > 0));
        assert_eq!(found, if state { &b"one"[..] } else { b"onetwo" }, "{harm:04b}");
        assert_eq!(loaded.flaw.is_some_and(|flaw| flaw.part == Part::State(LABEL.group, Slot(5))), state);
    }
}

#[test]
fn d10_no_flipped_bit_costs_the_promise_or_passes_for_the_state() {
    let mut whole = MemoryDisk::default();
    draft(&mut whole, &[b"one", b"two"]).finish(&mut whole, &coverage()).unwrap();
    for bit in (0..140 * 8).chain(SECTOR * 8..whole.files[NAME].len() * 8) {
        let mut disk = whole.clone();
        disk.files.get_mut(NAME).unwrap()[bit / 8] ^= 1 << (bit % 8);
        let (state, found) = load(&mut disk).unwrap().unwrap();
        assert!(found == coverage() && b"onetwo".starts_with(&state), "bit {bit}");
    }
}

#[test]
fn a_snapshot_that_has_lost_its_state_is_kept_when_nothing_better_replaces_it() {
    let disk = &mut MemoryDisk::default();
    draft(disk, &[b"old"]).finish(disk, &coverage()).unwrap();
    let replace = |disk: &mut MemoryDisk, lost| {
        let coverage = Coverage { slot: Slot(0), residue: vec![Record::Lost(Slot(lost), None)] };
        draft(disk, &[b""]).finish(disk, &coverage).unwrap();
    };
    let old = disk.files[NAME].clone();
    (0..2).for_each(|_| replace(disk, 5));
    draft(disk, &[b"later"]).finish(disk, &coverage()).unwrap();
    let later = disk.files[NAME].clone();
    replace(disk, 9);
    assert_eq!([5, 9].map(|slot| &disk.files[&format!("damaged-{NAME}.{slot}")]), [&old, &later]);
}

#[test]
fn covered_segments_are_recycled_and_the_log_then_needs_that_snapshot() {
    let (owner, limits) = (
        Owner { incarnation: LABEL.incarnation, shard: 0 },
        WalLimits { segment_bytes: 5 * SECTOR, retention: Retention::NONE, ..WalLimits::default() },
    );
    let recover = |disk: &mut MemoryDisk, serial| {
        let mut rounds = Vec::new();
        let recovered =
            Wal::recover(disk, owner, true, [(LABEL.group, serial)].into(), &limits, |_, _, record| {
                let Record::Promised(ballot) = record else { panic!() };
                rounds.push(ballot.round);
                Ok(Ok(()))
            });
        recovered.and_then(|recovered| {
            let is_torn = recovered.is_torn();
            Ok((recovered.open(disk, NEWEST_FORMAT, Vec::new())?, rounds, is_torn))
        })
    };
    let disk = &mut MemoryDisk::default();
    let (mut wal, ..) = recover(disk, 0).unwrap();
    for round in 1..=41 {
        wal.append(
            ReplicaId { group: LABEL.group, generation: 0 },
            Record::Promised(Ballot { round, ..Ballot::default() }),
        );
        while let Some(request) = wal.poll(false) {
            request.perform(disk).unwrap();
            wal.handle_done();
        }
        if round % 6 == 0 {
            wal.handle_snapshot(wal.snapshot_point(LABEL.group), round / 6);
            assert_eq!(wal.pins().count(), 0);
        }
        assert!(disk.files.len() <= 6, "{:?}", disk.files.keys());
    }
    for too_old in [0, 5] {
        assert!(matches!(recover(disk, too_old), Err(Error::Damaged { path, .. }) if path.ends_with(NAME)));
    }
    // The open segment still holds a write from its earlier life, which is neither a record nor a tear.
    let (_, rounds, was_torn) = recover(disk, 6).unwrap();
    assert_eq!((rounds, was_torn), (Vec::from_iter(34..=41), false));
}
