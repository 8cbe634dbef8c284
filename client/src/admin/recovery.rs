//! Going on from the survivors, after a majority is lost for good.

use loggos_core::{ClusterId, GroupId, Slot};
use loggos_net::wire::AdminRequest;
use loggos_paxos::map::Map;

use super::{
    step::{Refusal, Step},
    view::View,
};
use crate::{GroupStatus, Status};

/// What a recovery would do. [`Goal::Recover`](super::Goal::Recover) carries it out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovery {
    /// The nodes that go on. Each group's log is put together from all that they hold of it.
    pub survivors: Vec<String>,
    /// The nodes that do not answer, and that will be refused from now on.
    pub fenced: Vec<String>,
    /// The groups that have lost their majority, and may lose acknowledged writes, each with the
    /// last slot that a survivor has applied.
    pub at_risk: Vec<(GroupId, Slot)>,
    /// The groups of which no survivor holds anything. They start again empty.
    pub emptied: Vec<GroupId>,
    map: Box<Map>,
}

impl Recovery {
    /// Plans the recovery of the cluster that has `status`, under the new id `cluster`.
    pub(crate) fn plan(status: &Status, cluster: ClusterId) -> Result<Self, Refusal> {
        let view = View::of(status)?;
        if status.all_groups().all(|group| view.has_majority(group)) {
            return Err("every group has its majority, so there is nothing to recover".into());
        }
        let names = |is_up: bool| {
            let nodes = status.nodes.iter().filter(move |node| node.member.is_some() == is_up);
            Vec::from_iter(nodes.map(|node| node.address.name.clone()))
        };
        let members =
            Vec::from_iter(status.nodes.iter().filter_map(|node| Some((node.member?, node.profile()))));
        if members.iter().all(|(_, profile)| profile.is_read_only) {
            return Err(
                "only read-only nodes answer: start one of them without --read-only, and try again".into()
            );
        }
        let group = |id: GroupId| status.groups.get(id.0 as usize).unwrap_or(&status.map_group);
        // If no survivor has made a split, the child's keys are still with the parent.
        let parent_holding = |child: GroupId| {
            let parent = view.map.routing().origin_of(child)?.parent();
            let is_due =
                view.map.split_due(parent, group(parent).splits).is_some_and(|due| due.child() <= child);
            let mut shardings = status.nodes.iter().filter_map(|node| node.sharding);
            let is_beside = shardings.all(|sharding| sharding.shard_of(child) == sharding.shard_of(parent));
            (group(child).is_unborn && is_due && is_beside).then_some(parent)
        };
        let awaited = status.groups.iter().map(|group| group.id).filter(|&id| parent_holding(id).is_some());
        let source =
            |id| group(std::iter::successors(Some(id), |&id| parent_holding(id)).last().unwrap_or(id));
        let lost = || status.groups.iter().filter(|group| !view.has_majority(group));
        let applied = |group: &GroupStatus| group.foremost().unwrap_or_default();
        Ok(Self {
            map: view
                .map
                .recovered(cluster, members, |id| source(id).holders.clone(), awaited.collect())
                .into(),
            survivors: names(true),
            fenced: names(false),
            at_risk: lost()
                .filter(|it| source(it.id).is_held)
                .map(|it| (it.id, applied(source(it.id))))
                .collect(),
            emptied: lost().filter(|group| !source(group.id).is_held).map(|group| group.id).collect(),
        })
    }

    /// The id that the cluster will have.
    pub fn cluster_id(&self) -> ClusterId {
        self.map.cluster
    }
}

impl View<'_> {
    pub(super) fn recover(self, recovery: &Recovery) -> Result<Step, Refusal> {
        if self.map.cluster == recovery.cluster_id() {
            let pending = self
                .status
                .all_groups()
                .filter(|group| group.leader.is_none() || group.epoch <= recovery.map.epoch);
            return Ok(Step::wait_for(format!("restarting the groups{}", self.down_nodes("")), pending)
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
        Ok(Step::Send(addresses.map(|address| (address, AdminRequest::Recover(*map.clone()))).collect()))
    }
}
