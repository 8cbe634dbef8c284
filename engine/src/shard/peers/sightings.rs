//! How far a shard has seen its peers, which it [tells them back](loggos_paxos::progress).

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{Instant, NodeId};
use loggos_paxos::{map::Map, progress::Sighting};

#[derive(Default)]
pub(crate) struct Sightings {
    by_shard: BTreeMap<(NodeId, u16), Sighting>,
    nodes: BTreeMap<String, NodeId>,
    has_changed: bool,
    /// When they may next be stored.
    next_store: Instant,
}

impl Sightings {
    pub(crate) fn new(stored: &[Sighting]) -> Self {
        Self {
            by_shard: stored.iter().map(|&it| ((it.member.node, it.shard), it)).collect(),
            ..Self::default()
        }
    }

    pub(super) fn note(&mut self, sighting: Sighting) {
        let key = (sighting.member.node, sighting.shard);
        if self.by_shard.get(&key).is_none_or(|earlier| sighting.supersedes(earlier)) {
            self.by_shard.insert(key, sighting);
            self.has_changed = true;
        }
    }

    /// Those of the node with this name.
    pub(super) fn of(&self, name: &str) -> Vec<Sighting> {
        let of_node = |&node| self.by_shard.range((node, 0)..=(node, u16::MAX)).map(|(_, &it)| it);
        self.nodes.get(name).into_iter().flat_map(of_node).collect()
    }

    /// Takes the nodes' names, and forgets those that `map` does not have.
    pub(super) fn follow(&mut self, map: &Map) {
        self.nodes = map.nodes.iter().map(|entry| (entry.name.clone(), entry.id)).collect();
        self.by_shard.retain(|&(node, _), _| map.nodes.iter().any(|entry| entry.id == node));
    }

    /// All of them, if they have changed, and were last polled at least `period` ago.
    pub(crate) fn poll_changed(&mut self, period: Duration, now: Instant) -> Option<Vec<Sighting>> {
        (self.has_changed && (now >= self.next_store || period.is_zero())).then(|| {
            (self.has_changed, self.next_store) = (false, now + period);
            self.by_shard.values().copied().collect()
        })
    }
}
