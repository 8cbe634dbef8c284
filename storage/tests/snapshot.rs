//! Snapshot files, and the recycling of the segments that they cover.

use loggos_core::{GroupId, Incarnation, Slot};
use loggos_paxos::*;
use loggos_storage::{
    Error, MemoryDisk, Owner, SECTOR, Wal, WalLimits,
    snapshot::{self, Coverage, Draft, Label},
};

const LABEL: Label = Label { incarnation: Incarnation(1), group: GroupId(0), generation: 3, serial: 1 };
const NAME: &str = "group-0.snapshot";

fn coverage() -> Coverage {
    Coverage { slot: Slot(5), residue: vec![Record::Promised(Ballot { round: 1, ..Ballot::default() })] }
}

fn draft(disk: &mut MemoryDisk, chunks: &[&[u8]]) -> Draft {
    let mut draft = Draft::new(LABEL);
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
    Ok(loaded.map(|(_, coverage)| (state, coverage)))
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
fn every_flipped_bit_every_cut_and_a_swap_of_chunks_is_damage() {
    let mut disk = MemoryDisk::default();
    draft(&mut disk, &[b"one", b"two"]).finish(&mut disk, &coverage()).unwrap();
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

#[test]
fn covered_segments_are_recycled_and_the_log_then_needs_that_snapshot() {
    let (owner, limits) = (
        Owner { incarnation: LABEL.incarnation, shard: 0 },
        WalLimits { segment_bytes: 3 * SECTOR, ..WalLimits::default() },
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
            Ok((recovered.open(disk)?, rounds, is_torn))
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
    assert_eq!((rounds, was_torn), (Vec::from_iter(35..=41), false));
}
