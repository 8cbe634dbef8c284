//! The parts of a snapshot file, and their bytes.

use bytes::BufMut;
use loggos_core::{GroupId, Incarnation, Slot};
use loggos_paxos::{DurableState, Record, ReplicaId};

use crate::{
    codec::{Malformed, Reader},
    record,
};

pub(super) const MAGIC: &[u8; 8] = b"LOGGOSSN";
pub(super) const TRAILER_MAGIC: &[u8; 8] = b"LOGGOSST";
/// The wrapping, and the fields of a [`Label`].
pub(super) const HEADER: usize = 20 + 24;
pub(super) const CHUNK_HEADER: usize = 12;
pub(super) const STATE: u32 = 1;
pub(super) const LAST: u32 = 2;

/// Which snapshot a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The node's incarnation.
    pub incarnation: Incarnation,
    /// The group.
    pub group: GroupId,
    /// The generation of the replica's [`ReplicaId`].
    pub generation: u32,
    /// Counts the group's snapshots on this node, from 1.
    pub serial: u64,
}

/// What a snapshot holds besides the state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage {
    /// The last slot that the state has had applied.
    pub slot: Slot,
    /// The acceptor's promise and the later slots, which free the log of all earlier records.
    pub residue: Vec<Record>,
}

impl Coverage {
    /// What goes with a snapshot of `slot`.
    pub fn of(durable: &DurableState, slot: Slot) -> Self {
        Self { slot, residue: durable.residue(slot) }
    }

    pub(super) fn bytes(&self, label: Label) -> Vec<u8> {
        let replica = ReplicaId { group: label.group, generation: label.generation };
        let mut bytes = self.slot.0.to_le_bytes().to_vec();
        for record in &self.residue {
            record::encode(replica, record, &mut bytes);
        }
        bytes
    }

    pub(super) fn decode(mut body: Reader<'_>) -> Result<Self, Malformed> {
        let slot = Slot(body.u64()?);
        Ok(Self { slot, residue: record::decode(body.0)?.into_iter().map(|(_, record)| record).collect() })
    }
}

impl Label {
    pub(super) fn bytes(self) -> Vec<u8> {
        [
            &self.incarnation.0.to_le_bytes()[..],
            &self.group.0.to_le_bytes(),
            &self.generation.to_le_bytes(),
            &self.serial.to_le_bytes(),
        ]
        .concat()
    }

    pub(super) fn decode(body: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (incarnation, group) = (Incarnation(body.u64()?), GroupId(body.u32()?));
        Ok(Self { incarnation, group, generation: body.u32()?, serial: body.u64()? })
    }

    /// It covers the chunk's place too, so that no chunk can stand in for another.
    pub(super) fn checksum(self, offset: usize, kind: u32, body: &[u8]) -> u32 {
        let parts = [&self.bytes()[..], &(offset as u64).to_le_bytes(), &kind.to_le_bytes(), body];
        parts.into_iter().fold(0, crc32c::crc32c_append)
    }
}

/// The second copy of all but the state.
pub(super) struct Trailer {
    /// Where it stands. A value in the state that imitates one would have to guess that, and the incarnation.
    pub(super) offset: usize,
    /// Where the last chunk starts.
    pub(super) state_end: usize,
    pub(super) label: Label,
    pub(super) coverage: Coverage,
}

impl Trailer {
    pub(super) fn bytes(&self) -> Vec<u8> {
        let mut bytes = self.label.bytes();
        bytes.put_u64_le(self.offset as u64);
        bytes.put_u64_le(self.state_end as u64);
        bytes.extend(self.coverage.bytes(self.label));
        bytes
    }

    pub(super) fn decode(body: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (label, offset, state_end) = (Label::decode(body)?, body.u64()? as usize, body.u64()? as usize);
        Ok(Self { offset, state_end, label, coverage: Coverage::decode(Reader(body.0))? })
    }
}
