//! Who is on a link between shards, and whether the two belong together.

use std::sync::Arc;

use loggos_core::{
    Instant, StateMachine,
    limits::{NAME_BYTES, NODES, SHARDS},
};
use loggos_net::{
    Frame, Role,
    link::{Ending, LinkId},
    wire::{Hello, Standing},
};
use loggos_paxos::{Epoch, Member, election::Contact, map::Map};

use super::{Shard, links::Refusal, peers::LinkState};

impl<M: StateMachine> Shard<M> {
    pub(super) fn hello(&self) -> Frame {
        let (identity, me) = (&self.setup.identity, self.setup.me());
        let standing =
            |(map, me): (&Arc<Map>, Member)| Standing { node: me.node, lineage: map.lineage, map: map.epoch };
        Frame::Hello(Hello {
            name: identity.name.clone(),
            incarnation: identity.incarnation,
            run: self.setup.run,
            shard: self.setup.shard,
            shards: identity.shards,
            terms: identity.terms.clone(),
            stage: identity.stage.clone(),
            standing: self.setup.map().zip(me).map(standing),
            support: self.support().clone(),
            reached: self.groups.reached,
        })
    }

    pub(super) fn handle_hello(
        &mut self,
        link: LinkId,
        role: &Role,
        hello: Hello,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.check_hello(role, &hello)?;
        self.check_versions(&hello)?;
        let target = (hello.name.clone(), hello.shard);
        if self.visitors.contains_key(&link) {
            // When two dials cross, the earlier name's link stays. The other end will close this one.
            if self.setup.identity.name < hello.name && self.peers.has_dialled(&hello) {
                return Ok(());
            }
            self.visitors.remove(&link);
            if let Some(old) = self.peers.find(&target) {
                self.peers.remove(old);
                self.links.close(old, Ending::Lost("a newer link replaces it".into()));
            }
            self.peers.insert(link, target.clone(), LinkState::Up, now);
            self.links.send(link, &self.hello());
        }
        let peer = self.peers.links.get_mut(&link).expect("the link is a peer's by now");
        if peer.target != target {
            return Err(format!("expected shard {}, found shard {}", peer.target.1, hello.shard));
        }
        let (identity, known) = (&self.setup.identity, hello.standing.map(|standing| standing.map));
        if !matches!(peer.state, LinkState::Open { .. }) {
            self.peers.shards.insert(hello.name.clone(), hello.shards);
            if let Some(node) =
                identity.terms.node(&hello.name).filter(|_| hello.shard == 0 && identity.stage.is_founding())
            {
                self.founding.hear(
                    Member { node, incarnation: hello.incarnation },
                    hello.stage.clone(),
                    hello.support.clone(),
                );
            }
            peer.state = LinkState::Met(Box::new(hello));
        }
        self.open_link(link).map(|()| self.brief(link, known, now))
    }

    fn check_hello(&self, role: &Role, hello: &Hello) -> Result<(), Refusal> {
        let Hello { name, shard, shards, terms, stage, standing, .. } = hello;
        if terms.names.len() > NODES || terms.names.iter().chain([name]).any(|name| name.len() > NAME_BYTES) {
            return Err("the names in its hello are too many or too long".into());
        }
        let (identity, shown) = (&self.setup.identity, name.escape_debug());
        if *role != Role::Node(name.clone()) {
            return Err(format!("expected the certificate of node {shown}, found that of {role}"));
        }
        if let Some(difference) =
            identity.terms.difference(terms, identity.stage.is_founding() && stage.is_founding())
        {
            return Err(format!("{} and {shown} differ: {difference}", identity.name));
        }
        if self.summer.is_some() {
            return Err("summer nodes have no links to each other".into());
        }
        if *name == identity.name {
            return Err(format!("expected a peer of {}, found {shown}", identity.name));
        }
        let is_sound =
            shard < shards && *shards <= SHARDS && stage.fits(terms.names.len()) && hello.support.is_sound();
        if !is_sound || standing.is_some() != stage.founded().is_some() {
            return Err(format!("the hello of {shown} contradicts itself"));
        }
        Ok(())
    }

    /// Opens a link to the protocol if both ends are in the same cluster, and the map has the other.
    fn open_link(&mut self, link: LinkId) -> Result<(), Refusal> {
        let Some(LinkState::Met(hello)) = self.peers.links.get(&link).map(|peer| &peer.state) else {
            return Ok(());
        };
        let (Some(map), Some(cluster), Some(standing)) =
            (self.setup.map(), hello.stage.founded(), hello.standing)
        else {
            return Ok(());
        };
        if !map.is_kin(standing.lineage, cluster, standing.map) {
            return Err(format!("expected cluster {}, found cluster {cluster}", map.cluster));
        }
        if cluster == map.cluster && map.node(&hello.name).is_some_and(|entry| entry.id == standing.node) {
            // The cluster may have been upgraded since the hello.
            hello
                .support
                .check_reached(self.groups.reached)
                .map_err(|mismatch| format!("{} {mismatch}", hello.name))?;
            let member = Member { node: standing.node, incarnation: hello.incarnation };
            let (contact, run) = (Contact { member, shard: hello.shard, shards: hello.shards }, hello.run);
            self.peers.open(link, contact, run, hello.support.clone());
            self.detector.meet(contact, run);
            self.groups.replicas_mut().for_each(|replica| replica.handle_link(member.node));
        }
        Ok(())
    }

    /// Sends the map to a node that has an older one, or none. That is also how a node that was
    /// removed, or left behind by a recovery, comes to know it.
    pub(super) fn brief(&mut self, link: LinkId, known: Option<Epoch>, now: Instant) {
        let Some(map) = self.setup.map().filter(|map| self.setup.shard == 0 && known < Some(map.epoch))
        else {
            return;
        };
        let Some(peer) = self.peers.links.get_mut(&link).filter(|peer| peer.target.1 == 0) else { return };
        if peer.briefed.is_none_or(|briefed| now.since(briefed) >= self.setup.limits.protocol.resend) {
            peer.briefed = Some(now);
            self.links.send(link, &Frame::Map(Map::clone(map)));
        }
    }

    /// Says hello on each link whose other end may not know this shard's stage.
    pub(super) fn greet_peers(&mut self, now: Instant) {
        let unsure = self.peers.links.iter().filter_map(|(&link, peer)| match peer.state {
            LinkState::Dialling | LinkState::Open { is_mutual: true, .. } => None,
            LinkState::Up | LinkState::Met(_) | LinkState::Open { .. } => Some(link),
        });
        for link in Vec::from_iter(unsure) {
            self.links.send(link, &self.hello());
            if let Err(reason) = self.open_link(link) {
                self.close(link, Ending::Refused(reason), now);
            }
        }
    }
}
