//! How many more nodes the cluster can afford to lose.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use loggos_core::{GroupId, Incarnation, Sharding};
use loggos_paxos::{Member, election::Contact, map::Map};

use crate::{
    Plan,
    node::{Nodes, SimNode},
    observer::Observer,
};

/// Longer than any frame is held back.
const FRAME_LIFETIME: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(crate) struct LossBudget {
    /// The incarnations whose state is gone, and since when.
    lost: BTreeMap<Incarnation, Duration>,
    /// The nodes whose files have rotted, each with its incarnation and life then. They count as lost until a later
    /// process is whole.
    rotted: BTreeMap<usize, (Incarnation, u32)>,
    /// The fewest replicas that the operator has ever asked for.
    fewest: Option<usize>,
    has_new_replicas: bool,
}

impl LossBudget {
    pub(crate) fn note_lost(&mut self, node: &SimNode, now: Duration) {
        self.lost.entry(node.incarnation()).or_insert(now);
    }

    /// Takes a node that has started. If it is its old self, its state was not lost after all.
    pub(crate) fn note_started(&mut self, node: &SimNode) {
        self.lost.remove(&node.incarnation());
    }

    pub(crate) fn note_rot(&mut self, index: usize, node: &SimNode) {
        self.rotted.insert(index, (node.incarnation(), node.life()));
    }

    /// Takes a node after a turn.
    pub(crate) fn note_turn(&mut self, index: usize, node: &SimNode) {
        if self.rotted.get(&index).is_some_and(|&(_, life)| node.life() > life && node.is_repaired()) {
            self.rotted.remove(&index);
        }
    }

    /// Whether any node may have rot that is not repaired.
    pub(crate) fn has_rot(&self) -> bool {
        !self.rotted.is_empty()
    }

    /// Takes that the operator wants so many replicas.
    pub(crate) fn note_replicas(&mut self, replicas: usize) {
        self.fewest = Some(self.fewest.unwrap_or(replicas).min(replicas));
        self.has_new_replicas = true;
    }

    /// Whether the groups may have other numbers of replicas than they were founded with.
    pub(crate) fn has_new_replicas(&self) -> bool {
        self.has_new_replicas
    }

    /// Takes that the operator wants one voting node fewer than `map` has.
    pub(crate) fn note_shrink(&mut self, map: Option<&Map>) {
        let staying = map.map_or(1, |map| map.nodes.iter().filter(|entry| entry.takes_voters()).count());
        self.fewest = Some(self.fewest.unwrap_or(staying).min(staying).saturating_sub(1));
    }

    /// Whether every group would keep a majority if the `victims` were lost too.
    pub(crate) fn can_spare(
        &self,
        victims: &[usize],
        nodes: &Nodes,
        observer: &Observer,
        plan: &Plan,
        now: Duration,
    ) -> bool {
        let maps = nodes.iter().filter_map(|node| node.identity()?.map.as_deref());
        let wanted = maps.chain(observer.map()).map(|map| map.wanted(GroupId::MAP).len());
        let first = observer.map().is_none().then_some(plan.founders);
        let sizes = observer.voters().live().map(|voters| voters.voters().len()).chain(wanted);
        let size = sizes.chain(first).chain(self.fewest).fold(plan.replicas as usize, usize::min);
        let rotted = self.rotted.values().map(|&(incarnation, _)| incarnation);
        let victims = victims.iter().map(|&node| nodes[node].incarnation()).chain(rotted);
        BTreeSet::from_iter(self.missed(nodes, observer, now).chain(victims)).len()
            <= size.saturating_sub(1) / 2
    }

    /// The lost incarnations that vote, or that a leader may yet give a vote.
    pub(crate) fn missed(
        &self,
        nodes: &Nodes,
        observer: &Observer,
        now: Duration,
    ) -> impl Iterator<Item = Incarnation> {
        let anyone = Contact { member: Member::default(), shard: 0, sharding: Sharding::unsplit(1) };
        let trusted = nodes.engines().flat_map(|shard| shard.detector().health(anyone).reaches);
        let voters = observer.voters().live().flat_map(|voters| voters.voters()).copied();
        let members = Vec::from_iter(voters.chain(trusted.map(|contact| contact.member)));
        let is_unsure = observer.map().is_none() || nodes.iter().any(SimNode::is_paused);
        self.lost.iter().filter_map(move |(&incarnation, &since)| {
            let is_member = members.iter().any(|member| member.incarnation == incarnation);
            (is_member || is_unsure || now < since + FRAME_LIFETIME).then_some(incarnation)
        })
    }
}
