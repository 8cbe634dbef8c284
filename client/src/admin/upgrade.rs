//! Raising the cluster to the newest versions that its nodes run.

use std::collections::BTreeSet;

use loggos_core::Version;
use loggos_net::wire::AdminRequest;

use super::step::{Refusal, Step};
use crate::{GroupStatus, NodeStatus, Status};

/// The next step of [`Goal::Upgrade`](super::Goal::Upgrade).
pub(super) fn next_step(status: &Status) -> Result<Step, Refusal> {
    let target = status.cluster_id.and(status.newest()).ok_or("no node that answers belongs to a cluster")?;
    // A node that is down may come back with any program, and would then be shut out.
    let unready = Vec::from_iter(status.nodes.iter().filter_map(|node| obstacle(node, target)));
    let reached = |group: &GroupStatus| group.version().is_some_and(|version| version.covers(target));
    let has_begun = status.all_groups().any(reached);
    if !has_begun && !unready.is_empty() {
        return Err(format!("not every node is ready for {target}: {}", unready.join("; ")));
    }
    // The state machine has agreed to the split in its present version, and the next may not be able to make it.
    let map = status.map.as_ref().filter(|_| !has_begun);
    let splitting =
        status.groups.iter().filter(|it| map.is_some_and(|map| map.split_due(it.id, it.splits).is_some()));
    if let Some(waiting) = Step::wait_for("splitting groups", splitting) {
        return Ok(waiting);
    }

    // From the first group on there is no way back, so the rest follow whatever has become of the nodes.
    let behind = Vec::from_iter(status.all_groups().filter(|group| !reached(group)));
    let leaders = BTreeSet::from_iter(behind.iter().filter_map(|group| {
        let leader = status.node(group.leader.as_ref()?)?;
        Some((&leader.address.name, leader.sharding?.shard_of(group.id)))
    }));
    let request = |(name, shard): (&String, u16)| {
        Some((status.node(name)?.address.shard(shard), AdminRequest::Upgrade(target)))
    };
    if !leaders.is_empty() {
        return Ok(Step::Send(leaders.into_iter().filter_map(request).collect()));
    }
    let is_fit = |name: &String| status.node(name).is_some_and(|node| obstacle(node, target).is_none());
    let is_applying = |group: &&GroupStatus| {
        group
            .versions
            .iter()
            .any(|(name, version)| !version.covers(target) && group.voters.contains(name) && is_fit(name))
    };
    Ok(Step::wait_for("electing leaders", behind.into_iter())
        .or_else(|| Step::wait_for("waiting for the replicas", status.all_groups().filter(is_applying)))
        .unwrap_or(Step::Done))
}

/// Why a node may be unable to run `target`.
fn obstacle(node: &NodeStatus, target: Version) -> Option<String> {
    let name = &node.address.name;
    let Some(support) = &node.support else { return Some(format!("{name} is down")) };
    let newest = support.newest();
    if support.check(target).is_ok() {
        None
    } else if (newest.cluster, newest.machine) == (target.cluster, target.machine) {
        Some(format!("{name} has other types for that version of the state machine"))
    } else {
        Some(format!("{name} runs {newest}"))
    }
}
