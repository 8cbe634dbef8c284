//! Sending the log to followers that are behind.
//!
//! A replica answers a fetch with one page, which would leave a long link idle for most of the time. Here a
//! fetch starts a stream of pages, which goes on as far as the link's window allows. The follower fetches
//! again after each page, and that only counts if it shows that a page was dropped.

mod disk;
mod laggard;
mod spill;

use std::{collections::BTreeMap, sync::Arc};

use laggard::{Laggard, Stage};
use loggos_core::{GroupId, Instant, NodeId, Slot, StateMachine};
use loggos_net::{Frame, link::LinkId, wire::Traffic};
use loggos_paxos::{Batch, Envelope, Message};
use loggos_storage::{SlotIndex, SpillFile};
use spill::Spill;

use super::{
    groups::{Group, Groups},
    jobs::{Jobs, Task},
    limits::ShardLimits,
    output::Output,
    peers::{Flow, Peers},
};

/// The followers that one shard is bringing up to date.
pub(crate) struct LogSender {
    limits: Arc<ShardLimits>,
    /// What each spill may hold beyond twice its group's state.
    spill_room: usize,
    laggards: BTreeMap<(NodeId, GroupId), Laggard>,
    /// The last that was sent a page, so that each gets its turn.
    last: (NodeId, GroupId),
    /// The jobs that read slots for a repair.
    repair_reads: usize,
}

impl LogSender {
    /// `has_disk` says whether spill files take up a disk, and not memory.
    pub(crate) fn new(limits: Arc<ShardLimits>, has_disk: bool) -> Self {
        let spill_room = if has_disk { limits.spill_bytes } else { 0 };
        Self { limits, spill_room, laggards: BTreeMap::new(), last: Default::default(), repair_reads: 0 }
    }

    /// Whether `node` is too far behind in `group` to have any use for accepts.
    pub(crate) fn is_catching_up(&self, node: NodeId, group: GroupId) -> bool {
        self.laggards.get(&(node, group)).is_some_and(|laggard| laggard.stage != Stage::Level)
    }

    /// Takes a fetch that `node` has sent on `link`. Returns false if the replica must answer it, because
    /// the link has no flow control.
    pub(crate) fn handle_fetch<M: StateMachine>(
        &mut self,
        (node, link, from): (NodeId, LinkId, Slot),
        (group, index): (&mut Group<M>, Option<&SlotIndex>),
        flow: Option<&mut Flow>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) -> bool {
        let Some(flow) = flow else {
            group.keep_log_for(node, from, now);
            return false;
        };
        let laggard = self.laggards.entry((node, group.id())).or_insert_with(|| Laggard::new(link, now));
        let is_repeat = now.since(laggard.heard) >= self.limits.protocol.tick;
        laggard.hear(link, now);
        laggard.note_receipts(flow);
        let (compacted, is_on_its_way) = (group.replica().durable().compacted(), laggard.is_on_its_way(from));
        let is_at_hand = from > compacted || is_on_its_way || laggard.has_spilled(from);
        if !is_at_hand && !laggard.suits_disk(from, group, index, &self.limits, now) {
            laggard.stage = Stage::Snapshot;
            // Were the spilled slots among these, it would ask for another snapshot after the one on its way.
            let through =
                laggard.spill.as_ref().map_or(compacted, |spill| compacted.min(Slot(spill.start().0 - 1)));
            output.links().send(link, &frame(group, Message::Compacted { through }));
            return true;
        }
        if let Some(spill) = &mut laggard.spill {
            spill.trim(from, jobs);
        }
        if !is_on_its_way {
            laggard.go_on_at(from);
        }
        // What is on its way may yet be dropped, but if that is gone already, the rest is still needed.
        let needed = if from > compacted { from } else { laggard.next };
        group.keep_log_for(node, laggard.spill.as_ref().map_or(needed, Spill::end), now);
        let is_delayed =
            is_on_its_way || laggard.is_reading || flow.backlog(Traffic::Pages) >= self.limits.follower_bytes;
        if is_repeat && is_delayed {
            // Or it would take this node for gone.
            output.links().send(link, &frame(group, Message::Chosen { from, batches: Vec::new() }));
        }
        true
    }

    /// Takes note that `node` is still at work on this shard's snapshot of `slot`, and will need the log that
    /// follows it.
    pub(crate) fn handle_transfer<M: StateMachine>(
        &mut self,
        (node, link, slot): (NodeId, LinkId, Slot),
        group: &mut Group<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        if !output.links().has_flow_control(link) {
            return group.keep_log_for(node, slot.next(), now);
        }
        let laggard = self.laggards.entry((node, group.id())).or_insert_with(|| Laggard::new(link, now));
        laggard.hear(link, now);
        laggard.stage = Stage::Snapshot;
        // What was spilled for an earlier snapshot is of no more use.
        let spill = laggard.spill.get_or_insert_with(|| Spill::after(slot));
        spill.trim(slot.next(), jobs);
        group.keep_log_for(node, spill.end(), now);
    }

    /// Takes note that `node` has all that it knows to be chosen in `group`.
    pub(crate) fn handle_caught_up<M: StateMachine>(
        &mut self,
        node: NodeId,
        group: GroupId,
        jobs: &mut Jobs<M>,
    ) {
        if let Some(laggard) = self.laggards.get_mut(&(node, group)) {
            laggard.stage = Stage::Level;
            discard(laggard, jobs);
        }
    }

    /// Forgets all followers, and what it has kept for them.
    pub(crate) fn clear<M: StateMachine>(&mut self, jobs: &mut Jobs<M>) {
        for mut laggard in std::mem::take(&mut self.laggards).into_values() {
            discard(&mut laggard, jobs);
        }
    }

    /// Forgets the followers that have fallen silent, and moves to the disk what the others hold in memory.
    pub(crate) fn tick<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let is_silent =
            |_: &_, laggard: &mut Laggard| now.since(laggard.heard) >= self.limits.transfer_silence;
        for (_, mut laggard) in self.laggards.extract_if(.., is_silent) {
            discard(&mut laggard, jobs);
        }
        for key in Vec::from_iter(self.laggards.keys().copied()) {
            self.spill(key, groups, jobs, output, now);
        }
    }

    /// Stops keeping the log for the followers that have received all that they lacked, and ask for no more. Only
    /// in a quiet group do they say so themselves.
    pub(crate) fn release_level<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        peers: &mut Peers,
        now: Instant,
    ) {
        for (&(node, id), laggard) in &mut self.laggards {
            if laggard.stage == Stage::Level
                && now.since(laggard.heard) >= self.limits.protocol.resend
                && let Some((flow, group)) = peers.flow_mut(laggard.link).zip(groups.get_mut(id))
            {
                laggard.note_receipts(flow);
                if laggard.backlog() == 0 && laggard.spill.is_none() {
                    group.handle_caught_up(node);
                }
            }
        }
    }

    fn spill<M: StateMachine>(
        &mut self,
        (node, id): (NodeId, GroupId),
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(laggard) = self.laggards.get_mut(&(node, id)) else { return };
        let Some((spill, group)) = laggard.spill.as_mut().zip(groups.get_mut(id)) else { return };
        group.keep_log_for(node, spill.end(), now);
        if !spill.write(node, group, (&self.limits, self.spill_room), jobs, output) {
            discard(laggard, jobs);
        }
    }

    /// Takes note that a job has written a page for `node`.
    pub(crate) fn handle_spilled<M: StateMachine>(
        &mut self,
        node: NodeId,
        file: SpillFile,
        groups: &mut Groups<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        if self.take_written(node, file, jobs).is_some() {
            self.spill((node, file.group), groups, jobs, output, now);
        }
    }

    /// Takes note that the job has found no room for it. The follower will need another snapshot.
    pub(crate) fn handle_spill_failed<M: StateMachine>(
        &mut self,
        node: NodeId,
        file: SpillFile,
        jobs: &mut Jobs<M>,
    ) {
        if let Some(laggard) = self.take_written(node, file, jobs) {
            discard(laggard, jobs);
        }
    }

    /// Gives a file to the laggard that it was written for, or else has it removed.
    fn take_written<M: StateMachine>(
        &mut self,
        node: NodeId,
        file: SpillFile,
        jobs: &mut Jobs<M>,
    ) -> Option<&mut Laggard> {
        if let Some(laggard) = self.laggards.get_mut(&(node, file.group))
            && laggard.spill.as_mut().is_some_and(|spill| spill.handle_written(file))
        {
            return Some(laggard);
        }
        jobs.push(Task::RemoveSpill(vec![file]));
        None
    }

    /// Takes the page that starts at `first`, which a job has read for `node` unless it is damaged.
    pub(crate) fn handle_unspilled<M: StateMachine>(
        &mut self,
        (node, file, first, batches): (NodeId, SpillFile, Slot, Option<Vec<Batch>>),
        groups: &Groups<M>,
        peers: &mut Peers,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(laggard) = self.laggards.get_mut(&(node, file.group)) else { return };
        if !laggard.spill.as_mut().is_some_and(|spill| spill.handle_read(file)) {
            return;
        }
        let Some(mut batches) = batches else { return discard(laggard, jobs) };
        if laggard.stage == Stage::Pages
            && (first..first.plus(batches.len())).contains(&laggard.next)
            && let Some((flow, group)) = peers.flow_mut(laggard.link).zip(groups.get(file.group))
        {
            batches.drain(..(laggard.next.0 - first.0) as usize);
            send_page(laggard, group, batches, flow, output, now);
        }
    }

    /// Sends the pages that the links have room for, one for each laggard in turn.
    pub(crate) fn send<M: StateMachine>(
        &mut self,
        (groups, index): (&Groups<M>, Option<&SlotIndex>),
        peers: &mut Peers,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let streaming = self.laggards.iter().filter(|(_, laggard)| laggard.stage == Stage::Pages);
        let mut keys = Vec::from_iter(streaming.map(|(&key, _)| key));
        let done = keys.partition_point(|&key| key <= self.last);
        keys.rotate_left(done);
        while !keys.is_empty() {
            keys.retain(|&key| self.send_next(key, (groups, index), peers, jobs, output, now));
        }
    }

    /// Sends a laggard its next page if it can, and says whether it did.
    fn send_next<M: StateMachine>(
        &mut self,
        (node, id): (NodeId, GroupId),
        (groups, index): (&Groups<M>, Option<&SlotIndex>),
        peers: &mut Peers,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) -> bool {
        let laggard = self.laggards.get_mut(&(node, id)).expect("it was listed just now");
        let (group, next) = (groups.get(id).expect("it has had a fetch"), laggard.next);
        let durable = group.replica().durable();
        let is_queued = peers.is_queued(laggard.link, Traffic::Pages, now);
        let Some(flow) = peers.flow_mut(laggard.link) else { return false };
        laggard.note_receipts(flow);
        // Accepts would overtake a queue of pages, and be dropped for the gap. So while there is one, new
        // slots follow as pages too.
        if next > durable.chosen() && !is_queued && laggard.backlog() <= self.limits.protocol.page_bytes {
            laggard.stage = Stage::Level;
        }
        if next > durable.chosen() || flow.backlog(Traffic::Pages) >= self.limits.follower_bytes {
            flow.flush(Traffic::Pages, output.links(), now);
            return false;
        }
        if next <= durable.compacted() {
            if let Some(spill) = laggard.spill.as_mut().filter(|spill| spill.holds(next)) {
                spill.read(node, next, jobs);
            } else if laggard.suits_disk(next, group, index, &self.limits, now) {
                laggard.read_next(node, group, index, &self.limits, jobs);
            } else {
                laggard.stage = Stage::Snapshot;
            }
            return false;
        }
        let batches = Vec::from_iter(durable.page(next, self.limits.protocol.page_bytes).cloned());
        send_page(laggard, group, batches, flow, output, now);
        self.last = (node, id);
        true
    }
}

fn send_page<M: StateMachine>(
    laggard: &mut Laggard,
    group: &Group<M>,
    batches: Vec<Batch>,
    flow: &mut Flow,
    output: &mut Output,
    now: Instant,
) {
    let (count, bytes) = (batches.len(), batches.iter().map(Batch::cost).sum());
    output.links().send(laggard.link, &frame(group, Message::Chosen { from: laggard.next, batches }));
    laggard.note_sent(count, bytes, flow.note_sent(Traffic::Pages, bytes, output.links(), now));
}

fn frame<M: StateMachine>(group: &Group<M>, message: Message) -> Frame {
    Frame::Paxos(Envelope { group: group.id(), from: group.replica().context().me, message })
}

fn discard<M: StateMachine>(laggard: &mut Laggard, jobs: &mut Jobs<M>) {
    if let Some(spill) = laggard.spill.take() {
        spill.discard(jobs);
    }
}
