//! Reading chosen slots back, and how long they are kept for that.

use std::{fs, os::unix::fs::symlink, time::Duration};

use loggos_storage::{Directory, LoggedSlot, Retention, SlotReplies};

use crate::*;

fn logged(slot: u64, size: usize) -> LoggedSlot {
    let Record::Accepted(LogEntry { batch, .. }) = accepted(slot, size) else { unreachable!() };
    let requests = [Some(Bundle::from_iter([slot.to_string()]))].into();
    LoggedSlot {
        batch,
        replies: Some(SlotReplies { slot: Slot(slot), time: Stamp(9), report: None, requests }),
    }
}

/// Has each slot accepted, accepted anew with `size`, chosen and applied, among the records of another group.
fn choose(wal: &mut Wal, disk: &mut dyn Disk, slots: Range<u64>, size: usize) {
    for slot in slots {
        for (group, record) in [
            (0, accepted(slot, 1)),
            (1, accepted(slot, 2)),
            (0, accepted(slot, size)),
            (0, Record::Chosen(Slot(slot))),
        ] {
            wal.append(replica(group), record);
        }
        wal.append_replies(replica(0), &logged(slot, size).replies.unwrap());
        drain(wal, disk, false);
    }
}

fn read(wal: &Wal, disk: &mut dyn Disk, from: u64) -> Vec<LoggedSlot> {
    let read = wal.index().read(replica(0), Slot(from), Slot(1000), true, usize::MAX);
    read.map(|read| read.perform(disk)).unwrap_or_default()
}

/// Has snapshots take over all that the log holds, and the log tidy up at this many `seconds`.
fn save(wal: &mut Wal, disk: &mut dyn Disk, seconds: u64) {
    (0..2).for_each(|group| wal.handle_snapshot(wal.snapshot_point(GroupId(group)), 0));
    wal.tick(Stamp(0) + Duration::from_secs(seconds), true);
    drain(wal, disk, false);
}

#[test]
fn o11_chosen_slots_come_back_with_their_replies_through_snapshots_and_a_restart() {
    let scratch = tempfile::tempdir().unwrap();
    let disks: [&mut dyn Disk; 2] =
        [&mut MemoryDisk::default(), &mut Directory::open(scratch.path()).unwrap()];
    for disk in disks {
        let (mut wal, ..) = recover(disk, true).unwrap();
        choose(&mut wal, disk, 1..40, 5000);
        wal.append(replica(0), accepted(40, 10));
        save(&mut wal, disk, 1);
        assert_eq!(read(&wal, disk, 3), Vec::from_iter((3..40).map(|slot| logged(slot, 5000))));
        let (wal, replayed, _) = recover(disk, false).unwrap();
        assert!(replayed.len() < 40, "history is not replayed");
        assert_eq!(read(&wal, disk, 1), Vec::from_iter((1..40).map(|slot| logged(slot, 5000))));
    }
}

#[test]
fn a_read_ends_before_a_slot_that_has_rotted_and_a_start_does_without_history() {
    let (mut disk, mut wal, _) = written(&[], false);
    choose(&mut wal, &mut disk, 1..20, 5000);
    save(&mut wal, &mut disk, 1);
    let file = disk.files.get_mut(FIRST).unwrap();
    let third = file.windows(100).position(|bytes| bytes == [0x83; 100]).unwrap();
    file[third] ^= 1;
    assert_eq!([1, 3, 4].map(|from| read(&wal, &mut disk, from).len()), [2, 0, 16]);
    disk.files.remove(FIRST);
    let (wal, ..) = recover(&mut disk, false).unwrap();
    let first = wal.index().next_whole(replica(0), Slot(1)).unwrap();
    assert_eq!(read(&wal, &mut disk, first.0).len() as u64, 20 - first.0);
}

#[test]
fn history_that_is_only_out_of_reach_fails_the_start_and_is_kept() {
    let scratch = tempfile::tempdir().unwrap();
    let disk = &mut Directory::open(scratch.path()).unwrap();
    let (mut wal, ..) = recover(disk, true).unwrap();
    choose(&mut wal, disk, 1..20, 5000);
    save(&mut wal, disk, 1);
    let [file, elsewhere] = [FIRST, "elsewhere"].map(|name| scratch.path().join(name));
    fs::rename(&file, &elsewhere).unwrap();
    // A link to itself can be listed, but not opened.
    symlink(&file, &file).unwrap();
    assert!(matches!(recover(disk, false), Err(Error::Io { path, .. }) if path.ends_with(FIRST)));
    fs::rename(&elsewhere, &file).unwrap();
    let (wal, ..) = recover(disk, false).unwrap();
    assert_eq!(read(&wal, disk, 1).len(), 19);
}

#[test]
fn history_is_kept_by_its_size_or_its_age_and_given_up_on_a_full_disk() {
    let (size, age) = (20 * SECTOR, Duration::from_secs(60));
    let by_age = Retention { age, least_bytes: 0, most_bytes: usize::MAX };
    // Each segment has 14 slots, and the last has 4.
    for (retention, first_at_first, first_later) in [
        (Retention { least_bytes: size, ..Retention::NONE }, 43, 43),
        (by_age, 1, 57),
        (Retention { most_bytes: size, ..by_age }, 43, 57),
        (Retention { least_bytes: size, ..by_age }, 1, 43),
    ] {
        let disk = &mut MemoryDisk::default();
        let (mut wal, ..) =
            recover_in(NEWEST_FORMAT, WalLimits { retention, ..limits() }, disk, true).unwrap();
        let first = |wal: &Wal| wal.index().next_whole(replica(0), Slot(0)).unwrap().0;
        choose(&mut wal, disk, 1..61, 10);
        save(&mut wal, disk, 1);
        save(&mut wal, disk, 60);
        assert_eq!(first(&wal), first_at_first, "{retention:?}");
        save(&mut wal, disk, 61);
        assert_eq!(first(&wal), first_later, "{retention:?}");
        if let Some(request) = wal.shed_history() {
            request.perform(disk).unwrap();
        }
        assert_eq!((first(&wal), first(&recover(disk, false).unwrap().0)), (57, 57));
    }
}
