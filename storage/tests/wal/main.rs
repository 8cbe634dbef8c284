//! The log: as it is written, under torn writes and damage, and as it is read back.

mod damage;
mod history;
mod writing;

use std::ops::Range;

use loggos_core::{Bundle, ClientId, GroupId, Incarnation, Slot, Stamp};
use loggos_paxos::*;
use loggos_storage::{Disk, DiskRequest, Error, MemoryDisk, NEWEST_FORMAT, Owner, SECTOR, Wal, WalLimits};

const OWNER: Owner = Owner { incarnation: Incarnation(0x1122), shard: 0 };
const FIRST: &str = "shard-0-0000000001.wal";
const SECOND: &str = "shard-0-0000000002.wal";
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
        splits: 0,
    };
    let batch = Batch { stamp: Stamp(9), requests: [request].into(), ..Batch::default() };
    Record::Accepted(LogEntry { slot: Slot(slot), ballot: Ballot { round: 1, ..Ballot::default() }, batch })
}

fn recover(disk: &mut dyn Disk, may_be_new: bool) -> Result<(Wal, Vec<Record>, bool), Error> {
    recover_in(NEWEST_FORMAT, limits(), disk, may_be_new)
}

fn recover_in(
    format: u32,
    limits: WalLimits,
    disk: &mut dyn Disk,
    may_be_new: bool,
) -> Result<(Wal, Vec<Record>, bool), Error> {
    let mut records = Vec::new();
    let recovered =
        Wal::recover(disk, OWNER, may_be_new, [(GroupId(0), 0)].into(), &limits, |_, _, record| {
            records.push(record);
            Ok(Ok(()))
        })?;
    let is_torn = recovered.is_torn();
    Ok((recovered.open(disk, format, Vec::new())?, records, is_torn))
}

fn drain(wal: &mut Wal, disk: &mut dyn Disk, settle: bool) {
    while let Some(request) = wal.poll(settle) {
        request.perform(disk).unwrap();
        wal.handle_done();
    }
}

/// A log with one write for each size.
fn written(sizes: &[usize], seal: bool) -> (MemoryDisk, Wal, Vec<Record>) {
    written_in(NEWEST_FORMAT, sizes, seal)
}

fn written_in(format: u32, sizes: &[usize], seal: bool) -> (MemoryDisk, Wal, Vec<Record>) {
    let mut disk = MemoryDisk::default();
    let (mut wal, ..) = recover_in(format, limits(), &mut disk, true).unwrap();
    let writes =
        (1..).zip(sizes).flat_map(|(slot, &size)| write_each(&mut wal, &mut disk, slot..slot + 1, size));
    let records = writes.collect();
    drain(&mut wal, &mut disk, seal);
    (disk, wal, records)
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
