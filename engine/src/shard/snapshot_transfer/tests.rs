use std::sync::Arc;

use loggos_core::{Mismatch, Mode, NodeId, Slot, Unreadable};
use loggos_net::{
    Frame,
    wire::{Chunk, Pull},
};
use loggos_paxos::{Ballot, Envelope, Message};

use super::{SnapshotReceiver, SnapshotSender};
use crate::shard::{
    ShardLimits,
    fixtures::{GROUP, LINK, NOW, Rig, frames, put, setup},
    jobs::Task,
    peer_id::PeerId,
};

const SLOTS: Slot = Slot(5);
const PEER: PeerId = PeerId { node: NodeId(1), shard: 0, run: 1 };

/// A replica that has the slots, and one that has been told that they are compacted.
struct Pair {
    ahead: Rig,
    sender: SnapshotSender,
    behind: Rig,
    receiver: SnapshotReceiver,
}

impl Pair {
    fn new() -> Self {
        let (mut ahead, mut behind) =
            (Rig::leading(Mode::Winter, setup(0, 1)), Rig::new(Mode::Winter, setup(1, 2)));
        for id in 1..=SLOTS.0 {
            ahead.call(put(id, &format!("key {id}")));
        }
        frames(&mut ahead.output);
        let from = ahead.node.me().unwrap();
        let ballot = Ballot { round: 1, owner: from, ..Ballot::default() };
        for message in [Message::Decide { ballot, chosen: SLOTS }, Message::Compacted { through: SLOTS }] {
            behind.groups.handle_message(Envelope { group: GROUP, from, message }, NOW);
        }
        while behind.groups.outbox().poll_message().is_some() {}
        let limits = Arc::new(ShardLimits { chunk_bytes: 64, ..ShardLimits::default() });
        let (sender, mut receiver) = (SnapshotSender::new(limits.clone()), SnapshotReceiver::new(limits));
        receiver.start(&behind.groups, |_, _| Some((PEER, LINK)), &*behind.backend, &mut behind.output, NOW);
        Self { ahead, sender, behind, receiver }
    }

    /// Has the sender answer the receiver's pull.
    fn next_chunk(&mut self) -> Chunk {
        let Some(Frame::Pull(pull)) = frames(&mut self.behind.output).pop() else {
            panic!("nothing was pulled")
        };
        self.answer(pull)
    }

    fn answer(&mut self, pull: Pull) -> Chunk {
        let Rig { groups, jobs, output, .. } = &mut self.ahead;
        self.sender.handle_pull((PEER, (LINK, None)), pull, groups, jobs, output, NOW);
        if let Some(Task::Produce { peer, number, image, chunk }) = self.ahead.do_job() {
            let Rig { jobs, output, .. } = &mut self.ahead;
            self.sender.handle_produced(
                (peer, Some((LINK, None))),
                (number, image, chunk.unwrap()),
                jobs,
                output,
                NOW,
            );
        }
        let Some(Frame::Chunk(chunk)) = frames(&mut self.ahead.output).pop() else {
            panic!("nothing was sent")
        };
        chunk
    }

    /// Gives the receiver a chunk. Says whether it was the last.
    fn receive(&mut self, chunk: Chunk) -> bool {
        let Rig { groups, backend, jobs, .. } = &mut self.behind;
        self.receiver.handle_chunk((PEER, chunk), groups, &**backend, jobs, NOW);
        match self.behind.do_job() {
            Some(Task::Store { draft, last: None, .. }) => {
                let Rig { groups, backend, jobs, output, .. } = &mut self.behind;
                self.receiver.handle_stored((draft, true), groups, &**backend, jobs, output, NOW)
            }
            Some(Task::Store { draft, last: Some((coverage, _)), .. }) => {
                return self.receiver.install(
                    coverage.slot,
                    draft.label().serial,
                    &mut self.behind.groups,
                    NOW,
                );
            }
            _ => {}
        }
        false
    }
}

#[test]
fn a_snapshot_arrives_in_chunks_and_the_replica_goes_on_from_it() {
    let mut pair = Pair::new();
    let last = (0..100).find(|_| {
        let chunk = pair.next_chunk();
        pair.receive(chunk)
    });
    assert!(last > Some(1));
    pair.behind.turn();
    let (copy, original) = (pair.behind.group(), pair.ahead.group());
    assert_eq!((copy.replica().chosen(), copy.summary().applied), (SLOTS, SLOTS));
    assert_eq!(copy.summary().size, original.summary().size);
}

#[test]
fn a_group_that_has_halted_is_not_given_a_snapshot_that_it_would_never_load() {
    let mut pair = Pair::new();
    let mismatch = Mismatch::Command { version: 1, reason: "it is of a later kind".into() };
    pair.behind.groups.handle_unreadable(Unreadable { group: GROUP, slot: Slot(1), mismatch }).unwrap();
    loop {
        let chunk = pair.next_chunk();
        let is_last = chunk.is_last;
        assert!(!pair.receive(chunk) && !pair.receiver.is_loading(GROUP));
        if is_last {
            break;
        }
    }
}

#[test]
fn a_repeated_pull_gets_the_same_chunk() {
    let mut pair = Pair::new();
    let first = pair.next_chunk();
    assert_eq!(pair.answer(Pull { group: GROUP, transfer: first.transfer, index: 0 }), first);
}

#[test]
fn chunks_of_two_frozen_states_are_never_joined() {
    let mut pair = Pair::new();
    let first = pair.next_chunk();
    pair.receive(first);
    let second = pair.next_chunk();
    assert_eq!(pair.receiver.receiving(), Some(GROUP));
    pair.receive(Chunk { image: second.image + 1, ..second });
    assert_eq!(pair.receiver.receiving(), None);
}
