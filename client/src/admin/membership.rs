//! Adding, removing and draining nodes.

use loggos_core::limits::NODES;
use loggos_net::wire::AdminRequest;
use loggos_paxos::map::NodeEntry;

use super::{
    step::{Refusal, Step},
    view::{View, check_upgraded, label},
};
use crate::{GroupStatus, NodeAddress, NodeStatus};

impl View<'_> {
    pub(super) fn add(self, address: &NodeAddress) -> Result<Step, Refusal> {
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
                self.status.node(name).and_then(|node| self.status.wrong_groups(node)).map_or(Ok(()), Err)?;
                if self.is_read_only(name) {
                    check_upgraded(self.status)?;
                }
                Ok(if self.is_up(name) { self.settle() } else { Step::NotStarted })
            }
            _ => self.amend(self.map.with(name, host, *port)),
        }
    }

    pub(super) fn remove(self, name: &str, may_shrink: bool) -> Result<Step, Refusal> {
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
                Step::wait_for(format!("moving replicas off {name}{}", self.down_nodes(name)), pending);
            return waiting.map_or_else(|| self.amend(self.map.without(entry.id)), Ok);
        }
        let staying =
            self.map.nodes.iter().filter(|other| other.takes_voters() && other.id != entry.id).count();
        if staying == 0 {
            let is_alone = self.map.nodes.iter().all(|other| other.is_leaving || other.id == entry.id);
            return Err(format!("{name} is the last node{}", if is_alone { "" } else { " that votes" }));
        }
        let next = self.map.emptying(entry.id);
        self.check_majorities(&next, &format!("without {name}"), name)?;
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

    pub(super) fn drain(self, name: &str, is_wanted: bool) -> Result<Step, Refusal> {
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
                self.down_nodes(name)
            ));
        }
        if *is_draining != is_wanted {
            return Ok(Step::Send(
                (0..*shards).map(|shard| (address.shard(shard), AdminRequest::Drain(is_wanted))).collect(),
            ));
        }
        let led = self
            .status
            .all_groups()
            .filter(|group| is_wanted && group.leader.as_ref().is_none_or(|leader| leader == name));
        Ok(Step::wait_for(format!("handing over the groups that {name} leads"), led).unwrap_or(Step::Done))
    }

    /// Waits until the nodes that are up hold and lead what the map says.
    fn settle(self) -> Step {
        let is_follower =
            |node: &NodeStatus| self.map.node(&node.address.name).is_some_and(|it| it.profile.is_read_only);
        let followers = || {
            let mut behind =
                self.status.nodes.iter().filter(|node| is_follower(node) && node.member.is_some());
            let node = behind.find(|node| !node.is_ready && !node.is_leaving)?;
            Some(Step::Wait { task: format!("copying the groups to {}", node.address.name), left: 0 })
        };
        let steps = self.await_profiles().or_else(|| self.await_replicas()).or_else(followers);
        steps.or_else(|| self.await_leaders("spreading the leaders")).unwrap_or(Step::Done)
    }
}

fn unknown(name: &str) -> Refusal {
    format!("the cluster has no node {name:?}")
}
