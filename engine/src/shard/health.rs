//! What a shard says of itself: to clients that ask, and in its log when it cannot serve.

use loggos_core::{Instant, Slot, StateMachine};
use loggos_net::{
    NodeAddress,
    wire::{DiskStatus, ReplicaStatus, Welcome},
};
use loggos_paxos::{Replica, founding::Stage, map::Map};

use super::{Group, Shard};

const WAY_OUT: &str = "If a majority is lost for good, `loggos recover` goes on from the survivors";

impl<M: StateMachine> Shard<M> {
    /// The answer to a greeting.
    pub fn welcome(&self, wants_status: bool, now: Instant) -> Welcome {
        let (identity, map) = (&self.setup.identity, self.setup.map());
        let mapped = map.iter().flat_map(|map| &map.nodes).map(NodeAddress::from);
        Welcome {
            cluster: identity.stage.founded(),
            absent: if map.is_none() { self.absent() } else { Vec::new() },
            mode: identity.terms.mode,
            groups: identity.terms.groups,
            shard: self.setup.shard,
            shards: identity.shards,
            max_batch: self.setup.tuning.max_batch as u32,
            epoch: map.map(|map| map.epoch).unwrap_or_default(),
            nodes: self
                .addresses
                .iter()
                .cloned()
                .chain(mapped.filter(|node| !self.addresses.contains(node)))
                .collect(),
            member: self.setup.me(),
            is_draining: self.detector.is_draining(),
            map: map.filter(|_| wants_status && self.setup.shard == 0).map(|map| Map::clone(map)),
            replicas: self.groups().iter().filter(|_| wants_status).map(|group| status(group, now)).collect(),
            disks: if wants_status { self.disks(now) } else { Vec::new() },
            support: self.support().clone(),
            reached: self.groups.reached,
        }
    }

    /// In summer, how each disk is.
    fn disks(&self, now: Instant) -> Vec<DiskStatus> {
        let votes =
            |disk| self.groups().iter().all(|group| group.replica().context().membership.contains(disk));
        self.summer.as_ref().map(|summer| summer.report(votes, now, &self.setup.limits)).unwrap_or_default()
    }

    /// The nodes or disks that are out of reach, if they leave a group no majority. A replica without a vote
    /// may be far behind, so it goes by the map.
    pub(super) fn missing_majority(&self, replica: &Replica, now: Instant) -> Option<Vec<String>> {
        let (context, map) = (replica.context(), self.setup.map()?);
        if let Some(summer) = &self.summer {
            return summer.missing_majority(&context.membership, now, &self.setup.limits);
        }
        let (size, missing) = if replica.is_voter() {
            let voters = context.membership.voters();
            let missing = voters.iter().filter(|&&voter| !self.detector.reaches(context, voter));
            (voters.len(), Vec::from_iter(missing.map(|voter| voter.node)))
        } else {
            let is_missing = |&node: &_| node != context.me.node && !self.detector.hears(context.group, node);
            (context.wanted.len(), context.wanted.iter().copied().filter(is_missing).collect())
        };
        (size - missing.len() <= size / 2)
            .then(|| missing.iter().map(|&node| map.name(node).to_owned()).collect())
    }

    /// Says in the log why the node cannot serve, if it has been so for a while.
    pub(super) fn report_health(&mut self, now: Instant) {
        let trouble = if self.journal.as_ref().is_some_and(|journal| !journal.is_fit(now)) {
            Some(
                "the disk is full, hangs or cannot keep up, so this node leaves its groups to others until it recovers"
                    .into(),
            )
        } else {
            self.halt_reason().or_else(|| self.trouble(now))
        };
        self.complaints.condition(trouble, self.setup.limits.link.silence, now);
    }

    /// Why it cannot be counted on, unless it votes and has caught up in every group that it should hold.
    pub(super) fn unreadiness(&self, now: Instant) -> Option<String> {
        let is_wanted = |replica: &&Replica| replica.context().is_wanted();
        let mut held = self.groups().iter().map(Group::replica).filter(is_wanted);
        if self.stop_by.is_some() {
            return Some(super::links::STOPPING.into());
        }
        if let Some(halt) = self.halt_reason() {
            return Some(halt);
        }
        let unready = match held.find(|replica| !replica.is_ready(now)) {
            _ if self.setup.me().is_none() => "the node is in no cluster yet".into(),
            Some(replica) => {
                format!("group {} has no leader, or this node is not level with it", replica.context().group)
            }
            None => return None,
        };
        self.trouble(now).or(Some(unready))
    }

    fn trouble_with_disks(&self, now: Instant) -> Option<String> {
        let problems = Vec::from_iter(self.disks(now).into_iter().filter_map(|disk| disk.problem)).join("; ");
        match self.groups().iter().find_map(|group| self.missing_majority(group.replica(), now)) {
            Some(missing) => Some(format!(
                "no majority of the disks: nothing is served until {} answer. {problems}",
                missing.join(", ")
            )),
            None => (!problems.is_empty()).then(|| format!("going on with the other disks: {problems}")),
        }
    }

    fn trouble(&self, now: Instant) -> Option<String> {
        if self.summer.is_some() { self.trouble_with_disks(now) } else { self.trouble_with_nodes(now) }
    }

    fn trouble_with_nodes(&self, now: Instant) -> Option<String> {
        let identity = &self.setup.identity;
        let without_memory = |what: &str| match &identity.loss {
            Some(loss) => {
                format!("{what}. It lost its memory: {loss}. Good copies may be put back. {WAY_OUT}")
            }
            None => format!("{what}. {WAY_OUT}"),
        };
        match identity.stage {
            Stage::Founded(_) => {}
            _ if self.setup.shard != 0 => return None,
            Stage::Joining if identity.loss.is_none() => {
                return Some("this node waits to be let into a cluster".into());
            }
            Stage::Joining => {
                return Some(without_memory("this node finds no other that remembers the cluster"));
            }
            _ => {
                return Some(format!(
                    "founding needs every node, and waits for {}",
                    self.absent().join(", ")
                ));
            }
        }
        let mut unled =
            self.groups().iter().map(Group::replica).filter(|replica| replica.leader_hint(now).is_none());
        unled.find_map(|replica| match self.missing_majority(replica, now) {
            Some(missing) if replica.is_voter() => {
                Some(format!("no majority: the voters on {} are missing. {WAY_OUT}", missing.join(", ")))
            }
            _ => (!replica.is_voter() && replica.context().is_wanted())
                .then(|| without_memory("this node has no vote, and finds no majority to give it one")),
        })
    }

    /// The nodes that one which is not founded yet has not heard from.
    fn absent(&self) -> Vec<String> {
        self.founding.absent().map(|node| self.setup.identity.terms.name(node).to_owned()).collect()
    }
}

fn status<M: StateMachine>(group: &Group<M>, now: Instant) -> ReplicaStatus {
    let (replica, context) = (group.replica(), group.replica().context());
    ReplicaStatus {
        group: context.group,
        epoch: context.epoch,
        voters: context.membership.clone(),
        promised: replica.durable().promised().epoch,
        is_voter: replica.is_copy(),
        is_ready: replica.is_ready(now) && group.halted.is_none(),
        is_changing: replica.is_changing(),
        is_blank: replica.chosen() == Slot(0) && replica.durable().held_bytes() == 0,
        leading: replica.leading().map(|ballot| ballot.round),
        applied: group.figures().applied,
        version: group.figures().version,
        audit: group.auditor.report(),
    }
}
