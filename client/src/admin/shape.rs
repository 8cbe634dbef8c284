//! Changing the number of replicas or of groups, and where the leaders are.

use loggos_core::limits::REPLICAS;
use loggos_paxos::map::{NodeEntry, check_zone};

use super::{
    step::{Refusal, Step},
    view::{View, check_upgraded},
};
use crate::GroupStatus;

impl View<'_> {
    pub(super) fn set_replicas(self, replicas: u32) -> Result<Step, Refusal> {
        if !(1..=REPLICAS).contains(&(replicas as usize)) {
            return Err(format!("a group can have 1 to {REPLICAS} replicas, and not {replicas}"));
        }
        if replicas == self.map.replicas {
            return self.await_moves();
        }
        check_upgraded(self.status)?;
        let nodes = self
            .map
            .nodes
            .iter()
            .filter(|entry| entry.takes_voters() && !self.is_read_only(&entry.name))
            .count();
        if replicas as usize > nodes && replicas > self.map.replicas {
            return Err(format!(
                "{replicas} replicas need as many nodes that vote, and there are {nodes}: add nodes first"
            ));
        }
        let next = self.map.with_replicas(replicas);
        self.check_majorities(&next, &format!("with {replicas} replicas"), "")?;
        self.amend(next)
    }

    pub(super) fn split_until(self, groups: u32) -> Result<Step, Refusal> {
        let (routing, present) = (self.map.routing(), self.map.groups());
        let possible = Vec::from_iter(routing.doublings().filter(|&doubling| doubling >= present));
        if !possible.contains(&groups) {
            let possible = Vec::from_iter(possible.iter().map(u32::to_string)).join(", ");
            return Err(format!(
                "groups are split in halves and never merged, so the cluster's {present} cannot become {groups}. It \
                 can have {possible}"
            ));
        }
        if let Some(split) = self.map.pending_split() {
            let [parent, child] =
                [split.parent(), split.child()].map(|id| &self.status.groups[id.0 as usize]);
            self.check_majority(parent)?;
            // Only a leader shows that a majority has the child's state.
            if child.leader.is_none() || self.map.split_due(parent.id, parent.splits).is_some() {
                return Ok(Step::Wait {
                    task: "splitting groups".into(),
                    left: (groups - routing.groups()) as usize,
                });
            }
            if groups == present {
                return self.amend(self.map.settled());
            }
        } else if groups == present {
            return self.await_moves();
        }
        check_upgraded(self.status)?;
        self.check_splittable()?;
        let next = self.map.splitting();
        let parent = next.pending_split().expect("it asks for one").parent();
        self.check_majority(&self.status.groups[parent.0 as usize])?;
        self.amend(next)
    }

    /// A node that is down is taken on trust. If it cannot split a group, it stops before that slot.
    fn check_splittable(self) -> Result<(), Refusal> {
        let unable = self.status.nodes.iter().filter(|node| node.member.is_some() && !node.can_split);
        match Vec::from_iter(unable.map(|node| &*node.address.name)).join(", ") {
            names if names.is_empty() => Ok(()),
            names => Err(format!(
                "the state machine on {names} cannot be split. It must implement `split_off`, or if it is typed \
                 `divide`, and if it is `Durable` also `can_split`"
            )),
        }
    }

    pub(super) fn set_leader_zone(self, zone: Option<&str>) -> Result<Step, Refusal> {
        if self.map.leader_zone.as_deref() == zone {
            let is_in_zone =
                |name: &String| self.status.node(name).is_some_and(|node| node.zone.as_deref() == zone);
            let is_placed =
                |group: &GroupStatus| zone.is_none() || group.leader.as_ref().is_some_and(is_in_zone);
            let moving =
                self.await_leaders("moving the leaders").filter(|_| !self.status.all_groups().all(is_placed));
            return Ok(moving.unwrap_or(Step::Done));
        }
        check_upgraded(self.status)?;
        if let Some(zone) = zone {
            check_zone(zone)?;
            let is_there =
                |entry: &NodeEntry| entry.takes_voters() && entry.profile.zone.as_deref() == Some(zone);
            if !self.map.nodes.iter().any(is_there) {
                return self.await_profiles().ok_or_else(|| format!("no node that votes is in zone {zone}"));
            }
        }
        self.amend(self.map.with_leader_zone(zone.map(String::from)))
    }

    /// Waits until every group has the voters that the map wants, and a leader that knows of that.
    fn await_moves(self) -> Result<Step, Refusal> {
        self.status.all_groups().try_for_each(|group| self.check_majority(group))?;
        let is_unsure = |group: &&GroupStatus| {
            let leader = group.leader.as_ref().and_then(|leader| self.status.node(leader));
            leader.is_none_or(|leader| leader.epoch < self.map.epoch)
                || group.members.len() > group.wanted.len()
        };
        let unsure = || Step::wait_for("moving replicas", self.status.all_groups().filter(is_unsure));
        Ok(self.await_profiles().or_else(|| self.await_replicas()).or_else(unsure).unwrap_or(Step::Done))
    }
}
