//! The ways in which a cluster that works may be less safe, or less far, than its operator thinks.

use std::collections::BTreeSet;

use loggos_core::{Mode, Version};
use loggos_paxos::map::Map;

use crate::{GroupStatus, Status};

/// The voters that it takes to lose any one node and go on.
const SAFE_REPLICAS: usize = 3;

impl Status {
    /// What an operator should know though nothing has failed, each with what to do about it.
    pub fn warnings(&self) -> Vec<String> {
        let Some(map) = self.map.as_ref().filter(|_| self.mode != Mode::Summer) else { return Vec::new() };
        let zones = self.critical_zones().into_iter().map(|(zone, groups)| {
            format!(
                "losing zone {zone} would cost {groups} of {} groups their majority. It takes nodes in three zones, \
                 and three replicas, to lose any one",
                self.groups.len()
            )
        });
        let all = [
            few_replicas(map),
            few_nodes(map),
            self.unheeded_profiles(),
            unfinished_split(map),
            absent_leader_zone(map),
        ];
        all.into_iter().flatten().chain(zones).collect()
    }

    /// The zones whose loss would leave some groups without a majority, each with the number of those.
    pub fn critical_zones(&self) -> Vec<(String, usize)> {
        let Some(map) = self.map.as_ref().filter(|_| self.mode != Mode::Summer) else { return Vec::new() };
        let needs = |group: &GroupStatus, zone: &str| {
            let zone_of = |node| self.node(map.name(node)).and_then(|node| node.zone.as_deref());
            let others = group.members.iter().filter(|member| zone_of(member.node) != Some(zone));
            !group.members.is_empty() && others.count() <= group.members.len() / 2
        };
        let zones = BTreeSet::from_iter(self.nodes.iter().filter_map(|node| node.zone.as_deref()));
        let count =
            |zone: &str| (zone.to_owned(), self.groups.iter().filter(|group| needs(group, zone)).count());
        zones.into_iter().map(count).filter(|&(_, groups)| groups > 0).collect()
    }

    fn unheeded_profiles(&self) -> Option<String> {
        let is_old = self.versions.is_some_and(|versions| versions.cluster == Version::FIRST.cluster);
        if is_old && self.nodes.iter().any(|node| node.zone.is_some() || node.is_read_only) {
            return Some(
                "zones and read-only nodes count only from cluster version 2 on: run `loggos upgrade`".into(),
            );
        }
        let is_stuck = self.nodes.iter().all(|node| node.is_read_only || node.is_leaving);
        is_stuck
            .then(|| "every node is read-only, so no replica can move. Start one without --read-only".into())
    }
}

fn few_replicas(map: &Map) -> Option<String> {
    let nodes = map.nodes.iter().filter(|entry| entry.takes_voters()).count();
    let (possible, replicas) = (nodes.min(SAFE_REPLICAS), map.replicas as usize);
    (replicas < possible).then(|| {
        let (copies, risk) = match replicas {
            1 => ("one copy", "loses its groups"),
            _ => ("two copies", "stops its groups"),
        };
        format!(
            "each group has only {copies}, though there are {nodes} nodes, so the loss of any node {risk}. Run \
             `loggos replicas {possible}`"
        )
    })
}

/// A recovery can leave a cluster so.
fn few_nodes(map: &Map) -> Option<String> {
    let (nodes, replicas) = (map.nodes.len(), map.replicas as usize);
    (nodes < replicas).then(|| {
        format!("each group should have {replicas} copies, and there are nodes for only {nodes}. Run `loggos node add`")
    })
}

fn unfinished_split(map: &Map) -> Option<String> {
    let target = map.routing().doublings().find(|&groups| groups >= map.groups())?;
    (map.pending_split().is_some() || target > map.groups()).then(|| {
        format!("the groups are being split. If that was interrupted, run `loggos groups N` again, with N at least {target}")
    })
}

fn absent_leader_zone(map: &Map) -> Option<String> {
    let zone = map.leader_zone.as_deref().filter(|&wanted| map.zones().all(|zone| zone != wanted))?;
    Some(format!("the leaders are to be in zone {zone}, which has no node: see `loggos leaders`"))
}
