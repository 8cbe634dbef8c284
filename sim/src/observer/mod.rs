//! The observer, which shows the checkers all that happens, and so knows what is true whatever the nodes say.

mod coverage;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use coverage::Coverage;
use loggos_core::{GroupId, Incarnation, Mode, NodeId, Slot};
use loggos_net::{
    Frame, WireVersion,
    wire::{Call, CallBody},
};
use loggos_paxos::{
    Ballot, Batch, Envelope, Message, Record, Replica, ReplicaId, map::Map, register::DiskRecord,
};
use loggos_storage::DiskRequest;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Fired, Machines, Plan, Tally,
    check::{
        self, Acceptors, Agreement, AtomicCommit, Durability, Expiry, Fencing, Promise, TotalOrder, Traffic,
        Validity, Verdict, Versions, Voters, digest,
    },
    describe,
    env::{Env, Thread},
    node::{Nodes, SimNode},
    probe::{Application, Probes},
    rare::TaskTrace,
    shared::TaskStep,
};

#[derive(Default)]
pub(crate) struct Observer {
    agreement: Agreement,
    validity: Validity,
    durability: Durability,
    order: TotalOrder,
    expiry: Expiry,
    fencing: Fencing,
    traffic: Traffic,
    voters: Voters,
    versions: Versions,
    acceptors: Acceptors,
    atomic_commit: AtomicCommit,
    probes: Probes,
    coverage: Coverage,
    /// The latest that any node has adopted.
    map: Option<Arc<Map>>,
    cursors: BTreeMap<(Thread, GroupId), Cursor>,
    digest: u64,
}

/// How much of one replica the checkers have seen.
#[derive(Clone, Copy)]
struct Cursor {
    generation: u32,
    chosen: Slot,
}

/// What it knows.
impl Observer {
    pub(crate) fn new(plan: &Plan) -> Self {
        let probes = Probes::new(plan.machines == Machines::SlowToSnapshot);
        Self { order: TotalOrder::new(plan.groups), probes, ..Self::default() }
    }

    /// A hash of every frame so far, with its time and its ends.
    pub(crate) fn digest(&self) -> u64 {
        self.digest
    }

    pub(crate) fn map(&self) -> Option<&Map> {
        self.map.as_deref()
    }

    /// The last slot that any replica of a group has ever chosen.
    pub(crate) fn chosen(&self, group: u32) -> Slot {
        self.agreement.chosen(GroupId(group))
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(crate) fn voters(&self) -> &Voters {
        &self.voters
    }

    pub(crate) fn versions(&self) -> &Versions {
        &self.versions
    }

    /// Where state machines report to it.
    pub(crate) fn probes(&self) -> &Probes {
        &self.probes
    }

    /// The checker that clients compare their replies with.
    pub(crate) fn order(&self) -> &TotalOrder {
        &self.order
    }

    pub(crate) fn expiry(&mut self) -> &mut Expiry {
        &mut self.expiry
    }

    pub(crate) fn overdue_key(&self, time: Duration) -> Option<&[u8]> {
        self.expiry.overdue(time)
    }

    pub(crate) fn atomic_commit(&mut self) -> &mut AtomicCommit {
        &mut self.atomic_commit
    }

    /// A node's number in the latest map.
    pub(crate) fn number(&self, node: usize, nodes: &Nodes) -> Option<NodeId> {
        self.map()?.node(&nodes.address(node).name).map(|entry| entry.id)
    }

    /// The running nodes that the latest map has.
    pub(crate) fn members(&self, nodes: &Nodes) -> impl Iterator<Item = usize> {
        nodes.indices().filter(move |&node| nodes[node].is_up() && self.number(node, nodes).is_some())
    }

    /// Those of them that vote in a group, or should, or that follow it.
    fn holders(&self, group: u32, nodes: &Nodes) -> impl Iterator<Item = usize> {
        self.members(nodes).filter(move |&node| {
            let (map, number) = self.map().zip(self.number(node, nodes)).expect("the map has it");
            let id = GroupId(group);
            let votes =
                self.voters.has(id) && self.voters.of(id, self.chosen(group).next()).1.on(number).is_some();
            votes || map.wanted(id).contains(&number) || map.learners(id).any(|learner| learner == number)
        })
    }

    /// The cost of each slot that one of those lacks.
    pub(crate) fn backlog(&self, group: u32, nodes: &Nodes) -> impl Iterator<Item = usize> {
        let held = self
            .holders(group, nodes)
            .map(|node| nodes[node].replica(group).map_or(Slot(0), Replica::chosen));
        self.agreement.costs_after(GroupId(group), held.min().unwrap_or_default())
    }

    /// Whether those have applied all and vote, and the other members hold nothing of the group.
    pub(crate) fn is_settled(&self, group: u32, nodes: &Nodes) -> bool {
        self.members(nodes).all(|node| {
            nodes[node].group(group).is_some_and(|held| {
                let applied = held.delivery().map(|delivery| delivery.applied());
                if self.holders(group, nodes).any(|other| other == node) {
                    applied == Some(self.chosen(group))
                        && held.replica().is_copy()
                        && !held.replica().is_changing()
                } else {
                    applied == Some(Slot(0))
                }
            })
        })
    }

    /// Checks that the replicas of a settled group hold the same state.
    pub(crate) fn check_equal_replicas(&self, group: u32, nodes: &Nodes) -> Verdict {
        let held = self.holders(group, nodes).filter_map(|node| nodes[node].group(group));
        let replicas = Vec::from_iter(held.filter_map(|held| Some((held.replica(), held.delivery()?))));
        check::equal_replicas(&replicas, self.order.length(GroupId(group)))
    }
}

/// What it is shown.
impl Observer {
    /// Takes a frame as it is sent.
    pub(crate) fn observe_frame(
        &mut self,
        (from, to): (Thread, Thread),
        bytes: &Bytes,
        nodes: &Nodes,
        plan: &Plan,
        env: &mut Env,
    ) -> Verdict {
        let frame = Frame::decode(bytes).map_err(|error| Promise::NoPanic.broken(error))?;
        self.digest = digest(&(self.digest, env.now(), from, to, xxh3_64(bytes)));
        let is_old = bytes[4] == WireVersion::V1 as u8;
        env.count_if(is_old, Fired::OldFrame);
        env.count_if(matches!(frame, Frame::Pack(_)), Fired::Packed);
        frame.unpack().try_for_each(|frame| {
            if let (Frame::HeartbeatReply(_), Some(asker), Some(peer)) = (&frame, to.node(), from.node()) {
                self.expiry.note_answer(asker, peer, !is_old);
            }
            self.observe_unpacked((from, to), &frame, nodes, plan, env)
        })
    }

    /// Takes the messages of a shard's turn, in the order in which its outbox let them go.
    pub(crate) fn observe_messages(&mut self, messages: &[Envelope]) -> Verdict {
        messages.iter().try_for_each(|envelope| {
            let votes_on = |slot| self.voters.of(envelope.group, slot).1.contains(envelope.from);
            self.acceptors
                .check_promise(envelope)
                .and_then(|()| self.acceptors.check_votes(envelope, votes_on))
        })
    }

    fn observe_unpacked(
        &mut self,
        (from, to): (Thread, Thread),
        frame: &Frame,
        nodes: &Nodes,
        plan: &Plan,
        env: &mut Env,
    ) -> Verdict {
        env.trace(|| format!("{from} > {to} {}", describe::frame(frame)));
        let (now, tally) = (env.now(), env.tally_mut());
        self.traffic.note_sent(frame);
        self.coverage.count_frame(from, to, frame, tally);
        match (frame, to.node()) {
            (Frame::Paxos(Envelope { group, from, message }), Some(node)) => {
                if let Message::Accept { entry, .. } = message {
                    self.acceptors.check_proposal(*group, entry, node, tally)?;
                    self.voters.check(*group, entry, self.agreement.chosen(*group))?;
                }
                let leader = || nodes.leader(group.0).and_then(|leader| self.number(leader, nodes));
                coverage::count_message(message, || leader() == Some(from.node), tally);
            }
            (Frame::Call(Call { group, body: CallBody::Write(request), .. }), _) => {
                self.validity.note_sent(*group, request)
            }
            (Frame::Heartbeat(heartbeat), _) if !heartbeat.health.fit => {
                let health = nodes.shard(from).map(|shard| shard.disk_health());
                tally.count_if(
                    health.is_some_and(|it| it.is_steady(now, plan.limits.disk_stall)),
                    Fired::AlwaysBehind,
                );
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a request that is on a node's disk, or that its next start may find there.
    pub(crate) fn observe_durable(&mut self, node: Incarnation, request: &DiskRequest, env: &mut Env) {
        coverage::count_disk_request(request, env.tally_mut());
        if let DiskRequest::Write(write) = request {
            self.durability.note_written(node, write.records());
        }
    }

    /// Takes what a step of a task has written to a shared disk.
    pub(crate) fn observe_shared_disk(&mut self, index: usize, step: TaskStep, env: &mut Env) -> Verdict {
        env.count_if(step.is_torn, Fired::SharedTorn);
        for (disk, group, record) in step.written {
            env.trace(|| format!("d{} has, for group {group}: {}", index + 1, describe::record(&record)));
            env.count_if(matches!(record, DiskRecord::Resigned(_)), Fired::Resigned);
            let DiskRecord::Proposed(entry) = record else { continue };
            env.count(Fired::SharedProposal);
            self.voters.check(group, &entry, self.agreement.chosen(group))?;
            self.durability
                .note_written(disk, &[(ReplicaId { group, generation: 0 }, Record::Accepted(entry.clone()))]);
            self.acceptors.check_proposal(group, &entry, index, env.tally_mut())?;
        }
        Ok(())
    }

    /// Counts a step that writes a proposal so late that its leader, for want of votes, has sent it again.
    pub(crate) fn count_late_proposal(
        &self,
        node: &SimNode,
        trace: TaskTrace,
        step: &TaskStep,
        plan: &Plan,
        env: &mut Env,
    ) {
        let is_undecided = |(_, group, record): &(_, GroupId, DiskRecord)| {
            let DiskRecord::Proposed(entry) = record else { return false };
            entry.slot > self.chosen(group.0)
                && node.replica(group.0).and_then(Replica::leading) == Some(entry.ballot)
        };
        let is_late = trace.has_outlasted_resend(env.now(), &plan.limits.protocol);
        env.count_if(is_late && step.written.iter().any(is_undecided), Fired::AcceptRepeatedWhileOwed);
    }

    /// Takes a visit that has tried to read a disk's logs. Counts it if its shard knew of damage to those,
    /// and lacks more chosen slots than it has room for.
    pub(crate) fn count_reread(
        &self,
        node: &SimNode,
        thread: Thread,
        disk: usize,
        plan: &Plan,
        env: &mut Env,
    ) {
        let (shard, now) = (node.shard(thread).expect("it made the visit"), node.clock().read(env.now()));
        let replicas = shard.engine().groups().iter().map(|group| group.replica());
        let lacking = replicas
            .flat_map(|replica| self.agreement.costs_after(replica.context().group, replica.chosen()));
        let is_far_behind = lacking.sum::<usize>() > plan.limits.log_bytes;
        env.count_if(
            is_far_behind && coverage::follows_damaged_disk(shard, disk, now),
            Fired::DamagedDiskReread,
        );
    }

    /// What a start finds is on the disk. A snapshot can have carried it there ahead of the log.
    pub(crate) fn observe_recovery(&mut self, node: &SimNode, env: &mut Env) -> Verdict {
        for replica in node.engines().flat_map(|shard| shard.groups()).map(|group| group.replica()) {
            let id = ReplicaId { group: replica.context().group, generation: replica.context().generation };
            let found = replica.durable().residue(replica.chosen());
            let is_unlogged = |record: &Record| match record {
                Record::Accepted(entry) => !self.durability.has(node.incarnation(), id.group, entry),
                _ => false,
            };
            env.count_if(found.iter().any(is_unlogged), Fired::AcceptedOnlyInSnapshot);
            let found = Vec::from_iter(found.into_iter().map(|record| (id, record)));
            self.durability.note_written(node.incarnation(), &found);
            env.count_if(replica.durable().has_gap(), Fired::Gap);
            env.count_if(replica.durable().lost().any(|lost| lost.digest.is_none()), Fired::LostState);
            if !node.disk().has_gone_back() {
                self.acceptors.check_recovered(replica)?;
            }
        }
        Ok(())
    }

    /// Takes the map that a node has adopted.
    pub(crate) fn observe_identity(&mut self, node: &SimNode, plan: &Plan, env: &mut Env) -> Verdict {
        let Some(map) = node.identity().and_then(|identity| identity.map.as_ref()) else { return Ok(()) };
        let latest = self.map.as_deref();
        if let Some(latest) = latest.filter(|latest| !std::ptr::eq(*latest, &**map)) {
            check::one_cluster(map, latest)?;
        }
        if latest.is_none_or(|latest| latest.epoch.generation < map.epoch.generation) {
            self.voters = Voters::begin(map, plan.limits.protocol.window);
            self.versions.note_founding(map.first_version);
        }
        if latest.is_none_or(|latest| latest.epoch < map.epoch) {
            env.count_if(latest.is_some(), Fired::NewMap);
            self.map = Some(map.clone());
        }
        Ok(())
    }

    /// Takes that no more is left of each group than the running nodes know to be chosen.
    pub(crate) fn observe_loss(&mut self, nodes: &Nodes) {
        let kept = |group: GroupId| {
            nodes
                .iter()
                .filter_map(|node| node.replica(group.0))
                .map(Replica::chosen)
                .max()
                .unwrap_or_default()
        };
        self.agreement.truncate(kept);
        self.order.truncate(kept);
    }

    /// Takes note of what all nodes run, as an upgrade is requested.
    pub(crate) fn observe_upgrade_request(&mut self, nodes: &Nodes) {
        let mapped = nodes.indices().filter(|&node| self.number(node, nodes).is_some());
        let builds = mapped.map(|node| nodes[node].is_up().then_some(nodes[node].build()));
        if let Some(oldest) = builds.min().flatten() {
            self.versions.note_request(oldest.support().newest());
        }
    }

    /// Takes that a call found its key locked by a transaction, and so changed nothing.
    pub(crate) fn observe_conflict(&mut self, call: usize) {
        self.order.disregard(call);
    }

    /// Takes that a write which is not in the history has been answered, or has certainly not happened.
    pub(crate) fn observe_outcome(&mut self, call: usize, is_done: bool) -> Verdict {
        self.order.check_outcome(call, is_done)
    }

    /// Takes what state machines have applied since the last time.
    pub(crate) fn observe_applied(&mut self, env: &mut Env) -> Verdict {
        self.probes.count_commits(env.tally_mut());
        for Application { group, place, applied, route, exchange, lifetimes } in self.probes.take_applied() {
            route.map_or(Ok(()), |route| self.order.splits.check(group, applied.slot, route))?;
            let is_first = self.order.check(group, place, applied)?;
            env.count_if(is_first, if applied.operation.is_some() { Fired::Command } else { Fired::Woken });
            env.count(Fired::Applied);
            if let Some(lifetimes) = lifetimes.filter(|_| is_first) {
                self.expiry.check(lifetimes, env.now())?;
            }
            if let Some((request, response)) = exchange.filter(|_| is_first) {
                let ancestors = self.order.splits.lineage(group).skip(1).map(|ancestor| ancestor.0);
                self.atomic_commit.check(group.0, ancestors, &request, &response, env.tally_mut())?;
            }
        }
        Ok(())
    }

    /// Takes a shard's replicas after its turn.
    pub(crate) fn observe_shard(
        &mut self,
        thread: Thread,
        nodes: &Nodes,
        mode: Mode,
        env: &mut Env,
    ) -> Verdict {
        let groups = nodes.shard(thread).expect("it has had a turn").engine().groups();
        // First, since a lone voter applies a slot in the very turn in which it stamps it.
        let mut leaders = groups.iter().map(|group| group.replica()).filter(|it| it.leading().is_some());
        if leaders.any(|it| mode == Mode::Summer || it.context().membership.voters().len() == 1) {
            self.expiry.note_lone_clock();
        }
        // The log before the states, since a child may apply a command in the very turn of its split.
        groups
            .iter()
            .try_for_each(|group| self.observe_log(thread, group.replica(), mode, env.tally_mut()))?;
        self.observe_applied(env)?;
        self.observe_tokens(thread, nodes, mode, env)?;
        let mut led = Vec::new();
        for group in groups {
            let (replica, id) = (group.replica(), group.replica().context().group);
            let Some(ballot) = replica.leading() else { continue };
            led.push(id.0);
            self.voters.note_leader(id, ballot);
            if id != GroupId::MAP {
                self.coverage.count_leader(id, ballot, env.tally_mut());
            }
        }
        // Only a leader's turn can begin a lease or a leadership.
        let now = env.now();
        led.into_iter().try_for_each(|group| {
            check::single_lease(
                nodes.iter().filter_map(|node| Some((node.replica(group)?, node.clock().read(now)))),
            )
        })
    }

    /// Takes the fencing tokens that a shard has had at the end of its turn.
    fn observe_tokens(&mut self, thread: Thread, nodes: &Nodes, mode: Mode, env: &mut Env) -> Verdict {
        nodes.shard(thread).expect("it has had a turn").tokens().iter().try_for_each(
            |&(group, ballot, token)| {
                env.count_if(self.fencing.check(group, ballot, token)?, Fired::Token);
                let holders = Vec::from_iter(nodes.indices().filter(|&node| nodes[node].has_token(group)));
                if mode == Mode::Summer { Ok(()) } else { check::single_token(group, &holders) }
            },
        )
    }

    /// Takes the slots that a replica has chosen since its last turn.
    fn observe_log(&mut self, thread: Thread, replica: &Replica, mode: Mode, tally: &mut Tally) -> Verdict {
        let (group, generation) = (replica.context().group, replica.context().generation);
        let seen = match self.cursors.get(&(thread, group)) {
            Some(cursor) if cursor.generation == generation => cursor.chosen,
            earlier => {
                let is_new = generation == 0 && replica.durable().promised() == Ballot::default();
                let is_founder = self.map().is_none_or(|map| map.is_founder(replica.context().me));
                tally.count_if(earlier.is_some(), Fired::Cleared);
                tally.count_if(
                    is_new && group == GroupId::MAP && mode != Mode::Summer && !is_founder,
                    Fired::Joined,
                );
                Slot(0)
            }
        };
        let mut chosen = seen.max(replica.durable().compacted());
        while let Some(batch) = replica.batch(chosen.next()) {
            chosen = chosen.next();
            if self.agreement.check(group, chosen, batch)? {
                self.observe_first_choice(group, chosen, batch, mode, tally)?;
            }
        }
        self.cursors.insert((thread, group), Cursor { generation, chosen });
        Ok(())
    }

    fn observe_first_choice(
        &mut self,
        group: GroupId,
        slot: Slot,
        batch: &Batch,
        mode: Mode,
        tally: &mut Tally,
    ) -> Verdict {
        if mode != Mode::Winter {
            self.durability.check(group, slot, batch, self.voters.of(group, slot).1)?;
        }
        self.traffic.note_chosen(batch.cost());
        let change = if mode == Mode::Summer { Fired::Swapped } else { Fired::Change };
        tally.count_if(self.voters.note_chosen(group, slot, batch), change);
        tally.count_if(self.versions.check(group, slot, batch)?, Fired::Upgraded);
        if let Some(split) = self.order.splits.note_chosen(group, slot, batch) {
            tally.count(Fired::Split);
            self.agreement.note_split(split.child, slot);
            self.voters.note_split(split);
            self.versions.note_split(group, split.child);
        }
        tally.count_if(*batch == Batch::default(), Fired::NoOp);
        for request in batch.requests.iter().filter(|_| group != GroupId::MAP) {
            tally.count_if(self.validity.check(group, request)?, Fired::Repeated);
            tally.count_if(request.version > 1, Fired::NewCommand);
            tally.count_if(request.version < batch.version.machine, Fired::OldCommand);
        }
        Ok(())
    }
}
