//! What a shard says of itself: to clients that ask, in its metrics, and in its log when it cannot serve.

use std::sync::Arc;

use loggos_client::internal::{merge_peers, peer_status};
use loggos_core::{GroupId, Instant, StateMachine};
use loggos_net::{
    NodeAddress,
    wire::{Answer, ClockStatus, Greeting, ReplicaStatus, Welcome},
};
use loggos_paxos::map::Map;

use super::{
    backend::Backend,
    groups::{Group, Groups},
    identity::LocalNode,
    peers::Peers,
};
use crate::Metrics;

const UNFIT: &str =
    "the disk is full, hangs or cannot keep up, so this node leaves its groups to others until it recovers";

/// A look at a shard's components, at one moment. It changes nothing.
pub(crate) struct Health<'a, M> {
    pub(crate) node: &'a LocalNode,
    pub(crate) groups: &'a Groups<M>,
    pub(crate) backend: &'a dyn Backend<M>,
    pub(crate) peers: &'a Peers,
    pub(crate) now: Instant,
}

impl<M: StateMachine> Health<'_, M> {
    /// The answer to a client's greeting.
    pub(crate) fn welcome(&self, Greeting { wants_status, asks_about_split, .. }: Greeting) -> Welcome {
        let Self { node, groups, now, .. } = *self;
        let (identity, map) = (node.identity(), node.map());
        let mapped = map.iter().flat_map(|map| &map.nodes).map(NodeAddress::from);
        let unlisted = mapped.filter(|address| !node.addresses().contains(address));
        let (routing, is_split) = (identity.routing(), identity.groups() > identity.routing().first_groups());
        Welcome {
            cluster: identity.stage.founded(),
            absent: if map.is_none() { node.absent_founders() } else { Vec::new() },
            mode: identity.settings.mode,
            groups: routing.groups(),
            first_and_dealt_groups: is_split.then_some((routing.first_groups(), identity.settings.groups)),
            shard: node.shard(),
            shards: identity.shards,
            max_batch: groups.tuning().max_batch as u32,
            epoch: map.map(|map| map.epoch).unwrap_or_default(),
            nodes: node.addresses().iter().cloned().chain(unlisted).collect(),
            member: node.me(),
            is_draining: self.peers.detector().is_draining(),
            is_slow: self.peers.detector().is_slow(),
            election_timeout: Some(self.peers.election_timeout()),
            peers: if wants_status { self.peers.statuses() } else { Vec::new() },
            clock: self.peers.clocks().status(),
            logs_ahead: groups.logs_ahead().filter(|(_, lead)| wants_status && !lead.is_zero()).collect(),
            map: map.filter(|_| wants_status && node.shard() == 0).map(|map| Map::clone(map)),
            replicas: groups.all().iter().filter(|_| wants_status).map(|group| status(group, now)).collect(),
            disks: if wants_status { self.backend.disk_statuses(groups, now) } else { Vec::new() },
            support: node.support().clone(),
            reached: groups.reached(),
            profile: node.profile().clone(),
            can_split: asks_about_split && node.shard() == 0 && groups.host().can_split(groups.reached()),
        }
    }

    /// Where a client should take its call for a group, or why there is nowhere.
    pub(crate) fn redirect(&self, id: GroupId) -> Answer {
        let (group, map) = (self.groups.get(id).expect("the call was checked"), self.node.map());
        let hint = group.hint(self.now, map);
        let missing = |map: &Arc<Map>| {
            self.backend.missing_majority(group.replica(), map, self.peers.detector(), self.now)
        };
        map.filter(|_| hint.is_none()).and_then(missing).map_or(Answer::NotLeader(hint), Answer::NoQuorum)
    }

    /// Why it cannot serve, for the log.
    pub(crate) fn trouble(&self) -> Option<String> {
        if !self.backend.is_fit(self.now) {
            return Some(UNFIT.into());
        }
        self.halt_reason().or_else(|| self.trouble_with_voters()).or_else(|| self.unrepaired())
    }

    /// Why it cannot be counted on, unless it votes and has caught up in every group that it should hold.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        if let Some(reason) = self.halt_reason().or_else(|| self.unrepaired()) {
            return Some(reason);
        }
        let mut held = self.groups.established().filter(|replica| replica.context().is_wanted());
        let unready = match held.find(|replica| !replica.is_ready(self.now)) {
            _ if self.node.me().is_none() => "the node is in no cluster yet".into(),
            Some(replica) => {
                format!("group {} has no leader, or this node is not level with it", replica.context().group)
            }
            None => return None,
        };
        self.trouble_with_voters().or(Some(unready))
    }

    /// Adds what can be read off the groups and the back end to the `counts` of past work.
    pub(crate) fn gauges(&self, counts: Metrics) -> Metrics {
        let groups = || self.groups.all().iter().filter(|group| group.id() != GroupId::MAP);
        let replicas = || groups().map(Group::replica);
        let held = || replicas().filter(|replica| replica.context().is_wanted());
        let lag = |group: &Group<M>| {
            let known = group.replica().known().max(self.backend.known_chosen(group.id()));
            known.0.saturating_sub(group.summary().applied.0)
        };
        Metrics {
            groups: held().count() as u64,
            groups_led: replicas().filter(|replica| replica.leading().is_some()).count() as u64,
            groups_leaderless: held().filter(|replica| replica.leader_hint(self.now).is_none()).count()
                as u64,
            groups_damaged: self.groups.damaged().len() as u64,
            lag_slots: groups().map(lag).sum(),
            call_queue_bytes: self.groups.waiting_bytes() as u64,
            disk_queue_bytes: self.backend.queued_bytes() as u64,
            log_bytes: replicas().map(|replica| replica.durable().held_bytes() as u64).sum(),
            state_bytes: self.groups.state_bytes(),
            is_slow: self.peers.detector().is_slow(),
            clock_offset: self.peers.clocks().status().map(ClockStatus::offset_seconds),
            time_ahead: self.groups.logs_ahead().map(|(_, lead)| lead).max().unwrap_or_default(),
            peers: merge_peers(self.peers.statuses().into_iter().map(peer_status)),
            ..counts
        }
    }

    fn halt_reason(&self) -> Option<String> {
        self.groups.all().iter().find_map(|group| Some(group.halted()?.to_string()))
    }

    /// What a group lacks, if that keeps it or its replica here from serving, and no snapshot is on its way.
    fn unrepaired(&self) -> Option<String> {
        self.groups.replicas().find_map(|replica| {
            let durable = replica.durable();
            let is_held_up = || durable.has_gap() || replica.leading().is_none() && !replica.is_ready(self.now);
            let loss = durable.loss().filter(|_| is_held_up() && replica.snapshot_source().is_none())?;
            Some(format!(
                "group {} has lost {loss} to damage, and no node within reach has sent a good copy. It waits for one",
                replica.context().group
            ))
        })
    }

    fn trouble_with_voters(&self) -> Option<String> {
        self.backend.trouble(self.node, self.groups, self.peers.detector(), self.now)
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
        is_ready: replica.is_ready(now) && group.halted().is_none(),
        is_changing: replica.is_changing(),
        is_blank: replica.durable().is_blank(),
        leading: replica.leading().map(|ballot| ballot.round),
        applied: group.summary().applied,
        version: group.summary().version,
        audit: group.auditor().report(),
        is_damaged: replica.durable().has_gap(),
        splits: group.summary().splits,
        is_unborn: replica.is_unborn(),
    }
}
