//! Puts and gets on random keys, as delivery runs them: in a store that fits the caches, and in one that does
//! not.

use std::sync::Arc;

use criterion::{BatchSize, BenchmarkId, Throughput};
use loggos_core::{Bundle, GroupId, Support};
use loggos_kv::{Store, internal::Command};
use loggos_paxos::{
    Batch, Membership, ProtocolLimits, Request, VoterConfig,
    delivery::{Delivered, Delivery},
};

use crate::{BATCHES, Group, key, member, puts, request};

const COMMANDS: u64 = BATCHES[1];

pub(crate) fn measure(group: &mut Group<'_>) {
    group.throughput(Throughput::Elements(COMMANDS));
    for keys in [1000, 1_000_000] {
        let (limits, mut sequence) = (Arc::new(ProtocolLimits::default()), 0);
        let config = VoterConfig::new(0, Membership::new([member(0)]), limits.window);
        let mut delivery =
            Delivery::new(GroupId(0), Store::default(), config, Support::of::<Store>().into(), &limits);
        let mut apply = |commands: Bundle| {
            sequence += 1;
            let requests = [Request { sequence, acknowledged: sequence, ..request(commands) }].into();
            let report = |_: &Request, delivered| assert!(matches!(delivered, Delivered::Applied(_)));
            delivery.apply(&Batch { requests, ..Batch::default() }, report).unwrap()
        };
        for first in (0..keys).step_by(1000) {
            apply(puts(first..first + 1000));
        }

        let random = || (0..COMMANDS).map(|_| fastrand::u64(..keys));
        group.bench_function(BenchmarkId::new("put", keys), |it| {
            it.iter_batched(|| puts(random()), &mut apply, BatchSize::PerIteration)
        });
        let gets =
            || Bundle::from_iter(random().map(|number| Command::Get { key: &key(number) }.encode().unwrap()));
        group.bench_function(BenchmarkId::new("get", keys), |it| {
            it.iter_batched(gets, |queries| delivery.query(1, &queries), BatchSize::PerIteration)
        });
    }
}
