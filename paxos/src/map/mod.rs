//! The cluster map: which nodes there are, and where each group's replicas should be.
//!
//! It is only a wish. A group's own log says who votes, and its leader moves towards the map one
//! change at a time. Each new map is chosen in the group [`GroupId::MAP`], then spreads by gossip.

mod atlas;
mod compat;
mod placement;

use std::sync::Arc;

pub use atlas::Atlas;
pub use compat::MapV1;
use rkyv::{Archive, Deserialize, Serialize};

use crate::{
    ClusterId, Data, Epoch, GroupId, Limits, Member, Membership, NodeId, Roster, Version, founding::Charter,
};

/// Follows the archive of a map in format 2. An archive's length is a multiple of 16, so format 1 cannot be
/// taken for that.
const FORMAT_2: [u8; 4] = 2u32.to_le_bytes();

/// One node of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Site {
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
    pub sites: Vec<Site>,
    next_id: NodeId,
    /// The names of the last nodes to be removed.
    removed: Vec<String>,
    /// The slots after which a change of voters takes effect.
    window: u32,
    /// For each group, and last for the map's own: its nodes, from the best leader to the worst.
    placement: Vec<Vec<NodeId>>,
    /// In the same order: the first voters of this generation.
    origins: Vec<Membership>,
    /// The members that began this generation.
    founders: Vec<Member>,
}

impl Map {
    /// The first map of a cluster. `sites` are the founders, in the charter's order.
    pub fn found(charter: &Charter, sites: Vec<Site>, groups: u32, replicas: u32, window: u32) -> Self {
        let founders = Vec::from_iter(charter.members());
        let placement = placement::initial(groups as usize, founders.len(), replicas as usize);
        let voters = |row: &Vec<NodeId>| Membership::new(row.iter().map(|node| founders[node.0 as usize]));
        Self {
            cluster: charter.cluster_id(),
            lineage: charter.cluster_id(),
            first_version: charter.version,
            epoch: Epoch::default(),
            replicas,
            next_id: NodeId(sites.len() as u32),
            sites,
            removed: Vec::new(),
            window,
            origins: placement.iter().map(voters).collect(),
            placement,
            founders,
        }
    }

    /// The map of a summer cluster, in which `disks` vote and every node follows every group.
    pub fn on_disks(
        disks: &Membership,
        sites: Vec<Site>,
        groups: u32,
        window: u32,
        version: Version,
    ) -> Self {
        let founders = disks.voters().iter().map(|disk| disk.incarnation).collect();
        let (cluster, nodes) = (Charter { founders, version }.cluster_id(), sites.len() as u32);
        let nobody = Charter { founders: vec![Default::default(); sites.len()], version };
        Self {
            cluster,
            lineage: cluster,
            origins: vec![disks.clone(); groups as usize + 1],
            founders: disks.voters().to_vec(),
            ..Self::found(&nobody, sites, groups, nodes, window)
        }
    }

    /// The number of groups, without the map's own.
    pub fn groups(&self) -> u32 {
        self.placement.len() as u32 - 1
    }

    /// The node of this name.
    pub fn site(&self, name: &str) -> Option<&Site> {
        self.sites.iter().find(|site| site.name == name)
    }

    /// Whether a node of this name was removed. Only as many are remembered as a cluster can have.
    pub fn has_removed(&self, name: &str) -> bool {
        self.site(name).is_none() && self.removed.iter().any(|removed| removed == name)
    }

    /// The name of a node.
    pub fn name(&self, node: NodeId) -> &str {
        self.sites.iter().find(|site| site.id == node).map_or("a removed node", |site| &site.name)
    }

    /// Where a group's replicas should be, from the best leader to the worst.
    pub fn wanted(&self, group: GroupId) -> &[NodeId] {
        &self.placement[self.row(group)]
    }

    /// Who votes in a group until its log says otherwise.
    pub fn origin(&self, group: GroupId) -> Roster {
        Roster::new(self.epoch.generation, self.origins[self.row(group)].clone(), self.window)
    }

    /// Whether `member` is one of those that began this generation.
    pub fn is_founder(&self, member: Member) -> bool {
        self.founders.contains(&member)
    }

    /// Whether a map with these marks is of the same cluster, or of an earlier or later generation of it.
    pub fn is_kin(&self, lineage: ClusterId, cluster: ClusterId, epoch: Epoch) -> bool {
        lineage == self.lineage && (cluster == self.cluster) == (epoch.generation == self.epoch.generation)
    }

    /// The next map, in which `name` is at this address and takes its share.
    pub fn with(&self, name: &str, host: &str, port: u16) -> Self {
        let mut next = self.clone();
        let id = self.site(name).map_or(self.next_id, |site| site.id);
        next.next_id = self.next_id.max(NodeId(id.0 + 1));
        next.sites.retain(|site| site.id != id);
        next.sites.push(Site { id, name: name.into(), host: host.into(), port, is_leaving: false });
        next.sites.sort_by_key(|site| site.id);
        next.rebalanced()
    }

    /// The next map, in which `node` is to hold nothing. Another must stay.
    pub fn emptying(&self, node: NodeId) -> Self {
        let mut next = self.clone();
        next.sites.iter_mut().for_each(|site| site.is_leaving |= site.id == node);
        next.rebalanced()
    }

    /// The next map, without `node`. Another must stay.
    pub fn without(&self, node: NodeId) -> Self {
        self.keeping(|site| site.id != node).rebalanced()
    }

    /// The first map of the next generation, which has only the `survivors`. Each group starts
    /// again from the `holders` of anything of it, or else empty.
    pub fn recovered(
        &self,
        cluster: ClusterId,
        survivors: Vec<Member>,
        holders: impl Fn(GroupId) -> Vec<Member>,
    ) -> Self {
        let mut next = self.keeping(|site| survivors.iter().any(|member| member.node == site.id));
        next.sites.iter_mut().for_each(|site| site.is_leaving = false);
        let origin = |group| match holders(group) {
            none if none.is_empty() => Membership::new(survivors.first().copied()),
            holders => Membership::new(holders),
        };
        let origins = GroupId::all(self.groups()).map(origin).collect();
        let epoch = Epoch { generation: self.epoch.generation + 1, number: 0 };
        Self { cluster, epoch, origins, founders: survivors, ..next.rebalanced() }
    }

    /// The oldest format that can hold it.
    pub fn format(&self) -> u32 {
        if self.first_version == Version::FIRST { 1 } else { 2 }
    }

    /// Its bytes in that format, for the log and the disk.
    pub fn encode(&self) -> Vec<u8> {
        let bytes = match self.format() {
            1 => MapV1::from(self.clone()).encode().map(|archive| archive.into_vec()),
            _ => Data::encode(self).map(|archive| [&archive[..], &FORMAT_2].concat()),
        };
        bytes.expect("a map can be archived in memory")
    }

    /// Undoes [`encode`](Self::encode), and [checks](Self::check) the map.
    pub fn decode(bytes: &[u8]) -> Result<Arc<Self>, &'static str> {
        let map = match bytes.strip_suffix(&FORMAT_2).filter(|archive| archive.len().is_multiple_of(16)) {
            Some(archive) => <Self as Data>::decode(archive),
            None => MapV1::decode(bytes).map(Self::from),
        };
        let map = map.map_err(|_| "the map is malformed")?;
        map.check().map(|()| Arc::new(map))
    }

    /// Checks all that is taken for granted of a map that came from elsewhere.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_site = |node: &NodeId| self.sites.iter().any(|site| site.id == *node);
        let is_row = |row: &Vec<NodeId>| {
            (1..=Limits::REPLICAS).contains(&row.len())
                && row.iter().enumerate().all(|(index, node)| is_site(node) && !row[..index].contains(node))
        };
        let is_named = |(index, site): (usize, &Site)| {
            site.name.len() <= Limits::NAME_BYTES
                && site.name.bytes().chain(site.host.bytes()).all(|byte| byte.is_ascii_graphic())
                && self.sites[..index].iter().all(|other| other.name != site.name && other.id < site.id)
        };
        let is_sound = self.sites.len() <= Limits::NODES
            && self.sites.iter().enumerate().all(is_named)
            && self.sites.iter().all(|site| site.id < self.next_id)
            && (1..=Limits::REPLICAS).contains(&(self.replicas as usize))
            && self.sites.iter().any(|site| !site.is_leaving)
            && self.window > 0
            && (2..=Limits::GROUPS as usize + 1).contains(&self.placement.len())
            && self.placement.iter().all(is_row)
            && self.origins.len() == self.placement.len();
        is_sound.then_some(()).ok_or("the map contradicts itself")
    }

    fn row(&self, group: GroupId) -> usize {
        group.0.min(self.groups()) as usize
    }

    fn keeping(&self, is_kept: impl Fn(&Site) -> bool) -> Self {
        let mut next = self.clone();
        next.removed.extend(next.sites.extract_if(.., |site| !is_kept(site)).map(|site| site.name));
        next.removed.drain(..next.removed.len().saturating_sub(Limits::NODES));
        next
    }

    fn rebalanced(mut self) -> Self {
        let nodes = Vec::from_iter(self.sites.iter().filter(|site| !site.is_leaving).map(|site| site.id));
        placement::rebalance(&mut self.placement, &nodes, self.replicas as usize);
        Self { epoch: self.epoch.next(), ..self }
    }
}
