//! What an administrator can ask of the groups: an audit, an upgrade, or a new cluster map.

use loggos_core::{Bundle, ClientId, GroupId, StateMachine, Version};
use loggos_net::wire::Audit;
use loggos_paxos::{
    Request,
    map::{Map, NodeEntry},
};

use super::{groups::Groups, identity::LocalNode, peers::Peers};

pub(crate) fn begin_audits<M: StateMachine>(audits: Vec<Audit>, groups: &mut Groups<M>) {
    for audit in audits {
        if let Some(group) = groups.get_mut(audit.group) {
            group.auditor_mut().begin(audit);
        }
    }
}

/// Raises the groups that the shard leads to `version`. The request does not outlive their ballots, so one
/// that came to nothing cannot take effect much later.
pub(crate) fn upgrade<M: StateMachine>(
    version: Version,
    node: &LocalNode,
    peers: &Peers,
    groups: &mut Groups<M>,
) -> Result<(), String> {
    let others = peers.programs().map(|(_, name, support)| (name, support));
    // The administrator has looked too, but a node may have been restarted since.
    for (name, support) in others.chain([(node.name(), node.support())]) {
        support.check_reached(version).map_err(|_| format!("{name} cannot run {version}"))?;
    }
    if version.cluster > Version::FIRST.cluster {
        groups.for_each_replica(|replica, _| replica.propose_under(version));
    }
    Ok(())
}

/// Amends the map with what the nodes say of themselves, if this shard leads its group.
pub(crate) fn record_profiles<M: StateMachine>(
    map: &Map,
    node: &LocalNode,
    peers: &Peers,
    groups: &mut Groups<M>,
) {
    let may_amend = groups.get(GroupId::MAP).is_some_and(|group| {
        group.replica().leading().is_some() && group.summary().version.cluster > Version::FIRST.cluster
    });
    let said = |entry: &NodeEntry| {
        if entry.name == node.name() { Some(node.profile()) } else { peers.profile(entry.id) }
    };
    if may_amend && let Some(next) = map.with_profiles(said) {
        propose_map(next, node, groups).expect("profiles are checked as they come");
    }
}

/// Proposes a map, if this shard leads the map's group and has nothing else under way there.
pub(crate) fn propose_map<M: StateMachine>(
    map: Map,
    node: &LocalNode,
    groups: &mut Groups<M>,
) -> Result<(), String> {
    let map = with_first_version(map, node);
    map.check()?;
    let is_next = node.map().is_some_and(|known| {
        (known.cluster, known.lineage, known.epoch.next(), known.routing().first_groups())
            == (map.cluster, map.lineage, map.epoch, map.routing().first_groups())
            && (known.groups()..=known.groups() + 1).contains(&map.groups())
    });
    let version = groups.reached().machine;
    if let Some((replica, _)) = groups.replica_mut(GroupId::MAP)
        && is_next
        && replica.is_at_rest()
    {
        let sequence = u64::from(map.epoch.generation) << 32 | u64::from(map.epoch.number);
        let (after, commands) = (replica.chosen(), Bundle::from_iter([map.encode()]));
        let _ = replica.submit(Request {
            client: ClientId(0),
            sequence,
            acknowledged: sequence,
            after,
            version,
            splits: 0,
            commands,
        });
    }
    Ok(())
}

/// The map that begins a recovery, if this node is among its survivors.
pub(crate) fn check_recovery(map: Map, node: &LocalNode) -> Result<Map, String> {
    if !map.epoch.is_recovery() || !node.me().is_some_and(|me| map.is_founder(me)) {
        return Err("this node is not one of the survivors that the recovery lists".into());
    }
    Ok(with_first_version(map, node))
}

/// No request can change a map's first version, and an administrator of release 1 does not know it.
fn with_first_version(mut map: Map, node: &LocalNode) -> Map {
    map.first_version = node.map().map_or(map.first_version, |known| known.first_version);
    map
}
