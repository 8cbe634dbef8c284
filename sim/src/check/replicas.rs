//! The promises that compare replicas with each other at one moment.

use loggos::shard::Hosted;
use loggos_core::{Instant, Routing};
use loggos_paxos::{Replica, delivery::Delivery, map::Map};

use super::{Promise, Verdict};
use crate::probe::Probe;

/// Takes the replicas of one group, each with the time on its own clock. Paused ones count too.
pub(crate) fn single_lease<'a>(replicas: impl Iterator<Item = (&'a Replica, Instant)> + Clone) -> Verdict {
    let highest = replicas.clone().filter_map(|(replica, _)| replica.leading()).max();
    replicas.filter(|(replica, now)| replica.holds_lease(*now)).try_for_each(|(replica, now)| {
        let (group, ballot) = (replica.context().group, replica.leading());
        let detail = || format!("in group {group}, {ballot:?} holds a lease while {highest:?} leads");
        // A leader can be elected in an epoch that an earlier one has ended. It finds that out before it
        // reads.
        let is_late = || {
            let mut replica = replica.clone();
            let is_waiting =
                replica.begin_read(now).is_ok_and(|ticket| !replica.may_read(ticket, replica.chosen()));
            is_waiting
                && replica.is_changing()
                && highest.is_some_and(|highest| highest.epoch > replica.context().epoch)
        };
        Promise::SingleLease.require(ballot == highest || is_late(), detail)
    })
}

/// Takes the replicas of one group at rest, and the number of commands that anyone has applied.
pub(crate) fn equal_replicas(replicas: &[(&Replica, &Delivery<Hosted<Probe>>)], commands: usize) -> Verdict {
    let state = |delivery: &Delivery<Hosted<Probe>>| {
        (
            delivery.applied(),
            delivery.version(),
            delivery.clients(),
            delivery.config().clone(),
            probe(delivery).contents(),
        )
    };
    replicas.iter().try_for_each(|(replica, delivery)| {
        let (context, applied) = (replica.context(), probe(delivery).events);
        let who = format!("group {} on node {}", context.group, context.me.node);
        Promise::Durability
            .require(applied == commands, || format!("{who} has {applied} commands of {commands}"))?;
        Promise::EqualReplicas
            .require(state(delivery) == state(replicas[0].1), || format!("{who} differs from the first"))
    })
}

fn probe(delivery: &Delivery<Hosted<Probe>>) -> &Probe {
    delivery.machine().user().expect("it is not the map's group")
}

/// Takes a map that a node has adopted, and the latest that any had before.
pub(crate) fn one_cluster(map: &Map, latest: &Map) -> Verdict {
    let is_same = || {
        map.nodes == latest.nodes
            && Routing::new(map.groups()).all().all(|group| map.wanted(group) == latest.wanted(group))
    };
    let agrees =
        latest.is_kin(map.lineage, map.cluster, map.epoch) && (map.epoch != latest.epoch || is_same());
    Promise::OneCluster.require(agrees, || format!("{latest:?} and {map:?}"))
}
