//! The cluster map: which nodes there are, and where each group's replicas should be.
//!
//! It holds the desired placement. Only a group's own log decides its voters, and its leader moves towards
//! the map one change at a time. Each new map is chosen in the group [`GroupId::MAP`], then spreads by
//! gossip.

mod codec;
mod machine;
mod placement;
mod split;

pub use codec::MapV1;
use loggos_core::{
    ClusterId, GroupId, NodeId, Routing, Version,
    limits::{GROUPS, NAME_BYTES, NODES, REPLICAS},
};
pub use machine::MapMachine;
use rkyv::{Archive, Deserialize, Serialize};

use crate::{Epoch, Member, Membership, VoterConfig, founding::Charter};

/// One node of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct NodeEntry {
    /// Its number, which no later node gets.
    pub id: NodeId,
    /// Its name.
    pub name: String,
    /// Its host name or IP address.
    pub host: String,
    /// The port of its first shard.
    pub port: u16,
    /// Whether it is giving up its replicas, in order to be removed.
    pub is_leaving: bool,
    /// What it has last said of itself.
    pub profile: Profile,
}

/// What a node is started with that bears on which replicas it gets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Profile {
    /// The nodes of one zone may well fail together. Those that name none count as one zone.
    pub zone: Option<String>,
    /// Whether it follows every group, and votes in none.
    pub is_read_only: bool,
}

impl NodeEntry {
    /// Whether the map may place voters on it.
    pub fn takes_voters(&self) -> bool {
        !self.is_leaving && !self.profile.is_read_only
    }
}

/// Says why `name` cannot be that of a zone.
pub fn check_zone(name: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    match (1..=NAME_BYTES).contains(&name.len()) && name.bytes().all(is_allowed) {
        true => Ok(()),
        false => Err(format!(
            "the zone name {name:?} must have 1 to {NAME_BYTES} letters, digits, '-', '_' or '.'"
        )),
    }
}

/// The nodes of a cluster, and what each should hold.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Map {
    /// The cluster.
    pub cluster: ClusterId,
    /// The id that it was founded with. A recovery changes the other, and keeps this.
    pub lineage: ClusterId,
    /// The version that it was founded with, at which each group's log begins. Upgrades do not change it.
    pub first_version: Version,
    /// Rises with each new map.
    pub epoch: Epoch,
    /// How many replicas each group should have, as far as there are nodes.
    pub replicas: u32,
    /// The nodes, by number.
    pub nodes: Vec<NodeEntry>,
    /// The zone that should have the leaders.
    pub leader_zone: Option<String>,
    next_id: NodeId,
    /// The names of the last nodes to be removed.
    removed: Vec<String>,
    /// The slots after which a change of voters takes effect.
    window: u32,
    /// The number of groups that the cluster was founded with.
    first_groups: u32,
    /// The groups whose keys were still with their parents when this generation began.
    awaited: Vec<GroupId>,
    /// Whether the last group has yet to be split off its parent, or to find its first leader.
    is_splitting: bool,
    /// For each group, and last for the map's own: its nodes, from the best leader to the worst.
    placement: Vec<Vec<NodeId>>,
    /// The first voters of this generation: for each group that it began with, and last for the map's own.
    origins: Vec<Membership>,
    /// The members that began this generation.
    founders: Vec<Member>,
}

impl Map {
    /// The first map of a cluster. `entries` are the founders, in the charter's order.
    pub fn found(
        charter: &Charter,
        entries: Vec<NodeEntry>,
        groups: u32,
        replicas: u32,
        window: u32,
    ) -> Self {
        let founders = Vec::from_iter(charter.members());
        let placement = placement::initial(groups as usize, founders.len(), replicas as usize);
        let voters = |row: &Vec<NodeId>| Membership::new(row.iter().map(|node| founders[node.0 as usize]));
        Self {
            cluster: charter.cluster_id(),
            lineage: charter.cluster_id(),
            first_version: charter.version,
            epoch: Epoch::default(),
            replicas,
            next_id: NodeId(entries.len() as u32),
            nodes: entries,
            leader_zone: None,
            removed: Vec::new(),
            window,
            first_groups: groups,
            awaited: Vec::new(),
            is_splitting: false,
            origins: placement.iter().map(voters).collect(),
            placement,
            founders,
        }
    }

    /// The map of a summer cluster, in which `disks` vote and every node follows every group.
    pub fn on_disks(
        disks: &Membership,
        entries: Vec<NodeEntry>,
        groups: u32,
        window: u32,
        version: Version,
    ) -> Self {
        let founders = disks.voters().iter().map(|disk| disk.incarnation).collect();
        let (cluster, nodes) = (Charter { founders, version }.cluster_id(), entries.len() as u32);
        let nobody = Charter { founders: vec![Default::default(); entries.len()], version };
        Self {
            cluster,
            lineage: cluster,
            origins: vec![disks.clone(); groups as usize + 1],
            founders: disks.voters().to_vec(),
            ..Self::found(&nobody, entries, groups, nodes, window)
        }
    }

    /// The number of groups, without the map's own, and with any that is being split off.
    pub fn groups(&self) -> u32 {
        self.placement.len() as u32 - 1
    }

    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<&NodeEntry> {
        self.nodes.iter().find(|entry| entry.name == name)
    }

    /// Whether a node of this name was removed. Only as many are remembered as a cluster can have.
    pub fn has_removed(&self, name: &str) -> bool {
        self.node(name).is_none() && self.removed.iter().any(|removed| removed == name)
    }

    /// The name of a node.
    pub fn name(&self, node: NodeId) -> &str {
        self.nodes.iter().find(|entry| entry.id == node).map_or("a removed node", |entry| &entry.name)
    }

    /// Where a group's voters should be, from the best leader to the worst.
    pub fn wanted(&self, group: GroupId) -> &[NodeId] {
        &self.placement[self.row(group)]
    }

    /// The nodes that should follow a group, and never vote in it.
    pub fn learners(&self, group: GroupId) -> impl Iterator<Item = NodeId> {
        let learns = move |entry: &&NodeEntry| {
            entry.profile.is_read_only && !entry.is_leaving && group != GroupId::MAP
        };
        self.nodes.iter().filter(learns).map(|entry| entry.id)
    }

    /// Who votes in a group until its log says otherwise. In one that was split off in this generation, nobody
    /// does, and the split names the first voters.
    pub fn origin(&self, group: GroupId) -> VoterConfig {
        let (own, origins) = self.origins.split_last().expect("the map's own group has an origin");
        match if group == GroupId::MAP { Some(own) } else { origins.get(group.0 as usize) } {
            Some(voters) => VoterConfig::new(self.epoch.generation, voters.clone(), self.window),
            None => VoterConfig::new(0, Membership::new([Member::NOBODY]), self.window),
        }
    }

    /// Whether `member` is one of those that began this generation.
    pub fn is_founder(&self, member: Member) -> bool {
        self.founders.contains(&member)
    }

    /// Whether a map with these ids and this epoch is of the same cluster, or of an earlier or later
    /// generation of it.
    pub fn is_kin(&self, lineage: ClusterId, cluster: ClusterId, epoch: Epoch) -> bool {
        lineage == self.lineage && (cluster == self.cluster) == (epoch.generation == self.epoch.generation)
    }

    /// The next map, in which `name` is at this address and takes its share.
    pub fn with(&self, name: &str, host: &str, port: u16) -> Self {
        let mut next = self.clone();
        let id = self.node(name).map_or(self.next_id, |entry| entry.id);
        next.next_id = self.next_id.max(NodeId(id.0 + 1));
        next.nodes.retain(|entry| entry.id != id);
        let profile = self.node(name).map(|entry| entry.profile.clone()).unwrap_or_default();
        next.nodes.push(NodeEntry {
            id,
            name: name.into(),
            host: host.into(),
            port,
            is_leaving: false,
            profile,
        });
        next.nodes.sort_by_key(|entry| entry.id);
        next.rebalanced()
    }

    /// The next map, in which each group has so many voters.
    pub fn with_replicas(&self, replicas: u32) -> Self {
        Self { replicas, ..self.clone() }.rebalanced()
    }

    /// The next map, in which the leaders are in this zone, or anywhere.
    pub fn with_leader_zone(&self, leader_zone: Option<String>) -> Self {
        Self { leader_zone, ..self.clone() }.rebalanced()
    }

    /// The next map, which has the profiles that nodes have `said`. There is none if that is no news, or would leave
    /// no node to vote.
    pub fn with_profiles<'a>(&self, said: impl Fn(&NodeEntry) -> Option<&'a Profile>) -> Option<Self> {
        let profile = |entry: &NodeEntry| said(entry).filter(|&profile| *profile != entry.profile);
        self.nodes.iter().find_map(profile)?;
        let mut next = self.clone();
        for entry in &mut next.nodes {
            if let Some(profile) = profile(entry) {
                entry.profile = profile.clone();
            }
        }
        next.nodes.iter().any(NodeEntry::takes_voters).then(|| next.rebalanced())
    }

    /// The next map, in which `node` is to hold nothing. Another that takes voters must stay.
    pub fn emptying(&self, node: NodeId) -> Self {
        let mut next = self.clone();
        for entry in &mut next.nodes {
            entry.is_leaving |= entry.id == node;
        }
        next.rebalanced()
    }

    /// The next map, without `node`, likewise.
    pub fn without(&self, node: NodeId) -> Self {
        self.keeping(|entry| entry.id != node).rebalanced()
    }

    /// The first map of the next generation, which has only the `survivors`, with their profiles. One of them must
    /// not be read-only. Each group starts again from the `holders` of anything of it, or else empty. The
    /// `awaited` ones start once their parents have been split.
    pub fn recovered(
        &self,
        cluster: ClusterId,
        survivors: Vec<(Member, Profile)>,
        holders: impl Fn(GroupId) -> Vec<Member>,
        awaited: Vec<GroupId>,
    ) -> Self {
        let profile =
            |node| survivors.iter().find(|(member, _)| member.node == node).map(|(_, it)| it.clone());
        let mut next = self.keeping(|entry| profile(entry.id).is_some());
        for entry in &mut next.nodes {
            (entry.is_leaving, entry.profile) = (false, profile(entry.id).expect("it was kept"));
        }
        // A child that has a state of its own must get its calls, even if its parent has yet to be split.
        next.is_splitting = self.pending_split().is_some_and(|split| awaited.contains(&split.child()));
        next.awaited = awaited;
        let voter = survivors.iter().find(|(_, profile)| !profile.is_read_only).map(|&(member, _)| member);
        let survivors = Vec::from_iter(survivors.iter().map(|&(member, _)| member));
        let origin = |group| match holders(group) {
            none if none.is_empty() => Membership::new(voter),
            holders => Membership::new(holders),
        };
        let origins = Routing::new(self.groups()).all().map(origin).collect();
        let epoch = Epoch { generation: self.epoch.generation + 1, number: 0 };
        Self { cluster, epoch, origins, founders: survivors, ..next.rebalanced() }
    }

    /// The oldest format that can hold it.
    pub fn format(&self) -> u32 {
        if self.first_version == Version::FIRST && self.suits_release_1() { 1 } else { 2 }
    }

    /// Whether an administrator's program of release 1 would lose nothing of it by amending it.
    pub fn suits_release_1(&self) -> bool {
        self.groups() == self.first_groups
            && self.leader_zone.is_none()
            && self.nodes.iter().all(|entry| entry.profile == Profile::default())
    }

    /// Checks all that is taken for granted of a map that came from elsewhere.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_entry = |node: &NodeId| self.nodes.iter().any(|entry| entry.id == *node);
        let is_row = |row: &Vec<NodeId>| {
            (1..=REPLICAS).contains(&row.len())
                && row.iter().enumerate().all(|(index, node)| is_entry(node) && !row[..index].contains(node))
        };
        let is_named = |(index, entry): (usize, &NodeEntry)| {
            entry.name.len() <= NAME_BYTES
                && entry.name.bytes().chain(entry.host.bytes()).all(|byte| byte.is_ascii_graphic())
                && self.nodes[..index].iter().all(|other| other.name != entry.name && other.id < entry.id)
        };
        let is_sound = self.nodes.len() <= NODES
            && self.nodes.iter().enumerate().all(is_named)
            && self.nodes.iter().all(|entry| entry.id < self.next_id)
            && (1..=REPLICAS).contains(&(self.replicas as usize))
            && self.nodes.iter().any(NodeEntry::takes_voters)
            && self.zones().chain(self.leader_zone.as_deref()).all(|zone| check_zone(zone).is_ok())
            && self.window > 0
            && (2..=GROUPS as usize + 1).contains(&self.placement.len())
            && self.placement.iter().all(is_row)
            && (1..=self.groups() - u32::from(self.is_splitting)).contains(&self.first_groups)
            && self.awaited.is_sorted_by(|earlier, later| earlier < later)
            && self.awaited.iter().all(|child| (self.first_groups..self.groups()).contains(&child.0))
            && (self.first_groups as usize + 1..=self.placement.len()).contains(&self.origins.len());
        is_sound.then_some(()).ok_or("the map contradicts itself")
    }

    /// The zone of each node that names one.
    pub fn zones(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().filter_map(|entry| entry.profile.zone.as_deref())
    }

    fn row(&self, group: GroupId) -> usize {
        group.0.min(self.groups()) as usize
    }

    fn keeping(&self, is_kept: impl Fn(&NodeEntry) -> bool) -> Self {
        let mut next = self.clone();
        next.removed.extend(next.nodes.extract_if(.., |entry| !is_kept(entry)).map(|entry| entry.name));
        next.removed.drain(..next.removed.len().saturating_sub(NODES));
        next
    }

    fn rebalanced(mut self) -> Self {
        let hosts = self.nodes.iter().filter(|entry| entry.takes_voters());
        let zones = hosts.map(|entry| (entry.id, entry.profile.zone.as_deref())).collect();
        placement::rebalance(
            &mut self.placement,
            &zones,
            self.replicas as usize,
            self.leader_zone.as_deref(),
        );
        Self { epoch: self.epoch.next(), ..self }
    }
}
