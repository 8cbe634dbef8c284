//! Opening a link between shards: both ends say hello, and the one with the later cluster map sends it.

use loggos_core::{Instant, StateMachine};
use loggos_net::{
    Frame,
    link::{Ending, LinkId},
    wire::Hello,
};
use loggos_paxos::{Backoff, Epoch, Member, election::Contact, map::Map};

use super::{Flow, Peers, table::LinkState};
use crate::shard::{groups::Groups, identity::LocalNode, output::Output};

impl Peers {
    /// Takes note that a link which this end has dialled is connected.
    pub(crate) fn handle_connected(&mut self, link: LinkId, own: Hello, output: &mut Output) {
        match self.table.links.get_mut(&link) {
            Some(peer) => {
                peer.state = LinkState::Up;
                self.say_hello(link, own, output);
            }
            None => output.links().close(link, Ending::Lost("the link took too long to open".into())),
        }
    }

    /// Takes over a link that a peer has dialled, and answers its checked hello. Says whether it did. When
    /// two dials cross, the earlier name's link stays, and the other end will close its own.
    pub(crate) fn accept(
        &mut self,
        link: LinkId,
        hello: &Hello,
        own: Hello,
        output: &mut Output,
        now: Instant,
    ) -> bool {
        if own.name < hello.name && self.table.has_dialled(hello) {
            return false;
        }
        let target = (hello.name.clone(), hello.shard);
        if let Some(old) = self.table.find(&target) {
            self.table.remove(old);
            output.links().close(old, Ending::Lost("a newer link replaces it".into()));
        }
        self.table.insert(link, target, LinkState::Up, now);
        self.say_hello(link, own, output);
        true
    }

    fn say_hello(&self, link: LinkId, own: Hello, output: &mut Output) {
        let sightings = self.sightings.of(&self.table.links[&link].target.0);
        output.links().send(link, &Frame::Hello(Hello { sightings, ..own }));
    }

    /// Takes a checked hello on one of its links.
    pub(crate) fn handle_hello<M: StateMachine>(
        &mut self,
        link: LinkId,
        hello: Hello,
        node: &mut LocalNode,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) -> Result<(), String> {
        let peer = self.table.links.get_mut(&link).expect("the link is a peer's");
        if peer.target != (hello.name.clone(), hello.shard) {
            return Err(format!("expected shard {}, found shard {}", peer.target.1, hello.shard));
        }
        let known = hello.standing.map(|standing| standing.map);
        if !matches!(peer.state, LinkState::Open(_)) {
            node.handle_hello(&hello);
            let (name, sharding) = (hello.name.clone(), hello.sharding());
            peer.state = LinkState::Met(Box::new(hello));
            self.table.set_sharding(name, sharding);
        }
        self.open(link, node, groups, output)?;
        self.send_map(link, known, node, output, now);
        Ok(())
    }

    /// Says hello on each link whose other end may not know how far this node has come.
    ///
    /// A hello that has no news backs off. A node may wait for hours to be added, and would otherwise take a slow
    /// network from the groups.
    pub(crate) fn greet<M: StateMachine>(
        &mut self,
        node: &mut LocalNode,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        let unsure = self.table.links.iter().filter_map(|(&link, peer)| match &peer.state {
            LinkState::Dialling => None,
            LinkState::Up | LinkState::Met(_) => Some(link),
            LinkState::Open(open) => (!open.is_mutual).then_some(link),
        });
        for link in Vec::from_iter(unsure) {
            let (own, peer) = (node.hello(groups.reached()), self.table.links.get_mut(&link));
            let peer = peer.expect("it was listed just now");
            match peer.greeted.as_mut().filter(|(last, _)| *last == own) {
                Some((_, backoff)) if !backoff.is_due(self.limits.protocol.tick, now) => {}
                Some((_, backoff)) => {
                    backoff.repeat(now);
                    self.say_hello(link, own, output);
                }
                None => {
                    peer.greeted = Some((own.clone(), Backoff::new(now)));
                    self.say_hello(link, own, output);
                }
            }
            if let Err(reason) = self.open(link, node, groups, output) {
                self.close(link, Ending::Refused(reason), node, output, now);
            }
        }
    }

    /// Opens a link to the protocol if both ends are in the same cluster, and the map has the other.
    fn open<M: StateMachine>(
        &mut self,
        link: LinkId,
        node: &LocalNode,
        groups: &mut Groups<M>,
        output: &mut Output,
    ) -> Result<(), String> {
        let Some(LinkState::Met(hello)) = self.table.links.get(&link).map(|peer| &peer.state) else {
            return Ok(());
        };
        let (Some(map), Some(cluster), Some(standing)) = (node.map(), hello.stage.founded(), hello.standing)
        else {
            return Ok(());
        };
        if !map.is_kin(standing.lineage, cluster, standing.map) {
            return Err(format!("expected cluster {}, found cluster {cluster}", map.cluster));
        }
        if cluster == map.cluster && map.node(&hello.name).is_some_and(|entry| entry.id == standing.node) {
            // The cluster may have been upgraded since the hello.
            let checked = hello.support.check_reached(groups.reached());
            checked.map_err(|mismatch| format!("{} {mismatch}", hello.name))?;
            let member = Member { node: standing.node, incarnation: hello.incarnation };
            let (contact, run) =
                (Contact { member, shard: hello.shard, sharding: hello.sharding() }, hello.run);
            let flow =
                output.links().has_flow_control(link).then(|| Flow::new(link, self.limits.follower_bytes));
            self.table.open(link, contact, Hello::clone(hello), flow);
            self.detector.meet(contact, run);
            groups.handle_link(member.node);
        }
        Ok(())
    }

    /// Sends the map to a node that has an older one, or none. That is also how a node that was
    /// removed, or left behind by a recovery, comes to know it.
    pub(super) fn send_map(
        &mut self,
        link: LinkId,
        known: Option<Epoch>,
        node: &LocalNode,
        output: &mut Output,
        now: Instant,
    ) {
        let Some(map) = node.map().filter(|map| node.shard() == 0 && known < Some(map.epoch)) else { return };
        let Some(peer) = self.table.links.get_mut(&link).filter(|peer| peer.target.1 == 0) else { return };
        match peer.map_sent.as_mut().filter(|(epoch, _)| *epoch == map.epoch) {
            None => peer.map_sent = Some((map.epoch, Backoff::new(now))),
            Some((_, backoff)) if backoff.is_due(self.limits.protocol.resend, now) => backoff.repeat(now),
            Some(_) => return,
        }
        output.links().send(link, &Frame::Map(Map::clone(map)));
    }
}
