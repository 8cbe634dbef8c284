//! Who this node is, and how that moves on: by founding, by joining, and with each new cluster map.
//!
//! The first shard speaks for the node. No step counts until it is durable, and then the first shard tells
//! the others.

use std::{sync::Arc, time::Duration};

use loggos_core::{ClusterId, Instant, Mismatch, Support, Version, limits::NODES};
use loggos_net::{
    Cluster, NodeAddress,
    wire::{Hello, Standing},
};
use loggos_paxos::{
    Member,
    founding::{Charter, Founding, Stage},
    map::{Map, Profile},
    progress::Progress,
};
use loggos_storage::Identity;

use super::{output::Output, setup::Setup};
use crate::{Error, background::log};

/// Why something that another node or an administrator has sent cannot be taken.
#[derive(Debug)]
pub(crate) enum Objection {
    /// The sender is at fault, and its link must end.
    Refuse(String),
    /// It shows that this node has no place in the cluster, and must stop.
    Expel(Error),
}

impl From<String> for Objection {
    fn from(reason: String) -> Self {
        Self::Refuse(reason)
    }
}

/// One shard's view of its own node.
pub(crate) struct LocalNode {
    identity: Identity,
    shard: u16,
    /// A random number, new at each start.
    run: u64,
    support: Support,
    profile: Profile,
    /// When it last took on an identity.
    adopted: Instant,
    /// The nodes that it was told of. These addresses go before the map's.
    cluster: Cluster,
    addresses: Vec<NodeAddress>,
    /// The reconfiguration window of a cluster that it founds.
    window: u32,
    /// It comes to nothing unless the node is a blank founder.
    founding: Founding,
    /// It founds nothing before this.
    found_after: Instant,
    /// The lease that its identity must have on record, once any longer one of the last process has run out.
    lease: (Duration, Instant),
    /// The latest map that it has heard of.
    next_map: Option<Arc<Map>>,
    /// A durable identity that this shard has yet to take on, and one that the others have yet to be told.
    to_adopt: Option<Identity>,
    to_announce: Option<Identity>,
    /// Whether the identity's file is damaged.
    must_rewrite: bool,
}

impl LocalNode {
    pub(crate) fn new(setup: &Setup, support: Support, now: Instant) -> Self {
        let Setup { identity, limits, cluster, .. } = setup;
        let Identity { name, incarnation, settings, .. } = identity;
        let me = Member { node: settings.node(name).unwrap_or_default(), incarnation: *incarnation };
        // Founders that are too few are meant to be joined by others, and may have been before they lost
        // their memory. Those others get the time to dial, and say so.
        let is_short = settings.names.len() < settings.replicas as usize;
        let wait = (limits.link.silence + limits.link.redial + limits.protocol.tick) * 2;
        Self {
            identity: identity.clone(),
            shard: setup.shard,
            run: setup.run,
            cluster: cluster.clone(),
            addresses: addresses(identity, cluster),
            window: limits.protocol.window,
            founding: Founding::new(me, settings.names.len(), support.clone()),
            found_after: if is_short { now + wait } else { now },
            lease: (limits.protocol.lease_to_record(), now + limits.protocol.forgotten_lease()),
            support,
            profile: setup.profile.clone(),
            adopted: now,
            next_map: None,
            to_adopt: None,
            to_announce: None,
            must_rewrite: false,
        }
    }

    /// Its identity, as far as that is durable.
    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(crate) fn name(&self) -> &str {
        &self.identity.name
    }

    /// Which of the node's shards this is.
    pub(crate) fn shard(&self) -> u16 {
        self.shard
    }

    /// The versions that its program runs.
    pub(crate) fn support(&self) -> &Support {
        &self.support
    }

    /// Its zone, and whether it is read-only.
    pub(crate) fn profile(&self) -> &Profile {
        &self.profile
    }

    /// For how long it has had its map, at least.
    pub(crate) fn map_age(&self, now: Instant) -> Duration {
        now.since(self.adopted)
    }

    /// The map, once the node belongs to a cluster.
    pub(crate) fn map(&self) -> Option<&Arc<Map>> {
        self.identity.founded_map()
    }

    /// The member that its replicas are, from then on.
    pub(crate) fn me(&self) -> Option<Member> {
        Some(Member { node: self.map()?.node(self.name())?.id, incarnation: self.identity.incarnation })
    }

    /// The nodes to have links with, and this one.
    pub(crate) fn addresses(&self) -> &[NodeAddress] {
        &self.addresses
    }

    /// The founders that a node which is not founded yet has not heard from.
    pub(crate) fn absent_founders(&self) -> Vec<String> {
        self.founding.absent().map(|node| self.identity.settings.name(node).to_owned()).collect()
    }

    /// What it says of itself on a link to a peer, when its groups have `reached` this version.
    pub(crate) fn hello(&self, reached: Version) -> Hello {
        let standing =
            |(map, me): (&Arc<Map>, Member)| Standing { node: me.node, lineage: map.lineage, map: map.epoch };
        Hello {
            name: self.identity.name.clone(),
            incarnation: self.identity.incarnation,
            run: self.run,
            shard: self.shard,
            shards: self.identity.shards,
            settings: self.identity.settings.clone(),
            stage: self.identity.stage.clone(),
            standing: self.map().zip(self.me()).map(standing),
            support: self.support.clone(),
            reached,
            sightings: Vec::new(),
            profile: self.profile.clone(),
        }
    }

    /// How far this shard has come, if its log has had so many forced `writes`.
    pub(crate) fn progress(&self, writes: u64) -> Option<Progress> {
        self.identity.runs.progress(writes)
    }

    /// Checks that a peer has not seen the node further on than that.
    pub(crate) fn check_sightings(
        &self,
        hello: &Hello,
        writes: u64,
        output: &mut Output,
        now: Instant,
    ) -> Result<(), Objection> {
        let Identity { name, incarnation, runs, .. } = &self.identity;
        if !hello.sightings.iter().any(|seen| runs.lack(seen, *incarnation, (self.shard, writes))) {
            return Ok(());
        }
        // With one replica of each group, an older copy is all that an operator can go on from.
        if self.map().is_some_and(|map| map.replicas == 1) {
            let warning =
                "the data directory has gone back in time, and no other node has the writes that it lacks";
            output.warn(warning.into(), now);
            return Ok(());
        }
        Err(Objection::Expel(Error::WentBack { name: name.clone(), witness: hello.name.clone() }))
    }

    /// Has the identity stored anew.
    pub(crate) fn rewrite(&mut self) {
        self.must_rewrite = true;
    }

    /// Takes a peer's checked hello, which counts towards founding if both are founders.
    pub(crate) fn handle_hello(&mut self, hello: &Hello) {
        if hello.shard == 0
            && self.identity.stage.is_founding()
            && let Some(node) = self.identity.settings.node(&hello.name)
        {
            let founder = Member { node, incarnation: hello.incarnation };
            self.founding.hear(founder, hello.stage.clone(), hello.support.clone());
        }
    }

    /// Takes note that the link to a peer's shard has ended.
    pub(crate) fn handle_peer_lost(&mut self, name: &str, shard: u16) {
        if let Some(node) = self.identity.settings.node(name).filter(|_| shard == 0) {
            self.founding.lose(node);
        }
    }

    /// The objection to a cluster whose version this program cannot run.
    pub(crate) fn incompatible(&self, mismatch: &Mismatch) -> Objection {
        Objection::Expel(Error::Incompatible(format!("{} {mismatch}", self.name())))
    }

    /// Whether `map` is later than the one that it goes by.
    pub(crate) fn is_news(&self, map: &Map) -> bool {
        Some(map.epoch) > self.map().map(|known| known.epoch)
    }

    /// Takes a map that was chosen, or that begins a generation.
    pub(crate) fn handle_map(
        &mut self,
        map: Arc<Map>,
        output: &mut Output,
        now: Instant,
    ) -> Result<(), Objection> {
        self.check_map(&map)?;
        let identity = &self.identity;
        let latest = [&identity.map, &self.next_map].into_iter().flatten().map(|map| map.epoch).max();
        if self.shard != 0 || Some(map.epoch) < latest {
            return Ok(());
        }
        let (name, listed) = (identity.name.clone(), map.node(&identity.name).map(|entry| entry.id));
        let expulsion = match self.me().zip(identity.stage.founded()) {
            Some((me, cluster)) if cluster != map.cluster && !map.is_founder(me) => {
                Error::Fenced { name, cluster, successor: map.cluster }
            }
            Some((me, cluster)) if listed != Some(me.node) => Error::Removed { name, cluster },
            None if map.has_removed(&name) && (identity.stage.is_founding() || identity.map.is_some()) => {
                Error::Removed { name, cluster: map.cluster }
            }
            None if listed.is_none() => {
                let waits = "and waits for `loggos node add`";
                output.warn(format!("{name} is not a node of cluster {} yet, {waits}", map.cluster), now);
                return Ok(());
            }
            _ => {
                self.next_map = Some(map);
                return Ok(());
            }
        };
        Err(Objection::Expel(expulsion))
    }

    fn check_map(&self, map: &Map) -> Result<(), Objection> {
        map.check().map_err(String::from)?;
        let groups = self.identity.settings.groups;
        if self.is_news(map) && !map.routing().has_had(groups) {
            return Err(
                format!("expected groups {groups}, found groups {}", map.routing().doubled_groups()).into()
            );
        }
        if let Some(known) = &self.identity.map
            && !known.is_kin(map.lineage, map.cluster, map.epoch)
        {
            return Err(format!("expected cluster {}, found cluster {}", known.cluster, map.cluster).into());
        }
        self.support.check_reached(map.first_version).map_err(|mismatch| self.incompatible(&mismatch))
    }

    /// The identity that it should have next, if any. It must be made durable before it counts.
    pub(crate) fn next_identity(&self, now: Instant) -> Option<Identity> {
        let identity = Some(&self.identity).filter(|_| self.shard == 0)?;
        let map = match (self.next_map.as_ref().filter(|map| self.is_news(map)), &identity.stage) {
            (Some(map), _) => map.clone(),
            (None, _) if self.must_rewrite => return Some(identity.clone()),
            (None, Stage::Founded(_)) if identity.lease > self.lease.0 && now >= self.lease.1 => {
                return Some(Identity { lease: self.lease.0, ..identity.clone() });
            }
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
        let settings = &self.identity.settings;
        Map::found(charter, self.cluster.entries(), settings.groups, settings.replicas, self.window)
    }

    /// Takes the node's next identity, which is durable.
    pub(crate) fn handle_durable(&mut self, identity: Identity) {
        self.to_announce = Some(identity.clone()).filter(|_| self.shard == 0);
        (self.to_adopt, self.must_rewrite) = (Some(identity), false);
    }

    /// On the first shard: a durable identity to pass to the others, once.
    pub(crate) fn poll_announcement(&mut self) -> Option<Identity> {
        self.to_announce.take()
    }

    /// Whether a durable identity waits to be [adopted](Self::adopt).
    pub(crate) fn must_adopt(&self) -> bool {
        self.to_adopt.is_some()
    }

    /// Whether that identity is of a recovery, which gives the cluster a new id.
    pub(crate) fn must_change_cluster(&self) -> bool {
        let (cluster, next) = (self.identity.stage.founded(), self.to_adopt.as_ref());
        cluster.zip(next).is_some_and(|(cluster, next)| next.stage != Stage::Founded(cluster))
    }

    /// Takes on that identity. Returns any map that came meanwhile, which was checked against the last one
    /// and must be [handled](Self::handle_map) again. `caveat` is logged with a new cluster.
    pub(crate) fn adopt(&mut self, caveat: Option<&str>, now: Instant) -> Option<Arc<Map>> {
        let identity = self.to_adopt.take().expect("an identity waits");
        let before = std::mem::replace(&mut self.identity, identity);
        (self.addresses, self.adopted) = (addresses(&self.identity, &self.cluster), now);
        if let Some((map, me)) = self.map().zip(self.me()).filter(|_| self.shard == 0)
            && before.founded_map().is_none_or(|known| known.epoch != map.epoch)
        {
            log_map(map, me, before.stage.founded(), caveat);
        }
        self.next_map.take()
    }
}

fn addresses(identity: &Identity, told: &Cluster) -> Vec<NodeAddress> {
    let mapped = identity.map.iter().flat_map(|map| &map.nodes);
    let mut nodes =
        Vec::from_iter(mapped.map(|entry| told.node(&entry.name).cloned().unwrap_or_else(|| entry.into())));
    if identity.founded_map().is_none() {
        nodes.extend(Vec::from_iter(told.nodes().iter().filter(|node| !nodes.contains(node)).cloned()));
    }
    nodes.truncate(NODES);
    nodes
}

fn log_map(map: &Map, me: Member, before: Option<ClusterId>, caveat: Option<&str>) {
    let (id, names) = (map.cluster, Vec::from_iter(map.nodes.iter().map(|entry| &*entry.name)).join(", "));
    match (before, caveat) {
        (Some(before), _) if before == id => log!(
            INFO,
            "map {} has the nodes {names}, {} groups and {} replicas",
            map.epoch.number,
            map.groups(),
            map.replicas
        ),
        (Some(before), _) => log!(WARN, "cluster {before} was recovered as cluster {id}, on {names}"),
        (None, _) if !map.is_founder(me) => {
            log!(INFO, "joined cluster {id} as a new member, to catch up and then vote")
        }
        (None, Some(caveat)) => log!(WARN, "founded cluster {id}, {caveat}"),
        (None, None) => log!(INFO, "founded cluster {id}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::fixtures::{NOW, blank, node_of, setup};

    #[test]
    fn founding_waits_for_every_founder_and_no_step_counts_until_it_is_durable() {
        let [mut first, second] = [0, 1].map(|index| node_of(&blank(setup(index, 2))));
        assert_eq!((first.next_identity(NOW), first.absent_founders()), (None, vec!["n2".into()]));
        first.handle_hello(&second.hello(Version::FIRST));
        let agreed = first.next_identity(NOW).unwrap();
        assert!(matches!(agreed.stage, Stage::Agreed(..)));
        assert_eq!((first.hello(Version::FIRST).stage, first.poll_announcement()), (Stage::Blank, None));
        first.handle_durable(agreed.clone());
        first.adopt(None, NOW);
        assert_eq!(first.hello(Version::FIRST).stage, agreed.stage);
        assert_eq!(first.poll_announcement(), Some(agreed));
    }

    #[test]
    fn the_map_of_another_cluster_is_refused() {
        let foreign = setup(0, 2).identity.map.unwrap();
        let refusal = node_of(&setup(0, 3)).handle_map(foreign, &mut Output::default(), NOW);
        assert!(matches!(refusal, Err(Objection::Refuse(reason)) if reason.starts_with("expected cluster")));
    }

    #[test]
    fn a_map_without_the_node_expels_it() {
        let mut node = node_of(&setup(0, 3));
        let mut map = Map::clone(node.map().unwrap());
        // The placement must not name a node that the map lacks, so another takes its place.
        (map.nodes[0].name, map.epoch) = ("n9".into(), map.epoch.next());
        let expulsion = node.handle_map(map.into(), &mut Output::default(), NOW);
        assert!(matches!(expulsion, Err(Objection::Expel(Error::Removed { .. }))));
    }
}
