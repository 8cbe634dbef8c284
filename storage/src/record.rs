//! How a [`Record`] is laid out in the log.

use bytes::{BufMut, Bytes};
use loggos_paxos::{
    Ballot, Batch, Bundle, ClientId, Entry, GroupId, Incarnation, Member, NodeId, Record, Request, Slot,
    Stamp,
};

pub use crate::codec::Malformed;
use crate::codec::{Reader, put_bytes, put_list};

const PROMISED: u8 = 1;
const ACCEPTED: u8 = 2;
const CHOSEN: u8 = 3;
const LEARNED: u8 = 4;

/// The bytes that [`encode`] writes.
pub fn size(record: &Record) -> usize {
    const BALLOT: usize = 20;
    let of_request = |request: &Request| 44 + request.commands.as_bytes().len();
    let of_batch = |batch: &Batch| 12 + batch.requests.iter().map(of_request).sum::<usize>();
    5 + match record {
        Record::Promised(_) => BALLOT,
        Record::Accepted(entry) => 8 + BALLOT + of_batch(&entry.batch),
        Record::Chosen(_) => 8,
        Record::Learned(_, batch) => 8 + of_batch(batch),
    }
}

/// Appends one record of `group`.
pub fn encode(group: GroupId, record: &Record, out: &mut impl BufMut) {
    out.put_u32_le(group.0);
    match record {
        Record::Promised(ballot) => {
            out.put_u8(PROMISED);
            put_ballot(out, *ballot);
        }
        Record::Accepted(Entry { slot, ballot, batch }) => {
            out.put_u8(ACCEPTED);
            out.put_u64_le(slot.0);
            put_ballot(out, *ballot);
            put_batch(out, batch);
        }
        Record::Chosen(slot) => {
            out.put_u8(CHOSEN);
            out.put_u64_le(slot.0);
        }
        Record::Learned(slot, batch) => {
            out.put_u8(LEARNED);
            out.put_u64_le(slot.0);
            put_batch(out, batch);
        }
    }
}

/// Decodes records that stand one after another.
pub fn decode(bytes: &[u8]) -> Result<Vec<(GroupId, Record)>, Malformed> {
    let (reader, mut records) = (&mut Reader(bytes), Vec::new());
    while !reader.0.is_empty() {
        let group = GroupId(reader.u32()?);
        let record = match reader.u8()? {
            PROMISED => Record::Promised(ballot(reader)?),
            ACCEPTED => Record::Accepted(Entry {
                slot: Slot(reader.u64()?),
                ballot: ballot(reader)?,
                batch: batch(reader)?,
            }),
            CHOSEN => Record::Chosen(Slot(reader.u64()?)),
            LEARNED => Record::Learned(Slot(reader.u64()?), batch(reader)?),
            _ => return Err(Malformed("a record is of an unknown kind")),
        };
        records.push((group, record));
    }
    Ok(records)
}

fn put_ballot(out: &mut impl BufMut, ballot: Ballot) {
    out.put_u64_le(ballot.round);
    out.put_u32_le(ballot.owner.node.0);
    out.put_u64_le(ballot.owner.incarnation.0);
}

fn ballot(reader: &mut Reader<'_>) -> Result<Ballot, Malformed> {
    let round = reader.u64()?;
    Ok(Ballot {
        round,
        owner: Member { node: NodeId(reader.u32()?), incarnation: Incarnation(reader.u64()?) },
    })
}

fn put_batch(out: &mut impl BufMut, batch: &Batch) {
    out.put_u64_le(batch.stamp.0);
    put_list(out, &batch.requests, |out, request| {
        out.put_u128_le(request.client.0);
        out.put_u64_le(request.sequence);
        out.put_u64_le(request.acknowledged);
        out.put_u64_le(request.after.0);
        put_bytes(out, request.commands.as_bytes());
    });
}

fn batch(reader: &mut Reader<'_>) -> Result<Batch, Malformed> {
    Ok(Batch { stamp: Stamp(reader.u64()?), requests: reader.list(request)? })
}

fn request(reader: &mut Reader<'_>) -> Result<Request, Malformed> {
    Ok(Request {
        client: ClientId(u128::from_le_bytes(reader.array()?)),
        sequence: reader.u64()?,
        acknowledged: reader.u64()?,
        after: Slot(reader.u64()?),
        commands: Bundle::parse(Bytes::copy_from_slice(reader.bytes()?))
            .map_err(|_| Malformed("a request's commands are malformed"))?,
    })
}
