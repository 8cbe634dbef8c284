//! The steps that every write takes, each alone. A rate is of commands.

mod codec;
mod protocol;
mod store;
mod wal;

use criterion::{BenchmarkGroup, Criterion, Throughput, measurement::WallTime};
use loadgen::key;
use loggos_core::{Bundle, ClientId, Incarnation, NodeId, Slot};
use loggos_kv::internal::Command;
use loggos_paxos::{Batch, LogEntry, Member, Request};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The commands in a slot when the load is light, and when it is heavy.
const BATCHES: [u64; 2] = [1, 256];

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    codec::measure(&mut criterion.benchmark_group("codec"));
    wal::measure(&mut criterion.benchmark_group("wal"));
    protocol::measure(&mut criterion.benchmark_group("protocol"));
    store::measure(&mut criterion.benchmark_group("store"));
    criterion.final_summary();
}

type Group<'a> = BenchmarkGroup<'a, WallTime>;

fn for_each_batch(group: &mut Group<'_>, mut measure: impl FnMut(&mut Group<'_>, u64)) {
    for commands in BATCHES {
        measure(group.throughput(Throughput::Elements(commands)), commands);
    }
}

/// The puts that loadgen makes, on these keys.
fn puts(keys: impl Iterator<Item = u64>) -> Bundle {
    keys.map(|number| Command::Put { key: &key(number), value: &[7; 128] }.encode().unwrap()).collect()
}

fn request(commands: Bundle) -> Request {
    Request {
        client: ClientId(1),
        sequence: 0,
        acknowledged: 0,
        after: Slot(0),
        version: 1,
        commands,
        splits: 0,
    }
}

fn entry(commands: u64) -> LogEntry {
    let batch = Batch { requests: [request(puts(0..commands))].into(), ..Batch::default() };
    LogEntry { slot: Slot(1), ballot: Default::default(), batch }
}

fn member(node: u32) -> Member {
    Member { node: NodeId(node), incarnation: Incarnation(1) }
}
