//! The side that pulls a snapshot, stores it, and has its replica go on from it.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, NodeId, Slot, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Chunk, Pull},
};
use loggos_paxos::VoterConfig;
use loggos_storage::snapshot::{Coverage, Draft};

use crate::shard::{
    backend::Backend,
    groups::Groups,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    output::Output,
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
    link: LinkId,
    transfer: u64,
    /// The chunk that is wanted next.
    index: u64,
    /// The sender's number for the image that the first chunk came from, and who votes after it.
    image: Option<(u64, VoterConfig)>,
    /// `None` while a job has it, during which the transfer is never given up.
    draft: Option<Draft>,
    asked: Instant,
    progressed: Instant,
}

impl SnapshotReceiver {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, incoming: None, last: None }
    }

    /// The group that a snapshot is arriving for, or being loaded into.
    pub(crate) fn receiving(&self) -> Option<GroupId> {
        self.incoming.as_ref().map(|incoming| incoming.group)
    }

    /// Asks for a snapshot, if none is arriving and a group needs one. `link_to` finds the link to a replica.
    pub(crate) fn start<M: StateMachine>(
        &mut self,
        groups: &Groups<M>,
        link_to: impl Fn(NodeId, GroupId) -> Option<LinkId>,
        backend: &dyn Backend<M>,
        output: &mut Output,
        now: Instant,
    ) {
        if self.incoming.is_some() {
            return;
        }
        let needy = groups.all().iter().filter_map(|group| {
            let link = link_to(group.replica().snapshot_source()?, group.id())?;
            (group.has_state() && backend.saving() != Some(group.id())).then_some((group, link))
        });
        let Some((group, link)) = needy.min_by_key(|(group, _)| (Some(group.id()) <= self.last, group.id()))
        else {
            return;
        };
        let draft = Some(Draft::new(group.snapshot_label(backend.snapshot_serial(group.id()) + 1)));
        let (group, transfer) = (group.id(), output.fresh_number());
        let incoming =
            Incoming { group, link, transfer, index: 0, image: None, draft, asked: now, progressed: now };
        self.last = Some(group);
        self.incoming.insert(incoming).pull(output, now);
    }

    /// Pulls again, or gives up if the link has ended or the sender is silent.
    pub(crate) fn tick<M: StateMachine>(
        &mut self,
        is_open: impl Fn(LinkId) -> bool,
        jobs: &mut Jobs<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(incoming) = self.incoming.as_mut().filter(|incoming| incoming.draft.is_some()) else {
            return;
        };
        if !is_open(incoming.link) || now.since(incoming.progressed) >= self.limits.transfer_silence {
            self.give_up(jobs);
        } else if now.since(incoming.asked) >= self.limits.protocol.resend {
            incoming.pull(output, now);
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

    /// Has a chunk stored, if it is the one that was asked for.
    pub(crate) fn handle_chunk<M: StateMachine>(
        &mut self,
        link: LinkId,
        chunk: Chunk,
        groups: &mut Groups<M>,
        backend: &dyn Backend<M>,
        jobs: &mut Jobs<M>,
    ) {
        let is_awaited = |incoming: &&mut Incoming| {
            (incoming.link, incoming.transfer, incoming.index) == (link, chunk.transfer, chunk.index)
                && incoming.draft.is_some()
        };
        let Some(incoming) = self.incoming.as_mut().filter(is_awaited) else { return };
        let replica = groups.get_mut(incoming.group).expect("this shard asked for it").replica();
        // A sender that forgot the transfer may have frozen another image for a late first pull.
        if incoming.image.get_or_insert((chunk.image, chunk.config)).0 != chunk.image
            || chunk.slot <= replica.chosen()
        {
            self.give_up(jobs);
            return;
        }
        let last = chunk
            .is_last
            .then(|| (Coverage::of(replica.durable(), chunk.slot), backend.snapshot_point(incoming.group)));
        let draft = incoming.draft.take().expect("it is awaited");
        jobs.push(Task::Store { draft, chunk: chunk.bytes, last });
    }

    /// Takes back the draft with one more chunk on the disk, and pulls the next.
    pub(crate) fn handle_stored(&mut self, draft: Draft, output: &mut Output, now: Instant) {
        let incoming = self.incoming.as_mut().expect("a transfer is kept while a job has its draft");
        (incoming.draft, incoming.index, incoming.progressed) = (Some(draft), incoming.index + 1, now);
        incoming.pull(output, now);
    }

    /// Has the replica go on from the snapshot of `slot`, which is complete on the disk under `serial`, and
    /// the state machine load it. Says whether it did, since the log may have got that far meanwhile.
    pub(crate) fn install<M: StateMachine>(
        &mut self,
        slot: Slot,
        serial: u64,
        groups: &mut Groups<M>,
        now: Instant,
    ) -> bool {
        let Incoming { group, image, .. } =
            self.incoming.as_mut().expect("a transfer is kept until it is finished");
        let (replica, outbox) = groups.replica_mut(*group).expect("this shard asked for it");
        if slot <= replica.chosen() {
            return false;
        }
        // Catch-up goes on from the snapshot's slot while the state machine loads it.
        replica.install(slot, image.take().expect("it came with the first chunk").1, now, outbox);
        groups.get_mut(*group).expect("this shard asked for it").handle_arrival(serial);
        tracing::info!("group {group} was far behind, and goes on from a snapshot of slot {slot}");
        true
    }

    /// Ends a transfer that no job has any more, and returns its group.
    pub(crate) fn finish(&mut self) -> Option<GroupId> {
        self.incoming.take().map(|incoming| incoming.group)
    }
}

impl Incoming {
    fn pull(&mut self, output: &mut Output, now: Instant) {
        self.asked = now;
        let Self { group, transfer, index, .. } = *self;
        output.links().send(self.link, &Frame::Pull(Pull { group, transfer, index }));
    }
}
