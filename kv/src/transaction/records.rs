//! The decisions of the transactions that one group coordinates.

use std::collections::BTreeMap;

use super::{Id, Record, Response, State, Writes};

/// What a record, and each of its writes, is taken to cost beyond keys and values.
const ITEM_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct Records {
    by_id: BTreeMap<Id, Record>,
    bytes: u64,
}

impl Records {
    pub(super) fn by_id(&self) -> &BTreeMap<Id, Record> {
        &self.by_id
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes
    }

    pub(super) fn insert(&mut self, id: Id, record: Record) {
        self.bytes += cost(&record);
        self.by_id.insert(id, record);
    }

    pub(super) fn beat(&mut self, id: Id) -> Response {
        self.change(id, |record, beats| record.state = State::Pending(beats.wrapping_add(1)))
    }

    pub(super) fn commit(&mut self, id: Id, writes: Vec<Writes>) -> Response {
        self.change(id, |record, _| (record.state, record.writes) = (State::Committed, writes))
    }

    pub(super) fn abort(&mut self, id: Id, if_beats: Option<u64>) -> Response {
        self.change(id, |record, beats| {
            if if_beats.is_none_or(|seen| seen == beats) {
                record.state = State::Aborted;
            }
        })
    }

    pub(super) fn forget(&mut self, id: Id) -> Response {
        if let Some(&Record { state: state @ State::Pending(_), .. }) = self.by_id.get(&id) {
            return Response::State(state);
        }
        self.bytes -= self.by_id.remove(&id).as_ref().map_or(0, cost);
        Response::Missing
    }

    /// Only a pending record changes. One that is missing may have been aborted and cleaned up, and its
    /// keys be another's by now: were it made again, a late driver could commit half a transaction.
    fn change(&mut self, id: Id, change: impl FnOnce(&mut Record, u64)) -> Response {
        let Some(record) = self.by_id.get_mut(&id) else { return Response::Missing };
        if let State::Pending(beats) = record.state {
            self.bytes -= cost(record);
            change(record, beats);
            self.bytes += cost(record);
        }
        Response::State(record.state)
    }
}

fn cost(record: &Record) -> u64 {
    let pairs = record.writes.iter().flat_map(|writes| &writes.pairs);
    let written =
        pairs.map(|write| ITEM_BYTES + write.key.len() + write.value.as_ref().map_or(0, |it| it.len()));
    (ITEM_BYTES
        + 4 * record.groups.len()
        + size_of::<Writes>() * record.writes.len()
        + written.sum::<usize>()) as u64
}
