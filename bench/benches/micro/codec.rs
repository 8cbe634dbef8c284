//! An accept, into its frame and out of it.

use criterion::BenchmarkId;
use loggos_core::{GroupId, Slot};
use loggos_net::Frame;
use loggos_paxos::{Envelope, Message};

use crate::{Group, entry, for_each_batch, member};

pub(crate) fn measure(group: &mut Group<'_>) {
    for_each_batch(group, |group, commands| {
        let message = Message::Accept { entry: entry(commands), chosen: Slot(0) };
        let frame = Frame::Paxos(Envelope { group: GroupId(0), from: member(0), message });
        group.bench_with_input(BenchmarkId::new("encode", commands), &frame, |it, frame| {
            it.iter(|| frame.encode())
        });
        group.bench_with_input(BenchmarkId::new("decode", commands), &frame.encode(), |it, bytes| {
            it.iter(|| Frame::decode(bytes).unwrap())
        });
    });
}
