//! How [`DiskRecord`]s are laid out in a block of a log.

use bytes::BufMut;
use loggos_core::{GroupId, Slot};
use loggos_paxos::{Epoch, LogEntry, register::DiskRecord};

use super::{Sectors, block};
use crate::{
    codec::{Malformed, Reader},
    record::{self, BALLOT},
};

const PROPOSED: u8 = 1;
const DECIDED: u8 = 2;
const RESIGNED: u8 = 3;
/// The group, the kind, the ballot and the slot.
const HEAD: usize = 4 + 1 + BALLOT + 8;

pub(super) fn encode(name: &str, offset: usize, records: &[(GroupId, DiskRecord)]) -> Sectors {
    let size = |(_, record): &(GroupId, DiskRecord)| match record {
        DiskRecord::Proposed(entry) => HEAD + record::batch_size(&entry.batch),
        DiskRecord::Decided(..) | DiskRecord::Resigned(_) => HEAD,
    };
    block::encode(name, offset, records.iter().map(size).sum(), |mut out| {
        for (group, record) in records {
            let (kind, ballot, slot, batch) = match *record {
                DiskRecord::Proposed(LogEntry { slot, ballot, ref batch }) => {
                    (PROPOSED, ballot, slot, Some(batch))
                }
                DiskRecord::Decided(ballot, slot) => (DECIDED, ballot, slot, None),
                DiskRecord::Resigned(term) => (RESIGNED, term.ballot(Epoch::default()), Slot(0), None),
            };
            out.put_u32_le(group.0);
            out.put_u8(kind);
            record::put_ballot(&mut out, ballot);
            out.put_u64_le(slot.0);
            if let Some(batch) = batch {
                record::put_batch(&mut out, batch);
            }
        }
    })
}

pub(super) fn decode(body: &[u8], records: &mut Vec<(GroupId, DiskRecord)>) -> Result<(), Malformed> {
    let reader = &mut Reader(body);
    while !reader.0.is_empty() {
        let (group, kind) = (GroupId(reader.u32()?), reader.u8()?);
        let (ballot, slot) = (record::ballot(reader)?, Slot(reader.u64()?));
        let record = match kind {
            PROPOSED => DiskRecord::Proposed(LogEntry { slot, ballot, batch: record::batch(reader)? }),
            DECIDED => DiskRecord::Decided(ballot, slot),
            RESIGNED => DiskRecord::Resigned(ballot.term()),
            _ => return Err(Malformed("a record is of an unknown kind")),
        };
        records.push((group, record));
    }
    Ok(())
}

/// The records in a block that is written at `offset` in the file `name`, if that is a log. It is public
/// for the sake of the simulator.
pub fn records_in(name: &str, offset: usize, bytes: &[u8]) -> Option<Vec<(GroupId, DiskRecord)>> {
    let (body, mut records) =
        (block::decode(name, offset, bytes).filter(|_| name.ends_with(".log"))?, Vec::new());
    decode(body, &mut records).ok().map(|()| records)
}
