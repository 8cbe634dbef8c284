//! Random requests, on few keys and with many wrong arguments.

use bytes::Bytes;
use fastrand::Rng;
use loggos_etcd::proto::*;

use crate::requests::{ALL, deleting, putting, reading};

/// At most 12, up to which Go's sort keeps equal items in their order.
const KEYS: [&[u8]; 11] =
    [b"\0", b"a", b"a\0", b"a/1", b"a/2", b"a/3", b"a0", b"b", b"c", b"\xff", b"\xff\xff"];

pub struct Draw {
    pub rng: Rng,
    /// The store's last, as far as it is known.
    pub revision: i64,
    pub compacted: i64,
}

impl Draw {
    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn key(&mut self) -> Bytes {
        if self.one_in(200) { Bytes::new() } else { KEYS[self.rng.usize(..KEYS.len())].into() }
    }

    fn end(&mut self, single_in_ten: u32) -> Bytes {
        match self.rng.u32(..10) {
            draw if draw < single_in_ten => Bytes::new(),
            _ if self.one_in(3) => ALL,
            _ => self.key(),
        }
    }

    fn value(&mut self) -> Bytes {
        ["", "1", "2", "two", "\0"][self.rng.usize(..5)].into()
    }

    pub fn lease(&mut self) -> i64 {
        [1, 2, 3, 4, -5][self.rng.usize(..5)]
    }

    /// Mostly a recent one, and sometimes one that is just out of reach.
    pub fn revision(&mut self) -> i64 {
        match self.rng.u32(..20) {
            0 => self.compacted + self.rng.i64(-1..=1),
            1 => self.revision + self.rng.i64(0..=2),
            2 => self.rng.i64(-2..=1),
            3..=7 => self.rng.i64(self.compacted.min(self.revision)..=self.revision),
            _ => self.revision - self.rng.i64(0..20),
        }
    }

    fn rarely(&mut self, count: u32, draw: impl FnOnce(&mut Self) -> i64) -> i64 {
        if self.one_in(count) { draw(self) } else { 0 }
    }

    pub fn range(&mut self) -> RangeRequest {
        RangeRequest {
            key: self.key(),
            range_end: self.end(2),
            limit: self.rarely(2, |it| it.rng.i64(-1..6)),
            revision: self.rarely(4, Self::revision),
            sort_order: self.rng.i32(0..3),
            sort_target: self.rng.i32(-3..5).max(0),
            // Any node is asked, and a follower may be behind.
            serializable: false,
            keys_only: self.one_in(5),
            count_only: self.one_in(10),
            min_mod_revision: self.rarely(10, Self::revision),
            max_mod_revision: self.rarely(10, Self::revision),
            min_create_revision: self.rarely(10, Self::revision),
            max_create_revision: self.rarely(10, Self::revision),
        }
    }

    pub fn put(&mut self) -> PutRequest {
        let (ignore_value, ignore_lease) = (self.one_in(12), self.one_in(12));
        let value = if ignore_value && !self.one_in(8) { Bytes::new() } else { self.value() };
        let lease = self.rarely(if ignore_lease { 8 } else { 4 }, Self::lease);
        PutRequest { key: self.key(), value, lease, prev_kv: self.rng.bool(), ignore_value, ignore_lease }
    }

    pub fn delete(&mut self) -> DeleteRangeRequest {
        DeleteRangeRequest { key: self.key(), range_end: self.end(8), prev_kv: self.rng.bool() }
    }

    /// etcd crashes if a put is to keep the value or lease of a key that a delete with no end has just removed. So a
    /// transaction has either.
    pub fn txn(&mut self) -> TxnRequest {
        let may_keep = self.rng.bool();
        self.nested(0, may_keep)
    }

    fn nested(&mut self, depth: u32, may_keep: bool) -> TxnRequest {
        let mut branch = || match self.rng.u32(..300) {
            0 => vec![reading(crate::requests::get("a")); self.rng.usize(125..=129)],
            _ => (0..self.rng.u32(..4)).map(|_| self.op(depth, may_keep)).collect(),
        };
        let (success, failure) = (branch(), branch());
        TxnRequest { compare: (0..self.rng.u32(..3)).map(|_| self.compare()).collect(), success, failure }
    }

    fn op(&mut self, depth: u32, may_keep: bool) -> RequestOp {
        match self.rng.u32(..200) {
            0 => RequestOp::default(),
            1..80 if may_keep => putting(self.put()),
            1..80 => putting(PutRequest { ignore_value: false, ignore_lease: false, ..self.put() }),
            80..100 => Some(self.delete())
                .filter(|it| !may_keep || it.range_end != ALL)
                .map_or_else(|| reading(self.range()), deleting),
            100..130 if depth < 3 => {
                RequestOp { request_txn: Some(self.nested(depth + 1, may_keep)), ..RequestOp::default() }
            }
            _ => reading(self.range()),
        }
    }

    fn compare(&mut self) -> Compare {
        let (result, target) = (self.rng.i32(0..4), self.rng.i32(0..5));
        let mut compare =
            Compare { result, target, key: self.key(), range_end: self.end(8), ..Compare::default() };
        match target {
            compare_target::VERSION => compare.version = self.rng.i64(0..4),
            compare_target::CREATE => compare.create_revision = self.rarely(2, Self::revision),
            compare_target::MOD => compare.mod_revision = self.revision(),
            compare_target::VALUE => compare.value = self.value(),
            _ => compare.lease = self.rarely(2, Self::lease),
        }
        compare
    }

    pub fn watch(&mut self) -> WatchCreateRequest {
        WatchCreateRequest {
            key: self.key(),
            range_end: self.end(3),
            start_revision: if self.one_in(3) { 0 } else { self.revision().max(0) },
            filters: (0..2).filter(|_| self.one_in(6)).collect(),
            prev_kv: self.rng.bool(),
            watch_id: self.rarely(4, |it| it.rng.i64(1..8)),
            ..WatchCreateRequest::default()
        }
    }
}
