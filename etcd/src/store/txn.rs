//! Ranges, puts and deletes, alone or in transactions.
//!
//! All comparisons, nested ones too, are made on the state before the first change. That picks a list of *leaves*: the
//! operations that are no transactions. All of those are checked before any is run, so a transaction is all or nothing.

use prost::Message;

use super::{
    PAGE_BYTES, Store,
    keyspace::Span,
    wire::{Cut, Deferred, Outcome, Page},
};
use crate::{
    error::Refusal,
    proto::{
        Compare, DeleteRangeRequest, DeleteRangeResponse, KeyValue, PutRequest, PutResponse, RangeRequest,
        RangeResponse, RequestOp, ResponseHeader, ResponseOp, TxnResponse, compare_result, compare_target,
    },
};

/// Keeps a reply within its size.
struct Room {
    bytes: usize,
    /// The leaf that is being run.
    leaf: u32,
    deferred: Vec<Deferred>,
}

/// The responses to the leaves, in their order.
pub(crate) fn leaves(response: &mut ResponseOp) -> Vec<&mut ResponseOp> {
    if response.response_txn.is_none() {
        return vec![response];
    }
    response.response_txn.iter_mut().flat_map(|txn| &mut txn.responses).flat_map(leaves).collect()
}

impl RequestOp {
    /// Whether it or any operation within it passes the test.
    pub(crate) fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        let mut within = self.request_txn.iter().flat_map(|txn| txn.success.iter().chain(&txn.failure));
        test(self) || within.any(|op| op.any(test))
    }

    pub(crate) fn may_write(&self) -> bool {
        self.any(&|op| op.request_put.is_some() || op.request_delete_range.is_some())
    }
}

impl Store {
    pub(super) fn read(&self, op: &RequestOp) -> Result<Outcome, Refusal> {
        let (mut response, chosen, mut room) = self.prepare(op)?;
        for (op, response) in chosen.into_iter().zip(leaves(&mut response)) {
            response.response_range = op.request_range.as_ref().map(|range| self.range(range, &mut room));
            room.leaf += 1;
        }
        Ok(Outcome { response, revision: self.revision(), deferred: room.deferred })
    }

    pub(super) fn write(&mut self, op: &RequestOp) -> Result<Outcome, Refusal> {
        let (mut response, chosen, mut room) = self.prepare(op)?;
        for (op, response) in chosen.into_iter().zip(leaves(&mut response)) {
            match op {
                RequestOp { request_put: Some(put), .. } => {
                    response.response_put = Some(self.put(put, &mut room))
                }
                RequestOp { request_delete_range: Some(delete), .. } => {
                    response.response_delete_range = Some(self.delete_range(delete, &mut room));
                }
                _ => {
                    response.response_range =
                        op.request_range.as_ref().map(|range| self.range(range, &mut room))
                }
            }
            room.leaf += 1;
        }
        self.end_revision();
        Ok(Outcome { response, revision: self.revision(), deferred: room.deferred })
    }

    /// Returns the response with empty leaves, and the leaves to run.
    fn prepare<'a>(&self, op: &'a RequestOp) -> Result<(ResponseOp, Vec<&'a RequestOp>, Room), Refusal> {
        let (mut chosen, is_txn) = (Vec::new(), op.request_txn.is_some());
        let response = self.choose(op, &mut chosen);
        for put in chosen.iter().filter_map(|op| op.request_put.as_ref()) {
            let lacks_key =
                (put.ignore_value || put.ignore_lease) && self.keys.get(&put.key, self.now).is_none();
            let lacks_lease = put.lease != 0 && self.leases.get(put.lease).is_none();
            // etcd looks at the two in another order within a transaction.
            match (lacks_key, lacks_lease) {
                (true, true) if !is_txn => return Err(Refusal::LeaseNotFound),
                (true, _) => return Err(Refusal::KeyNotFound),
                (_, true) => return Err(Refusal::LeaseNotFound),
                _ => {}
            }
        }
        for range in chosen.iter().filter_map(|op| op.request_range.as_ref()) {
            match range.revision {
                0 => {}
                ..0 if !is_txn => {}
                revision if revision > self.revision() => return Err(Refusal::FutureRevision),
                revision if revision < self.retention.compacted => return Err(Refusal::Compacted),
                _ => {}
            }
        }
        Ok((response, chosen, Room { bytes: PAGE_BYTES, leaf: 0, deferred: Vec::new() }))
    }

    fn choose<'a>(&self, op: &'a RequestOp, chosen: &mut Vec<&'a RequestOp>) -> ResponseOp {
        let Some(txn) = &op.request_txn else {
            chosen.push(op);
            return ResponseOp::default();
        };
        let succeeded = txn.compare.iter().all(|compare| self.holds(compare));
        let responses =
            if succeeded { &txn.success } else { &txn.failure }.iter().map(|op| self.choose(op, chosen));
        let response = TxnResponse {
            header: Some(ResponseHeader::default()),
            succeeded,
            responses: responses.collect(),
        };
        ResponseOp { response_txn: Some(response), ..ResponseOp::default() }
    }

    /// It must hold of each key in its range. No key at all counts as one with zeros, but with no value to compare.
    fn holds(&self, compare: &Compare) -> bool {
        let holds_of = |kv: &KeyValue| {
            let order = match compare.target {
                compare_target::VERSION => kv.version.cmp(&compare.version),
                compare_target::CREATE => kv.create_revision.cmp(&compare.create_revision),
                compare_target::MOD => kv.mod_revision.cmp(&compare.mod_revision),
                compare_target::VALUE => kv.value.cmp(&compare.value),
                compare_target::LEASE => kv.lease.cmp(&compare.lease),
                _ => std::cmp::Ordering::Equal,
            };
            match compare.result {
                compare_result::EQUAL => order.is_eq(),
                compare_result::GREATER => order.is_gt(),
                compare_result::LESS => order.is_lt(),
                compare_result::NOT_EQUAL => order.is_ne(),
                _ => true,
            }
        };
        let mut pairs = self.keys.range(Span(&compare.key, &compare.range_end), self.now).peekable();
        match pairs.peek() {
            Some(_) => pairs.all(holds_of),
            None => compare.target != compare_target::VALUE && holds_of(&KeyValue::default()),
        }
    }

    fn range(&self, request: &RangeRequest, room: &mut Room) -> RangeResponse {
        let at = if request.revision > 0 { Cut::after(request.revision) } else { self.now };
        let (mut pairs, mut count, needed) = (Vec::new(), 0, request.needed());
        for kv in self.keys.range(Span(&request.key, &request.range_end), at) {
            count += 1;
            pairs.extend((pairs.len() < needed && request.admits(kv)).then_some(kv));
        }
        let more = request.arrange(&mut pairs);
        let kvs =
            room.fit(pairs.into_iter().map(|kv| request.shown(kv)), || Page { range: request.clone(), at });
        RangeResponse { header: self.header(), kvs, more, count }
    }

    fn put(&mut self, put: &PutRequest, room: &mut Room) -> PutResponse {
        let (at, old) = (self.now, self.keys.get(&put.key, self.now));
        let page = || Page { range: RangeRequest { key: put.key.clone(), ..RangeRequest::default() }, at };
        let prev_kv = room.fit(old.filter(|_| put.prev_kv).cloned().into_iter(), page).pop();
        let kv = KeyValue {
            key: old.map_or(&put.key, |old| &old.key).clone(),
            create_revision: old.map_or(at.revision, |old| old.create_revision),
            mod_revision: at.revision,
            version: old.map_or(1, |old| old.version + 1),
            value: old.filter(|_| put.ignore_value).map_or(&put.value, |old| &old.value).clone(),
            lease: old.filter(|_| put.ignore_lease).map_or(put.lease, |old| old.lease),
        };
        self.change(kv, old.map_or(0, |old| old.lease));
        PutResponse { header: self.header(), prev_kv }
    }

    fn delete_range(&mut self, delete: &DeleteRangeRequest, room: &mut Room) -> DeleteRangeResponse {
        let DeleteRangeRequest { key, range_end, prev_kv } = delete.clone();
        let (at, pairs) = (self.now, self.keys.range(Span(&key, &range_end), self.now));
        let doomed = Vec::from_iter(pairs.clone().map(|kv| (kv.key.clone(), kv.lease)));
        let page = || Page { range: RangeRequest { key, range_end, ..RangeRequest::default() }, at };
        let (prev_kvs, deleted) =
            (room.fit(pairs.take_while(|_| prev_kv).cloned(), page), doomed.len() as i64);
        doomed.into_iter().for_each(|(key, lease)| self.delete(key, lease));
        DeleteRangeResponse { header: self.header(), deleted, prev_kvs }
    }
}

impl Room {
    /// All of the pairs if they fit. Otherwise none, and the server is to fetch them from this `page` on.
    fn fit(
        &mut self,
        mut pairs: impl Iterator<Item = KeyValue>,
        page: impl FnOnce() -> Page,
    ) -> Vec<KeyValue> {
        let mut taken = Vec::new();
        let left =
            pairs.try_fold(self.bytes, |left, kv| left.checked_sub(taken.push_mut(kv).encoded_len() + 8));
        let Some(left) = left else {
            self.deferred.push(Deferred { leaf: self.leaf, page: page() });
            return Vec::new();
        };
        self.bytes = left;
        taken
    }
}
