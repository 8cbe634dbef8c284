//! The simulated nodes, each with a clock, a disk, and the shards that ship.

mod boot;
mod clock;
mod disk;
mod process;
mod shard;

use std::{
    ops::{Index, IndexMut},
    time::Duration,
};

pub(crate) use boot::Boot;
pub(crate) use disk::{ATOM, INJECTED, SimDisk};
use fastrand::Rng;
use loggos::shard::Shard;
use loggos_client::{Status, internal};
use loggos_net::{Cluster, NodeAddress, wire::Greeting};
pub(crate) use process::{SimNode, Start};
pub(crate) use shard::{SimShard, Turn};

use crate::{env::Thread, probe::Probe};

/// All nodes, whether or not they run or are in the cluster map.
pub(crate) struct Nodes {
    nodes: Vec<SimNode>,
    cluster: Cluster,
}

impl Nodes {
    pub(crate) fn new(count: usize, rng: &mut Rng) -> Self {
        let addresses = Vec::from_iter((1..=count).map(|number| format!("n{number}=host{number}:1")));
        Self {
            nodes: (0..count).map(|index| SimNode::new(index, rng)).collect(),
            cluster: addresses.join(",").parse().expect("the addresses are well formed"),
        }
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, SimNode> {
        self.nodes.iter()
    }

    pub(crate) fn indices(&self) -> std::ops::Range<usize> {
        0..self.nodes.len()
    }

    /// The addresses of all of them.
    pub(crate) fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub(crate) fn address(&self, node: usize) -> &NodeAddress {
        &self.cluster.nodes()[node]
    }

    /// The node whose address `is_meant`.
    pub(crate) fn find(&self, is_meant: impl Fn(&NodeAddress) -> bool) -> usize {
        self.cluster.nodes().iter().position(is_meant).expect("only the world's nodes have addresses")
    }

    /// The shard that `thread` runs, unless its process has ended.
    pub(crate) fn shard(&self, thread: Thread) -> Option<&SimShard> {
        self.nodes[thread.node()?].shard(thread)
    }

    /// The shards of all that run.
    pub(crate) fn engines(&self) -> impl Iterator<Item = &Shard<Probe>> {
        self.iter().flat_map(SimNode::engines)
    }

    /// The node that leads a group under the highest ballot.
    pub(crate) fn leader(&self, group: u32) -> Option<usize> {
        let leading = self.indices().filter_map(|node| Some((self[node].replica(group)?.leading()?, node)));
        leading.max().map(|(_, node)| node)
    }

    /// The status, as those that run and are not paused give it.
    pub(crate) fn status(&self, now: Duration) -> Option<Status> {
        self.survey(Greeting::STATUS, now)
    }

    /// The same, in answer to this `greeting`.
    pub(crate) fn survey(&self, greeting: Greeting, now: Duration) -> Option<Status> {
        let reports =
            self.indices().map(|node| (self.address(node).clone(), self[node].report(greeting, now)));
        internal::status_from_reports(reports.collect()).ok()
    }
}

impl Index<usize> for Nodes {
    type Output = SimNode;

    fn index(&self, node: usize) -> &SimNode {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Nodes {
    fn index_mut(&mut self, node: usize) -> &mut SimNode {
        &mut self.nodes[node]
    }
}
