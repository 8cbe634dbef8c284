//! How a node's identity moves on: by founding, by joining, and with each new map.
//!
//! The first shard speaks for the node. No step counts until it is on disk, and then the first
//! shard tells the others.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, Mode, StateMachine, Support};
use loggos_paxos::{
    Member,
    founding::{Charter, Founding, Stage},
    map::Map,
};
use loggos_storage::Identity;

use super::{Setup, Shard};
use crate::Error;

/// A node's part in founding, which comes to nothing unless it is a blank founder, and when that may begin.
pub(super) fn begin_founding(
    Setup { identity, limits, .. }: &Setup,
    support: &Support,
    now: Instant,
) -> (Founding, Instant) {
    let Identity { name, incarnation, terms, .. } = identity;
    let me = Member { node: terms.node(name).unwrap_or_default(), incarnation: *incarnation };
    // Founders that are too few are meant to be joined by others, and may have been before they lost
    // their memory. Those others get the time to dial, and say so.
    let is_short = terms.names.len() < terms.replicas as usize;
    let wait = (limits.link.silence + limits.link.redial + limits.protocol.tick) * 2;
    (Founding::new(me, terms.names.len(), support.clone()), if is_short { now + wait } else { now })
}

impl<M: StateMachine> Shard<M> {
    /// On the first shard: a new identity to pass to the others, once, when it has become durable.
    pub fn poll_identity(&mut self) -> Option<Identity> {
        self.to_announce.take()
    }

    /// Takes the node's next identity, which is durable.
    pub fn handle_identity(&mut self, identity: Identity) {
        self.to_announce = Some(identity.clone()).filter(|_| self.setup.shard == 0);
        self.to_adopt = Some(identity);
    }

    /// Takes a map that was chosen, or that begins a generation. Fails if it is another cluster's.
    pub(super) fn handle_map(&mut self, map: Arc<Map>, now: Instant) -> Result<(), String> {
        let identity = &self.setup.identity;
        map.check()?;
        if map.groups() != identity.terms.groups {
            return Err(format!("expected groups {}, found groups {}", identity.terms.groups, map.groups()));
        }
        if let Some(known) =
            identity.map.as_ref().filter(|known| !known.is_kin(map.lineage, map.cluster, map.epoch))
        {
            return Err(format!("expected cluster {}, found cluster {}", known.cluster, map.cluster));
        }
        if let Err(mismatch) = self.support().check_reached(map.first_version) {
            self.expel_as_incompatible(&mismatch);
            return Ok(());
        }
        let latest = [&identity.map, &self.next_map].into_iter().flatten().map(|map| map.epoch).max();
        if self.setup.shard != 0 || Some(map.epoch) < latest {
            return Ok(());
        }
        let (name, listed) = (identity.name.clone(), map.node(&identity.name).map(|entry| entry.id));
        match self.setup.me().zip(identity.stage.founded()) {
            Some((me, cluster)) if cluster != map.cluster && !map.is_founder(me) => {
                self.expel(Error::Fenced { name, cluster, successor: map.cluster })
            }
            Some((me, cluster)) if listed != Some(me.node) => self.expel(Error::Removed { name, cluster }),
            None if map.has_removed(&name) && (identity.stage.is_founding() || identity.map.is_some()) => {
                self.expel(Error::Removed { name, cluster: map.cluster })
            }
            None if listed.is_none() => self.complaints.warn(
                format!(
                    "{name} is not a node of cluster {} yet, and waits for `loggos node add`",
                    map.cluster
                ),
                now,
            ),
            _ => self.next_map = Some(map),
        }
        Ok(())
    }

    /// Looks whether the map's own group has chosen a new one.
    pub(super) fn read_map(&mut self, now: Instant) {
        let chosen = self.group(GroupId::MAP).and_then(|group| group.delivery()?.machine().map());
        if let Some(map) =
            chosen.filter(|map| Some(map.epoch) > self.setup.map().map(|known| known.epoch)).cloned()
            && let Err(reason) = self.handle_map(map, now)
        {
            self.complaints.warn(format!("a map was chosen that cannot be used: {reason}"), now);
        }
    }

    /// Takes the steps that are due.
    pub(super) fn advance_identity(&mut self, now: Instant) {
        loop {
            if let Some(identity) = self.to_adopt.take() {
                // A snapshot from before a recovery must not land after it.
                if self.is_other_cluster(&identity) && !self.stop_receiving() {
                    return self.to_adopt = Some(identity);
                }
                self.adopt(identity, now);
            }
            let Some(identity) = self.next_identity(now) else { return };
            match &mut self.journal {
                Some(journal) => return journal.store(identity),
                None => self.handle_identity(identity),
            }
        }
    }

    fn next_identity(&self, now: Instant) -> Option<Identity> {
        let identity = Some(&self.setup.identity).filter(|_| self.setup.shard == 0)?;
        let is_news = |map: &&Arc<Map>| Some(map.epoch) > self.setup.map().map(|known| known.epoch);
        let map = match (self.next_map.as_ref().filter(is_news), &identity.stage) {
            (Some(map), _) => map.clone(),
            (None, _) if now < self.found_after => return None,
            (None, stage) => match (self.founding.advance(stage)?, stage) {
                (Stage::Founded(cluster), Stage::Agreed(_, charter)) if cluster == charter.cluster_id() => {
                    Arc::new(self.first_map(charter))
                }
                // Others have founded it, and will send the map.
                (Stage::Founded(_), _) => return None,
                (stage, _) => return Some(Identity { stage, ..identity.clone() }),
            },
        };
        Some(Identity { stage: Stage::Founded(map.cluster), map: Some(map), ..identity.clone() })
    }

    fn first_map(&self, charter: &Charter) -> Map {
        let (entries, terms) = (self.setup.cluster.entries(), &self.setup.identity.terms);
        Map::found(charter, entries, terms.groups, terms.replicas, self.setup.limits.protocol.window)
    }

    fn is_other_cluster(&self, next: &Identity) -> bool {
        self.setup.identity.stage.founded().is_some_and(|cluster| next.stage != Stage::Founded(cluster))
    }

    fn adopt(&mut self, identity: Identity, now: Instant) {
        if self.is_other_cluster(&identity) {
            self.close_all("the cluster was recovered, and has a new id");
        }
        let before = std::mem::replace(&mut self.setup.identity, identity).stage.founded();
        self.follow_map(now);
        self.greet_peers(now);
        // A map that came meanwhile was checked against the last identity.
        let _ = self.next_map.take().map(|map| self.handle_map(map, now));
        if let Some((map, me)) = self.setup.map().zip(self.setup.me()).filter(|_| self.setup.shard == 0) {
            let (id, names) =
                (map.cluster, Vec::from_iter(map.nodes.iter().map(|entry| &*entry.name)).join(", "));
            match before {
                Some(before) if before == id => {
                    tracing::info!("map {} has the nodes {names}", map.epoch.number)
                }
                Some(before) => tracing::warn!("cluster {before} was recovered as cluster {id}, on {names}"),
                None if !map.is_founder(me) => {
                    tracing::info!("joined cluster {id} as a new member, to catch up and then vote")
                }
                None if self.setup.identity.terms.mode == Mode::Winter => tracing::warn!(
                    "founded cluster {id}, NEW AND EMPTY: in winter mode nothing outlives the loss of all nodes"
                ),
                None => tracing::info!("founded cluster {id}"),
            }
        }
    }

    /// Brings the links and the groups into line with the identity's map.
    pub(super) fn follow_map(&mut self, now: Instant) {
        self.addresses = self.setup.addresses();
        let Some(map) = self.setup.map().cloned() else { return };
        self.drop_removed_peers(&map, now);
        self.groups.context(&self.setup, now);
        self.snapshots.stale.extend(self.groups.follow_map(&map, now, &mut self.outbox));
    }

    /// Deletes the replicas that have moved to other nodes.
    pub(super) fn clear_surplus(&mut self, now: Instant) {
        let surplus =
            self.groups().iter().map(|group| group.replica()).filter(|replica| replica.is_surplus());
        let ids =
            surplus.map(|replica| replica.context().group).filter(|&id| !self.snapshots.is_busy_with(id));
        for id in Vec::from_iter(ids) {
            self.groups
                .touch(&self.setup, id)
                .expect("it is this shard's")
                .replica
                .clear(now, &mut self.outbox);
            self.snapshots.stale.insert(id);
        }
    }
}
