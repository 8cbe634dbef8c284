//! What waits for the next write, and how a write is made of it.

use std::collections::VecDeque;

use bytes::Bytes;
use loggos_core::Budget;
use loggos_paxos::{Record, ReplicaId, progress::Sighting};

use super::{
    SlotReplies, Write,
    summary::{RecordEntry, RepliesEntry, Summary},
    write::{Place, padded},
};
use crate::record;

#[derive(Debug, Default)]
pub(super) struct Queue {
    records: VecDeque<(ReplicaId, Record)>,
    record_bytes: usize,
    /// The part of that which catch-up brought.
    learned_bytes: usize,
    replies: Vec<RepliesEntry>,
    encoded_replies: Vec<u8>,
    sightings: Vec<Sighting>,
}

/// A write that has yet to be taken out of its queue.
pub(super) struct Plan {
    place: Place,
    count: usize,
    pub(super) size: usize,
    /// From format 2 on: its summary, and the bytes of the one before.
    summaries: Option<(Summary, Bytes)>,
}

impl Queue {
    pub(super) fn push(&mut self, replica: ReplicaId, record: Record) {
        self.record_bytes += record.cost();
        self.learned_bytes += learned_cost(&record);
        self.records.push_back((replica, record));
    }

    pub(super) fn push_replies(&mut self, replica: ReplicaId, replies: &SlotReplies) {
        let start = self.encoded_replies.len();
        replies.encode(&mut self.encoded_replies);
        let bytes = &self.encoded_replies[start..];
        let (length, checksum) = (bytes.len() as u32, crc32c::crc32c(bytes));
        self.replies.push(RepliesEntry { replica, slot: replies.slot, length, checksum });
    }

    pub(super) fn set_sightings(&mut self, sightings: Vec<Sighting>) {
        self.sightings = sightings;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.replies.is_empty() && self.sightings.is_empty()
    }

    /// The cost of the records.
    pub(super) fn record_bytes(&self) -> usize {
        self.record_bytes
    }

    pub(super) fn learned_bytes(&self) -> usize {
        self.learned_bytes
    }

    pub(super) fn reply_bytes(&self) -> usize {
        self.encoded_replies.len()
    }

    /// Plans a write of about `bytes` of the records. From format 2 on there is a `previous` summary, which is empty
    /// in a new log.
    pub(super) fn plan(&self, place: Place, bytes: usize, previous: Option<&Bytes>) -> Plan {
        let mut budget = Budget::new(bytes);
        let count = self.records.iter().take_while(|(_, record)| budget.spend(record.cost())).count();
        let records = self.records.range(..count);
        let Some(previous) = previous else {
            let size = padded(records.map(|(_, record)| record::size(record)).sum());
            return Plan { place, count, size, summaries: None };
        };
        // Replies go behind all records, so that none is in the index before its slot is.
        let replies = if count == self.records.len() { self.replies.clone() } else { Vec::new() };
        let summary = Summary {
            segment: place.segment,
            offset: place.offset,
            copy_length: previous.len(),
            records: records.map(RecordEntry::of).collect(),
            replies,
            sightings: self.sightings.clone(),
            bytes: Bytes::new(),
        };
        let summary = summary.encoded();
        Plan { place, count, size: summary.size(), summaries: Some((summary, previous.clone())) }
    }

    /// Carries a plan out, which must be of the queue as it is.
    pub(super) fn take(&mut self, Plan { place, count, size, summaries }: Plan) -> (Write, Option<Summary>) {
        let records = Vec::from_iter(self.records.drain(..count));
        self.record_bytes -= records.iter().map(|(_, record)| record.cost()).sum::<usize>();
        self.learned_bytes -= records.iter().map(|(_, record)| learned_cost(record)).sum::<usize>();
        self.sightings.clear();
        let mut replies = Vec::new();
        if self.records.is_empty() && !self.replies.is_empty() {
            self.replies.clear();
            replies = std::mem::take(&mut self.encoded_replies);
        }
        let both = summaries.as_ref().map(|(own, previous)| [own.bytes.clone(), previous.clone()]);
        (Write { place, size, records, summaries: both, replies }, summaries.map(|(own, _)| own))
    }
}

fn learned_cost(record: &Record) -> usize {
    if matches!(record, Record::Learned(..)) { record.cost() } else { 0 }
}
