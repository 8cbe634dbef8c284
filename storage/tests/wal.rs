//! The log under torn writes and under damage.

use std::{io::ErrorKind, ops::Range};

use loggos_core::{Bundle, ClientId, GroupId, Incarnation, Slot, Stamp};
use loggos_paxos::*;
use loggos_storage::{
    Directory, Disk, DiskRequest, Error, MemoryDisk, Owner, SECTOR, Wal, WalLimits, record,
};
use proptest::{collection::vec, prelude::*, sample::Index};

const OWNER: Owner = Owner { incarnation: Incarnation(0x1122), shard: 0 };
const FIRST: &str = "shard-0-0000000001.wal";
const MANIFEST: &str = "shard-0.manifest";

fn limits() -> WalLimits {
    WalLimits { segment_bytes: 16 * SECTOR, ..WalLimits::default() }
}

fn replica(group: u32) -> ReplicaId {
    ReplicaId { group: GroupId(group), generation: 0 }
}

fn accepted(slot: u64, size: usize) -> Record {
    let commands = Bundle::from_iter([vec![slot as u8 | 0x80; size]]);
    let request = Request {
        client: ClientId(5),
        sequence: slot,
        acknowledged: 0,
        after: Slot(0),
        version: 1,
        commands,
    };
    let batch = Batch { stamp: Stamp(9), requests: [request].into(), ..Batch::default() };
    Record::Accepted(LogEntry { slot: Slot(slot), ballot: Ballot { round: 1, ..Ballot::default() }, batch })
}

fn recover(disk: &mut dyn Disk, may_be_new: bool) -> Result<(Wal, Vec<Record>, bool), Error> {
    let mut records = Vec::new();
    let recovered =
        Wal::recover(disk, OWNER, may_be_new, [(GroupId(0), 0)].into(), &limits(), |_, _, record| {
            records.push(record);
            Ok(Ok(()))
        })?;
    let is_torn = recovered.is_torn();
    Ok((recovered.open(disk)?, records, is_torn))
}

fn drain(wal: &mut Wal, disk: &mut dyn Disk, settle: bool) {
    while let Some(request) = wal.poll(settle) {
        request.perform(disk).unwrap();
        wal.handle_done();
    }
}

/// A log with one write for each size.
fn written(sizes: &[usize], seal: bool) -> (MemoryDisk, Wal, Vec<Record>) {
    let mut disk = MemoryDisk::default();
    let (mut wal, ..) = recover(&mut disk, true).unwrap();
    let writes =
        (1..).zip(sizes).flat_map(|(slot, &size)| write_each(&mut wal, &mut disk, slot..slot + 1, size));
    let records = writes.collect();
    drain(&mut wal, &mut disk, seal);
    (disk, wal, records)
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
    fn a_flipped_bit_in_a_sealed_log_is_damage_or_harmless(
        sizes in vec(0..20_000usize, 1..8),
        (file, byte, bit) in (any::<Index>(), any::<Index>(), 0..8u8),
    ) {
        let (mut disk, _, records) = written(&sizes, true);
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
        for record in [promised, accepted(1, 3), Record::Chosen(Slot(1)), learned] {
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

/// Every combination of: what is wrong with a write, and what there is to prove that it was synced.
#[test]
fn the_recovery_decision_table() {
    for harm in ["header", "body", "all"] {
        for proof in ["none", "seal", "write", "torn write", "closed segment"] {
            let sizes: &[usize] = if proof.ends_with("write") { &[10, 10, 10] } else { &[10, 10] };
            let (mut disk, _, records) = written(sizes, proof == "seal");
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

#[test]
fn records_that_gather_share_one_write_and_a_decision_causes_none() {
    let (_, mut wal, _) = written(&[], false);
    wal.append(replica(0), Record::Chosen(Slot(1)));
    assert!(wal.poll(false).is_none());
    (1..=3).for_each(|group| wal.append(replica(group), accepted(2, 10)));
    assert!(matches!(wal.poll(false), Some(DiskRequest::Write(write)) if write.records().len() == 4));
    wal.append(replica(0), accepted(3, 10));
    assert!(wal.poll(false).is_none(), "only one write is in flight");
    assert_eq!(wal.handle_done(), LogPosition(3));
}

/// Each record has a write of its own.
fn write_each(wal: &mut Wal, disk: &mut dyn Disk, slots: Range<u64>, size: usize) -> Vec<Record> {
    let records = Vec::from_iter(slots.map(|slot| accepted(slot, size)));
    for record in &records {
        wal.append(replica(0), record.clone());
        drain(wal, disk, false);
    }
    records
}

#[test]
fn small_writes_move_to_a_blank_segment_as_soon_as_it_is_ready() {
    let scratch = tempfile::tempdir().unwrap();
    let disks: [&mut dyn Disk; 2] =
        [&mut MemoryDisk::default(), &mut Directory::open(scratch.path()).unwrap()];
    for disk in disks {
        let (mut wal, ..) = recover(disk, true).unwrap();
        assert!(wal.poll_blank().is_none(), "an idle log needs none");
        let mut records = write_each(&mut wal, disk, 1..3, 10);
        let mut blank = wal.poll_blank().unwrap();
        assert!(wal.poll_blank().is_none(), "one is enough");
        while !blank.is_filled() {
            blank.advance(disk).unwrap();
        }
        wal.handle_blank(true);
        assert!(disk.list().unwrap().iter().all(|(name, _)| !name.ends_with(".tmp")));

        wal.append(replica(0), accepted(3, 10));
        let roll = wal.poll(false).unwrap();
        assert!(matches!(&roll, DiskRequest::Files(files, _) if files[0].recycles.is_some()));
        roll.perform(disk).unwrap();
        wal.handle_done();
        records.push(accepted(3, 10));
        records.extend(write_each(&mut wal, disk, 4..6, 10));
        assert_eq!(recover(disk, false).unwrap().1, records);
    }
}

#[test]
fn only_the_first_segment_is_left_early() {
    let (mut disk, mut wal, _) = written(&[10; 40], false);
    let mut blank = wal.poll_blank().unwrap();
    while !blank.is_filled() {
        blank.advance(&mut disk).unwrap();
    }
    wal.handle_blank(true);
    wal.append(replica(0), accepted(41, 10));
    assert!(matches!(wal.poll(false), Some(DiskRequest::Write(_))));
}

#[test]
fn the_log_goes_on_past_a_blank_segment_that_is_slow_or_fails() {
    let (mut disk, mut wal, mut records) = written(&[10], false);
    let mut blank = wal.poll_blank().unwrap();
    blank.advance(&mut disk).unwrap();
    records.extend(write_each(&mut wal, &mut disk, 2..40, 10));
    assert!(wal.poll_blank().is_none(), "the first order still stands");
    wal.handle_blank(false);
    assert!(wal.poll_blank().is_none(), "a full disk is not tried again at once");
    records.extend(write_each(&mut wal, &mut disk, 40..42, 10));
    assert!(wal.poll_blank().is_some());
    assert_eq!(recover(&mut disk, false).unwrap().1, records);
}

#[test]
fn zeros_take_nothing_of_a_disk_that_is_short_of_room() {
    let scratch = tempfile::tempdir().unwrap();
    let mut directory = Directory::open(scratch.path()).unwrap();
    let refusal = directory.zero("zeros", 0..SECTOR, 1 << 56).unwrap_err();
    assert_eq!((refusal.kind(), directory.list().unwrap()), (ErrorKind::StorageFull, Vec::new()));
}

#[test]
fn large_writes_order_no_blank_segment() {
    let (_, mut wal, _) = written(&[100_000; 4], false);
    assert!(wal.poll_blank().is_none());
}

#[test]
fn a_real_directory_keeps_the_log_and_admits_one_holder() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("new/data");
    let records = Vec::from_iter((1..=4).map(|slot| accepted(slot, 100_000)));
    let mut directory = Directory::open(&path).unwrap();
    assert!(matches!(Directory::open(&path), Err(Error::Locked { .. })));
    let (mut wal, ..) = recover(&mut directory, true).unwrap();
    for record in records.iter() {
        wal.append(replica(0), record.clone());
    }
    drain(&mut wal, &mut directory, true);
    drop(directory);
    assert_eq!(recover(&mut Directory::open(&path).unwrap(), false).unwrap().1, records);
}
