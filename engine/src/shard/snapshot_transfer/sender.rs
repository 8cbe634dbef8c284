//! The side that sends a snapshot, a chunk for each pull.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Bundle, GroupId, Instant, NodeId, Slot, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Chunk, Pull},
};
use loggos_paxos::VoterConfig;

use crate::shard::{
    groups::Groups,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    machine::{ChunkReader, State},
    output::Output,
};

/// Sends at most one snapshot on each link.
pub(crate) struct SnapshotSender {
    limits: Arc<ShardLimits>,
    outgoing: BTreeMap<LinkId, Outgoing>,
    /// First pulls that came while a job had the state.
    deferred: BTreeMap<LinkId, (NodeId, Pull)>,
}

struct Outgoing {
    group: GroupId,
    /// The receiver's number for the transfer, and this end's for the frozen state.
    transfer: u64,
    number: u64,
    slot: Slot,
    config: VoterConfig,
    /// `None` while a job has it, and after the last chunk.
    image: Option<ChunkReader>,
    index: u64,
    /// Chunk `index`, once it has been read.
    chunk: Option<Bundle>,
    pulled: Instant,
}

impl SnapshotSender {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, outgoing: BTreeMap::new(), deferred: BTreeMap::new() }
    }

    /// Gives up the transfers whose link has ended, or whose receiver is silent.
    pub(crate) fn tick(&mut self, is_open: impl Fn(LinkId) -> bool, now: Instant) {
        self.outgoing
            .retain(|&link, it| is_open(link) && now.since(it.pulled) < self.limits.transfer_silence);
        self.deferred.retain(|&link, _| is_open(link));
    }

    /// Takes a request for a chunk, from `node` on `link`. The first of a transfer freezes the state.
    pub(crate) fn handle_pull<M: StateMachine>(
        &mut self,
        (link, node): (LinkId, NodeId),
        pull: Pull,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Pull { group: id, transfer, index } = pull;
        let Some(group) = groups.get_mut(id) else { return };
        let is_new =
            index == 0 && self.outgoing.get(&link).is_none_or(|outgoing| outgoing.transfer < transfer);
        if is_new && !jobs.has_chunk_for(link) {
            let Some(delivery) = group.state_mut().map(State::delivery_mut) else {
                self.deferred.insert(link, (node, pull));
                return;
            };
            let image = Some(ChunkReader::new(delivery.freeze(), id, self.limits.chunk_bytes));
            let (number, slot, config) =
                (output.fresh_number(), delivery.applied(), delivery.config().clone());
            let outgoing = Outgoing {
                group: id,
                transfer,
                number,
                slot,
                config,
                image: None,
                index,
                chunk: None,
                pulled: now,
            };
            self.outgoing.insert(link, outgoing);
            jobs.push(Task::Produce { link, number, image, chunk: None });
        }
        let is_meant = |outgoing: &&mut Outgoing| (outgoing.group, outgoing.transfer) == (id, transfer);
        let Some(outgoing) = self.outgoing.get_mut(&link).filter(is_meant) else { return };
        outgoing.pulled = now;
        group.keep_log_for(node, outgoing.slot.next(), now);
        if index == outgoing.index {
            outgoing.send_chunk(link, output);
        } else if let Some(image) = outgoing.image.take_if(|_| index == outgoing.index + 1) {
            (outgoing.index, outgoing.chunk) = (index, None);
            jobs.push(Task::Produce { link, number: outgoing.number, image: Some(image), chunk: None });
        }
    }

    /// Takes the first pulls again that came while a job had the state.
    pub(crate) fn retry_deferred<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        for (link, (node, pull)) in std::mem::take(&mut self.deferred) {
            self.handle_pull((link, node), pull, groups, jobs, output, now);
        }
    }

    /// Takes a chunk that a job has read, and sends it.
    pub(crate) fn handle_produced(
        &mut self,
        link: LinkId,
        number: u64,
        image: Option<ChunkReader>,
        chunk: Bundle,
        output: &mut Output,
    ) {
        if let Some(outgoing) = self.outgoing.get_mut(&link).filter(|outgoing| outgoing.number == number) {
            (outgoing.image, outgoing.chunk) = (image, Some(chunk));
            outgoing.send_chunk(link, output);
        }
    }
}

impl Outgoing {
    fn send_chunk(&self, link: LinkId, output: &mut Output) {
        let Some(bytes) = self.chunk.clone() else { return };
        let Self { transfer, number, slot, index, .. } = *self;
        let (config, is_last) = (self.config.clone(), self.image.is_none());
        output.links().send(
            link,
            &Frame::Chunk(Chunk { transfer, image: number, index, slot, config, is_last, bytes }),
        );
    }
}
