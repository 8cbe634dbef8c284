//! What etcd refuses before it looks at the store, in the same order.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;

use crate::{
    error::Refusal,
    proto::{DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest, sort_order, sort_target},
};

/// The size of a request that is logged.
pub(crate) const REQUEST_BYTES: usize = 1536 << 10;
/// How deep transactions may lie within each other.
const DEPTH: usize = 32;
/// The operations in a transaction at all levels together, so that their responses fit in one reply.
const OPS: usize = 25_000;

/// What the operations of one branch of a transaction may write.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a Bytes>,
    deletes: Vec<&'a DeleteRangeRequest>,
}

/// Checks a request. A transaction may have `most` operations on the way to any one of them.
pub(crate) fn check(op: &RequestOp, most: usize) -> Result<(), Refusal> {
    check_op(op, most, DEPTH)?;
    if let Some(txn) = &op.request_txn {
        require(count(op) <= OPS, Refusal::TooManyOps)?;
        writes_of(&txn.success)?;
        writes_of(&txn.failure)?;
    }
    require(op.encoded_len() <= REQUEST_BYTES, Refusal::TooLarge)
}

fn count(op: &RequestOp) -> usize {
    1 + op.request_txn.iter().flat_map(|txn| txn.success.iter().chain(&txn.failure)).map(count).sum::<usize>()
}

fn require(holds: bool, refusal: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(refusal) }
}

fn check_op(op: &RequestOp, most: usize, depth: usize) -> Result<(), Refusal> {
    match (&op.request_range, &op.request_put, &op.request_delete_range, &op.request_txn) {
        (Some(range), None, None, None) => check_range(range),
        (None, Some(put), None, None) => check_put(put),
        (None, None, Some(delete), None) => require(!delete.key.is_empty(), Refusal::EmptyKey),
        (None, None, None, Some(TxnRequest { compare, success, failure })) => {
            let left = most.checked_sub(compare.len().max(success.len()).max(failure.len()));
            let (left, depth) = left.zip(depth.checked_sub(1)).ok_or(Refusal::TooManyOps)?;
            require(compare.iter().all(|compare| !compare.key.is_empty()), Refusal::EmptyKey)?;
            success.iter().chain(failure).try_for_each(|op| check_op(op, left, depth))
        }
        _ => Err(Refusal::KeyNotFound),
    }
}

fn check_range(range: &RangeRequest) -> Result<(), Refusal> {
    require(!range.key.is_empty(), Refusal::EmptyKey)?;
    require((sort_order::NONE..=sort_order::DESCEND).contains(&range.sort_order), Refusal::InvalidSort)?;
    require((sort_target::KEY..=sort_target::VALUE).contains(&range.sort_target), Refusal::InvalidSort)
}

fn check_put(put: &PutRequest) -> Result<(), Refusal> {
    require(!put.key.is_empty(), Refusal::EmptyKey)?;
    require(!put.ignore_value || put.value.is_empty(), Refusal::ValueProvided)?;
    require(!put.ignore_lease || put.lease == 0, Refusal::LeaseProvided)
}

/// No key may be put twice, or put and deleted. As in etcd, a delete within a transaction is not held against the puts of an
/// earlier one beside it, and one that has no end covers nothing here.
fn writes_of(ops: &[RequestOp]) -> Result<Writes<'_>, Refusal> {
    let deletes = ops.iter().filter_map(|op| op.request_delete_range.as_ref()).collect();
    let mut writes = Writes { deletes, ..Writes::default() };
    for txn in ops.iter().filter_map(|op| op.request_txn.as_ref()) {
        let (success, failure) = (writes_of(&txn.success)?, writes_of(&txn.failure)?);
        success.puts.union(&failure.puts).try_for_each(|key| writes.put(key))?;
        writes.deletes.extend(success.deletes.into_iter().chain(failure.deletes));
    }
    ops.iter().filter_map(|op| op.request_put.as_ref()).try_for_each(|put| writes.put(&put.key))?;
    Ok(writes)
}

impl<'a> Writes<'a> {
    fn put(&mut self, key: &'a Bytes) -> Result<(), Refusal> {
        let covers = |delete: &&DeleteRangeRequest| match delete.range_end.is_empty() {
            true => delete.key == key,
            false => (&delete.key..&delete.range_end).contains(&key),
        };
        require(self.puts.insert(key) && !self.deletes.iter().any(covers), Refusal::DuplicateKey)
    }
}
