//! Showing the checkers what happens, and counting it.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use loggos_core::{GroupId, Mode, NodeId, Slot};
use loggos_net::{
    Frame, WireVersion,
    wire::{Answer, Call, CallBody, Hello},
};
use loggos_paxos::{Ballot, Envelope, Message, Record, ReplicaId, Span, founding::Stage, map::Map};
use loggos_storage::DiskRequest;

use super::{Thread, World};
use crate::{
    Fired,
    check::{
        self, Acceptors, Agreement, Durability, Promise, TotalOrder, Validity, Verdict, Versions, Voters,
        digest,
    },
};

#[derive(Default)]
pub(super) struct Observer {
    pub(super) agreement: Agreement,
    validity: Validity,
    pub(super) durability: Durability,
    pub(super) order: TotalOrder,
    pub(super) voters: Voters,
    pub(super) versions: Versions,
    /// The latest that any node has adopted.
    map: Option<Arc<Map>>,
    pub(super) acceptors: Acceptors,
    leaders: BTreeMap<GroupId, Ballot>,
    /// The number of items in each client's unanswered calls.
    call_sizes: BTreeMap<(Thread, u64), usize>,
    digest: u64,
}

/// How much of one replica the checkers have seen.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    generation: Option<u32>,
    chosen: Slot,
}

impl World {
    /// A hash of every frame so far, with its time and its ends.
    pub fn digest(&self) -> u64 {
        self.observer.digest
    }

    /// The last slot that any replica of a group has ever chosen.
    pub fn chosen(&self, group: u32) -> Slot {
        self.observer.agreement.chosen(GroupId(group))
    }

    /// The cost of each slot that some running replica of a group lacks.
    pub(crate) fn backlog(&self, group: u32) -> impl Iterator<Item = usize> {
        let held = self
            .audience(group)
            .map(|node| self.replica(node, group).map_or(Slot(0), |replica| replica.chosen()))
            .min();
        self.observer.agreement.costs_after(GroupId(group), held.unwrap_or_default())
    }

    /// An upper bound on the size of any group's snapshot.
    pub(crate) fn snapshot_bytes(&self) -> usize {
        let deliveries = self
            .nodes
            .iter()
            .flat_map(|node| &node.shards)
            .flat_map(|shard| shard.shard.groups())
            .filter_map(|group| group.delivery());
        deliveries.map(|delivery| delivery.size()).max().unwrap_or(0)
    }

    /// The latest map that any node has adopted.
    pub fn map(&self) -> Option<&Map> {
        self.observer.map.as_deref()
    }

    /// A node's number in that map.
    pub fn number(&self, node: usize) -> Option<NodeId> {
        self.map()?.node(&self.cluster.nodes()[node].name).map(|entry| entry.id)
    }

    pub(super) fn observe_frame(&mut self, from: Thread, to: Thread, bytes: &Bytes) -> Verdict {
        let frame = Frame::decode(bytes).map_err(|error| Promise::NoPanic.broken(error))?;
        self.trace(|| format!("{} > {} {}", name(from), name(to), crate::describe::frame(&frame)));
        let (observer, tally) = (&mut self.observer, &mut self.tally);
        observer.digest = digest(&(observer.digest, self.now, from, to, xxhash_rust::xxh3::xxh3_64(bytes)));
        tally.count_if(bytes[4] == WireVersion::V1 as u8, Fired::OldFrame);
        match (&frame, to) {
            (Frame::Paxos(envelope), Thread::Shard { node, .. }) => {
                observer.acceptors.check(envelope, node, tally)?;
                if let Message::Accept { entry, .. } = &envelope.message {
                    observer.voters.check(
                        envelope.group,
                        entry,
                        observer.agreement.chosen(envelope.group),
                    )?;
                }
                self.count_message(envelope);
            }
            (Frame::Call(Call { id, group, body }), _) => {
                if let CallBody::Write(request) = body {
                    observer.validity.note_sent(*group, request);
                }
                observer.call_sizes.insert((from, *id), body.items().len());
            }
            (Frame::Reply(reply), _) => match (&reply.answer, observer.call_sizes.remove(&(to, reply.id))) {
                (Answer::Done(replies), Some(size)) => {
                    tally.count_if(replies.len() < size, Fired::PartialReply)
                }
                (Answer::Interrupted(_), _) => tally.count(Fired::Interrupted),
                (Answer::NoQuorum(_), _) => tally.count(Fired::NoQuorum),
                (Answer::OverQuota(..), _) => tally.count(Fired::OverQuota),
                (Answer::Busy, _) => tally.count(Fired::Busy),
                (Answer::Forgotten, _) => tally.count(Fired::Forgotten),
                _ => {}
            },
            (Frame::Heartbeat(heartbeat), _) if !heartbeat.health.fit => {
                let (now, stall) = (self.now, self.limits.disk_stall);
                let is_steady =
                    self.shard_mut(from).is_some_and(|shard| shard.disk_health.is_steady(now, stall));
                self.tally.count_if(is_steady, Fired::AlwaysBehind);
            }
            (Frame::Chunk(_), _) => tally.count(Fired::ChunkSent),
            (Frame::HeartbeatReply(reply), _) => {
                tally.count_if(!reply.refused.is_empty(), Fired::LeaseRefused)
            }
            (Frame::Hello(Hello { stage: Stage::Agreed(1.., _), .. }), _) => {
                tally.count(Fired::FoundingRound)
            }
            _ => {}
        }
        Ok(())
    }

    fn count_message(&mut self, Envelope { group, from, message }: &Envelope) {
        self.tally.count(Fired::PeerMessage);
        self.tally.count(match message {
            Message::Promise { more: true, .. } => Fired::PagedPromise,
            Message::Promise { span: Span::Single, entries, .. } if !entries.is_empty() => Fired::Displaced,
            Message::Fetch { .. }
                if self.leader(group.0).and_then(|leader| self.number(leader)) == Some(from.node) =>
            {
                Fired::LeaderCatchUp
            }
            Message::Chosen { .. } => Fired::CatchUp,
            Message::Compacted { .. } => Fired::Compacted,
            Message::Rejected { .. } => Fired::Rejected,
            Message::HandOver { .. } => Fired::HandOver,
            Message::Ahead { .. } => Fired::Ahead,
            Message::Confirm { .. } => Fired::QuorumRead,
            _ => return,
        });
    }

    pub(super) fn observe_durable(&mut self, node: usize, request: &DiskRequest) {
        match request {
            DiskRequest::Write(write) => {
                let is_forced = write.records().iter().any(|(_, record)| record.is_forced());
                self.tally.count(if is_forced { Fired::LogWrite } else { Fired::Seal });
                self.observer.durability.note_written(self.nodes[node].incarnation, write.records());
            }
            DiskRequest::Files(files, _) => {
                self.tally.count_if(files.len() > 1, Fired::Roll);
                self.tally.count_if(files.iter().any(|file| file.recycles.is_some()), Fired::Recycled);
            }
        }
    }

    /// What a start finds is on the disk. A snapshot can have carried it there ahead of the log.
    pub(super) fn observe_recovery(&mut self, node: usize) {
        for replica in
            self.nodes[node].shards.iter().flat_map(|shard| shard.shard.groups()).map(|group| group.replica())
        {
            let residue = replica.durable().residue(replica.chosen());
            let (incarnation, group) = (self.nodes[node].incarnation, replica.context().group);
            let is_news = |record: &Record| matches!(record, Record::Accepted(entry) if !self.observer.durability.has(incarnation, group, entry));
            self.tally.count_if(residue.iter().any(is_news), Fired::AcceptedOnlyInSnapshot);
            let found = residue.into_iter().map(|record| {
                (
                    ReplicaId { group: replica.context().group, generation: replica.context().generation },
                    record,
                )
            });
            self.observer.durability.note_written(self.nodes[node].incarnation, &Vec::from_iter(found));
        }
    }

    pub(super) fn observe_identity(&mut self, node: usize) -> Verdict {
        let Some(map) = &self.nodes[node].shards[0].shard.identity().map else { return Ok(()) };
        let latest = self.observer.map.as_deref();
        if let Some(latest) = latest.filter(|latest| !std::ptr::eq(*latest, &**map)) {
            check::one_cluster(map, latest)?;
        }
        if latest.is_none_or(|latest| latest.epoch.generation < map.epoch.generation) {
            self.observer.voters = Voters::begin(map, self.limits.protocol.window);
            self.observer.versions.note_founding(map.first_version);
        }
        if latest.is_none_or(|latest| latest.epoch < map.epoch) {
            self.tally.count_if(latest.is_some(), Fired::NewMap);
            self.observer.map = Some(map.clone());
        }
        Ok(())
    }

    pub(super) fn observe_applied(&mut self) -> Verdict {
        let volumes = &mut *self.bench.volumes();
        self.tally.set(Fired::Committed, volumes.committed);
        self.tally.set(Fired::Resumed, volumes.resumed);
        volumes.applied.drain(..).try_for_each(|(group, place, applied, exchange)| {
            let is_first = self.observer.order.check(group, place, applied)?;
            self.tally
                .count_if(is_first, if applied.operation.is_some() { Fired::Command } else { Fired::Woken });
            self.tally.count(Fired::Applied);
            exchange.filter(|_| is_first).map_or(Ok(()), |(request, response)| {
                self.atomic_commit.check(group.0, &request, &response, &mut self.tally)
            })
        })
    }

    pub(super) fn observe_shard(&mut self, thread: Thread) -> Verdict {
        self.observe_applied()?;
        let Thread::Shard { node, shard, .. } = thread else { return Ok(()) };
        let (observer, tally) = (&mut self.observer, &mut self.tally);
        let shard = &mut self.nodes[node].shards[usize::from(shard)];
        shard.cursors.resize(shard.shard.groups().len(), Cursor::default());
        let mut led = Vec::new();
        for (group, cursor) in shard.shard.groups().iter().zip(&mut shard.cursors) {
            let (replica, id) = (group.replica(), group.replica().context().group);
            let (generation, me) = (Some(replica.context().generation), replica.context().me);
            if cursor.generation != generation {
                tally.count_if(cursor.generation.is_some(), Fired::Cleared);
                let is_new = generation == Some(0) && replica.durable().promised() == Ballot::default();
                tally.count_if(
                    is_new
                        && id == GroupId::MAP
                        && self.plan.mode != Mode::Summer
                        && observer.map.as_ref().is_some_and(|map| !map.is_founder(me)),
                    Fired::Joined,
                );
                *cursor = Cursor { generation, ..Cursor::default() };
            }
            cursor.chosen = cursor.chosen.max(replica.durable().compacted());
            while let Some(batch) = replica.batch(cursor.chosen.next()) {
                cursor.chosen = cursor.chosen.next();
                if !observer.agreement.check(id, cursor.chosen, batch)? {
                    continue;
                }
                if self.plan.mode != Mode::Winter {
                    observer.durability.check(
                        id,
                        cursor.chosen,
                        batch,
                        observer.voters.of(id, cursor.chosen).1,
                    )?;
                }
                let change = if self.plan.mode == Mode::Summer { Fired::Swapped } else { Fired::Change };
                tally.count_if(observer.voters.note_chosen(id, cursor.chosen, batch), change);
                tally.count_if(observer.versions.check(id, cursor.chosen, batch)?, Fired::Upgraded);
                tally.count_if(*batch == Default::default(), Fired::NoOp);
                for request in batch.requests.iter().filter(|_| id != GroupId::MAP) {
                    tally.count_if(observer.validity.check(id, request)?, Fired::Repeated);
                    tally.count_if(request.version > 1, Fired::NewCommand);
                    tally.count_if(request.version < batch.version.machine, Fired::OldCommand);
                }
            }
            let Some(ballot) = replica.leading() else { continue };
            led.push(id.0);
            observer.voters.note_leader(id, ballot);
            if id == GroupId::MAP {
                continue;
            }
            let last = observer.leaders.entry(id).or_default();
            tally.count_if(ballot > *last, Fired::Election);
            tally.count_if(
                ballot > *last && last.round > 0 && ballot.owner != last.owner,
                Fired::LeaderChange,
            );
            *last = ballot.max(*last);
        }
        // Only a leader's turn can begin a lease or a term of office.
        led.into_iter().try_for_each(|group| {
            let replicas = self
                .nodes
                .iter()
                .filter_map(|node| Some((node.group(group)?.replica(), node.clock.read(self.now))));
            check::single_lease(replicas)
        })
    }
}

fn name(thread: Thread) -> String {
    match thread {
        Thread::Shard { node, shard, .. } => format!("n{}.{shard}", node + 1),
        Thread::Client(index) => format!("c{index}"),
    }
}
