//! Finding the events that memory no longer holds: in the shard's own log, or else at a peer.
//!
//! A leader lacks those from before its last snapshot from a peer, and any that have rotted. Every replica has the
//! same events at the same positions, so any other will do.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{GroupId, Instant, NodeId, Slot, StateMachine};
use loggos_net::{
    Frame,
    feed::Position,
    limits::FRAME_BYTES,
    wire::{EventRun, HistoryPage, HistoryRequest},
};
use loggos_paxos::{Backoff, ReplicaId};
use loggos_storage::{LoggedSlot, SlotIndex};

use super::{
    groups::{Feed, Groups},
    jobs::{Jobs, Purpose, Task},
    limits::ShardLimits,
    output::Output,
    peers::Peers,
};

/// The reads for peers that may wait at once. A peer whose request is dropped asks again.
const PEER_READS: usize = 32;
/// How often a peer is asked again before it is taken to have nothing.
const REPEATS: u32 = 3;

pub(crate) struct History {
    limits: Arc<ShardLimits>,
    searches: BTreeMap<(GroupId, Slot), Search>,
    peer_reads: usize,
}

enum Search {
    /// The replies are on their way to the log.
    Waiting,
    Reading,
    /// These peers have yet to answer.
    Asking(Vec<NodeId>, Backoff),
}

/// The components that a search goes through.
pub(crate) struct Sources<'a, M> {
    pub(crate) groups: &'a mut Groups<M>,
    pub(crate) index: Option<&'a SlotIndex>,
    pub(crate) peers: &'a Peers,
    pub(crate) jobs: &'a mut Jobs<M>,
    pub(crate) output: &'a mut Output,
    pub(crate) now: Instant,
}

impl History {
    pub(crate) fn new(limits: Arc<ShardLimits>) -> Self {
        Self { limits, searches: BTreeMap::new(), peer_reads: 0 }
    }

    /// Begins to look for what subscribers have asked for.
    pub(crate) fn start<M: StateMachine>(&mut self, sources: &mut Sources<'_, M>) {
        while let Some(wanted) = sources.groups.poll_wanted() {
            self.read(wanted, sources);
        }
    }

    /// Goes on with the searches that wait for the log, or for peers that have not answered.
    pub(crate) fn tick<M: StateMachine>(&mut self, sources: &mut Sources<'_, M>) {
        for wanted in Vec::from_iter(self.searches.keys().copied()) {
            match self.searches.get_mut(&wanted).expect("it was listed just now") {
                Search::Waiting => self.read(wanted, sources),
                Search::Asking(_, asked) if !asked.is_due(self.limits.protocol.resend, sources.now) => {}
                Search::Asking(nodes, asked) if asked.repeats() < REPEATS => {
                    asked.repeat(sources.now);
                    nodes.iter().for_each(|&node| sources.ask(node, wanted));
                }
                Search::Asking(..) => self.end(wanted, None, sources),
                Search::Reading => {}
            }
        }
    }

    fn read<M: StateMachine>(
        &mut self,
        wanted @ (group, from): (GroupId, Slot),
        sources: &mut Sources<'_, M>,
    ) {
        let replica = sources.replica(group);
        if sources.read(replica, from, Purpose::Subscribers, &self.limits) {
            self.searches.insert(wanted, Search::Reading);
        } else if sources.index.is_some_and(|index| index.awaits_replies(replica, from)) {
            self.searches.insert(wanted, Search::Waiting);
        } else {
            self.ask_peers(wanted, sources);
        }
    }

    fn ask_peers<M: StateMachine>(&mut self, wanted: (GroupId, Slot), sources: &mut Sources<'_, M>) {
        let context = sources.groups.get(wanted.0).expect("it is this shard's").replica().context();
        let nodes =
            Vec::from_iter(context.audience().filter(|&node| sources.peers.has_history(node, wanted.0)));
        if nodes.is_empty() {
            return self.end(wanted, None, sources);
        }
        nodes.iter().for_each(|&node| sources.ask(node, wanted));
        self.searches.insert(wanted, Search::Asking(nodes, Backoff::new(sources.now)));
    }

    fn end<M: StateMachine>(
        &mut self,
        wanted @ (group, from): (GroupId, Slot),
        found: Option<Feed>,
        sources: &mut Sources<'_, M>,
    ) {
        self.searches.remove(&wanted);
        let found = found.ok_or_else(|| {
            let in_memory = sources.groups.get(group).expect("it is this shard's").feed().first();
            let on_disk = sources.index.and_then(|index| index.next_whole(sources.replica(group), from));
            on_disk.map(Position::from).into_iter().fold(in_memory, Position::min)
        });
        sources.groups.handle_history(wanted, found, sources.now);
    }

    /// Takes the `slots` that a job has read for this shard's own subscribers.
    pub(crate) fn handle_read<M: StateMachine>(
        &mut self,
        wanted: (GroupId, Slot),
        slots: Vec<LoggedSlot>,
        sources: &mut Sources<'_, M>,
    ) {
        match slots.is_empty() {
            true => self.ask_peers(wanted, sources),
            false => self.end(wanted, Some(Feed::of_log(wanted.1, slots)), sources),
        }
    }

    /// Takes a peer's answer.
    pub(crate) fn handle_page<M: StateMachine>(
        &mut self,
        node: NodeId,
        page: HistoryPage,
        sources: &mut Sources<'_, M>,
    ) {
        let wanted = (page.request.group, page.request.from);
        let Some(Search::Asking(nodes, _)) = self.searches.get_mut(&wanted) else { return };
        nodes.retain(|&other| other != node);
        let found = Feed::of_runs(wanted.1, page.end, page.runs);
        if found.is_some() || nodes.is_empty() {
            self.end(wanted, found, sources);
        }
    }

    /// Takes a peer's request.
    pub(crate) fn handle_request<M: StateMachine>(
        &mut self,
        node: NodeId,
        request: HistoryRequest,
        sources: &mut Sources<'_, M>,
    ) {
        let HistoryRequest { group, from } = request;
        let Some(held) = sources.groups.get(group).filter(|_| from > Slot(0)) else { return };
        if held.has_state() && held.feed().holds(from.into()) {
            let slots = held.feed().slots(from, self.limits.protocol.page_bytes);
            sources.answer(node, request, slots);
        } else if self.peer_reads < PEER_READS {
            match sources.read(held.replica_id(), from, Purpose::SubscribersOf(node), &self.limits) {
                true => self.peer_reads += 1,
                false => sources.answer(node, request, (Vec::new(), from)),
            }
        }
    }

    /// Takes the `slots` that a job has read for that.
    pub(crate) fn handle_read_for<M: StateMachine>(
        &mut self,
        node: NodeId,
        (group, from): (GroupId, Slot),
        slots: Vec<LoggedSlot>,
        sources: &mut Sources<'_, M>,
    ) {
        self.peer_reads -= 1;
        sources.answer(
            node,
            HistoryRequest { group, from },
            Feed::of_log(from, slots).slots(from, self.limits.protocol.page_bytes),
        );
    }
}

impl<M: StateMachine> Sources<'_, M> {
    fn replica(&self, group: GroupId) -> ReplicaId {
        self.groups.get(group).expect("it is this shard's").replica_id()
    }

    /// Has a page of events read from the log, and says whether that has any.
    fn read(&mut self, replica: ReplicaId, from: Slot, purpose: Purpose, limits: &ShardLimits) -> bool {
        let read = self.index.and_then(|index| {
            index.read(replica, from, Slot(u64::MAX - 1), true, limits.protocol.page_bytes)
        });
        read.map(|read| self.jobs.push(Task::read(replica, read, purpose))).is_some()
    }

    fn ask(&mut self, node: NodeId, (group, from): (GroupId, Slot)) {
        self.send(node, group, &Frame::HistoryRequest(HistoryRequest { group, from }));
    }

    fn answer(&mut self, node: NodeId, request: HistoryRequest, (runs, end): (Vec<EventRun>, Slot)) {
        let fits = runs.iter().map(EventRun::cost).sum::<usize>() <= FRAME_BYTES;
        let (runs, end) = if fits { (runs, end) } else { (Vec::new(), request.from) };
        self.send(node, request.group, &Frame::HistoryPage(HistoryPage { request, end, runs }));
    }

    fn send(&mut self, node: NodeId, group: GroupId, frame: &Frame) {
        if let Some((_, link)) = self.peers.find(node, group) {
            self.output.links().send(link, frame);
        }
    }
}
