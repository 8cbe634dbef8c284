//! The side that sends a snapshot.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use loggos_core::{Bundle, GroupId, Instant, Slot, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Chunk, Pull, Traffic, TransferAlive},
};
use loggos_paxos::VoterConfig;

use crate::shard::{
    groups::Groups,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    machine::ChunkReader,
    output::Output,
    peer_id::PeerId,
    peers::Flow,
};

/// Sends at most one snapshot to each peer.
pub(crate) struct SnapshotSender {
    limits: Arc<ShardLimits>,
    outgoing: BTreeMap<PeerId, Transfer>,
    /// First pulls that came while the state could not be had.
    deferred: BTreeMap<PeerId, (Pull, Instant)>,
}

/// An open link, with its flow control if it has any.
pub(crate) type Route<'a> = (LinkId, Option<&'a mut Flow>);

struct Transfer {
    group: GroupId,
    /// The receiver's number for the transfer, and this end's for the frozen state.
    transfer: u64,
    number: u64,
    slot: Slot,
    config: VoterConfig,
    /// `None` while a job has it, and after the last chunk.
    image: Option<ChunkReader>,
    /// The first chunk that the receiver has not stored, and those from there on that have been read.
    index: u64,
    chunks: VecDeque<Unstored>,
    heard: Instant,
}

struct Unstored {
    chunk: Chunk,
    /// The link that it was last sent on, and its position in that one's flow.
    sent: Option<(LinkId, u64)>,
}

impl SnapshotSender {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, outgoing: BTreeMap::new(), deferred: BTreeMap::new() }
    }

    /// Gives up all transfers.
    pub(crate) fn clear(&mut self) {
        (self.outgoing, self.deferred) = Default::default();
    }

    /// Gives up the transfers whose receiver is silent.
    pub(crate) fn tick(&mut self, now: Instant) {
        let is_recent = |heard| now.since(heard) < self.limits.transfer_silence;
        self.outgoing.retain(|_, outgoing| is_recent(outgoing.heard));
        self.deferred.retain(|_, &mut (_, heard)| is_recent(heard));
    }

    /// Takes note that `peer` is at work on a transfer. Returns its group and slot, if it is known.
    pub(crate) fn hear(&mut self, peer: PeerId, transfer: u64, now: Instant) -> Option<(GroupId, Slot)> {
        let outgoing = self.outgoing.get_mut(&peer).filter(|outgoing| outgoing.transfer == transfer)?;
        outgoing.heard = now;
        Some((outgoing.group, outgoing.slot))
    }

    /// Takes a request for chunks. The first of a transfer freezes the state.
    pub(crate) fn handle_pull<M: StateMachine>(
        &mut self,
        (peer, (link, flow)): (PeerId, Route<'_>),
        pull: Pull,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Pull { group, transfer, index } = pull;
        if index == 0 && self.outgoing.get(&peer).is_none_or(|outgoing| outgoing.transfer < transfer) {
            return self.begin(peer, pull, groups, jobs, output, now);
        }
        let is_meant = |it: &&mut Transfer| (it.group, it.transfer) == (group, transfer) && it.index <= index;
        let Some(outgoing) = self.outgoing.get_mut(&peer).filter(is_meant) else { return };
        let stored = outgoing.chunks.len().min((index - outgoing.index).try_into().unwrap_or(usize::MAX));
        outgoing.chunks.drain(..stored);
        outgoing.index += stored as u64;
        if stored == 0 {
            // The receiver is still waiting, either for a chunk that is on its way, or for one that was lost.
            let has_arrived =
                |position| flow.as_ref().is_none_or(|it| it.has_arrived(Traffic::Chunks, position));
            let first = outgoing.chunks.front_mut();
            if first.and_then(|it| it.sent.take_if(|&mut (_, position)| has_arrived(position))).is_none() {
                output.links().send(link, &Frame::TransferAlive(TransferAlive::Sending(transfer)));
            }
        }
        outgoing.advance((peer, (link, flow)), self.limits.chunk_window, jobs, output, now);
    }

    /// Freezes the state for a new transfer, and has its first chunk read.
    fn begin<M: StateMachine>(
        &mut self,
        peer: PeerId,
        pull: Pull,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Pull { group: id, transfer, .. } = pull;
        let is_withheld = groups.withholds_snapshot(id);
        let Some(group) = groups.get_mut(id).filter(|_| !jobs.has_chunk_for(peer)) else { return };
        let Some((frozen, slot, config)) = (!is_withheld).then(|| group.freeze_for_peer()).flatten() else {
            self.deferred.insert(peer, (pull, now));
            return;
        };
        let image = Some(ChunkReader::new(frozen, id, self.limits.chunk_bytes));
        let number = output.fresh_number();
        let chunks = VecDeque::new();
        let outgoing =
            Transfer { group: id, transfer, number, slot, config, image: None, index: 0, chunks, heard: now };
        self.outgoing.insert(peer, outgoing);
        self.deferred.remove(&peer);
        group.keep_log_for(peer.node, slot.next(), now);
        jobs.push(Task::Produce { peer, number, image, chunk: None });
    }

    /// Takes the first pulls again that had to wait.
    pub(crate) fn retry_deferred<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        for (peer, (pull, _)) in std::mem::take(&mut self.deferred) {
            self.begin(peer, pull, groups, jobs, output, now);
        }
    }

    /// Drops the transfer of the image with this `number`, which cannot be read.
    pub(crate) fn give_up(&mut self, peer: PeerId, number: u64) {
        self.outgoing.retain(|&to, outgoing| (to, outgoing.number) != (peer, number));
    }

    /// Takes a chunk of the image with this `number` that a job has read, and sends it if there is a link.
    pub(crate) fn handle_produced<M: StateMachine>(
        &mut self,
        (peer, route): (PeerId, Option<Route<'_>>),
        (number, image, bytes): (u64, Option<ChunkReader>, Bundle),
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(outgoing) = self.outgoing.get_mut(&peer).filter(|it| it.number == number) else { return };
        let Transfer { transfer, slot, .. } = *outgoing;
        let (index, config) = (outgoing.index + outgoing.chunks.len() as u64, outgoing.config.clone());
        let chunk = Chunk { transfer, image: number, index, slot, config, is_last: image.is_none(), bytes };
        outgoing.chunks.push_back(Unstored { chunk, sent: None });
        outgoing.image = image;
        if let Some(route) = route {
            outgoing.advance((peer, route), self.limits.chunk_window, jobs, output, now);
        }
    }
}

impl Transfer {
    /// Sends the chunks that this link has not carried, and has the next one read if the window has room.
    fn advance<M: StateMachine>(
        &mut self,
        (peer, (link, mut flow)): (PeerId, Route<'_>),
        window: usize,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        for Unstored { chunk, sent } in
            self.chunks.iter_mut().filter(|it| it.sent.is_none_or(|(on, _)| on != link))
        {
            output.links().send(link, &Frame::Chunk(chunk.clone()));
            let count = |flow: &mut &mut Flow| {
                flow.note_sent(Traffic::Chunks, chunk.bytes.cost(), output.links(), now)
            };
            *sent = Some((link, flow.as_mut().map_or(0, count)));
        }
        // Release 1 drops any chunk but the one that it has asked for.
        let window = if flow.is_some() { window } else { 1 };
        if let Some(image) = self.image.take_if(|_| self.chunks.len() < window) {
            jobs.push(Task::Produce { peer, number: self.number, image: Some(image), chunk: None });
        }
    }
}
