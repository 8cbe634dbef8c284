//! What is wrong with a cluster, in words.

use std::time::Duration;

use loggos_client::{GroupStatus, NodeStatus, Status};

/// Groups that one problem names.
const NAMED: usize = 12;

/// All that is wrong, the worst first.
pub(crate) fn problems(status: &Status) -> Vec<String> {
    let groups = |is_afflicted: fn(&GroupStatus) -> bool, what: &str| {
        let ids =
            Vec::from_iter(status.groups.iter().filter(|group| is_afflicted(group)).map(|group| group.id));
        let named = Vec::from_iter(ids.iter().take(NAMED).map(ToString::to_string)).join(", ");
        let more = if ids.len() > NAMED { ", ..." } else { "" };
        (!ids.is_empty())
            .then(|| format!("{what} in {} of {} groups: {named}{more}", ids.len(), status.groups.len()))
    };
    let node = |node: &NodeStatus| match &node.shards {
        Err(problem) => Some(format!("{} is down: {problem}", node.address.name)),
        Ok(_) => status
            .incompatibility(node)
            .or_else(|| (!node.is_ready).then(|| format!("{} is not ready", node.address.name)))
            .or_else(|| {
                node.is_slow.then(|| {
                    format!("{} is slow to reach the others, and gives its groups away", node.address.name)
                })
            }),
    };
    let disks = status.nodes.iter().flat_map(|node| {
        node.disks
            .iter()
            .filter_map(|disk| Some(format!("on {}, {}", node.address.name, disk.problem.as_ref()?)))
    });
    let leaderless = groups(|group| group.leader.is_none() && !group.is_unborn, "no leader, so no service,");
    let short =
        groups(|group| group.voters.len() < group.wanted.len() && !group.is_unborn, "a replica is missing");
    let nodes = status.nodes.iter().filter_map(node).chain(status.nodes.iter().filter_map(wrong_clock));
    let damaged = groups(|group| !group.damaged.is_empty(), "a damaged replica waits for a good copy");
    leaderless.into_iter().chain(damaged).chain(nodes).chain(disks).chain(short).collect()
}

fn wrong_clock(node: &NodeStatus) -> Option<String> {
    let offset = node.clock_offset.filter(|_| node.is_clock_off)?;
    let (name, way) = (&node.address.name, if offset > 0.0 { "ahead of" } else { "behind" });
    Some(format!("{name}'s clock is {} {way} the median, so it gives its groups away", roughly(offset)))
}

/// A span either way, to the nearest second.
pub(crate) fn roughly(seconds: f64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.abs().round() as u64)).to_string()
}
