//! One write to the log: laying it out with its checksum, and all of it with the sync.

use criterion::BenchmarkId;
use loggos_core::{GroupId, Incarnation};
use loggos_paxos::{Record, ReplicaId};
use loggos_storage::{Directory, DiskRequest, NEWEST_FORMAT, Owner, Retention, Wal, WalLimits};

use crate::{Group, entry, for_each_batch};

const REPLICA: ReplicaId = ReplicaId { group: GroupId(0), generation: 0 };

pub(crate) fn measure(group: &mut Group<'_>) {
    for_each_batch(group, |group, commands| {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (mut disk, record) =
            (Directory::open(scratch.path()).unwrap(), Record::Accepted(entry(commands)));
        let owner = Owner { incarnation: Incarnation(1), shard: 0 };
        let limits = WalLimits { retention: Retention::NONE, ..WalLimits::default() };
        let mut wal = Wal::recover(&mut disk, owner, true, [].into(), &limits, |_, _, _| Ok(Ok(())))
            .unwrap()
            .open(&mut disk, NEWEST_FORMAT, Vec::new())
            .unwrap();

        wal.append(REPLICA, record.clone());
        let Some(DiskRequest::Write(write)) = wal.poll(false) else { panic!("a new segment has room") };
        let mut buffer = vec![0; write.size()];
        group
            .bench_function(BenchmarkId::new("encode", commands), |it| it.iter(|| write.encode(&mut buffer)));
        wal.handle_done();

        group.bench_function(BenchmarkId::new("sync", commands), |it| {
            it.iter(|| {
                wal.append(REPLICA, record.clone());
                while let Some(request) = wal.poll(false) {
                    request.perform(&mut disk).unwrap();
                    wal.handle_done();
                }
                // As if a snapshot held it all, so that segments are recycled.
                wal.handle_snapshot(wal.snapshot_point(REPLICA.group), 1);
            })
        });
    });
}
