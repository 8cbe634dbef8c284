//! Any bytes decode as records or are refused. A sealed log of those records, once scribbled on,
//! comes back as a prefix of them, less some of their batches, or is refused.

#![no_main]

use loggos_core::Incarnation;
use loggos_paxos::{DurableState, Member, Membership, Record, VoterConfig};
use loggos_storage::{MemoryDisk, NEWEST_FORMAT, Owner, SECTOR, Wal, WalLimits, record};

libfuzzer_sys::fuzz_target!(|input: (Vec<(u8, u16, u8)>, &[u8])| {
    let (scribbles, bytes) = input;
    let records = record::decode(bytes).unwrap_or_default();
    let mut durable = DurableState::new(VoterConfig::new(0, Membership::new([Member::default()]), 2));
    let _ =
        records.iter().try_for_each(|(replica, record)| durable.replay(replica.generation, record.clone()));

    let owner = Owner { incarnation: Incarnation(1), shard: 0 };
    let limits = WalLimits { segment_bytes: 4 * SECTOR, write_bytes: 300, ..WalLimits::default() };
    let mut disk = MemoryDisk::default();
    let mut wal = Wal::recover(&mut disk, owner, true, [].into(), &limits, |_, _, _| Ok(Ok(())))
        .unwrap()
        .open(&mut disk, NEWEST_FORMAT, Vec::new())
        .unwrap();
    for (replica, record) in records.iter() {
        wal.append(*replica, record.clone());
    }
    while let Some(request) = wal.poll(true) {
        request.perform(&mut disk).unwrap();
        wal.handle_done();
    }
    for &(file, offset, byte) in &scribbles {
        let index = usize::from(file) % disk.files.len();
        let file = disk.files.values_mut().nth(index).unwrap();
        let offset = usize::from(offset) % file.len();
        file[offset] = byte;
    }
    let mut found = Vec::new();
    let recovered = Wal::recover(&mut disk, owner, false, [].into(), &limits, |_, replica, record| {
        found.push((replica, record));
        Ok(Ok(()))
    });
    let is_left_of = |found: &Record, written: &Record| match (found, written) {
        (Record::Damaged(left), Record::Accepted(entry)) => {
            (left.slot, left.ballot, left.digest) == (entry.slot, entry.ballot, entry.batch.digest())
        }
        (Record::Lost(lost, digest), Record::Learned(slot, batch)) => {
            (lost, *digest) == (slot, Some(batch.digest()))
        }
        _ => found == written,
    };
    assert!(found.len() <= records.len());
    assert!(
        found
            .iter()
            .zip(&records)
            .all(|(found, written)| found.0 == written.0 && is_left_of(&found.1, &written.1))
    );
    assert!(!scribbles.is_empty() || (recovered.is_ok() && found == records));
});
