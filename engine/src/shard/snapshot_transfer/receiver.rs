//! The side that pulls a snapshot, stores it, and has its replica go on from it.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{GroupId, Instant, NodeId, Slot, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Chunk, Pull, TransferAlive},
};
use loggos_paxos::{Backoff, VoterConfig};
use loggos_storage::snapshot::{Coverage, Draft};

use crate::{
    background::log,
    shard::{
        backend::Backend,
        groups::Groups,
        jobs::{Jobs, Task},
        limits::ShardLimits,
        output::Output,
        peer_id::PeerId,
    },
};

/// Receives one snapshot at a time.
pub(crate) struct SnapshotReceiver {
    limits: Arc<ShardLimits>,
    incoming: Option<Incoming>,
    /// The group that was last received, so that each gets its turn.
    last: Option<GroupId>,
}

struct Incoming {
    group: GroupId,
    sender: PeerId,
    /// The link that the sender was last heard on, or that has replaced that.
    link: LinkId,
    /// Whether the sender keeps the transfer, and the log that follows it, for as long as it hears of it.
    is_patient: bool,
    transfer: u64,
    /// The first chunk that is not stored, and those within the window that wait for their turn.
    index: u64,
    chunks: BTreeMap<u64, Chunk>,
    /// The sender's number for the image that the first chunk came from, and who votes after it.
    image: Option<(u64, VoterConfig)>,
    /// `None` while a job has it, during which the transfer is never given up.
    draft: Option<Draft>,
    is_loading: bool,
    asked: Backoff,
    heard: Instant,
}

impl SnapshotReceiver {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, incoming: None, last: None }
    }

    /// The group that a snapshot is arriving for, or being loaded into.
    pub(crate) fn receiving(&self) -> Option<GroupId> {
        self.incoming.as_ref().map(|incoming| incoming.group)
    }

    /// Whether a snapshot for `group` has arrived, and is all that its transfer still waits for.
    pub(crate) fn is_loading(&self, group: GroupId) -> bool {
        self.incoming.as_ref().is_some_and(|it| it.is_loading && it.group == group)
    }

    /// Whether the slots that `group` would fetch from `node` are better left there for now. Loading a large
    /// state takes long, and they would pile up in memory meanwhile.
    pub(crate) fn defers_fetch(&self, group: GroupId, node: NodeId) -> bool {
        self.incoming
            .as_ref()
            .is_some_and(|it| it.is_loading && it.is_patient && (it.group, it.sender.node) == (group, node))
    }

    /// Asks for a snapshot, if none is arriving and a group needs one. `find` gives the process that has a
    /// node's replica of a group, and the link to it.
    pub(crate) fn start<M: StateMachine>(
        &mut self,
        groups: &Groups<M>,
        find: impl Fn(NodeId, GroupId) -> Option<(PeerId, LinkId)>,
        backend: &dyn Backend<M>,
        output: &mut Output,
        now: Instant,
    ) {
        if self.incoming.is_some() {
            return;
        }
        let needy = groups.all().iter().filter_map(|group| {
            let source = find(group.replica().snapshot_source()?, group.id())?;
            let must_wait = backend.saving() == Some(group.id())
                || groups.holds_unsaved_child(group.id())
                || groups.is_about_to_be_born(group);
            (group.has_state() && !must_wait).then_some((group, source))
        });
        let Some((group, (sender, link))) =
            needy.min_by_key(|(group, _)| (Some(group.id()) <= self.last, group.id()))
        else {
            return;
        };
        self.last = Some(group.id());
        let incoming = self.incoming.insert(Incoming {
            group: group.id(),
            sender,
            link,
            is_patient: output.links().has_flow_control(link),
            transfer: output.fresh_number(),
            index: 0,
            chunks: BTreeMap::new(),
            image: None,
            draft: Some(Draft::new(
                group.snapshot_label(backend.snapshot_serial(group.id()) + 1),
                backend.file_format(),
            )),
            is_loading: false,
            asked: Backoff::new(now),
            heard: now,
        });
        incoming.pull(output);
    }

    /// Pulls again or says that it is busy, or else gives up because the sender is gone. `find` is as for
    /// [`start`](Self::start).
    pub(crate) fn tick<M: StateMachine>(
        &mut self,
        groups: &Groups<M>,
        find: impl Fn(NodeId, GroupId) -> Option<(PeerId, LinkId)>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(incoming) = &mut self.incoming else { return };
        let Incoming { group, sender, link, is_patient, .. } = *incoming;
        let source = groups.get(group).and_then(|group| group.replica().snapshot_source());
        let is_gone = match find(sender.node, group) {
            Some((peer, present)) if peer == sender && (is_patient || present == link) => {
                incoming.link = present;
                false
            }
            Some(_) => true,
            None => !is_patient || source != Some(sender.node),
        };
        let (silence, asked) = (self.limits.transfer_silence, &mut incoming.asked);
        let is_time = now.since(asked.sent()) >= self.limits.transfer_heartbeat;
        if incoming.draft.is_none() {
            if is_time && !is_gone {
                asked.repeat(now);
                let alive = TransferAlive::Storing(incoming.transfer);
                output.links().send(incoming.link, &Frame::TransferAlive(alive));
            }
        } else if is_gone || now.since(incoming.heard) >= silence {
            self.give_up(jobs);
        } else if is_time || incoming.link != link || asked.is_due(self.limits.protocol.resend, now) {
            asked.repeat(now);
            incoming.pull(output);
        }
    }

    /// Gives up the snapshot that is arriving, unless a job has it. Says whether none is left.
    pub(crate) fn give_up<M: StateMachine>(&mut self, jobs: &mut Jobs<M>) -> bool {
        if let Some(draft) = self.incoming.as_mut().and_then(|incoming| incoming.draft.take()) {
            self.incoming = None;
            jobs.push(Task::Discard(draft));
        }
        self.incoming.is_none()
    }

    /// Takes note that `peer` is at work on a transfer, and says whether that is this one's.
    pub(crate) fn hear(&mut self, peer: PeerId, transfer: u64, now: Instant) -> bool {
        let incoming = self.incoming.as_mut().filter(|it| (it.sender, it.transfer) == (peer, transfer));
        incoming.map(|incoming| incoming.heard = now).is_some()
    }

    /// Keeps a chunk that is within the window, and has it stored when it is its turn.
    pub(crate) fn handle_chunk<M: StateMachine>(
        &mut self,
        (peer, chunk): (PeerId, Chunk),
        groups: &mut Groups<M>,
        backend: &dyn Backend<M>,
        jobs: &mut Jobs<M>,
        now: Instant,
    ) {
        if !self.hear(peer, chunk.transfer, now) {
            return;
        }
        let incoming = self.incoming.as_mut().expect("it was heard of");
        let first = incoming.index + u64::from(incoming.draft.is_none());
        if (first..incoming.index + self.limits.chunk_window as u64).contains(&chunk.index) {
            incoming.chunks.insert(chunk.index, chunk);
            self.store_next(groups, backend, jobs);
        }
    }

    fn store_next<M: StateMachine>(
        &mut self,
        groups: &mut Groups<M>,
        backend: &dyn Backend<M>,
        jobs: &mut Jobs<M>,
    ) {
        let Some(incoming) = self.incoming.as_mut().filter(|incoming| incoming.draft.is_some()) else {
            return;
        };
        let Some(chunk) = incoming.chunks.remove(&incoming.index) else { return };
        let must_keep_files = groups.holds_unsaved_child(incoming.group);
        let replica = groups.get_mut(incoming.group).expect("this shard asked for it").replica();
        // A sender that forgot the transfer may have frozen another image for a late first pull.
        if incoming.image.get_or_insert((chunk.image, chunk.config)).0 != chunk.image
            || chunk.slot <= replica.chosen()
            || must_keep_files
        {
            self.give_up(jobs);
            return;
        }
        let last = chunk
            .is_last
            .then(|| (Coverage::of(replica.durable(), chunk.slot), backend.snapshot_point(incoming.group)));
        groups.get_mut(incoming.group).expect("this shard asked for it").set_being_replaced(chunk.is_last);
        let draft = incoming.draft.take().expect("no job has it");
        jobs.push(Task::Store { draft, chunk: chunk.bytes, last });
    }

    /// Takes back the draft with one more chunk on the disk, and says so to the sender. With `may_go_on`, has
    /// the next stored if that is here.
    pub(crate) fn handle_stored<M: StateMachine>(
        &mut self,
        (draft, may_go_on): (Draft, bool),
        groups: &mut Groups<M>,
        backend: &dyn Backend<M>,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let incoming = self.incoming.as_mut().expect("a transfer is kept while a job has its draft");
        (incoming.draft, incoming.index) = (Some(draft), incoming.index + 1);
        (incoming.asked, incoming.heard) = (Backoff::new(now), now);
        incoming.pull(output);
        if may_go_on {
            self.store_next(groups, backend, jobs);
        }
    }

    /// Has the replica go on from the snapshot of `slot`, which is complete on the disk under `serial`, and
    /// the state machine load it. Says whether it did, since the log may have got that far meanwhile, or the
    /// group may have halted.
    pub(crate) fn install<M: StateMachine>(
        &mut self,
        slot: Slot,
        serial: u64,
        groups: &mut Groups<M>,
        now: Instant,
    ) -> bool {
        let Incoming { group, image, is_loading, .. } =
            self.incoming.as_mut().expect("a transfer is kept until it is finished");
        let has_halted = groups.get(*group).is_some_and(|it| it.halted().is_some());
        let (replica, outbox) = groups.replica_mut(*group).expect("this shard asked for it");
        if slot <= replica.chosen() || has_halted {
            return false;
        }
        *is_loading = true;
        replica.install(slot, image.take().expect("it came with the first chunk").1, now, outbox);
        groups.get_mut(*group).expect("this shard asked for it").handle_arrival(serial);
        log!(INFO, "group {group} goes on from a snapshot of slot {slot} that another node has sent");
        true
    }

    /// Ends a transfer that no job has any more, and returns its group.
    pub(crate) fn finish(&mut self) -> Option<GroupId> {
        self.incoming.take().map(|incoming| incoming.group)
    }
}

impl Incoming {
    fn pull(&self, output: &mut Output) {
        let Self { group, transfer, index, .. } = *self;
        output.links().send(self.link, &Frame::Pull(Pull { group, transfer, index }));
    }
}
