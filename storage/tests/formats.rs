//! The bytes of each file, and what happens to a file that is not this node's.

mod dump;

use std::time::Duration;

use loggos_core::{
    Bundle, ClientId, GroupId, Incarnation, Mismatch, Mode, NodeId, Slot, Stamp, Support, Version,
};
use loggos_paxos::{
    founding::{Charter, ClusterSettings, Stage},
    map::{Map, NodeEntry},
    progress::{Progress, Run, Runs, Sighting},
    *,
};
use loggos_storage::{
    DiskRequest, Error, Folder, Identity, MemoryDisk, Owner, SECTOR, SlotReplies, Wal, WalLimits,
    snapshot::{Coverage, Draft, Label},
};

const SECOND: Version = Version { cluster: 2, machine: 3, layout: 0x1a };

fn identity() -> Identity {
    identity_at(Version::FIRST)
}

fn identity_at(version: Version) -> Identity {
    let charter = Charter { founders: vec![Incarnation(0xb1), Incarnation(0xb2)], version };
    let entry = |id| NodeEntry {
        id: NodeId(id),
        name: format!("n{}", id + 1),
        host: "h".into(),
        port: 7 + id as u16,
        is_leaving: false,
        profile: Default::default(),
    };
    Identity {
        format: version.cluster,
        name: "n2".into(),
        incarnation: Incarnation(0xb2),
        shards: 1,
        lease: Duration::from_secs(u64::from(version.cluster) - 1),
        has_durable_machines: false,
        runs: Runs(Vec::from_iter((version == SECOND).then(|| Run {
            starts: 2,
            id: 0x44,
            writes: vec![0x33],
        }))),
        settings: ClusterSettings {
            names: vec!["n1".into(), "n2".into()],
            mode: Mode::ForcedLog,
            groups: 2,
            replicas: 2,
        },
        stage: Stage::Founded(charter.cluster_id()),
        map: Some(Map::found(&charter, vec![entry(0), entry(1)], 2, 2, 128).into()),
        loss: Some("why".into()),
    }
}

fn open_log(disk: &mut MemoryDisk, incarnation: u64, format: u32) -> Result<Wal, Error> {
    let owner = Owner { incarnation: Incarnation(incarnation), shard: 0 };
    let limits = WalLimits { segment_bytes: 4 * SECTOR, ..WalLimits::default() };
    Wal::recover(disk, owner, true, [(GroupId(9), 1)].into(), &limits, |_, _, _| Ok(Ok(())))?.open(
        disk,
        format,
        Vec::new(),
    )
}

fn sample() -> MemoryDisk {
    sample_at(Version::FIRST)
}

/// A directory with every kind of file and record.
fn sample_at(version: Version) -> MemoryDisk {
    let mut disk = MemoryDisk::default();
    Identity::open(&mut disk, identity_at(version)).unwrap();
    let mut wal = open_log(&mut disk, 0xb2, version.cluster).unwrap();
    let epoch = Epoch { generation: 1, number: 2 };
    let ballot =
        Ballot { epoch, round: 7, owner: Member { node: NodeId(1), incarnation: Incarnation(0xb2) } };
    let commands = Bundle::from_iter(["abc"]);
    let request = Request {
        client: ClientId(0xc1),
        sequence: 5,
        acknowledged: 4,
        after: Slot(3),
        version: version.machine,
        commands,
        splits: (version == SECOND).into(),
    };
    let batch = Batch {
        stamp: Stamp(0x55),
        version,
        requests: [request].into(),
        change: Some(ConfigChange { epoch, voters: Membership::new([ballot.owner]) }.into()),
        split: (version == SECOND).then(|| {
            Box::new(SplitEntry {
                earlier: 1,
                child: GroupId(33),
                epoch,
                voters: Membership::new([ballot.owner]),
            })
        }),
    };
    let accepted = Record::Accepted(LogEntry { slot: Slot(1), ballot, batch });
    for record in [
        Record::Promised(ballot),
        accepted,
        Record::Chosen(Slot(1)),
        Record::Learned(Slot(2), Batch::default()),
        Record::Cleared(epoch),
    ] {
        wal.append(ReplicaId { group: GroupId(9), generation: 3 }, record);
    }
    if version == SECOND {
        wal.append(ReplicaId { group: GroupId(9), generation: 3 }, Record::Born(Slot(1)));
    }
    let requests = [Some(Bundle::from_iter(["ok"]))].into();
    let replies = SlotReplies { slot: Slot(1), time: Stamp(0x55), report: None, requests };
    wal.append_replies(ReplicaId { group: GroupId(9), generation: 3 }, &replies);
    wal.set_sightings(vec![Sighting {
        member: ballot.owner,
        shard: 1,
        progress: Progress { starts: 2, run: 0x44, writes: 0x33 },
    }]);
    while let Some(request) = wal.poll(true) {
        request.perform(&mut disk).unwrap();
        wal.handle_done();
    }
    let mut draft = Draft::new(
        Label { incarnation: Incarnation(0xb2), group: GroupId(9), generation: 3, serial: 1 },
        version.cluster,
    );
    draft.append(&mut disk, b"state").unwrap();
    draft.finish(&mut disk, &Coverage { slot: Slot(2), residue: vec![Record::Promised(ballot)] }).unwrap();
    let folder =
        Folder { incarnation: Incarnation(0xb2), replica: ReplicaId { group: GroupId(9), generation: 3 } };
    let name = folder.open(&mut disk).unwrap().display().to_string();
    disk.files.insert(name, folder.wrap(b"state"));
    disk
}

#[test]
fn the_bytes_are_pinned() {
    for (golden, version) in [("tests/golden", Version::FIRST), ("tests/golden-2", SECOND)] {
        let disk = sample_at(version);
        datadriven::walk(golden, |golden| golden.run(|case| dump::rows(&disk.files[case.input.trim()])));
    }
}

#[test]
fn a_directory_is_converted_once_and_only_by_a_program_that_can_run_it() {
    let support = |layouts: &[u64]| Support { cluster: 2, oldest: 2, layouts: layouts.into() };
    let (mut disk, format) = (sample(), identity().format_for(&support(&[7])).unwrap());
    let converted = Identity { format, ..identity() };
    loggos_storage::DiskRequest::store(converted.file()).perform(&mut disk).unwrap();

    let found = Identity::read(&mut disk).unwrap().unwrap();
    assert_eq!(found, Identity { format: 2, ..identity() });
    assert_eq!(found.format_for(&support(&[7])).unwrap(), 2);
    let [too_old, changed] =
        [&[7][..], &[7, 8]].map(|layouts| identity_at(SECOND).format_for(&support(layouts)));
    assert!(matches!(too_old, Err(Error::Incompatible(Mismatch::MachineTooNew { found: 3, newest: 2 }))));
    assert!(matches!(changed, Err(Error::Incompatible(Mismatch::Layout { version: 3 }))));
}

#[test]
fn an_identity_comes_back_only_to_its_own_node_and_settings() {
    let mut disk = sample();
    // Format 1 does not record its kind of machine, but the sample has the folder of one.
    let own = || Identity { has_durable_machines: true, ..identity() };
    let fresh =
        || Identity { incarnation: Incarnation(1), stage: Stage::Blank, map: None, loss: None, ..own() };
    assert_eq!(Identity::open(&mut disk, fresh()).unwrap(), own());
    let other_terms = ClusterSettings { groups: 6, ..identity().settings };
    for (other, complaint) in [
        (Identity { name: "n1".into(), ..fresh() }, "expected node n1, found node n2"),
        (Identity { settings: other_terms, ..fresh() }, "expected groups 6, found groups 2"),
        (Identity { has_durable_machines: false, ..fresh() }, "expected store memory, found store disk"),
    ] {
        assert!(Identity::open(&mut disk, other).unwrap_err().to_string().contains(complaint));
    }
    assert!(matches!(open_log(&mut disk, 0xb1, 1), Err(Error::Foreign { .. })));
    assert_eq!(disk, sample());
}

#[test]
fn each_stage_of_founding_comes_back() {
    for version in [Version::FIRST, SECOND] {
        let charter = Charter { founders: vec![Incarnation(1), Incarnation(2)], version };
        let unfounded = [Stage::Blank, Stage::Agreed(3, charter), Stage::Joining].map(|stage| Identity {
            stage,
            map: None,
            ..identity_at(version)
        });
        for stored in unfounded.into_iter().chain([identity_at(version)]) {
            let mut disk = MemoryDisk::default();
            Identity::open(&mut disk, stored.clone()).unwrap();
            assert_eq!(Identity::read(&mut disk).unwrap(), Some(stored));
        }
    }
}

#[test]
fn files_that_are_set_aside_are_kept_whole_and_the_directory_never_founds_again() {
    for has_identity in [true, false] {
        let mut disk = sample();
        disk.files.retain(|name, _| has_identity || name != "identity");
        let (before, damage) = (disk.clone(), Error::Damaged { path: "file".into(), reason: "rot".into() });
        let fresh = || Identity { incarnation: Incarnation(1), stage: Stage::Blank, map: None, ..identity() };
        let after = Identity::set_aside(&mut disk, &damage, fresh()).unwrap();

        assert!(before.files.iter().all(|(name, file)| disk.files[&format!("damaged-1/{name}")] == *file));
        assert_eq!((&after.stage, after.map == identity().map), (&Stage::Joining, has_identity));
        assert_eq!(Identity::open(&mut disk, fresh()).unwrap(), after);
        Identity::set_aside(&mut disk, &damage, fresh()).unwrap();
        assert!(disk.files.contains_key("damaged-2/identity"));
    }
}

#[test]
fn a_directory_that_lost_its_identity_is_not_blank() {
    let mut disk = sample();
    disk.files.remove("identity");
    assert!(matches!(Identity::open(&mut disk, identity()), Err(Error::Damaged { .. })));
}

#[test]
fn an_identity_without_groups_is_damaged() {
    let (mut disk, mut identity) =
        (MemoryDisk::default(), Identity { stage: Stage::Blank, map: None, ..identity() });
    identity.settings.groups = 0;
    DiskRequest::store(identity.file()).perform(&mut disk).unwrap();
    assert!(matches!(Identity::read(&mut disk), Err(Error::Damaged { .. })));
}

#[test]
fn a_newer_format_is_told_from_damage() {
    let mut disk = sample();
    disk.files.get_mut("identity").unwrap()[8] = 3;
    assert!(matches!(Identity::open(&mut disk, identity()), Err(Error::Damaged { .. })));
    let (covered, checksum) = disk.files.get_mut("identity").unwrap().split_last_chunk_mut().unwrap();
    *checksum = crc32c::crc32c(covered).to_le_bytes();
    assert!(matches!(Identity::open(&mut disk, identity()), Err(Error::Version { found: 3, .. })));
}

/// The golden files have the other kinds.
#[test]
fn the_record_of_a_lost_state_is_pinned() {
    let bytes = b"\x09\0\0\0\x03\0\0\0\x08\x05\0\0\0\0\0\0\0";
    let lost = (ReplicaId { group: GroupId(9), generation: 3 }, Record::Lost(Slot(5), None));
    assert_eq!(loggos_storage::record::decode(bytes).unwrap(), [lost]);
}
