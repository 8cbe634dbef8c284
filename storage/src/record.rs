//! How a [`Record`] is laid out in the log.

use bytes::{BufMut, Bytes};
use loggos_core::{Bundle, ClientId, GroupId, Incarnation, NodeId, Slot, Stamp, Version};
use loggos_paxos::{
    Ballot, Batch, ConfigChange, DamagedEntry, Digest, Epoch, LogEntry, Member, Membership, Record,
    ReplicaId, Request, SplitEntry,
};

pub use crate::codec::Malformed;
use crate::codec::{Reader, put_bytes, put_list};

const PROMISED: u8 = 1;
const ACCEPTED: u8 = 2;
const CHOSEN: u8 = 3;
const LEARNED: u8 = 4;
const CLEARED: u8 = 5;
const DAMAGED: u8 = 6;
const LOST_BATCH: u8 = 7;
const LOST_STATE: u8 = 8;
const BORN: u8 = 9;

/// Set in a batch's count of requests if the batch and its requests name their versions. Release 1 finds such
/// a count too large, and so refuses the batch.
const VERSIONED: u32 = 1 << 31;
/// Set there too if each request says after how many splits it was routed, and a split may follow them.
const SPLITS: u32 = 1 << 30;
/// The bytes of a ballot.
pub(crate) const BALLOT: usize = 28;

/// The bytes that [`encode`] writes.
pub fn size(record: &Record) -> usize {
    9 + match record {
        Record::Promised(_) => BALLOT,
        Record::Accepted(entry) => 8 + BALLOT + batch_size(&entry.batch),
        Record::Chosen(_) | Record::Cleared(_) | Record::Lost(_, None) | Record::Born(_) => 8,
        Record::Damaged(_) => 16 + BALLOT,
        Record::Lost(_, Some(_)) => 16,
        Record::Learned(_, batch) => 8 + batch_size(batch),
    }
}

pub(crate) fn batch_of(record: &Record) -> Option<&Batch> {
    match record {
        Record::Accepted(LogEntry { batch, .. }) | Record::Learned(_, batch) => Some(batch),
        _ => None,
    }
}

pub(crate) fn batch_size(batch: &Batch) -> usize {
    let versions = if batch.is_of_first_version() { 0 } else { 16 + 4 * batch.requests.len() };
    let of_request = |request: &Request| 44 + request.commands.as_bytes().len();
    let of_change = |change: &ConfigChange| 8 + 12 * change.voters.voters().len();
    let of_split = |split: &SplitEntry| 13 + 12 * split.voters.voters().len();
    let splits = if batch.knows_of_splits() {
        batch.requests.len() + 4 + batch.split.as_deref().map_or(0, of_split)
    } else {
        0
    };
    16 + versions
        + splits
        + batch.requests.iter().map(of_request).sum::<usize>()
        + batch.change.as_deref().map_or(0, of_change)
}

/// Appends one record.
pub fn encode(replica: ReplicaId, record: &Record, out: &mut impl BufMut) {
    put_replica(out, replica);
    match record {
        Record::Promised(ballot) => {
            out.put_u8(PROMISED);
            put_ballot(out, *ballot);
        }
        Record::Accepted(LogEntry { slot, ballot, batch }) => {
            out.put_u8(ACCEPTED);
            out.put_u64_le(slot.0);
            put_ballot(out, *ballot);
            put_batch(out, batch);
        }
        Record::Chosen(slot) => {
            out.put_u8(CHOSEN);
            out.put_u64_le(slot.0);
        }
        Record::Born(slot) => {
            out.put_u8(BORN);
            out.put_u64_le(slot.0);
        }
        Record::Cleared(epoch) => {
            out.put_u8(CLEARED);
            put_epoch(out, *epoch);
        }
        Record::Learned(slot, batch) => {
            out.put_u8(LEARNED);
            out.put_u64_le(slot.0);
            put_batch(out, batch);
        }
        Record::Damaged(DamagedEntry { slot, ballot, digest }) => {
            out.put_u8(DAMAGED);
            out.put_u64_le(slot.0);
            put_ballot(out, *ballot);
            out.put_u64_le(digest.0);
        }
        Record::Lost(slot, digest) => {
            out.put_u8(if digest.is_some() { LOST_BATCH } else { LOST_STATE });
            out.put_u64_le(slot.0);
            if let Some(digest) = digest {
                out.put_u64_le(digest.0);
            }
        }
    }
}

/// Decodes records that stand one after another.
pub fn decode(bytes: &[u8]) -> Result<Vec<(ReplicaId, Record)>, Malformed> {
    let (reader, mut records) = (&mut Reader(bytes), Vec::new());
    while !reader.0.is_empty() {
        records.push(read(reader)?);
    }
    Ok(records)
}

pub(crate) fn read(reader: &mut Reader<'_>) -> Result<(ReplicaId, Record), Malformed> {
    let replica = replica(reader)?;
    let record = match reader.u8()? {
        PROMISED => Record::Promised(ballot(reader)?),
        ACCEPTED => Record::Accepted(LogEntry {
            slot: Slot(reader.u64()?),
            ballot: ballot(reader)?,
            batch: batch(reader)?,
        }),
        CHOSEN => Record::Chosen(Slot(reader.u64()?)),
        LEARNED => Record::Learned(Slot(reader.u64()?), batch(reader)?),
        CLEARED => Record::Cleared(epoch(reader)?),
        DAMAGED => Record::Damaged(DamagedEntry {
            slot: Slot(reader.u64()?),
            ballot: ballot(reader)?,
            digest: Digest(reader.u64()?),
        }),
        LOST_BATCH => Record::Lost(Slot(reader.u64()?), Some(Digest(reader.u64()?))),
        LOST_STATE => Record::Lost(Slot(reader.u64()?), None),
        BORN => Record::Born(Slot(reader.u64()?)),
        _ => return Err(Malformed("a record is of an unknown kind")),
    };
    Ok((replica, record))
}

pub(crate) fn put_replica(out: &mut impl BufMut, replica: ReplicaId) {
    out.put_u32_le(replica.group.0);
    out.put_u32_le(replica.generation);
}

pub(crate) fn replica(reader: &mut Reader<'_>) -> Result<ReplicaId, Malformed> {
    Ok(ReplicaId { group: GroupId(reader.u32()?), generation: reader.u32()? })
}

fn put_epoch(out: &mut impl BufMut, epoch: Epoch) {
    out.put_u32_le(epoch.generation);
    out.put_u32_le(epoch.number);
}

fn epoch(reader: &mut Reader<'_>) -> Result<Epoch, Malformed> {
    Ok(Epoch { generation: reader.u32()?, number: reader.u32()? })
}

pub(crate) fn put_member(out: &mut impl BufMut, member: Member) {
    out.put_u32_le(member.node.0);
    out.put_u64_le(member.incarnation.0);
}

pub(crate) fn member(reader: &mut Reader<'_>) -> Result<Member, Malformed> {
    Ok(Member { node: NodeId(reader.u32()?), incarnation: Incarnation(reader.u64()?) })
}

pub(crate) fn put_ballot(out: &mut impl BufMut, ballot: Ballot) {
    put_epoch(out, ballot.epoch);
    out.put_u64_le(ballot.round);
    put_member(out, ballot.owner);
}

pub(crate) fn ballot(reader: &mut Reader<'_>) -> Result<Ballot, Malformed> {
    Ok(Ballot { epoch: epoch(reader)?, round: reader.u64()?, owner: member(reader)? })
}

pub(crate) fn put_batch(out: &mut impl BufMut, batch: &Batch) {
    out.put_u64_le(batch.stamp.0);
    let (is_versioned, has_splits) = (!batch.is_of_first_version(), batch.knows_of_splits());
    let flags = if is_versioned { VERSIONED } else { 0 } | if has_splits { SPLITS } else { 0 };
    out.put_u32_le(batch.requests.len() as u32 | flags);
    if is_versioned {
        out.put_slice(&batch.version.to_bytes());
    }
    for request in &batch.requests {
        out.put_u128_le(request.client.0);
        out.put_u64_le(request.sequence);
        out.put_u64_le(request.acknowledged);
        out.put_u64_le(request.after.0);
        if is_versioned {
            out.put_u32_le(request.version);
        }
        if has_splits {
            out.put_u8(request.splits);
        }
        put_bytes(out, request.commands.as_bytes());
    }
    put_voters(out, batch.change.as_ref().map(|change| (&change.voters, change.epoch)));
    if has_splits {
        put_voters(out, batch.split.as_ref().map(|split| (&split.voters, split.epoch)));
    }
    if let Some(split) = &batch.split {
        out.put_u8(split.earlier);
        out.put_u32_le(split.child.0);
    }
}

/// An empty list, or else the voters and an epoch.
fn put_voters(out: &mut impl BufMut, voters: Option<(&Membership, Epoch)>) {
    put_list(out, voters.map_or(&[][..], |(voters, _)| voters.voters()), |out, &voter| {
        put_member(out, voter)
    });
    if let Some((_, epoch)) = voters {
        put_epoch(out, epoch);
    }
}

fn voters(reader: &mut Reader<'_>) -> Result<Option<(Membership, Epoch)>, Malformed> {
    let voters = reader.list(member)?;
    if voters.is_empty() {
        return Ok(None);
    }
    let voters = Membership::parse(voters).map_err(|_| Malformed("a batch's voters are malformed"))?;
    Ok(Some((voters, epoch(reader)?)))
}

pub(crate) fn batch(reader: &mut Reader<'_>) -> Result<Batch, Malformed> {
    let (stamp, count) = (Stamp(reader.u64()?), reader.u32()?);
    let (is_versioned, has_splits) = (count & VERSIONED != 0, count & SPLITS != 0);
    let version = if is_versioned { Version::from_bytes(reader.array()?) } else { Version::FIRST };
    let requests = (0..count & !(VERSIONED | SPLITS)).map(|_| request(reader, is_versioned, has_splits));
    let requests = requests.collect::<Result<_, _>>()?;
    let change = voters(reader)?.map(|(voters, epoch)| Box::new(ConfigChange { epoch, voters }));
    let split = match has_splits.then(|| voters(reader)).transpose()?.flatten() {
        Some((voters, epoch)) => {
            Some(Box::new(SplitEntry { earlier: reader.u8()?, child: GroupId(reader.u32()?), epoch, voters }))
        }
        None => None,
    };
    Ok(Batch { stamp, version, requests, change, split })
}

fn request(reader: &mut Reader<'_>, is_versioned: bool, has_splits: bool) -> Result<Request, Malformed> {
    Ok(Request {
        client: ClientId(u128::from_le_bytes(reader.array()?)),
        sequence: reader.u64()?,
        acknowledged: reader.u64()?,
        after: Slot(reader.u64()?),
        version: if is_versioned { reader.u32()? } else { 1 },
        splits: if has_splits { reader.u8()? } else { 0 },
        commands: Bundle::parse(Bytes::copy_from_slice(reader.bytes()?))
            .map_err(|_| Malformed("a request's commands are malformed"))?,
    })
}
