//! The decisions of the transactions that one group coordinates.

use std::collections::BTreeMap;

use super::{Id, State, TxnRecord, TxnResponse, Writes};

/// What a record, and each of its writes, is taken to cost beyond keys and values.
const ITEM_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct DecisionTable {
    by_id: BTreeMap<Id, TxnRecord>,
    bytes: u64,
}

impl DecisionTable {
    pub(super) fn by_id(&self) -> &BTreeMap<Id, TxnRecord> {
        &self.by_id
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes
    }

    pub(super) fn insert(&mut self, id: Id, record: TxnRecord) {
        self.bytes += cost(&record);
        self.by_id.insert(id, record);
    }

    pub(super) fn heartbeat(&mut self, id: Id) -> TxnResponse {
        self.change(id, |record, heartbeats| record.state = State::Pending(heartbeats.wrapping_add(1)))
    }

    pub(super) fn commit(&mut self, id: Id, writes: Vec<Writes>) -> TxnResponse {
        self.change(id, |record, _| (record.state, record.writes) = (State::Committed, writes))
    }

    pub(super) fn abort(&mut self, id: Id, if_heartbeats: Option<u64>) -> TxnResponse {
        self.change(id, |record, heartbeats| {
            if if_heartbeats.is_none_or(|seen| seen == heartbeats) {
                record.state = State::Aborted;
            }
        })
    }

    pub(super) fn forget(&mut self, id: Id) -> TxnResponse {
        if let Some(&TxnRecord { state: state @ State::Pending(_), .. }) = self.by_id.get(&id) {
            return TxnResponse::State(state);
        }
        self.bytes -= self.by_id.remove(&id).as_ref().map_or(0, cost);
        TxnResponse::Missing
    }

    /// Only a pending record changes. One that is missing may have been aborted and cleaned up, and its
    /// keys be another's by now: were it made again, a late driver could commit half a transaction.
    fn change(&mut self, id: Id, change: impl FnOnce(&mut TxnRecord, u64)) -> TxnResponse {
        let Some(record) = self.by_id.get_mut(&id) else { return TxnResponse::Missing };
        if let State::Pending(heartbeats) = record.state {
            self.bytes -= cost(record);
            change(record, heartbeats);
            self.bytes += cost(record);
        }
        TxnResponse::State(record.state)
    }
}

fn cost(record: &TxnRecord) -> u64 {
    let pairs = record.writes.iter().flat_map(|writes| &writes.pairs);
    let written =
        pairs.map(|write| ITEM_BYTES + write.key.len() + write.value.as_ref().map_or(0, |it| it.len()));
    (ITEM_BYTES
        + 4 * record.groups.len()
        + size_of::<Writes>() * record.writes.len()
        + written.sum::<usize>()) as u64
}
