//! Showing the checkers what happens, and counting it.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use loggos_net::{
    Frame,
    wire::{Answer, Call, CallBody, Hello},
};
use loggos_paxos::{Ballot, Envelope, GroupId, Message, Mode, Slot, Span, founding::Stage};
use loggos_storage::Request;

use super::{Thread, World};
use crate::{
    Fired,
    check::{self, Acceptors, Agreement, Durability, Promise, TotalOrder, Validity, Verdict, digest},
    history::{self, Action, Outcome},
};

#[derive(Default)]
pub(super) struct Observer {
    agreement: Agreement,
    validity: Validity,
    durability: Durability,
    order: TotalOrder,
    acceptors: Acceptors,
    leaders: BTreeMap<GroupId, Ballot>,
    /// The number of items in each client's unanswered calls.
    call_sizes: BTreeMap<(Thread, u64), usize>,
    digest: u64,
}

/// How much of one replica the checkers have seen.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    chosen: Slot,
    applied: usize,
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
        let running = (0..self.nodes.len()).filter(|&node| self.is_up(node));
        let held =
            running.map(|node| self.replica(node, group).map_or(Slot(0), |replica| replica.chosen())).min();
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

    /// Ends a run in which a majority is well: reads every key, lets all running replicas catch up,
    /// and makes the checks that need the whole history.
    pub fn finish(&mut self) -> Verdict {
        self.quiesce()?;
        self.plan.timeout = self.plan.timeout.max(Duration::from_secs(30));
        let reader = self.add_patient_client();
        for call in Vec::from_iter((0..self.plan.keys).map(|key| self.call(reader, key, Action::Get))) {
            let outcome = self.wait_for(call)?;
            Promise::Liveness.require(matches!(outcome, Outcome::Saw(_)), || {
                format!("a last read failed: {:?}", self.last_error(reader))
            })?;
        }
        let running = Vec::from_iter((0..self.nodes.len()).filter(|&node| self.is_up(node)));
        let is_level = |world: &Self, group| {
            let applied = |node: usize| Some(world.nodes[node].group(group)?.delivery()?.applied());
            running.iter().all(|&node| applied(node) == Some(world.chosen(group)))
        };
        self.run_until("catching up", Duration::from_secs(60), |world| {
            (0..world.plan.groups).all(|group| is_level(world, group))
        })?;
        for group in 0..self.plan.groups {
            let replicas = Vec::from_iter(
                self.nodes
                    .iter()
                    .filter_map(|node| Some((node.group(group)?.replica(), node.group(group)?.delivery()?))),
            );
            check::equal_replicas(&replicas, self.observer.order.length(GroupId(group)))?;
        }
        let is_tidy = |world: &Self, node: usize| {
            let scratch = world.nodes[node].shards.iter().map(|shard| shard.scratch.files.len());
            scratch.sum::<usize>() == 0 && world.files(node).all(|(name, _)| !name.ends_with(".tmp"))
        };
        let tidied = self.run_until("tidying", Duration::from_secs(10), |world| {
            running.iter().all(|&node| is_tidy(world, node))
        });
        tidied.map_err(|violation| {
            if violation.promise == Promise::Liveness {
                Promise::Recovery.broken("an unfinished file is left")
            } else {
                violation
            }
        })?;
        self.check_history()
    }

    /// Checks what the clients have seen so far.
    pub fn check_history(&self) -> Verdict {
        self.observer.order.check_outcomes(&self.history)?;
        history::check(&mut self.history.clone()).map_err(|anomaly| Promise::Linearizability.broken(anomaly))
    }

    pub(super) fn observe_frame(&mut self, from: Thread, to: Thread, bytes: &Bytes) -> Verdict {
        let frame = Frame::decode(bytes).map_err(|error| Promise::NoPanic.broken(error))?;
        self.trace(|| format!("{} > {} {}", name(from), name(to), crate::describe::frame(&frame)));
        let (observer, tally) = (&mut self.observer, &mut self.tally);
        observer.digest = digest(&(observer.digest, self.now, from, to, xxhash_rust::xxh3::xxh3_64(bytes)));
        match (&frame, to) {
            (Frame::Paxos(envelope), Thread::Shard { node, .. }) => {
                observer.acceptors.check(envelope, node, tally)?;
                self.count_message(envelope);
            }
            (Frame::Call(Call { id, group, body }), _) => {
                let items = match body {
                    CallBody::Read(queries) => queries,
                    CallBody::Write(request) => {
                        observer.validity.note_sent(*group, request);
                        &request.commands
                    }
                };
                observer.call_sizes.insert((from, *id), items.len());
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
            (Frame::Chunk(_), _) => tally.count(Fired::ChunkSent),
            (Frame::Echo(echo), _) => tally.count_if(!echo.refused.is_empty(), Fired::LeaseRefused),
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
            Message::Fetch { .. } if self.leader(group.0) == Some(from.node.0 as usize) => {
                Fired::LeaderCatchUp
            }
            Message::Chosen { .. } => Fired::CatchUp,
            Message::Compacted { .. } => Fired::Compacted,
            Message::Rejected { .. } => Fired::Rejected,
            Message::HandOver { .. } => Fired::HandOver,
            Message::Confirm { .. } => Fired::QuorumRead,
            _ => return,
        });
    }

    pub(super) fn observe_durable(&mut self, node: usize, request: &Request) {
        match request {
            Request::Write(write) => {
                let is_forced = write.records().iter().any(|(_, record)| record.is_forced());
                self.tally.count(if is_forced { Fired::LogWrite } else { Fired::Seal });
                self.observer.durability.note_written(node, write.records());
            }
            Request::Files(files, _) => {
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
            let found = replica
                .memory()
                .residue(replica.chosen())
                .into_iter()
                .map(|record| (replica.seat().group, record));
            self.observer.durability.note_written(node, &Vec::from_iter(found));
        }
    }

    pub(super) fn observe_founding(&mut self, node: usize) -> Verdict {
        let is_voter = self.replica(node, 0).is_some_and(|replica| replica.seat().is_voter());
        self.tally.count_if(!is_voter, Fired::NonVoter);
        check::one_cluster(
            self.nodes.iter().filter_map(|node| node.shards.first()?.shard.identity().stage.founded()),
        )
    }

    pub(super) fn observe_shard(&mut self, thread: Thread) -> Verdict {
        let Thread::Shard { node, shard, .. } = thread else { return Ok(()) };
        let (observer, tally, nodes) = (&mut self.observer, &mut self.tally, self.nodes.len());
        let shard = &mut self.nodes[node].shards[usize::from(shard)];
        shard.cursors.resize(shard.shard.groups().len(), Cursor::default());
        let mut led = Vec::new();
        for (group, cursor) in shard.shard.groups().iter().zip(&mut shard.cursors) {
            let (replica, id) = (group.replica(), group.replica().seat().group);
            cursor.chosen = cursor.chosen.max(replica.memory().compacted());
            while let Some(batch) = replica.batch(cursor.chosen.next()) {
                cursor.chosen = cursor.chosen.next();
                if !observer.agreement.check(id, cursor.chosen, batch)? {
                    continue;
                }
                if self.plan.mode == Mode::ForcedLog {
                    observer.durability.check(id, cursor.chosen, batch, nodes)?;
                }
                tally.count_if(batch.requests.is_empty(), Fired::NoOp);
                for request in &batch.requests {
                    tally.count_if(observer.validity.check(id, request)?, Fired::Repeated);
                }
            }
            if let Some(probe) = group.delivery().map(|delivery| delivery.machine()) {
                for position in cursor.applied.max(probe.restored)..probe.commands() {
                    tally.count_if(
                        observer.order.check(id, position, probe.trail[position - probe.restored])?,
                        Fired::Command,
                    );
                }
                cursor.applied = probe.commands();
            }
            let Some(ballot) = replica.leading() else { continue };
            led.push(id.0);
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
