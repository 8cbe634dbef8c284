//! Torn writes and damage.

use loggos_storage::{FIRST_FORMAT, Part, Scrub, Target, record};
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::*;

fn without_batch(record: &Record) -> Record {
    let Record::Accepted(LogEntry { slot, ballot, batch }) = record else { panic!("{record:?} has none") };
    Record::Damaged(DamagedEntry { slot: *slot, ballot: *ballot, digest: batch.digest() })
}

fn assert_damaged(mut disk: MemoryDisk, file: &str) {
    let before = disk.clone();
    match recover(&mut disk, false) {
        Err(Error::Damaged { path, .. }) => assert_eq!(path.to_str(), Some(file)),
        other => panic!("expected damage to {file}, found {:?}", other.map(|(_, records, _)| records.len())),
    }
    assert!(disk == before, "a damaged log was changed");
}

proptest! {
    #[test]
    fn d1_a_torn_last_write_is_dropped_whichever_sectors_landed(
        sizes in vec(0..20_000usize, 0..8),
        size in 1000..20_000usize,
        landed in vec(any::<bool>(), 48),
    ) {
        let (mut disk, mut wal, mut records) = written(&sizes, false);
        wal.append(replica(0), accepted(99, size));
        let write = loop {
            match wal.poll(false).unwrap() {
                DiskRequest::Write(write) => break write,
                roll => roll.perform(&mut disk).map(|()| wal.handle_done())?,
            };
        };
        let mut whole = vec![0; write.size()];
        write.encode(&mut whole);
        let place = &mut disk.files.get_mut(&write.file()).unwrap()[write.offset()..][..write.size()];
        for ((old, new), _) in place.chunks_mut(512).zip(whole.chunks(512)).zip(landed).filter(|(_, landed)| *landed) {
            old.copy_from_slice(new);
        }
        let (is_whole, is_untouched) = (*place == *whole, place.iter().all(|&byte| byte == 0));
        records.extend(is_whole.then(|| accepted(99, size)));

        let (_, found, was_torn) = recover(&mut disk, false)?;
        prop_assert_eq!(found, records);
        prop_assert_eq!(was_torn, !is_whole && !is_untouched);
    }

    #[test]
    fn d10_a_flipped_bit_in_a_sealed_log_costs_one_batch_at_most(
        sizes in vec(0..20_000usize, 1..8),
        (file, byte, bit) in (any::<Index>(), any::<Index>(), 0..8u8),
    ) {
        let (mut disk, _, records) = written(&sizes, true);
        let name = file.get(&Vec::from_iter(disk.files.keys().cloned())).clone();
        let contents = disk.files.get_mut(&name).unwrap();
        let used = contents.iter().rposition(|&byte| byte != 0).unwrap() + 1;
        contents[byte.index(used)] ^= 1 << bit;
        let found = recover(&mut disk, false)?.1;
        let changed = Vec::from_iter(found.iter().zip(&records).filter(|(found, written)| found != written));
        prop_assert!(found.len() == records.len() && changed.len() <= 1);
        prop_assert!(changed.iter().all(|&(found, written)| *found == without_batch(written)));
    }

    #[test]
    fn in_format_1_it_is_damage_or_harmless(
        sizes in vec(0..20_000usize, 1..8),
        (file, byte, bit) in (any::<Index>(), any::<Index>(), 0..8u8),
    ) {
        let (mut disk, _, records) = written_in(FIRST_FORMAT, &sizes, true);
        let name = file.get(&Vec::from_iter(disk.files.keys().cloned())).clone();
        let contents = disk.files.get_mut(&name).unwrap();
        let used = contents.iter().rposition(|&byte| byte != 0).unwrap() + 1;
        contents[byte.index(used)] ^= 1 << bit;
        match recover(&mut disk.clone(), false) {
            Ok((_, found, _)) => prop_assert_eq!(found, records),
            Err(_) => assert_damaged(disk, &name),
        }
    }

    #[test]
    fn mangled_records_never_panic_and_decode_only_as_they_encode(
        edits in vec((any::<Index>(), any::<u8>()), 0..4),
        keep in any::<Index>(),
    ) {
        let mut bytes = Vec::new();
        let (promised, learned) = (Record::Promised(Ballot::default()), Record::Learned(Slot(2), Batch::default()));
        let lost = [without_batch(&accepted(1, 3)), Record::Lost(Slot(3), None), Record::Lost(Slot(4), Some(Digest(5)))];
        for record in [promised, accepted(1, 3), Record::Chosen(Slot(1)), learned].into_iter().chain(lost) {
            let before = bytes.len();
            record::encode(replica(3), &record, &mut bytes);
            prop_assert_eq!(bytes.len() - before, record::size(&record));
        }
        for (index, byte) in edits.iter() {
            *index.get_mut(&mut bytes) = *byte;
        }
        for bytes in [&bytes[..], &bytes[..keep.index(bytes.len())]] {
            let mut again = Vec::new();
            if let Ok(records) = record::decode(bytes) {
                for (group, record) in records.iter() {
                    record::encode(*group, record, &mut again);
                }
                prop_assert_eq!(again, bytes);
            }
        }
    }
}

/// Every combination of: what is wrong with a write, what there is to prove that it was synced, and whether the
/// copy of its summary is intact.
#[test]
fn d10_the_recovery_decision_table() {
    let (promise, own, next) =
        (Record::Promised(Ballot { round: 2, ..Ballot::default() }), 3 * SECTOR, 4 * SECTOR);
    for harm in ["none", "header", "table", "batch", "table and batch", "all"] {
        for proof in ["none", "seal", "write", "torn write", "closed segment"] {
            for has_copy in [true, false] {
                let (mut disk, mut wal, mut records) = written(&[10], false);
                wal.append(replica(0), promise.clone());
                records.extend([promise.clone()].into_iter().chain(write_each(
                    &mut wal,
                    &mut disk,
                    2..3,
                    1000,
                )));
                let later = write_each(&mut wal, &mut disk, 3..3 + u64::from(proof.ends_with("write")), 1000);
                drain(&mut wal, &mut disk, proof == "seal");
                let copy = match proof {
                    "closed segment" => recover(&mut disk, false).map(|_| (SECOND, SECTOR)).unwrap(),
                    _ => (FIRST, next),
                };
                let mut flip = |(name, start): (&str, usize), byte: usize, is_hit: bool| {
                    disk.files.get_mut(name).unwrap()[start + byte] ^= u8::from(is_hit);
                };
                flip(copy, 30, !has_copy);
                flip((FIRST, next), 900, proof == "torn write");
                flip((FIRST, own), 5, harm == "header");
                flip((FIRST, own), 30, harm.contains("table"));
                flip((FIRST, own), 900, harm.contains("batch"));
                if harm == "all" {
                    disk.files.get_mut(FIRST).unwrap()[own..next].fill(0);
                }

                match (harm, proof) {
                    ("none", _) => {}
                    (_, "none") => records.truncate(1),
                    ("header" | "table" | "table and batch" | "all", _) if !has_copy => {
                        assert_damaged(disk, FIRST);
                        continue;
                    }
                    ("batch" | "table and batch" | "all", _) => records[2] = without_batch(&records[2]),
                    _ => {}
                }
                records.extend(later.into_iter().filter(|_| proof == "write" && has_copy));
                for start in ["first", "second"] {
                    let found = recover(&mut disk, false).unwrap().1;
                    assert_eq!(found, records, "{harm}, {proof}, copy: {has_copy}, at the {start} start");
                }
            }
        }
    }
}

/// Every combination of: what is wrong with a write, and what there is to prove that it was synced.
#[test]
fn the_recovery_decision_table_of_format_1() {
    for harm in ["header", "body", "all"] {
        for proof in ["none", "seal", "write", "torn write", "closed segment"] {
            let sizes: &[usize] = if proof.ends_with("write") { &[10, 10, 10] } else { &[10, 10] };
            let (mut disk, _, records) = written_in(FIRST_FORMAT, sizes, proof == "seal");
            if proof == "closed segment" {
                recover(&mut disk, false).unwrap();
            }
            let segment = disk.files.get_mut(FIRST).unwrap();
            match harm {
                "header" => segment[2 * SECTOR + 5] ^= 1,
                "body" => segment[2 * SECTOR + 30] ^= 1,
                _ => segment[2 * SECTOR..3 * SECTOR].fill(0),
            }
            if proof == "torn write" {
                segment[3 * SECTOR + 30] ^= 1;
            }
            match proof {
                "none" => assert_eq!(recover(&mut disk, false).unwrap().1, records[..1], "{harm}"),
                _ => assert_damaged(disk, FIRST),
            }
        }
    }
}

#[test]
fn d10_one_copy_of_a_manifest_or_of_a_segments_header_is_enough() {
    let (whole, _, records) = written(&[10], true);
    for (name, sector) in [(MANIFEST, 0), (MANIFEST, 1), (FIRST, 0)] {
        let mut disk = whole.clone();
        disk.files.get_mut(name).unwrap()[sector * SECTOR..][..SECTOR].fill(0xee);
        let recovered =
            Wal::recover(&mut disk, OWNER, false, [].into(), &limits(), |_, _, _| Ok(Ok(()))).unwrap();
        assert!(
            matches!(recovered.flaws(), [flaw] if flaw.file == name && matches!(flaw.part, Part::Copy(_)))
        );
        assert_eq!(recover(&mut disk, false).unwrap().1, records);
    }
    for name in [MANIFEST, FIRST] {
        let mut disk = whole.clone();
        disk.files.get_mut(name).unwrap().fill(0);
        assert_damaged(disk, name);
    }
}

/// The files in which one pass of the scrub finds damage.
fn scrub(wal: &Wal, disk: &mut MemoryDisk) -> Vec<Target> {
    let (mut next, mut found) = (Some(Scrub::first(wal)), Vec::new());
    while let Some(mut scrub) = next {
        // This log has no node.
        if scrub.advance(disk, 2 * SECTOR).is_err() && scrub.target() != Target::Identity {
            found.push(scrub.target());
        }
        next = scrub.next(wal);
    }
    found
}

#[test]
fn the_scrub_finds_a_flip_in_any_sector_whatever_the_size_of_its_write() {
    for format in [FIRST_FORMAT, NEWEST_FORMAT] {
        let (mut whole, wal, _) = written_in(format, &[10, 40_000, 5000, 30_000, 10], false);
        assert_eq!(scrub(&wal, &mut whole), []);
        for (name, target) in
            [(MANIFEST, Target::Manifest), (FIRST, Target::Segment(1)), (SECOND, Target::Segment(2))]
        {
            for start in
                (0..whole.files[name].len()).step_by(SECTOR).filter(|&start| whole.files[name][start] != 0)
            {
                let mut disk = whole.clone();
                disk.files.get_mut(name).unwrap()[start + 20] ^= 1;
                assert_eq!(scrub(&wal, &mut disk), [target], "format {format}, at byte {start}");
            }
        }
    }
}

#[test]
fn a_missing_or_shortened_file_is_damage() {
    let (disk, ..) = written(&[40_000, 40_000], false);
    assert_eq!(disk.files.len(), 3);
    for name in disk.files.keys() {
        let (mut missing, mut short) = (disk.clone(), disk.clone());
        missing.files.remove(name);
        short.files.get_mut(name).unwrap().truncate(if name == MANIFEST { 20 } else { SECTOR });
        assert_damaged(missing, name);
        assert_damaged(short, name);
    }
}

#[test]
fn a_dropped_write_stays_dropped_if_its_sectors_land_later() {
    let (complete, _, records) = written(&[10, 10], false);
    let (mut disk, ..) = written(&[10], false);
    let (mut wal, ..) = recover(&mut disk, false).unwrap();
    wal.append(replica(0), accepted(7, 10));
    drain(&mut wal, &mut disk, false);
    disk.files.insert(FIRST.into(), complete.files[FIRST].clone());
    assert_eq!(recover(&mut disk, false).unwrap().1, [records[0].clone(), accepted(7, 10)]);
}

#[test]
fn a_write_from_another_place_is_not_taken_for_a_later_one() {
    let (mut disk, _, records) = written(&[10], false);
    disk.files.get_mut(FIRST).unwrap().copy_within(SECTOR..2 * SECTOR, 5 * SECTOR);
    assert_eq!(recover(&mut disk, false).unwrap().1, records);
}
