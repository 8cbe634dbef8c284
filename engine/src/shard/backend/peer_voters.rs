//! What can be wrong with a group whose voters are nodes, as they are in forced-log and winter mode.

use loggos_core::{Instant, StateMachine};
use loggos_paxos::{Replica, election::Detector, founding::Stage, map::Map};

use crate::shard::{groups::Groups, identity::LocalNode};

const WAY_OUT: &str = "If a majority is lost for good, `loggos recover` goes on from the survivors";

/// The nodes that are out of reach, if they leave a group no majority. A replica without a vote may be far
/// behind, so it goes by the map.
pub(super) fn missing_majority(replica: &Replica, map: &Map, detector: &Detector) -> Option<Vec<String>> {
    let context = replica.context();
    let (size, missing) = if replica.is_voter() {
        let voters = context.membership.voters();
        let missing = voters.iter().filter(|&&voter| !detector.reaches(context, voter));
        (voters.len(), Vec::from_iter(missing.map(|voter| voter.node)))
    } else {
        let is_missing = |&node: &_| node != context.me.node && !detector.hears(context.group, node);
        (context.wanted.len(), context.wanted.iter().copied().filter(is_missing).collect())
    };
    (size - missing.len() <= size / 2)
        .then(|| missing.iter().map(|&node| map.name(node).to_owned()).collect())
}

/// Why the node cannot serve, in words, if it is in no cluster or a group lacks a majority.
pub(super) fn trouble<M: StateMachine>(
    node: &LocalNode,
    groups: &Groups<M>,
    detector: &Detector,
    now: Instant,
) -> Option<String> {
    let identity = node.identity();
    let without_memory = |what: &str| match &identity.loss {
        Some(loss) => {
            format!("{what}. It lost its memory: {loss}. Good copies may be put back. {WAY_OUT}")
        }
        None => format!("{what}. {WAY_OUT}"),
    };
    match identity.stage {
        Stage::Founded(_) => {}
        _ if node.shard() != 0 => return None,
        Stage::Joining if identity.loss.is_none() => {
            return Some("this node waits to be let into a cluster".into());
        }
        Stage::Joining => {
            return Some(without_memory("this node finds no other that remembers the cluster"));
        }
        _ => return Some(founding_wait(node)),
    }
    let mut unled = groups.established().filter(|replica| replica.leader_hint(now).is_none());
    unled.find_map(|replica| match missing_majority(replica, node.map()?, detector) {
        Some(missing) if replica.is_voter() => {
            Some(format!("no majority: the voters on {} are missing. {WAY_OUT}", missing.join(", ")))
        }
        _ => (!replica.is_voter() && replica.context().is_wanted() && !replica.context().is_learner())
            .then(|| without_memory("this node has no vote, and finds no majority to give it one")),
    })
}

/// What a founder is waiting for.
fn founding_wait(node: &LocalNode) -> String {
    let (absent, settings) = (node.absent_founders(), &node.identity().settings);
    if !absent.is_empty() {
        format!("founding needs every node, and waits for {}", absent.join(", "))
    } else if settings.names.len() < settings.replicas as usize {
        "there are fewer founders than replicas, so founding waits a moment for any node that remembers a cluster".into()
    } else {
        "all founders are there, and founding is under way".into()
    }
}
