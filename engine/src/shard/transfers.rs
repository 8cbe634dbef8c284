//! Sending a snapshot to a replica that is too far behind for the log.
//!
//! The receiver pulls each chunk once the last is on its disk. The sender freezes its live state for
//! the purpose, and keeps the log from that slot on, so the receiver can go straight on from it.

use loggos_core::{Bundle, GroupId, Instant, Mode, NodeId, Slot, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Chunk, Pull},
};
use loggos_paxos::VoterConfig;
use loggos_storage::{
    SnapshotPoint,
    snapshot::{Coverage, Draft},
};

use super::{
    Shard,
    jobs::{Image, Task},
    state::State,
};

pub(super) struct Incoming {
    pub(super) group: GroupId,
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

pub(super) struct Outgoing {
    group: GroupId,
    transfer: u64,
    number: u64,
    slot: Slot,
    config: VoterConfig,
    /// `None` while a job has it, and after the last chunk.
    image: Option<Image>,
    index: u64,
    /// Chunk `index`, once it has been read.
    chunk: Option<Bundle>,
    pulled: Instant,
}

impl<M: StateMachine> Shard<M> {
    pub(super) fn tend_transfers(&mut self, now: Instant) {
        let (limits, peers) = (&self.setup.limits, &self.peers);
        let is_alive = |link: &LinkId, since| {
            peers.links.contains_key(link) && now.since(since) < limits.transfer_silence
        };
        self.snapshots.outgoing.retain(|link, outgoing| is_alive(link, outgoing.pulled));
        self.snapshots.deferred.retain(|link, _| peers.links.contains_key(link));
        match self.snapshots.incoming.as_ref().filter(|incoming| incoming.draft.is_some()) {
            Some(incoming) if !is_alive(&incoming.link, incoming.progressed) => self.give_up_receiving(),
            Some(incoming) if now.since(incoming.asked) >= limits.protocol.resend => self.pull(now),
            _ => {}
        }
    }

    pub(super) fn start_receiving(&mut self, now: Instant) {
        if self.snapshots.incoming.is_some() || self.to_adopt.is_some() || now < self.snapshots.paused_until {
            return;
        }
        let needy = self.groups().iter().filter_map(|group| {
            let (id, source) = (group.replica().context().group, group.replica().snapshot_source()?);
            Some((id, self.peers.route(source, id)?))
                .filter(|_| group.has_state() && !self.snapshots.is_busy_with(id))
        });
        let Some((group, link)) = needy.min_by_key(|&(id, _)| (Some(id) <= self.snapshots.last_received, id))
        else {
            return;
        };
        self.snapshots.counter += 1;
        let (transfer, draft) = (self.snapshots.counter, Some(Draft::new(self.next_label(group))));
        self.snapshots.incoming = Some(Incoming {
            group,
            link,
            transfer,
            index: 0,
            image: None,
            draft,
            asked: now,
            progressed: now,
        });
        self.snapshots.last_received = Some(group);
        self.pull(now);
    }

    fn pull(&mut self, now: Instant) {
        if let Some(Incoming { group, link, transfer, index, asked, .. }) = &mut self.snapshots.incoming {
            *asked = now;
            self.links.send(*link, &Frame::Pull(Pull { group: *group, transfer: *transfer, index: *index }));
        }
    }

    /// Gives up the snapshot that is arriving, unless a job has it. Says whether none is left.
    pub(super) fn stop_receiving(&mut self) -> bool {
        if self.snapshots.incoming.as_ref().is_some_and(|incoming| incoming.draft.is_some()) {
            self.give_up_receiving();
        }
        self.snapshots.incoming.is_none()
    }

    fn give_up_receiving(&mut self) {
        self.snapshots
            .jobs
            .extend(self.snapshots.incoming.take().and_then(|incoming| incoming.draft).map(Task::Discard));
    }

    pub(super) fn handle_chunk(&mut self, link: LinkId, chunk: Chunk) {
        let is_awaited = |incoming: &&mut Incoming| {
            (incoming.link, incoming.transfer, incoming.index) == (link, chunk.transfer, chunk.index)
                && incoming.draft.is_some()
        };
        let Some(incoming) = self.snapshots.incoming.as_mut().filter(is_awaited) else { return };
        let group = incoming.group;
        let replica = &self.groups.touch(&self.setup, group).expect("this shard asked for it").replica;
        // A sender that forgot the transfer may have frozen another image for a late first pull.
        if incoming.image.get_or_insert((chunk.image, chunk.config)).0 != chunk.image
            || chunk.slot <= replica.chosen()
        {
            return self.give_up_receiving();
        }
        let last = chunk.is_last.then(|| {
            (
                Coverage::of(replica.durable(), chunk.slot),
                self.journal.as_ref().map(|journal| journal.snapshot_point(group)),
            )
        });
        let draft = incoming.draft.take().expect("it is awaited");
        self.snapshots.jobs.push_back(Task::Store { draft, chunk: chunk.bytes, last });
    }

    pub(super) fn handle_stored(
        &mut self,
        draft: Draft,
        last: Option<(Coverage, Option<SnapshotPoint>)>,
        now: Instant,
    ) {
        let label = draft.label();
        let Some((Coverage { slot, .. }, point)) = last else {
            let incoming =
                self.snapshots.incoming.as_mut().expect("a transfer is kept while a job has its draft");
            (incoming.draft, incoming.index, incoming.progressed) = (Some(draft), incoming.index + 1, now);
            return self.pull(now);
        };
        self.note_snapshot(label, point);
        let group = self.groups.touch(&self.setup, label.group).expect("this shard asked for it");
        if slot <= group.replica.chosen() {
            return self.finish_receiving(now);
        }
        // Catch-up goes on from the snapshot's slot while the state machine loads it.
        let image = self.snapshots.incoming.as_mut().and_then(|incoming| incoming.image.take());
        group.replica.install(slot, image.expect("it came with the first chunk").1, now, &mut self.outbox);
        group.handle_arrival(label.serial);
        tracing::info!("group {} was far behind, and goes on from a snapshot of slot {slot}", label.group);
    }

    pub(super) fn finish_receiving(&mut self, now: Instant) {
        let group = self.snapshots.incoming.take().map(|incoming| incoming.group);
        self.snapshots
            .jobs
            .extend(group.filter(|_| self.setup.identity.terms.mode == Mode::Winter).map(Task::Remove));
        self.start_receiving(now);
    }

    pub(super) fn handle_pull(
        &mut self,
        link: LinkId,
        node: NodeId,
        Pull { group: id, transfer, index }: Pull,
        now: Instant,
    ) {
        let Some(group) = self.groups.touch(&self.setup, id) else { return };
        let snapshots = &mut self.snapshots;
        if index == 0
            && snapshots.outgoing.get(&link).is_none_or(|outgoing| outgoing.transfer < transfer)
            && !snapshots
                .jobs
                .iter()
                .any(|task| matches!(task, Task::Produce { link: other, .. } if *other == link))
        {
            let Some(State { delivery, .. }) = group.state_mut() else {
                snapshots.deferred.insert(link, (node, Pull { group: id, transfer, index }));
                return;
            };
            let (image, slot, config) = (
                Image::new(delivery.freeze(), id, &self.setup.limits),
                delivery.applied(),
                delivery.config().clone(),
            );
            snapshots.counter += 1;
            let number = snapshots.counter;
            snapshots.outgoing.insert(
                link,
                Outgoing {
                    group: id,
                    transfer,
                    number,
                    slot,
                    config,
                    image: None,
                    index,
                    chunk: None,
                    pulled: now,
                },
            );
            snapshots.jobs.push_back(Task::Produce { link, number, image: Some(image), chunk: None });
        }
        let is_meant = |outgoing: &&mut Outgoing| (outgoing.group, outgoing.transfer) == (id, transfer);
        let Some(outgoing) = snapshots.outgoing.get_mut(&link).filter(is_meant) else { return };
        outgoing.pulled = now;
        group.keep_log_for(node, outgoing.slot.next(), now);
        if index == outgoing.index {
            self.send_chunk(link);
        } else if let Some(image) = outgoing.image.take_if(|_| index == outgoing.index + 1) {
            (outgoing.index, outgoing.chunk) = (index, None);
            snapshots.jobs.push_back(Task::Produce {
                link,
                number: outgoing.number,
                image: Some(image),
                chunk: None,
            });
        }
    }

    pub(super) fn handle_produced(&mut self, link: LinkId, number: u64, image: Option<Image>, chunk: Bundle) {
        if let Some(outgoing) =
            self.snapshots.outgoing.get_mut(&link).filter(|outgoing| outgoing.number == number)
        {
            (outgoing.image, outgoing.chunk) = (image, Some(chunk));
            self.send_chunk(link);
        }
    }

    fn send_chunk(&mut self, link: LinkId) {
        if let Outgoing {
            transfer, number, slot, ref config, ref image, index, chunk: Some(ref bytes), ..
        } = self.snapshots.outgoing[&link]
        {
            let chunk = Chunk {
                transfer,
                image: number,
                index,
                slot,
                config: config.clone(),
                is_last: image.is_none(),
                bytes: bytes.clone(),
            };
            self.links.send(link, &Frame::Chunk(chunk));
        }
    }
}
