use std::sync::Arc;

use loggos_core::{GroupId, Mode, Slot};

use crate::shard::{
    ShardLimits,
    fixtures::{GROUP, Rig, frames, put, setup},
    jobs::Task,
};

#[test]
fn a_write_is_neither_chosen_nor_answered_until_its_vote_is_on_the_disk() {
    let mut rig = Rig::leading(Mode::ForcedLog, setup(0, 1));
    rig.call(put(1, "key"));
    assert_eq!((rig.group().replica().chosen(), frames(&mut rig.output).len()), (Slot(0), 0));
    rig.sync();
    assert_eq!((rig.group().replica().chosen(), frames(&mut rig.output).len()), (Slot(1), 1));
}

#[test]
fn a_write_that_found_the_disk_full_is_made_again_whole_after_a_pause() {
    let mut rig = Rig::leading(Mode::ForcedLog, setup(0, 1));
    rig.call(put(1, "key"));
    let (now, backend) = (rig.now, &mut rig.backend);
    let first = backend.poll_disk(false, now).unwrap();
    backend.handle_disk_full(now);
    assert!(!backend.is_writing(now) && backend.poll_disk(false, now).is_none());
    let second = backend.poll_disk(false, now + ShardLimits::default().disk_retry).unwrap();
    assert!(Arc::ptr_eq(&first, &second));
}

#[test]
fn a_group_is_saved_once_it_holds_back_more_of_the_log_than_the_budget() {
    let mut setup = setup(0, 1);
    let wal = &mut Arc::make_mut(&mut setup.limits).wal;
    (wal.segment_bytes, wal.bytes, wal.group_bytes) = (16 << 10, 64 << 10, 0);
    let mut rig = Rig::leading(Mode::ForcedLog, setup);
    rig.backend.start_saving(&mut rig.groups, None, &mut rig.jobs);
    assert_eq!(rig.backend.saving(), None);
    for id in 1..=40 {
        rig.call(put(id, "key"));
        rig.sync();
    }
    // The map's group holds the first segment back too, and must wait while it receives a snapshot.
    rig.backend.start_saving(&mut rig.groups, Some(GroupId::MAP), &mut rig.jobs);
    assert_eq!(rig.backend.saving(), Some(GROUP));
    assert!(matches!(rig.do_job(), Some(Task::Save { coverage, .. }) if coverage.slot == Slot(40)));
}
