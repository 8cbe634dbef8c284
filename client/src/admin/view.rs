//! The questions that changes of the cluster map ask of a status, and the steps that they share.

use loggos_core::{GroupId, Mode, Version};
use loggos_net::wire::AdminRequest;
use loggos_paxos::{
    Member,
    map::{Map, NodeEntry},
};

use super::step::{Refusal, Step};
use crate::{GroupStatus, Status};

/// The status of a cluster that is founded.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) status: &'a Status,
    pub(super) map: &'a Map,
}

impl<'a> View<'a> {
    pub(super) fn of(status: &'a Status) -> Result<Self, Refusal> {
        if status.mode == Mode::Summer {
            return Err("a summer cluster does not support that: its nodes and groups are fixed at founding. The nodes hold no \
                        data, and can be stopped and started at will. A disk is replaced by an empty directory"
                .into());
        }
        Ok(Self { status, map: status.map.as_ref().ok_or("no node that answers belongs to a cluster")? })
    }

    /// Whether enough of its voters run. After a recovery that is all of them, until the first change.
    pub(super) fn has_majority(self, group: &GroupStatus) -> bool {
        let runs = |member: &&Member| self.status.nodes.iter().any(|node| node.member == Some(**member));
        let (running, all) = (group.members.iter().filter(runs).count(), group.members.len());
        running > all / 2 && (running == all || !group.epoch.is_recovery())
    }

    pub(super) fn check_majority(self, group: &GroupStatus) -> Result<(), Refusal> {
        let refusal = || {
            format!(
                "{} has no majority{}. If that is for good, see `loggos recover`",
                label(group),
                self.down_nodes("")
            )
        };
        self.has_majority(group).then_some(()).ok_or_else(refusal)
    }

    /// Checks that every group has a majority, and would have one where the `next` map wants it. That has been made
    /// `on_condition`, in words, and is about the node of this `name` if any.
    pub(super) fn check_majorities(self, next: &Map, on_condition: &str, name: &str) -> Result<(), Refusal> {
        for group in self.status.all_groups() {
            self.check_majority(group)?;
            let wanted = next.wanted(group.id);
            if wanted.iter().filter(|&&node| self.is_up(next.name(node))).count() <= wanted.len() / 2 {
                return Err(format!(
                    "{on_condition}, {} would have no majority{}",
                    label(group),
                    self.down_nodes(name)
                ));
            }
        }
        Ok(())
    }

    /// Waits until the map has what each node says of itself. The map's leader sees to that.
    pub(super) fn await_profiles(self) -> Option<Step> {
        let members = self.status.nodes.iter().filter(|node| node.member.is_some());
        let profiles = Vec::from_iter(members.map(|node| (&node.address.name, node.profile())));
        let said =
            |entry: &NodeEntry| profiles.iter().find(|(name, _)| **name == entry.name).map(|(_, it)| it);
        let is_due = check_upgraded(self.status).is_ok() && self.map.with_profiles(said).is_some();
        is_due.then(|| Step::Wait { task: "recording the nodes' zones and roles".into(), left: 0 })
    }

    /// Has the `next` map proposed.
    pub(super) fn amend(self, next: Map) -> Result<Step, Refusal> {
        let group = &self.status.map_group;
        self.check_majority(group)?;
        Ok(match group.leader.as_ref().and_then(|leader| self.status.node(leader)) {
            Some(leader) => Step::Send(vec![(leader.address.clone(), AdminRequest::Amend(next))]),
            None => Step::Wait { task: "electing a leader for the map".into(), left: 0 },
        })
    }

    /// Waits for the moves that the map calls for, as far as their nodes are up.
    pub(super) fn await_replicas(self) -> Option<Step> {
        let is_moving = |group: &&GroupStatus| {
            let votes = |name: &String| group.voters.contains(name);
            let can_vote = |name: &String| self.is_up(name) && !self.is_read_only(name);
            let is_short = group.wanted.iter().any(|name| can_vote(name) && !votes(name));
            is_short
                || group.is_changing
                || (group.wanted.iter().all(votes) && group.members.len() > group.wanted.len())
        };
        let task = format!("moving replicas{}", self.down_nodes(""));
        Step::wait_for(task, self.status.all_groups().filter(is_moving))
    }

    /// Waits until each group is led by the map's first choice, unless that has anything against it.
    pub(super) fn await_leaders(self, task: &str) -> Option<Step> {
        let is_misled = |group: &&GroupStatus| {
            let first = self.status.node(&group.wanted[0]).filter(|node| {
                node.member.is_some()
                    && !(node.is_draining || node.is_slow || node.is_clock_off || node.is_read_only)
            });
            first.is_some_and(|first| group.leader.as_ref() != Some(&first.address.name))
        };
        Step::wait_for(task, self.status.all_groups().filter(is_misled))
    }

    pub(super) fn is_read_only(self, name: &str) -> bool {
        self.status.node(name).is_some_and(|node| node.is_read_only)
    }

    pub(super) fn is_up(self, name: &str) -> bool {
        self.status.node(name).is_some_and(|node| node.member.is_some())
    }

    /// A clause that names the nodes that are down, other than `except`.
    pub(super) fn down_nodes(self, except: &str) -> String {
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

/// Refuses what a node of release 1 could not follow.
pub(super) fn check_upgraded(status: &Status) -> Result<(), Refusal> {
    match status.versions {
        Some(versions) if versions.cluster == Version::FIRST.cluster => {
            Err("the cluster is at version 1, which cannot do that: run `loggos upgrade` first".into())
        }
        _ => Ok(()),
    }
}

pub(super) fn label(group: &GroupStatus) -> String {
    if group.id == GroupId::MAP { "the map's group".into() } else { format!("group {}", group.id) }
}
