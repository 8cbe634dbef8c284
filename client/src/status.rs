//! A cluster's status, put together from what its shards say.

use std::{collections::BTreeMap, fmt, time::Duration};

use loggos_core::{ClusterId, GroupId, Mode, Sharding, Slot, Support, Version};
use loggos_net::wire::{self, ClockStatus, Finding, ReplicaStatus, Welcome};
use loggos_paxos::{
    Epoch, Member,
    map::{Map, Profile},
};

use crate::{
    Cause, Error, NodeAddress,
    peer_status::{PeerStatus, merge_peers, peer_status},
};

/// A cluster, as its nodes describe it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Its id, once it is founded.
    pub cluster_id: Option<ClusterId>,
    /// Its mode.
    pub mode: Mode,
    /// Its nodes, by name.
    pub nodes: Vec<NodeStatus>,
    /// Its groups, by number.
    pub groups: Vec<GroupStatus>,
    /// The group that keeps the cluster map. Without it, no node can be added or removed.
    pub map_group: GroupStatus,
    /// The versions that it is at: the lowest of its groups'. There are none until it is founded.
    pub versions: Option<Versions>,
    /// How many voters each group should have, once it is founded.
    pub replicas: Option<u32>,
    /// The zone that should have the leaders.
    pub leader_zone: Option<String>,
    pub(crate) map: Option<Map>,
}

/// The two versions that an [upgrade](crate::admin::Admin::upgrade) raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Versions {
    /// The cluster version: that of Loggos's own formats and rules.
    pub cluster: u32,
    /// The [state machine's](crate::StateMachine::VERSIONS).
    pub machine: u32,
}

impl Versions {
    fn of(version: Version) -> Self {
        Self { cluster: version.cluster, machine: version.machine }
    }

    fn lowest(self, other: Self) -> Self {
        Self { cluster: self.cluster.min(other.cluster), machine: self.machine.min(other.machine) }
    }
}

impl fmt::Display for Versions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Version { cluster: self.cluster, machine: self.machine, layout: 0 }.fmt(f)
    }
}

/// One node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name and address.
    pub address: NodeAddress,
    /// How many shards it has, or why it does not count as up.
    pub shards: Result<u16, String>,
    /// Its zone, if it has been started with one.
    pub zone: Option<String>,
    /// Whether it follows every group, and never votes.
    pub is_read_only: bool,
    /// Whether it has a copy of every group that it should hold, and is level with a leader in each.
    pub is_ready: bool,
    /// Whether it gives its groups away, until it restarts.
    pub is_draining: bool,
    /// Whether it gives its groups away because it is far slower to reach a majority than other nodes are.
    pub is_slow: bool,
    /// The seconds by which its wall clock is ahead of the median of all nodes', if it has compared them.
    pub clock_offset: Option<f64>,
    /// Whether it gives its groups away because that is too far, either way.
    pub is_clock_off: bool,
    /// Its election time-out, if it is up and says.
    pub election_timeout: Option<Duration>,
    /// Its links to the other nodes, by name.
    pub peers: Vec<PeerStatus>,
    /// Whether it gives its replicas away, in order to be removed.
    pub is_leaving: bool,
    /// In summer, the shared disks as it finds them.
    pub disks: Vec<DiskStatus>,
    /// The newest versions that its program can run, if it is up.
    pub versions: Option<Versions>,
    pub(crate) support: Option<Support>,
    pub(crate) sharding: Option<Sharding>,
    /// Whether its state machine can be split, if it was asked.
    pub(crate) can_split: bool,
    pub(crate) member: Option<Member>,
    /// The oldest map that any of its shards goes by.
    pub(crate) epoch: Epoch,
}

/// One shared disk, as one node finds it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Where the node has it.
    pub path: String,
    /// Whether it votes in all groups. A replacement does not until it is swapped in.
    pub is_voter: bool,
    /// Whether this node leads, and has yet to fill the disk with what it missed.
    pub is_behind: bool,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// One group.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GroupStatus {
    /// Its number.
    pub id: GroupId,
    /// The node that leads it.
    pub leader: Option<String>,
    /// The round of that node's ballot, which rises with each election.
    pub round: u64,
    /// The nodes that are up, and whose running incarnation votes. In summer, where only disks vote, those
    /// that are level with the disks.
    pub voters: Vec<String>,
    /// The nodes on which the map wants its replicas, from the best leader to the worst.
    pub wanted: Vec<String>,
    /// The last slot applied on each of either that is up, and on each read-only node.
    pub applied: BTreeMap<String, Slot>,
    /// How far its log's time is ahead of the clocks. It is zero unless they have been set back.
    pub time_ahead: Duration,
    /// The nodes whose disks have lost chosen slots of it, and that neither vote nor lead until those are repaired.
    pub damaged: Vec<String>,
    /// The version that each node in `applied` has reached.
    pub(crate) versions: BTreeMap<String, Version>,
    /// The last audit on each node, by its number.
    pub(crate) audits: BTreeMap<String, (u64, Finding)>,
    /// The nodes that are ready in it.
    ready: Vec<String>,
    /// The latest epoch that any replica has reached, and its voters, be they up or not. There are
    /// none if the group is known to have gone further.
    pub(crate) epoch: Epoch,
    pub(crate) members: Vec<Member>,
    /// Whether its leader has a change of voters under way.
    pub(crate) is_changing: bool,
    /// The members that are up, and that hold anything of it or may come to.
    pub(crate) holders: Vec<Member>,
    /// Whether any that is up votes in it, or holds anything.
    pub(crate) is_held: bool,
    /// The most splits that any replica has applied.
    pub(crate) splits: u8,
    /// Whether it is about to be split off, so that its keys are still with another group.
    pub is_unborn: bool,
}

/// What a node's shards said, the first one first, or why they did not.
pub type Report = (NodeAddress, Result<Vec<Welcome>, String>);

/// The answer to go by: the one with the latest map, of the cluster that most nodes are in.
pub(crate) fn reference(reports: &[Report]) -> Option<&Welcome> {
    let answers = || reports.iter().filter_map(|(_, report)| report.as_ref().ok()?.first());
    let lineage = |welcome: &Welcome| welcome.map.as_ref().map(|map| map.lineage);
    let count = |id: &ClusterId| answers().filter(|welcome| lineage(welcome) == Some(*id)).count();
    let first = answers().filter_map(lineage).rev().max_by_key(count);
    answers().filter(|welcome| lineage(welcome) == first).rev().max_by_key(|welcome| welcome.epoch)
}

impl Status {
    /// Puts reports together.
    pub(crate) fn from_reports(mut reports: Vec<Report>) -> Result<Self, Error> {
        // Of two addresses of one node, the one that answered counts.
        reports.sort_by(|a, b| (&a.0.name, a.1.is_err()).cmp(&(&b.0.name, b.1.is_err())));
        reports.dedup_by(|a, b| a.0.name == b.0.name);
        let Some(first) = reference(&reports).cloned() else {
            let reasons = reports
                .iter()
                .filter_map(|(node, report)| Some(format!("{} ({})", node.name, report.as_ref().err()?)));
            return Err(Error::DidNotHappen(Cause::Unreachable(Vec::from_iter(reasons).join(", "))));
        };
        let (cluster_id, map) = (first.cluster, first.map);
        reports.retain(|(node, _)| map.as_ref().is_none_or(|map| map.node(&node.name).is_some()));
        for (node, report) in &mut reports {
            let (found, member) =
                report.as_ref().map_or((None, None), |shards| (shards[0].cluster, shards[0].member));
            let id = map.as_ref().and_then(|map| map.node(&node.name)).map(|entry| entry.id);
            if let Some((expected, found)) = cluster_id.zip(found).filter(|(ours, its)| ours != its) {
                *report = Err(Cause::ClusterChanged(expected, found).to_string());
            } else if member.is_some_and(|member| Some(member.node) != id) {
                *report = Err("it is an earlier node of that name, which was removed".into());
            }
        }

        let mut replicas = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (node, shards) in reports.iter().filter_map(|(node, report)| Some((node, report.as_ref().ok()?)))
        {
            for (replica, member) in
                shards.iter().flat_map(|shard| &shard.replicas).zip(shards[0].member.iter().cycle())
            {
                replicas
                    .entry(replica.group)
                    .or_default()
                    .insert(member.node, (&*node.name, *member, replica));
            }
        }
        let held = |id| Vec::from_iter(replicas.get(&id).into_iter().flat_map(BTreeMap::values).copied());
        let mut ahead = BTreeMap::<_, Duration>::new();
        let shards = reports.iter().filter_map(|(_, report)| report.as_ref().ok()).flatten();
        for &(id, lead) in shards.flat_map(|shard| &shard.logs_ahead) {
            ahead.entry(id).and_modify(|most| *most = lead.max(*most)).or_insert(lead);
        }
        let group = |id| GroupStatus {
            time_ahead: ahead.get(&id).copied().unwrap_or_default(),
            ..GroupStatus::new(id, first.mode, map.as_ref(), &held(id))
        };
        let mut groups =
            Vec::from_iter((0..map.as_ref().map_or(first.groups, Map::groups)).map(GroupId).map(group));
        if let Some(split) = map.as_ref().and_then(Map::pending_split) {
            let (child, others) = groups.split_last_mut().expect("the child is listed");
            child.await_birth(&others[split.parent().0 as usize]);
        }
        let mut status = Self {
            cluster_id,
            mode: first.mode,
            nodes: Vec::new(),
            map_group: group(GroupId::MAP),
            groups,
            versions: None,
            replicas: map.as_ref().map(|map| map.replicas),
            leader_zone: map.as_ref().and_then(|map| map.leader_zone.clone()),
            map,
        };
        status.versions =
            status.all_groups().filter_map(GroupStatus::version).map(Versions::of).reduce(Versions::lowest);
        status.nodes = reports.into_iter().map(|report| status.node_status(report)).collect();
        Ok(status)
    }

    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.address.name == name)
    }

    /// The versions that an upgrade would raise the cluster to, if some node that is up can run later ones
    /// than it is at. The upgrade must wait until all can.
    pub fn pending_upgrade(&self) -> Option<Versions> {
        Some(Versions::of(self.newest()?))
            .filter(|newest| self.versions.is_some_and(|current| current != *newest))
    }

    /// The newest version that any node can run, or that any group has reached.
    pub(crate) fn newest(&self) -> Option<Version> {
        let supported = self.nodes.iter().filter_map(|node| Some(node.support.as_ref()?.newest()));
        self.all_groups().filter_map(GroupStatus::version).chain(supported).reduce(Version::join)
    }

    /// Why a node cannot be part of the cluster, if its program is too old or has other types, or it was started
    /// with another number of groups. The text starts with its name.
    pub fn incompatibility(&self, node: &NodeStatus) -> Option<String> {
        let reached = self.all_groups().filter_map(GroupStatus::version).reduce(Version::join)?;
        let mismatch = node.support.as_ref()?.check_reached(reached).err();
        mismatch
            .map(|mismatch| format!("{} {mismatch}", node.address.name))
            .or_else(|| self.wrong_groups(node))
    }

    pub(crate) fn wrong_groups(&self, node: &NodeStatus) -> Option<String> {
        let (routing, own) = (self.map.as_ref()?.routing(), node.sharding?.groups);
        (node.member.is_none() && !routing.has_had(own)).then(|| {
            let (name, groups) = (&node.address.name, routing.doubled_groups());
            format!("{name} was started for {own} groups, and cannot join. Start it with --groups {groups}")
        })
    }

    pub(crate) fn all_groups(&self) -> impl Iterator<Item = &GroupStatus> {
        self.groups.iter().chain([&self.map_group])
    }

    fn node_status(&self, (address, report): Report) -> NodeStatus {
        let (name, shards) = (&address.name, report.as_deref().unwrap_or_default());
        let member = shards.first().and_then(|shard| shard.member);
        let entry = self.map.as_ref().and_then(|map| map.node(name));
        let profile = shards.first().map(|shard| &shard.profile).or(entry.map(|entry| &entry.profile));
        let Profile { zone, is_read_only } = profile.cloned().unwrap_or_default();
        let follows = |group: &GroupStatus| is_read_only && group.id != GroupId::MAP;
        let mut held = self.all_groups().filter(|group| group.wanted.contains(name) || follows(group));
        let clocks = || shards.iter().filter_map(|shard| shard.clock);
        NodeStatus {
            clock_offset: clocks().max_by_key(|clock| clock.is_off).map(ClockStatus::offset_seconds),
            is_clock_off: clocks().any(|clock| clock.is_off),
            is_ready: member.is_some()
                && held.all(|group| group.ready.contains(name) && group.leader.is_some()),
            is_draining: !shards.is_empty() && shards.iter().all(|shard| shard.is_draining),
            is_slow: shards.iter().any(|shard| shard.is_slow),
            election_timeout: shards.first().and_then(|shard| shard.election_timeout),
            peers: merge_peers(shards.iter().flat_map(|shard| shard.peers.iter().cloned().map(peer_status))),
            is_leaving: entry.is_some_and(|entry| entry.is_leaving),
            zone,
            is_read_only,
            sharding: shards.first().map(Welcome::sharding),
            can_split: shards.first().is_some_and(|shard| shard.can_split),
            disks: disks(shards),
            versions: shards.first().map(|shard| Versions::of(shard.support.newest())),
            support: shards.first().map(|shard| shard.support.clone()),
            member,
            epoch: shards.iter().map(|shard| shard.epoch).min().unwrap_or_default(),
            shards: report.map(|shards| shards[0].shards),
            address,
        }
    }
}

impl NodeStatus {
    /// What it says of itself, or if it is down, what the map has.
    pub(crate) fn profile(&self) -> Profile {
        Profile { zone: self.zone.clone(), is_read_only: self.is_read_only }
    }
}

/// A disk is as bad as any shard finds it.
fn disks(shards: &[Welcome]) -> Vec<DiskStatus> {
    let status = |(index, first): (usize, &wire::DiskStatus)| {
        let mut all = shards.iter().filter_map(|shard| shard.disks.get(index));
        let is_voter = all.clone().all(|disk| disk.is_voter);
        let is_behind = all.clone().any(|disk| disk.is_behind);
        DiskStatus {
            path: first.path.clone(),
            is_voter,
            is_behind,
            problem: all.find_map(|disk| disk.problem.clone()),
        }
    };
    shards.iter().take(1).flat_map(|shard| shard.disks.iter().enumerate()).map(status).collect()
}

impl DiskStatus {
    /// Whether it votes, lacks nothing and works.
    pub fn is_whole(&self) -> bool {
        self.is_voter && !self.is_behind && self.problem.is_none()
    }
}

impl GroupStatus {
    /// The last slot that any replica has applied, if any is up.
    pub fn foremost(&self) -> Option<Slot> {
        self.applied.values().copied().max()
    }

    /// The highest version that any replica has reached, if any is up.
    pub(crate) fn version(&self) -> Option<Version> {
        self.versions.values().copied().reduce(Version::join)
    }

    /// Until a group is split off, its state is with the voters of its `parent`.
    fn await_birth(&mut self, parent: &Self) {
        if self.is_unborn {
            (self.epoch, self.members) = (parent.epoch, parent.members.clone());
        }
    }

    fn new(id: GroupId, mode: Mode, map: Option<&Map>, replicas: &[(&str, Member, &ReplicaStatus)]) -> Self {
        let wanted = map.iter().flat_map(|map| map.wanted(id).iter().map(|&node| map.name(node).to_owned()));
        let is_unborn = map.is_some_and(|map| map.begins_with_split(id))
            && replicas.iter().all(|(.., replica)| replica.is_unborn);
        let mut group = Self { id, wanted: wanted.collect(), is_unborn, ..Self::default() };
        if let Some((.., latest)) = replicas.iter().max_by_key(|(.., replica)| replica.epoch) {
            (group.epoch, group.members) = (latest.epoch, latest.voters.voters().to_vec());
        }
        if replicas.iter().any(|(.., replica)| replica.promised > group.epoch) {
            group.members.clear();
        }
        let is_on_disks = mode == Mode::Summer && !group.members.is_empty();
        for &(name, member, replica) in replicas {
            let (is_member, is_wanted) = (
                is_on_disks || group.members.contains(&member),
                group.wanted.iter().any(|wanted| wanted == name),
            );
            let is_learner = map.is_some_and(|map| map.learners(id).any(|node| node == member.node));
            group.splits = group.splits.max(replica.splits);
            group.voters.extend((is_member && replica.is_voter).then(|| name.into()));
            group.damaged.extend(replica.is_damaged.then(|| name.into()));
            group.ready.extend(((is_member || is_learner) && replica.is_ready).then(|| name.into()));
            group.holders.extend((is_member || is_wanted || !replica.is_blank).then_some(member));
            group.is_held |= is_member || !replica.is_blank;
            if is_member || is_wanted || is_learner {
                group.applied.insert(name.into(), replica.applied);
                group.versions.insert(name.into(), replica.version);
                group.audits.extend(replica.audit.map(|audit| (name.into(), audit)));
            }
            // A deposed leader may not know it yet.
            if let Some(round) =
                replica.leading.filter(|&round| replica.epoch == group.epoch && round > group.round)
            {
                (group.leader, group.round, group.is_changing) =
                    (Some(name.into()), round, replica.is_changing);
            }
        }
        group.voters.sort();
        group
    }
}
