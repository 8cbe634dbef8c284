//! Founding: how blank nodes agree, once, on who the first members are.
//!
//! A node that has heard from every other *agrees* to the list of their incarnations, and to the newest
//! version that all of them run, at most once in a round. When all have agreed to the same list in the same
//! round, the cluster is founded. A node that founds joins no later round, so while it keeps its memory no
//! other list can win. If a node loses its memory before that, the rest see a list that cannot complete, and
//! start the next round.

use std::collections::BTreeMap;

use loggos_core::{ClusterId, Incarnation, Mode, NodeId, Support, Version};
use rkyv::{Archive, Deserialize, Serialize};

use crate::Member;

/// What all the founders of a cluster must be started with. Later, only mode and groups still count.
///
/// Once groups have been split, a node may have any number of them that the cluster has had. It is the number that
/// the node [deals out](loggos_core::Sharding) to its shards.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct ClusterSettings {
    /// The founders' names, sorted. A founder's [`NodeId`] is its index here.
    pub names: Vec<String>,
    /// The mode.
    pub mode: Mode,
    /// The number of groups.
    pub groups: u32,
    /// The number of replicas of each.
    pub replicas: u32,
}

impl ClusterSettings {
    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<NodeId> {
        self.names.iter().position(|known| known == name).map(|index| NodeId(index as u32))
    }

    /// The name of a node.
    pub fn name(&self, node: NodeId) -> &str {
        self.names.get(node.0 as usize).map_or("an unknown node", String::as_str)
    }

    /// The first way in which `found` differs from these settings, in words. `cluster_has_had` says whether a number
    /// of groups is one that the cluster has had.
    pub fn difference(
        &self,
        found: &Self,
        is_founding: bool,
        cluster_has_had: impl Fn(u32) -> bool,
    ) -> Option<String> {
        let (what, expected, found) = if self.mode != found.mode {
            ("mode", self.mode.to_string(), found.mode.to_string())
        } else if self.groups != found.groups && ![self.groups, found.groups].into_iter().all(cluster_has_had)
        {
            ("groups", self.groups.to_string(), found.groups.to_string())
        } else if is_founding && self.names != found.names {
            ("nodes", self.names.join(","), found.names.join(",").escape_debug().to_string())
        } else if is_founding && self.replicas != found.replicas {
            ("replicas", self.replicas.to_string(), found.replicas.to_string())
        } else {
            return None;
        };
        Some(format!("expected {what} {expected}, found {what} {found}"))
    }
}

/// What the founders agree on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Charter {
    /// Their incarnations, by [`NodeId`].
    pub founders: Vec<Incarnation>,
    /// The version that the cluster starts at.
    pub version: Version,
}

impl Charter {
    /// The id of the cluster that this charter founds. No two charters share one.
    pub fn cluster_id(&self) -> ClusterId {
        let mut bytes =
            Vec::from_iter(self.founders.iter().flat_map(|incarnation| incarnation.0.to_le_bytes()));
        if self.version != Version::FIRST {
            bytes.extend(self.version.to_bytes());
        }
        ClusterId(xxhash_rust::xxh3::xxh3_128(&bytes))
    }

    /// The founders.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        (0..).zip(&self.founders).map(|(node, &incarnation)| Member { node: NodeId(node), incarnation })
    }
}

/// How far one node has come. In forced-log mode it is on disk before anyone is told.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Stage {
    /// It has agreed to nothing.
    #[default]
    Blank,
    /// In this round, it agreed to this charter.
    Agreed(u64, Charter),
    /// It has no memory, and waits to be let into a cluster that exists.
    Joining,
    /// It belongs to this cluster, and has its map.
    Founded(ClusterId),
}

impl Stage {
    /// The cluster, once the node belongs to one.
    pub fn founded(&self) -> Option<ClusterId> {
        if let Self::Founded(cluster) = self { Some(*cluster) } else { None }
    }

    /// Whether the node may yet found a cluster.
    pub fn is_founding(&self) -> bool {
        matches!(self, Self::Blank | Self::Agreed(..))
    }

    /// Whether its charter, if it has one, lists this many nodes.
    pub fn fits(&self, nodes: usize) -> bool {
        !matches!(self, Self::Agreed(_, charter) if charter.founders.len() != nodes)
    }
}

/// What one node has heard from the others while founding.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Founding {
    me: Member,
    nodes: usize,
    support: Support,
    heard: BTreeMap<NodeId, (Incarnation, Stage, Support)>,
}

impl Founding {
    /// The founding of a cluster of `nodes`, as `me` sees it, whose program has this `support`.
    pub fn new(me: Member, nodes: usize, support: Support) -> Self {
        Self { me, nodes, support, heard: BTreeMap::new() }
    }

    /// Takes another founder's word on its stage and its program.
    pub fn hear(&mut self, from: Member, stage: Stage, support: Support) {
        assert!(from.node != self.me.node && (from.node.0 as usize) < self.nodes && stage.fits(self.nodes));
        self.heard.insert(from.node, (from.incarnation, stage, support));
    }

    /// Takes note that a founder is no longer present.
    pub fn lose(&mut self, node: NodeId) {
        self.heard.remove(&node);
    }

    /// The founders that are not present.
    pub fn absent(&self) -> impl Iterator<Item = NodeId> {
        (0..self.nodes as u32)
            .map(NodeId)
            .filter(|node| *node != self.me.node && !self.heard.contains_key(node))
    }

    /// The stage to move to from `stage`, if any.
    pub fn advance(&self, stage: &Stage) -> Option<Stage> {
        let others = || self.heard.values().map(|(_, stage, _)| stage);
        if !stage.is_founding() {
            return None;
        }
        if let Some(founded) = others().find(|other| other.founded().is_some()) {
            return Some(founded.clone());
        }
        if self.absent().next().is_some() || !others().all(Stage::is_founding) {
            return None;
        }
        let incarnation = |node| self.heard.get(&NodeId(node)).map_or(self.me.incarnation, |heard| heard.0);
        let present = Charter {
            founders: (0..self.nodes as u32).map(incarnation).collect(),
            version: self.support.newest_with(self.heard.values().map(|(.., support)| support)),
        };
        // The earliest round that no one has passed, or has spent on another list.
        let open_round = |stage: &Stage| match stage {
            Stage::Agreed(round, charter) => round.saturating_add(u64::from(*charter != present)),
            Stage::Blank | Stage::Joining | Stage::Founded(_) => 0,
        };
        let round = others().map(open_round).fold(open_round(stage), u64::max);
        let agreed = Stage::Agreed(round, present.clone());
        if *stage != agreed {
            Some(agreed)
        } else {
            others().all(|other| *other == agreed).then_some(Stage::Founded(present.cluster_id()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_founder_that_returns_with_an_older_program_spoils_the_round_and_the_id() {
        let [me, other] =
            [0, 1].map(|node| Member { node: NodeId(node), incarnation: Incarnation(node.into()) });
        let support = |layouts: &[u64]| Support { cluster: 2, oldest: 1, layouts: layouts.into() };
        let mut founding = Founding::new(me, 2, support(&[7, 8]));

        founding.hear(other, Stage::Blank, support(&[7, 8]));
        let agreed = founding.advance(&Stage::Blank).unwrap();
        founding.hear(other, agreed.clone(), support(&[7]));
        let (Some(Stage::Agreed(1, second)), Stage::Agreed(0, first)) = (founding.advance(&agreed), agreed)
        else {
            panic!("there is no new round")
        };
        assert_eq!((first.version.machine, second.version.machine), (2, 1));
        assert_ne!(first.cluster_id(), second.cluster_id());
    }
}
