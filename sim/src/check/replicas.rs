//! The promises that compare replicas with each other at one moment.

use std::collections::BTreeMap;

use loggos_paxos::{Instant, Replica, delivery::Delivery, founding::Charter};

use super::{Promise, Verdict};
use crate::probe::Probe;

/// Takes the replicas of one group, each with the time on its own clock. Paused ones count too.
pub(crate) fn single_lease<'a>(replicas: impl Iterator<Item = (&'a Replica, Instant)> + Clone) -> Verdict {
    let highest = replicas.clone().filter_map(|(replica, _)| replica.leading()).max();
    replicas.filter(|(replica, now)| replica.holds_lease(*now)).try_for_each(|(replica, _)| {
        let (group, ballot) = (replica.seat().group, replica.leading());
        let detail = || format!("in group {group}, {ballot:?} holds a lease while {highest:?} leads");
        Promise::SingleLease.require(ballot == highest, detail)
    })
}

/// Takes the replicas of one group at rest, and the number of commands that anyone has applied.
pub(crate) fn equal_replicas(replicas: &[(&Replica, &Delivery<Probe>)], commands: usize) -> Verdict {
    let state = |delivery: &Delivery<Probe>| {
        let pairs = delivery.machine().store.iter().map(|(key, value)| (key.to_vec(), value.to_vec()));
        (delivery.applied(), delivery.clients(), BTreeMap::from_iter(pairs))
    };
    replicas.iter().try_for_each(|(replica, delivery)| {
        let (seat, applied) = (replica.seat(), delivery.machine().commands());
        let who = format!("group {} on node {}", seat.group, seat.me.node);
        Promise::Durability
            .require(applied == commands, || format!("{who} has {applied} commands of {commands}"))?;
        Promise::EqualReplicas
            .require(state(delivery) == state(replicas[0].1), || format!("{who} differs from the first"))
    })
}

/// Takes the charters of the running nodes that are founded.
pub(crate) fn one_cluster<'a>(mut charters: impl Iterator<Item = &'a Charter>) -> Verdict {
    let first = charters.next();
    charters.try_for_each(|other| {
        Promise::OneCluster.require(Some(other) == first, || format!("{first:?} and {other:?}"))
    })
}
