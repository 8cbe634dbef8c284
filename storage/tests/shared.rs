//! Shared disks, with the calls of several processes in any order.

mod dump;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::PathBuf,
    pin::Pin,
    sync::{Arc, Mutex},
};

use futures_lite::future::{block_on, poll_once};
use loggos_core::{GroupId, Incarnation, NodeId, Slot, Stamp, Version};
use loggos_paxos::{
    map::{Map, NodeEntry},
    register::{Access, DiskRecord, DiskReport},
    *,
};
use loggos_storage::{Error, SECTOR, shared::*};

type Task<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

const GROUP: GroupId = GroupId(0);

fn superblock(disks: &Membership, shards: u16) -> Superblock {
    let entry = NodeEntry {
        id: NodeId(0),
        name: "n1".into(),
        host: "h".into(),
        port: 7,
        is_leaving: false,
        profile: Default::default(),
    };
    Superblock { shards, map: Map::on_disks(disks, vec![entry], 1, 128, Version::FIRST).into() }
}

fn blank() -> (Arc<MemoryVolume>, Volume) {
    let volume = Arc::new(MemoryVolume::default());
    (volume.clone(), Volume(volume))
}

/// The only disk of a new cluster.
fn shard_volume(volume: Volume) -> ShardVolume {
    block_on(found(std::slice::from_ref(&volume), || 0xd1, |disks| superblock(disks, 1))).unwrap();
    ShardVolume { volume, disk: Incarnation(0xd1), shard: 0 }
}

fn term(round: u64) -> Term {
    Term { round, owner: Member { node: NodeId(0), incarnation: Incarnation(0xa0 + round) } }
}

fn proposal(round: u64, slot: u64) -> (GroupId, DiskRecord) {
    let batch = Batch { stamp: Stamp(0x55), ..Batch::default() };
    (
        GROUP,
        DiskRecord::Proposed(LogEntry {
            slot: Slot(slot),
            ballot: term(round).ballot(Epoch::default()),
            batch,
        }),
    )
}

fn write(round: u64, slot: u64) -> Vec<Access> {
    vec![Access::Write(vec![proposal(round, slot)]), Access::Check]
}

fn claim(round: u64) -> Vec<Access> {
    vec![Access::Claim(term(round)), Access::Read, Access::Check]
}

fn visit(disk_log: &mut DiskLog, accesses: Vec<Access>) -> Result<DiskReport, Error> {
    block_on(disk_log.visit(None, accesses))
}

/// A log that has written slots 1 to 3 in round 1.
fn leader(shard_volume: &ShardVolume) -> DiskLog {
    let mut disk_log = DiskLog::new(shard_volume.clone(), 1 << 20);
    [claim(1), write(1, 1), write(1, 2), write(1, 3)]
        .into_iter()
        .for_each(|it| drop(visit(&mut disk_log, it).unwrap()));
    disk_log
}

/// Runs tasks to their ends, in bursts of calls.
fn interleave<T>(mut tasks: Vec<Task<'_, T>>, rng: &mut fastrand::Rng) -> Vec<T> {
    let mut ends = Vec::new();
    while !tasks.is_empty() {
        let index = rng.usize(..tasks.len());
        if let Some(end) = (0..rng.usize(1..12)).find_map(|_| block_on(poll_once(&mut tasks[index]))) {
            ends.push(end);
            drop(tasks.swap_remove(index));
        }
    }
    ends
}

#[test]
fn racing_founders_agree_on_one_cluster_whatever_the_order_of_their_disks() {
    let mut winners = BTreeSet::new();
    for seed in 0..500 {
        let (rng, volumes) = (&mut fastrand::Rng::with_seed(seed), [(); 3].map(|()| blank().1));
        let founder = |number: u16| -> Task<'_, _> {
            let (mut volumes, mut rng) = (volumes.clone(), rng.fork());
            rng.shuffle(&mut volumes);
            Box::pin(async move {
                let superblock =
                    found(&volumes, || rng.u64(..), |disks| superblock(disks, number)).await.unwrap();
                for volume in &volumes {
                    let disk = volume.identify(&superblock, false, rng.u64(..)).await.unwrap();
                    assert!(superblock.map.is_founder(Member::disk(disk)), "seed {seed}");
                }
                superblock
            })
        };
        let deeds = interleave((1..=3).map(founder).collect(), rng);
        assert!(deeds.iter().all(|superblock| *superblock == deeds[0]), "seed {seed}");
        winners.insert(deeds[0].shards);
    }
    assert_eq!(winners.len(), 3);
}

#[test]
fn a_founder_that_slept_through_a_wipe_never_gives_a_disk_its_old_incarnation() {
    for calls in 0..30 {
        let (memory, volume) = blank();
        let volumes = [volume.clone()];
        let mut sleeper = Box::pin(found(&volumes, || 1, |disks| superblock(disks, 1)));
        if (0..calls).any(|_| block_on(poll_once(&mut sleeper)).is_some()) {
            continue;
        }
        let used = block_on(found(&volumes, || 2, |disks| superblock(disks, 1))).unwrap();
        memory.files().clear();
        let _ = block_on(sleeper);
        let label = block_on(volume.label()).unwrap();
        assert!(
            label.is_none_or(|label| !used.map.is_founder(Member::disk(label.disk))),
            "after {calls} calls"
        );
    }
}

/// Each term claims, writes a slot of its own, saves all that it has found, and sweeps.
#[test]
fn a_higher_term_finds_every_vote_of_a_lower_one_in_a_log_or_under_a_snapshot() {
    let (mut votes_seen, mut covered) = (0, 0);
    for seed in 0..3000 {
        let shard_volume = shard_volume(blank().1);
        let process = |round: u64| -> Task<'_, _> {
            let (shard_volume, mut disk_log) = (&shard_volume, DiskLog::new(shard_volume.clone(), 1 << 20));
            Box::pin(async move {
                let is_own = |report: &DiskReport| report.highest == term(round);
                let found = disk_log.visit(None, claim(round)).await.ok().filter(is_own)?;
                assert!(found.is_complete, "seed {seed}: {:?}", disk_log.damage());
                let _ = disk_log.take_sweep()?.run().await;
                let has_vote = disk_log.visit(None, write(round, round)).await.is_ok_and(|it| is_own(&it));
                if let Some((log, _)) = disk_log.own().filter(|_| has_vote)
                    && let Ok(saved) = shard_volume.save(log, (GROUP, Slot(round)), &b"state"[..], 100).await
                    && disk_log.visit(Some([(GROUP, saved)].into()), vec![Access::Check]).await.is_ok()
                    && let Some(sweep) = disk_log.take_sweep()
                {
                    sweep.run().await.unwrap();
                }
                Some((round, has_vote, found))
            })
        };
        let ends = interleave((1..=4).map(process).collect(), &mut fastrand::Rng::with_seed(seed));
        for &(voter, ..) in ends.iter().flatten().filter(|(_, has_vote, _)| *has_vote) {
            for (_, _, found) in ends.iter().flatten().filter(|(round, ..)| *round > voter) {
                let is_covered = found.snapshots.iter().flatten().any(|&(_, slot)| slot >= Slot(voter));
                assert!(is_covered || found.records.contains(&proposal(voter, voter)), "seed {seed}");
                (votes_seen, covered) = (votes_seen + 1, covered + usize::from(is_covered));
            }
        }
    }
    assert!(covered > 0 && votes_seen > covered, "{covered} of {votes_seen}");
}

#[test]
fn a_leader_that_sleeps_in_a_claim_while_its_manifest_is_swept_does_not_empty_its_log() {
    for calls in 0..8 {
        let (memory, volume) = blank();
        let shard_volume = shard_volume(volume);
        leader(&shard_volume);
        let mut second = DiskLog::new(shard_volume.clone(), 1 << 20);
        for it in [claim(2), write(2, 4)] {
            visit(&mut second, it).unwrap();
        }
        let mut again = Box::pin(second.visit(None, claim(2)));
        (0..calls).for_each(|_| assert!(block_on(poll_once(&mut again)).is_none()));

        // The third dies in its sweep, with the first's manifest still there.
        visit(&mut DiskLog::new(shard_volume.clone(), 1 << 20), claim(3)).unwrap();
        memory.files().retain(|name, _| !["a1", "a2", "a2.manifest"].iter().any(|end| name.ends_with(end)));
        let _ = block_on(again);
        let found = visit(&mut DiskLog::new(shard_volume, 1 << 20), claim(4)).unwrap();
        assert!(found.records.contains(&proposal(2, 4)), "after {calls} calls");
    }
}

/// A volume on which something can happen in the middle of a listing, which then misses all that changed.
struct Racy(Arc<MemoryVolume>, Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl std::fmt::Debug for Racy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl VolumeIo for Racy {
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let before = self.0.list(folder)?;
        if let Some(meanwhile) = self.1.lock().unwrap().take() {
            meanwhile();
        }
        Ok(self.0.list(folder)?.into_iter().filter(|name| before.contains(name)).collect())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path(name)
    }

    fn size(&self, name: &str) -> io::Result<usize> {
        self.0.size(name)
    }

    fn read(&self, name: &str, offset: usize, length: usize) -> io::Result<Option<Sectors>> {
        self.0.read(name, offset, length)
    }

    fn create(&self, name: &str, bytes: &Sectors) -> io::Result<()> {
        self.0.create(name, bytes)
    }

    fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> io::Result<()> {
        self.0.append(name, offset, bytes)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.link(from, to)
    }

    fn make_folder(&self, name: &str) -> io::Result<()> {
        self.0.make_folder(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }
}

#[test]
fn a_listing_that_misses_every_higher_ballot_gives_no_vote() {
    let (memory, volume) = blank();
    let (shard_volume, racy) = (shard_volume(volume), Arc::new(Racy(memory, Mutex::default())));
    let mut first = leader(&ShardVolume { volume: Volume(racy.clone()), ..shard_volume.clone() });
    visit(&mut DiskLog::new(shard_volume.clone(), SECTOR), claim(2)).unwrap();
    *racy.1.lock().unwrap() = Some(Box::new(move || {
        let mut third = DiskLog::new(shard_volume, SECTOR);
        visit(&mut third, claim(3)).unwrap();
        block_on(third.take_sweep().unwrap().run()).unwrap();
    }));
    assert!(visit(&mut first, write(1, 4)).unwrap_err().to_string().contains("ballots/0-1-"));
}

#[test]
fn a_torn_last_block_ends_a_log_and_any_other_damage_keeps_the_disk_from_answering() {
    const LOG: &str = "disk-00000000000000d1/0-1-0-00000000000000a1-0.log";
    const MANIFEST: &str = "disk-00000000000000d1/0-1-0-00000000000000a1.manifest";
    type Harm = fn(&mut BTreeMap<String, Vec<u8>>);
    let cases: [(Harm, Result<usize, &str>); 9] = [
        (|_| (), Ok(3)),
        (|files| files.get_mut(LOG).unwrap()[3 * SECTOR + 20] ^= 1, Ok(2)),
        (|files| files.get_mut(LOG).unwrap()[3 * SECTOR..].fill(0), Ok(2)),
        (|files| files.get_mut(LOG).unwrap()[2 * SECTOR + 20] ^= 1, Err("the block at byte 8192 fails")),
        (
            |files| files.get_mut(LOG).unwrap()[SECTOR..3 * SECTOR].fill(0),
            Err("the block at byte 4096 fails"),
        ),
        (|files| _ = files.remove(LOG), Err("cannot find disk-")),
        (|files| files.get_mut(MANIFEST).unwrap()[30] ^= 1, Err(".manifest is damaged")),
        (|files| _ = files.remove(MANIFEST), Err("no manifest lists it")),
        (
            |files| _ = files.insert("disk-00000000000000d1/ballots/0-?".into(), Vec::new()),
            Err("is not a ballot"),
        ),
    ];
    for (index, (harm, expected)) in cases.into_iter().enumerate() {
        let (memory, volume) = blank();
        let shard_volume = shard_volume(volume);
        leader(&shard_volume);
        harm(&mut memory.files());
        let mut next = DiskLog::new(shard_volume, 1 << 20);
        let found = visit(&mut next, claim(2)).map_err(|error| error.to_string()).and_then(|found| {
            if found.is_complete { Ok(found.records.len()) } else { Err(next.damage().unwrap().to_string()) }
        });
        match expected {
            Ok(records) => assert_eq!(found, Ok(records), "case {index}"),
            Err(words) => {
                assert!(found.as_ref().is_err_and(|said| said.contains(words)), "case {index}: {found:?}")
            }
        }
    }
}

#[test]
fn a_real_directory_gives_back_notes_and_snapshots_a_page_at_a_time() {
    let scratch = tempfile::tempdir().unwrap();
    let shard_volume = shard_volume(Volume(Arc::new(Mount(scratch.path().into()))));
    let (log, _) = leader(&shard_volume).own().unwrap();
    let (mut follower, mut records) = (DiskLog::new(shard_volume.clone(), SECTOR), Vec::new());
    for is_last in [false, false, false, true] {
        let found = visit(&mut follower, vec![Access::Look, Access::Read]).unwrap();
        assert_eq!((found.highest, found.is_complete, found.is_cut_short), (term(1), is_last, !is_last));
        records.extend(found.records);
    }
    assert_eq!(records, [1, 2, 3].map(|slot| proposal(1, slot)));

    let state = Vec::from_iter((0..50_000).map(|index| index as u8));
    let saved = block_on(shard_volume.save(log, (GROUP, Slot(3)), &state[..], 9000)).unwrap();
    assert_eq!(block_on(shard_volume.fetch(GROUP, saved, 100)).unwrap(), state);
    let file = scratch.path().join("disk-00000000000000d1/0-1-0-00000000000000a1-0-0.snapshot");
    std::fs::File::options().write(true).open(file).unwrap().set_len(3 * SECTOR as u64).unwrap();
    assert!(matches!(block_on(shard_volume.fetch(GROUP, saved, 100)), Err(Error::Damaged { .. })));
}

#[test]
fn the_bytes_are_pinned() {
    let (memory, volume) = blank();
    let shard_volume = shard_volume(volume);
    let mut disk_log = leader(&shard_volume);
    let decided = DiskRecord::Decided(term(1).ballot(Epoch::default()), Slot(3));
    let last = Access::Write(vec![(GROUP, decided), (GROUP, DiskRecord::Resigned(term(1)))]);
    let saved =
        block_on(shard_volume.save(disk_log.own().unwrap().0, (GROUP, Slot(2)), &b"state"[..], 100)).unwrap();
    block_on(disk_log.visit(Some([(GROUP, saved)].into()), vec![last])).unwrap();
    datadriven::walk("tests/golden-shared", |golden| {
        golden.run(|_| {
            let files = memory.files();
            files.iter().map(|(name, file)| format!("{name}\n{}", dump::rows(file))).collect::<String>()
        });
    });
}
