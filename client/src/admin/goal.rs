//! From what an operator wants, and how the cluster is, to the next step.

use loggos_core::{GroupId, Mode, limits::NODES};
use loggos_net::wire::AdminRequest;
use loggos_paxos::{
    Member,
    map::{Map, NodeEntry},
};

use super::Recovery;
use crate::{GroupStatus, NodeAddress, NodeStatus, Status};

/// What an operator wants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Goal {
    /// That this node is in the map, and holds its share.
    Add(NodeAddress),
    /// That this node is gone, and others hold its replicas.
    Remove(String),
    /// The same, even if groups are left with fewer replicas than the cluster was founded with.
    Shrink(String),
    /// That this node leads nothing, and can be stopped.
    Drain(String),
    /// That it leads its share again.
    Undrain(String),
    /// That the survivors serve again.
    Recover(Recovery),
    /// That every group is at the newest versions that any node runs. It is refused unless all nodes are up,
    /// and run them.
    Upgrade,
}

/// Where the pursuit of a [`Goal`] stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// It is reached.
    Done,
    /// The node is in the map, and will get its share once it runs.
    NotStarted,
    /// The cluster is at work.
    #[non_exhaustive]
    Wait {
        /// On what, in words.
        task: String,
        /// How many groups have yet to get there, or 0 if it is not about groups.
        left: usize,
    },
    /// Shards must be told something.
    #[doc(hidden)]
    Give(Vec<(NodeAddress, AdminRequest)>),
}

impl Step {
    /// What to tell which shard. It is public for the simulator's sake.
    #[doc(hidden)]
    pub fn orders(&self) -> &[(NodeAddress, AdminRequest)] {
        if let Self::Give(orders) = self { orders } else { &[] }
    }

    pub(super) fn wait_for<'a>(
        task: impl Into<String>,
        groups: impl Iterator<Item = &'a GroupStatus>,
    ) -> Option<Self> {
        Some(groups.count()).filter(|&left| left > 0).map(|left| Self::Wait { task: task.into(), left })
    }
}

/// Why a step must not be taken.
pub(super) type Refusal = String;

impl Goal {
    /// The next step, or why there must be none. It is public for the simulator's sake.
    #[doc(hidden)]
    pub fn next_step(&self, status: &Status) -> Result<Step, Refusal> {
        let view = || View::of(status);
        match self {
            Self::Add(address) => view()?.add(address),
            Self::Remove(name) => view()?.remove(name, false),
            Self::Shrink(name) => view()?.remove(name, true),
            Self::Drain(name) => view()?.drain(name, true),
            Self::Undrain(name) => view()?.drain(name, false),
            Self::Recover(recovery) => view()?.recover(recovery),
            Self::Upgrade => super::upgrade::next_step(status),
        }
    }
}

/// The status of a cluster that is founded.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) status: &'a Status,
    pub(super) map: &'a Map,
}

impl<'a> View<'a> {
    pub(super) fn of(status: &'a Status) -> Result<Self, Refusal> {
        if status.mode == Mode::Summer {
            return Err("a summer cluster does not support that: its nodes are fixed at founding, hold no \
                        data, and can be stopped and started at will. A disk is replaced by an empty directory"
                .into());
        }
        Ok(Self { status, map: status.map.as_ref().ok_or("no node that answers belongs to a cluster")? })
    }

    fn add(self, address: &NodeAddress) -> Result<Step, Refusal> {
        // Its fields may have been set to anything.
        address.to_string().parse::<NodeAddress>().map_err(|error| error.to_string())?;
        let NodeAddress { name, host, port, .. } = address;
        let is_there = |entry: &&NodeEntry| (&entry.host, entry.port) == (host, *port);
        match (self.map.node(name), self.map.nodes.iter().find(is_there)) {
            (_, Some(other)) if other.name != *name => {
                Err(format!("{} has that address already", other.name))
            }
            (Some(entry), None) if self.is_up(name) => {
                Err(format!("{} is running already", NodeAddress::from(entry)))
            }
            (None, _) if self.map.nodes.len() >= NODES => {
                Err(format!("the cluster has {} nodes, which is the limit", NODES))
            }
            (Some(entry), Some(_)) if !entry.is_leaving => {
                Ok(if self.is_up(name) { self.settle() } else { Step::NotStarted })
            }
            _ => self.amend(self.map.with(name, host, *port)),
        }
    }

    fn remove(self, name: &str, may_shrink: bool) -> Result<Step, Refusal> {
        let Some(entry) = self.map.node(name) else {
            return if self.map.has_removed(name) { Ok(self.settle()) } else { Err(unknown(name)) };
        };
        let holds = |group: &&GroupStatus| group.members.iter().any(|member| member.node == entry.id);
        if entry.is_leaving {
            // A leader with an older map could still give it a vote.
            let is_sure = |group: &GroupStatus| {
                let leader = group.leader.as_ref().and_then(|leader| self.status.node(leader));
                !group.is_changing
                    && !group.members.is_empty()
                    && leader.is_some_and(|leader| leader.epoch == self.map.epoch)
            };
            let pending = self.status.all_groups().filter(|group| holds(group) || !is_sure(group));
            let waiting =
                Step::wait_for(format!("moving replicas off {name}{}", self.absentees(name)), pending);
            return waiting.map_or_else(|| self.amend(self.map.without(entry.id)), Ok);
        }
        let staying = self.map.nodes.iter().filter(|other| !other.is_leaving).count() - 1;
        if staying == 0 {
            return Err(format!("{name} is the last node"));
        }
        let next = self.map.emptying(entry.id);
        for group in self.status.all_groups() {
            self.check_majority(group)?;
            let wanted = next.wanted(group.id);
            if wanted.iter().filter(|&&node| self.is_up(next.name(node))).count() <= wanted.len() / 2 {
                return Err(format!(
                    "without {name}, {} would have no majority{}",
                    label(group),
                    self.absentees(name)
                ));
            }
        }
        if staying < self.map.replicas as usize
            && !may_shrink
            && self.status.all_groups().any(|group| group.members.len() > staying)
        {
            return Err(format!(
                "without {name}, each group would have {staying} of its {} replicas. Add a node \
                 first, or shrink the cluster (--shrink)",
                self.map.replicas
            ));
        }
        self.amend(next)
    }

    fn drain(self, name: &str, is_wanted: bool) -> Result<Step, Refusal> {
        let NodeStatus { address, shards, is_draining, member, .. } =
            self.status.node(name).ok_or_else(|| unknown(name))?;
        let shards = shards.as_ref().map_err(|problem| format!("{name} is not up: {problem}"))?;
        let stays =
            |voter: &&String| *voter != name && self.status.node(voter).is_some_and(|node| !node.is_draining);
        let needs_it = |group: &&GroupStatus| {
            member.is_some_and(|member| group.members.contains(&member))
                && group.voters.iter().filter(stays).count() <= group.members.len() / 2
        };
        if let Some(group) = self.status.all_groups().find(needs_it).filter(|_| is_wanted) {
            return Err(format!(
                "without {name} and any that are drained, {} would have no majority{}",
                label(group),
                self.absentees(name)
            ));
        }
        if *is_draining != is_wanted {
            return Ok(Step::Give(
                (0..*shards).map(|shard| (address.shard(shard), AdminRequest::Drain(is_wanted))).collect(),
            ));
        }
        let led = self
            .status
            .all_groups()
            .filter(|group| is_wanted && group.leader.as_ref().is_none_or(|leader| leader == name));
        Ok(Step::wait_for(format!("handing over the groups that {name} leads"), led).unwrap_or(Step::Done))
    }

    fn recover(self, recovery: &Recovery) -> Result<Step, Refusal> {
        if self.map.cluster == recovery.cluster_id() {
            let pending = self
                .status
                .all_groups()
                .filter(|group| group.leader.is_none() || group.epoch <= recovery.map.epoch);
            return Ok(Step::wait_for(format!("restarting the groups{}", self.absentees("")), pending)
                .unwrap_or(Step::Done));
        }
        // The plan may have waited long for its confirmation, so it is made again.
        let Recovery { map, survivors, .. } = Recovery::plan(self.status, recovery.cluster_id())?;
        if survivors != recovery.survivors || map.epoch != recovery.map.epoch {
            return Err("the cluster has changed since the recovery was planned, so nothing was done".into());
        }
        // Only one is told, and tells the others. So of two recoveries at once, all follow the same.
        let addresses =
            survivors.first().and_then(|name| Some(self.status.node(name)?.address.clone())).into_iter();
        Ok(Step::Give(addresses.map(|address| (address, AdminRequest::Recover(*map.clone()))).collect()))
    }

    /// Waits for the moves that the map calls for, as far as their nodes are up.
    fn settle(self) -> Step {
        let is_moving = |group: &&GroupStatus| {
            let votes = |name: &String| group.voters.contains(name);
            let is_short = group.wanted.iter().any(|name| self.is_up(name) && !votes(name));
            is_short
                || group.is_changing
                || (group.wanted.iter().all(votes) && group.members.len() > group.wanted.len())
        };
        let is_misled = |group: &&GroupStatus| {
            let first =
                self.status.node(&group.wanted[0]).filter(|node| node.member.is_some() && !node.is_draining);
            first.is_some_and(|first| group.leader.as_ref() != Some(&first.address.name))
        };
        Step::wait_for(
            format!("moving replicas{}", self.absentees("")),
            self.status.all_groups().filter(is_moving),
        )
        .or_else(|| Step::wait_for("spreading the leaders", self.status.all_groups().filter(is_misled)))
        .unwrap_or(Step::Done)
    }

    fn amend(self, next: Map) -> Result<Step, Refusal> {
        let group = &self.status.map_group;
        self.check_majority(group)?;
        Ok(match group.leader.as_ref().and_then(|leader| self.status.node(leader)) {
            Some(leader) => Step::Give(vec![(leader.address.clone(), AdminRequest::Amend(next))]),
            None => Step::Wait { task: "electing a leader for the map".into(), left: 0 },
        })
    }

    fn check_majority(self, group: &GroupStatus) -> Result<(), Refusal> {
        let refusal = || {
            format!(
                "{} has no majority{}. If that is for good, see `loggos recover`",
                label(group),
                self.absentees("")
            )
        };
        self.has_majority(group).then_some(()).ok_or_else(refusal)
    }

    /// Whether enough of its voters run. After a recovery that is all of them, until the first change.
    pub(super) fn has_majority(self, group: &GroupStatus) -> bool {
        let runs = |member: &&Member| self.status.nodes.iter().any(|node| node.member == Some(**member));
        let (running, all) = (group.members.iter().filter(runs).count(), group.members.len());
        running > all / 2 && (running == all || !group.epoch.is_recovery())
    }

    fn is_up(self, name: &str) -> bool {
        self.status.node(name).is_some_and(|node| node.member.is_some())
    }

    /// A clause that names the nodes that are down, other than `except`.
    fn absentees(self, except: &str) -> String {
        let names = self
            .map
            .nodes
            .iter()
            .map(|entry| &*entry.name)
            .filter(|&name| name != except && !self.is_up(name));
        Some(Vec::from_iter(names).join(", "))
            .filter(|names| !names.is_empty())
            .map_or(String::new(), |names| format!(" (down: {names})"))
    }
}

fn unknown(name: &str) -> Refusal {
    format!("the cluster has no node {name:?}")
}

fn label(group: &GroupStatus) -> String {
    if group.id == GroupId::MAP { "the map's group".into() } else { format!("group {}", group.id) }
}
