//! Sending slots that only the log on disk still has: to a replica that is behind, or that has lost them.

use std::time::Duration;

use loggos_core::{Instant, NodeId, Slot, StateMachine};
use loggos_paxos::{Batch, LostSlots, Message};
use loggos_storage::SlotIndex;

use super::{
    LogSender, frame,
    laggard::{Laggard, Stage},
    send_page,
};
use crate::shard::{
    groups::Group,
    jobs::{Jobs, Purpose, Task},
    limits::ShardLimits,
    output::Output,
    peers::Peers,
};

/// How often it is looked at whether a replica would be better off with a snapshot.
const REVIEW: Duration = Duration::from_secs(1);
/// The reads for repairs that may wait at once. A replica whose request is dropped asks again.
const REPAIR_READS: usize = 32;

impl Laggard {
    /// Whether to send it the slots `from` one on from the disk. That spares both ends a snapshot, and leaves it
    /// with all history. But a log that is far larger than the state takes longer, and may never be caught up with.
    pub(super) fn suits_disk<M: StateMachine>(
        &mut self,
        from: Slot,
        group: &Group<M>,
        index: Option<&SlotIndex>,
        limits: &ShardLimits,
        now: Instant,
    ) -> bool {
        let (through, bytes) =
            (group.replica().durable().compacted(), limits.wal.bytes + group.summary().size as usize);
        let is_short =
            || index.is_some_and(|index| index.has_batches(group.replica_id(), from, through, bytes));
        if from <= self.unreadable {
            return false;
        }
        if now >= self.on_disk_until && is_short() {
            self.on_disk_until = now + REVIEW;
        }
        now < self.on_disk_until
    }

    /// Has its next page read from the disk, if that is there.
    pub(super) fn read_next<M: StateMachine>(
        &mut self,
        node: NodeId,
        group: &Group<M>,
        index: Option<&SlotIndex>,
        limits: &ShardLimits,
        jobs: &mut Jobs<M>,
    ) {
        if self.is_reading {
            return;
        }
        let (replica, through) = (group.replica_id(), group.replica().durable().compacted());
        match index
            .and_then(|index| index.read(replica, self.next, through, false, limits.protocol.page_bytes))
        {
            Some(read) => {
                self.is_reading = true;
                jobs.push(Task::read(replica, read, Purpose::CatchUp(node)));
            }
            None => (self.stage, self.unreadable) = (Stage::Snapshot, self.next),
        }
    }
}

impl LogSender {
    /// Takes the page that starts at `first`, which a job has read for `node`. It is empty if it is damaged.
    pub(crate) fn handle_read<M: StateMachine>(
        &mut self,
        (node, first, batches): (NodeId, Slot, Vec<Batch>),
        group: &Group<M>,
        peers: &mut Peers,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(laggard) = self.laggards.get_mut(&(node, group.id())) else { return };
        laggard.is_reading = false;
        match peers.flow_mut(laggard.link).filter(|_| laggard.stage == Stage::Pages && laggard.next == first)
        {
            Some(_) if batches.is_empty() => (laggard.stage, laggard.unreadable) = (Stage::Snapshot, first),
            Some(flow) => send_page(laggard, group, batches, flow, output, now),
            None => {}
        }
    }

    /// Takes a request for slots that `node` has lost. Returns false if the replica must answer it.
    pub(crate) fn handle_repair<M: StateMachine>(
        &mut self,
        node: NodeId,
        lost: LostSlots,
        group: &Group<M>,
        index: Option<&SlotIndex>,
        jobs: &mut Jobs<M>,
    ) -> bool {
        let (replica, through) =
            (group.replica_id(), lost.through.min(group.replica().durable().compacted()));
        let is_short = |index: &&SlotIndex| {
            index.has_batches(replica, lost.from, through, group.summary().size as usize)
        };
        let read = |index: &SlotIndex| {
            index.read(replica, lost.from, through, false, self.limits.protocol.page_bytes)
        };
        let Some(read) = index.filter(is_short).and_then(read) else { return false };
        if self.repair_reads < REPAIR_READS {
            self.repair_reads += 1;
            jobs.push(Task::read(replica, read, Purpose::Repair(node)));
        }
        true
    }

    /// Takes the slots `from` one on that a job has read for that. There are none if they are damaged here too.
    pub(crate) fn handle_repair_read<M: StateMachine>(
        &mut self,
        (node, from, batches): (NodeId, Slot, Vec<Batch>),
        group: &Group<M>,
        peers: &Peers,
        output: &mut Output,
    ) {
        self.repair_reads -= 1;
        let message = match batches.is_empty() {
            true => Message::Compacted { through: group.replica().durable().compacted() },
            false => Message::Chosen { from, batches },
        };
        if let Some((_, link)) = peers.find(node, group.id()) {
            output.links().send(link, &frame(group, message));
        }
    }
}
