//! Which writes a log makes, and where.

use std::os::unix::fs::MetadataExt;

use std::io::ErrorKind;

use loggos_storage::Directory;

use crate::*;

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
fn only_a_segment_that_follows_a_full_one_takes_its_blocks_at_once() {
    let scratch = tempfile::tempdir().unwrap();
    let disk = &mut Directory::open(scratch.path()).unwrap();
    let is_allocated = |number: u64| {
        let file = scratch.path().join(format!("shard-0-{number:010}.wal")).metadata().unwrap();
        file.blocks() * 512 >= file.len()
    };
    let (mut wal, ..) = recover(disk, true).unwrap();
    assert!(!is_allocated(1));
    let records = write_each(&mut wal, disk, 1..17, 10);
    assert_eq!(recover(disk, false).unwrap().1, records);
    assert_eq!([2, 3].map(is_allocated), [true, false]);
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
