//! The simulated world, which is composed of the other modules' components, and is all that tests see of
//! them.
//!
//! This file has what can be asked of a world. `driver` lets time pass, `faults` and `damage` do harm, `actors` steers
//! the clients and the operator, and `finish` makes the last checks.

mod actors;
mod damage;
mod driver;
mod faults;
mod finish;

use std::time::Duration;

use fastrand::Rng;
pub use faults::Death;
use loggos::{DiskStatus, shard::Shard};
use loggos_client::Status;
use loggos_core::{NodeId, Routing, Slot, Version};
use loggos_net::NodeAddress;
use loggos_paxos::{Replica, map::Map};

use crate::{
    Fired, Plan, Tally,
    budget::LossBudget,
    clients::Clients,
    describe,
    env::Env,
    network::Network,
    node::{Nodes, SimNode},
    observer::Observer,
    operator::{Operator, Verifier},
    probe::Probe,
    shared::SharedDisks,
};

/// A cluster and its clients. All that happens in it follows from its plan, its seed and the calls
/// made on it. Each method that lets time pass stops at the first broken promise.
pub struct World {
    /// What it is like. The network's faults and the clients' time-out may be changed at any time.
    /// Shards and the quota take effect when a node starts. The nodes' limits must stay as they are.
    pub plan: Plan,
    env: Env,
    nodes: Nodes,
    shared: SharedDisks,
    network: Network,
    clients: Clients,
    operator: Operator,
    /// The verification that runs in the background, if any.
    verifier: Option<Verifier>,
    budget: LossBudget,
    observer: Observer,
}

impl World {
    /// A world in which no node has started yet.
    pub fn new(plan: Plan, seed: u64) -> Self {
        let mut env = Env::new(seed);
        Self {
            nodes: Nodes::new(plan.nodes(), env.rng()),
            shared: SharedDisks::new(plan.disks, env.rng()),
            network: Network::default(),
            clients: Clients::new(&plan),
            operator: Operator::default(),
            verifier: None,
            budget: LossBudget::default(),
            observer: Observer::new(&plan),
            env,
            plan,
        }
    }

    /// Sets whether each frame and fault is printed.
    pub fn set_traced(&mut self, is_traced: bool) {
        self.env.set_traced(is_traced);
    }

    /// The true time since the world began.
    pub fn now(&self) -> Duration {
        self.env.now()
    }

    /// How often each fault and path has fired.
    pub fn tally(&self) -> &Tally {
        self.env.tally()
    }

    /// A hash of every frame so far, with its time and its ends.
    pub fn digest(&self) -> u64 {
        self.observer.digest()
    }

    /// A node's name and address.
    pub fn address(&self, node: usize) -> NodeAddress {
        self.nodes.address(node).clone()
    }

    /// Whether a node has a process, even a paused one.
    pub fn is_up(&self, node: usize) -> bool {
        self.nodes[node].is_up()
    }

    /// A node's replica of a group, if it is up and founded.
    pub fn replica(&self, node: usize, group: u32) -> Option<&Replica> {
        self.nodes[node].replica(group)
    }

    /// The node that leads a group under the highest ballot.
    pub fn leader(&self, group: u32) -> Option<usize> {
        self.nodes.leader(group)
    }

    /// Whether a node holds a valid lease on a group, by its own clock.
    pub fn holds_lease(&self, node: usize, group: u32) -> bool {
        let now = self.nodes[node].clock().read(self.now());
        self.replica(node, group).is_some_and(|replica| replica.holds_lease(now))
    }

    /// A node's files, with their sizes.
    pub fn files(&self, node: usize) -> impl Iterator<Item = (&str, usize)> {
        self.nodes[node].files()
    }

    /// A shared disk's files and folders, with their sizes.
    pub fn shared_files(&self, disk: usize) -> Vec<(String, usize)> {
        self.shared.files(disk)
    }

    /// The last error that stopped a node, or kept it from starting.
    pub fn exit_reason(&self, node: usize) -> Option<&str> {
        self.nodes[node].exit_reason()
    }

    /// The bytes that a node's shards hold: slots, calls, and records that wait for the disk.
    pub fn held_bytes(&self, node: usize) -> usize {
        self.nodes[node].engines().map(|shard| shard.held_bytes()).sum()
    }

    /// Whether a node has a background job of this kind under way.
    pub fn has_job(&self, node: usize, kind: &str) -> bool {
        self.nodes[node].shards().iter().any(|shard| shard.has_job(kind))
    }

    /// The last slot that any replica of a group has ever chosen.
    pub fn chosen(&self, group: u32) -> Slot {
        self.observer.chosen(group)
    }

    /// The latest map that any node has adopted.
    pub fn map(&self) -> Option<&Map> {
        self.observer.map()
    }

    /// The routing by all the groups that it lists, of which the last may be yet to be split off.
    pub fn routing(&self) -> Routing {
        Routing::new(self.plan.groups).grown_to(self.map().map_or(0, Map::groups))
    }

    /// A node's number in that map.
    pub fn number(&self, node: usize) -> Option<NodeId> {
        self.observer.number(node, &self.nodes)
    }

    /// The highest version that any group's log has reached.
    pub fn version(&self) -> Version {
        self.observer.versions().reached()
    }

    /// The status, as the nodes that run and are not paused give it.
    pub fn status(&self) -> Option<Status> {
        self.nodes.status(self.now())
    }

    /// Whether a node votes in every group that it should hold.
    pub fn is_ready(&self, node: usize) -> bool {
        self.status()
            .is_some_and(|status| status.node(&self.address(node).name).is_some_and(|node| node.is_ready))
    }

    /// Whether every group would keep a majority if these nodes were lost for good, whatever changes
    /// of voters are under way. It errs on the side of caution.
    pub fn can_spare(&self, nodes: &[usize]) -> bool {
        self.budget.can_spare(nodes, &self.nodes, &self.observer, &self.plan, self.now())
    }

    /// Whether every group has a leader, and every running node finds that all disks vote and lack nothing.
    pub fn are_disks_whole(&self) -> bool {
        let mut voters = self.observer.voters().live().flat_map(|voters| voters.voters());
        let finds_all_whole = |(node, status): (usize, &loggos::NodeStatus)| {
            !self.nodes[node].is_paused() && status.disks.iter().all(DiskStatus::is_whole)
        };
        self.routing().all().all(|group| self.leader(group.0).is_some())
            && voters.all(|voter| self.shared.contains(voter.incarnation))
            && self.status().is_some_and(|status| status.nodes.iter().enumerate().all(finds_all_whole))
    }
}

/// For the nemesis and the liveness bound.
impl World {
    pub(crate) fn rng(&mut self) -> &mut Rng {
        self.env.rng()
    }

    /// A random number below `count`.
    pub(crate) fn random_index(&mut self, count: usize) -> usize {
        self.rng().usize(..count)
    }

    pub(crate) fn random_group(&mut self) -> u32 {
        let groups = self.routing().groups();
        self.env.rng().u32(..groups)
    }

    /// Any duration from a tenth of `most` to `most`.
    pub(crate) fn up_to(&mut self, most: Duration) -> Duration {
        self.env.up_to(most)
    }

    /// Adds the map, and where each replica stands, to the trace.
    pub(crate) fn trace_replicas(&self) {
        self.env.trace(|| format!("the map is {:?}", self.map()));
        for (node, shard) in
            self.nodes.indices().flat_map(|node| self.nodes[node].engines().map(move |it| (node, it)))
        {
            for replica in shard.groups().iter().map(|group| group.replica()) {
                self.env.trace(|| format!("n{} has {}", node + 1, describe::replica(replica)));
            }
        }
    }

    pub(crate) fn count(&mut self, fired: Fired) {
        self.env.count(fired);
    }

    /// Whether every node that lost its state has been replaced, and all rot repaired.
    pub(crate) fn is_whole(&self) -> bool {
        !self.misses_a_node() && !self.budget.has_rot()
    }

    /// Whether no group has ever been meant to have a second replica.
    pub(crate) fn has_single_copies(&self) -> bool {
        self.plan.replicas == 1 && !self.budget.has_new_replicas()
    }

    fn misses_a_node(&self) -> bool {
        self.budget.missed(&self.nodes, &self.observer, self.now()).next().is_some()
    }

    /// How many runs of slots the running replicas have lost.
    pub(crate) fn lost_runs(&self) -> usize {
        self.nodes
            .engines()
            .flat_map(|shard| shard.groups())
            .map(|group| group.replica().durable().lost().count())
            .sum()
    }

    /// Whether the others are sure to keep a majority if this shared disk is lost for good.
    pub(crate) fn can_spare_disk(&mut self, disk: usize) -> bool {
        if self.shared.is_refilling() && self.are_disks_whole() {
            self.shared.note_refilled();
        }
        self.shared.can_spare(disk)
    }

    /// The highest version that any group's log may reach without a further request.
    pub(crate) fn requested_version(&self) -> Version {
        self.observer.versions().allowed()
    }

    /// Whether an upgrade is sought, or has been requested and has yet to reach some group.
    pub(crate) fn is_being_upgraded(&self) -> bool {
        let versions = self.observer.versions();
        self.operator.seeks_upgrade()
            || self
                .routing()
                .all()
                .filter(|&group| self.observer.voters().has(group))
                .any(|group| versions.of(group) != versions.allowed())
    }

    /// How long until no disk or state machine is stalled.
    pub(crate) fn disk_stall_left(&self) -> Duration {
        let ends = self.nodes.iter().map(SimNode::stalled_until);
        ends.fold(self.shared.stalled_until(), Duration::max).saturating_sub(self.now())
    }

    /// The longest suspicion time-out on any running shard.
    pub(crate) fn longest_suspicion(&self) -> Duration {
        self.longest(|shard| shard.limits().protocol.tick * shard.detector().patience_max())
    }

    /// The longest lease that any running shard grants, or has had to wait out.
    pub(crate) fn longest_lease(&self) -> Duration {
        self.longest(|shard| shard.limits().protocol.forgotten_lease())
    }

    /// The longest that any running shard keeps a silent link.
    pub(crate) fn longest_silence(&self) -> Duration {
        self.longest(|shard| shard.limits().link.silence)
    }

    fn longest(&self, span: impl Fn(&Shard<Probe>) -> Duration) -> Duration {
        self.nodes.engines().map(span).max().unwrap_or_default()
    }

    /// The cost of each slot that some running replica of a group lacks.
    pub(crate) fn backlog(&self, group: u32) -> impl Iterator<Item = usize> {
        self.observer.backlog(group, &self.nodes)
    }

    /// An upper bound on the size of any group's snapshot.
    pub(crate) fn snapshot_bytes(&self) -> usize {
        let groups = self.nodes.engines().flat_map(|shard| shard.groups());
        groups.filter_map(|group| group.delivery()).map(|delivery| delivery.size()).max().unwrap_or(0)
    }
}
