//! Opening links, checking who is on them, and ending them.

use std::collections::BTreeSet;

use loggos_net::{
    Frame, Role,
    link::{Ending, LinkEvent, LinkId},
    wire::Hello,
};
use loggos_paxos::{
    Instant, Limits, Member, NodeId, StateMachine,
    election::{Claims, Contact},
};

use super::{Shard, peers::LinkState};

/// A link that someone else opened, and that is not a peer's.
pub(super) enum Visitor {
    /// It has said nothing since this instant.
    Stranger(Role, Instant),
    /// A client, with the id of its last call and the time of its last welcome.
    Client(u64, Instant),
}

/// Why a link must end. Whatever the other end sent is checked before it reaches a replica.
type Refusal = String;

impl<M: StateMachine> Shard<M> {
    /// Takes what happened on a link.
    pub fn handle_link(&mut self, event: LinkEvent, now: Instant) {
        match event {
            LinkEvent::Up(link, _) if self.is_stopping => self.links.close(link, stopping()),
            LinkEvent::Up(link @ LinkId::Accepted(_), role) => {
                drop(self.visitors.insert(link, Visitor::Stranger(role, now)))
            }
            LinkEvent::Up(link, _) => match self.peers.links.get_mut(&link) {
                Some(peer) => {
                    peer.state = LinkState::Up;
                    self.links.send(link, &self.hello());
                }
                None => self.links.close(link, Ending::Lost("the link took too long to open".into())),
            },
            LinkEvent::Frame(link, bytes) => {
                let frame = Frame::decode(&bytes).map_err(|error| error.to_string());
                if let Err(reason) = frame.and_then(|frame| self.handle_frame(link, frame, now)) {
                    self.close(link, Ending::Refused(reason), now);
                }
            }
            LinkEvent::Down(link, ending) => self.forget(link, &ending, now),
        }
    }

    fn handle_frame(&mut self, link: LinkId, frame: Frame, now: Instant) -> Result<(), Refusal> {
        if let Some(peer) = self.peers.links.get_mut(&link) {
            peer.heard = now;
            let name = self.setup.identity.terms.name(peer.target.0);
            return match frame {
                Frame::Hello(hello) => self.handle_hello(link, &Role::Node(name.to_owned()), hello, now),
                frame => self.handle_peer_frame(link, frame, now),
            };
        }
        match (self.visitors.get_mut(&link), frame) {
            (None, _) => {}
            (Some(Visitor::Stranger(role, _)), Frame::Hello(hello)) => {
                let role = role.clone();
                self.handle_hello(link, &role, hello, now)?;
            }
            (Some(visitor), Frame::Greeting(greeting)) => {
                *visitor = match *visitor {
                    // Once a turn is enough, and a welcome is far larger than a greeting.
                    Visitor::Client(_, welcomed) if welcomed == now => return Ok(()),
                    Visitor::Client(last, _) => Visitor::Client(last, now),
                    Visitor::Stranger(..) => Visitor::Client(0, now),
                };
                self.handle_greeting(link, &greeting);
            }
            (Some(Visitor::Client(last, _)), Frame::Call(call)) => {
                if call.id > *last {
                    *last = call.id;
                    self.handle_call(link, call, now);
                }
            }
            (Some(_), _) => {
                return Err("a link starts with a hello or a greeting, and a client only makes calls".into());
            }
        }
        Ok(())
    }

    fn handle_hello(&mut self, link: LinkId, role: &Role, hello: Hello, now: Instant) -> Result<(), Refusal> {
        let contact = self.check_hello(role, &hello)?;
        let (node, target) = (contact.member.node, (contact.member.node, contact.shard));
        if self.visitors.remove(&link).is_some() {
            if let Some(old) = self.peers.insert(link, target, LinkState::Up, now) {
                self.links.close(old, Ending::Lost("a newer link replaces it".into()));
            }
            self.links.send(link, &self.hello());
        }
        let peer = self.peers.links.get_mut(&link).expect("the link is a peer's by now");
        if peer.target != target {
            return Err(format!("expected shard {}, found shard {}", peer.target.1, contact.shard));
        }
        if !matches!(peer.state, LinkState::Open { .. }) {
            self.peers.shards.insert(node, contact.shards);
            if contact.shard == 0 {
                self.founding.hear(contact.member, hello.stage.clone());
            }
            peer.state = LinkState::Met { contact, run: hello.run, stage: hello.stage };
        }
        self.open_link(link)
    }

    fn check_hello(&self, role: &Role, hello: &Hello) -> Result<Contact, Refusal> {
        let Hello { name, incarnation, shard, shards, .. } = hello;
        let names = &hello.terms.names;
        if names.len() > Limits::NODES
            || names.iter().chain([name]).any(|name| name.len() > Limits::NAME_BYTES)
        {
            return Err("the names in its hello are too many or too long".into());
        }
        let (identity, shown) = (&self.setup.identity, name.escape_debug());
        if *role != Role::Node(name.clone()) {
            return Err(format!("expected the certificate of node {shown}, found that of {role}"));
        }
        if let Some(difference) = identity.terms.difference(&hello.terms) {
            return Err(format!("{} and {shown} differ: {difference}", identity.name));
        }
        let node = identity.terms.node(name).filter(|_| *name != identity.name);
        let node = node.ok_or_else(|| format!("expected a peer of {}, found {shown}", identity.name))?;
        if shard >= shards || *shards > Limits::SHARDS || !hello.stage.fits(identity.terms.names.len()) {
            return Err(format!("the hello of {shown} contradicts itself"));
        }
        Ok(Contact { member: Member { node, incarnation: *incarnation }, shard: *shard, shards: *shards })
    }

    /// Opens a link to the protocol if both ends are founded, and as the same cluster.
    fn open_link(&mut self, link: LinkId) -> Result<(), Refusal> {
        let Some(peer) = self.peers.links.get_mut(&link) else { return Ok(()) };
        let LinkState::Met { contact, run, ref stage } = peer.state else { return Ok(()) };
        let (Some(ours), Some(theirs)) = (self.setup.identity.stage.founded(), stage.founded()) else {
            return Ok(());
        };
        if ours != theirs {
            return Err(format!(
                "expected cluster {}, found cluster {}",
                ours.cluster_id(),
                theirs.cluster_id()
            ));
        }
        peer.state = LinkState::Open { contact, claims: Claims::default(), is_mutual: false };
        self.detector.meet(contact, run);
        self.groups.replicas_mut().for_each(|replica| replica.handle_link(contact.member.node));
        Ok(())
    }

    /// Says hello on each link whose other end may not know this shard's stage.
    pub(super) fn greet_peers(&mut self, now: Instant) {
        let unsure = self.peers.links.iter().filter_map(|(&link, peer)| match peer.state {
            LinkState::Dialling | LinkState::Open { is_mutual: true, .. } => None,
            LinkState::Up | LinkState::Met { .. } | LinkState::Open { .. } => Some(link),
        });
        for link in Vec::from_iter(unsure) {
            self.links.send(link, &self.hello());
            if let Err(reason) = self.open_link(link) {
                self.close(link, Ending::Refused(reason), now);
            }
        }
    }

    /// Ends the links that have gone silent, and dials those that are missing.
    pub(super) fn tend_links(&mut self, now: Instant) {
        let peers = self.peers.links.iter().map(|(&link, peer)| (link, peer.heard));
        let strangers = self.visitors.iter().filter_map(|(&link, visitor)| match visitor {
            Visitor::Stranger(_, since) => Some((link, *since)),
            Visitor::Client(..) => None,
        });
        let silent =
            peers.chain(strangers).filter(|&(_, heard)| now.since(heard) > self.setup.limits.link_silence);
        for (link, _) in Vec::from_iter(silent) {
            self.close(link, Ending::Lost("no answer".into()), now);
        }

        let later =
            (0..).map(NodeId).zip(self.setup.cluster.nodes()).skip(self.setup.me().node.0 as usize + 1);
        for (node, address) in later {
            // The first shard is always dialled, since it says how many there are.
            let shards = self.peers.shards.get(&node).copied().unwrap_or(1);
            for shard in BTreeSet::from_iter(self.setup.groups().map(|group| group.shard(shards)).chain([0]))
            {
                if self.peers.is_due((node, shard), now) {
                    self.peers.insert(
                        self.links.dial(address.shard(shard)),
                        (node, shard),
                        LinkState::Dialling,
                        now,
                    );
                }
            }
        }
        self.greet_peers(now);
    }

    pub(super) fn close_all(&mut self) {
        let visitors = std::mem::take(&mut self.visitors).into_keys();
        for link in std::mem::take(&mut self.peers).links.into_keys().chain(visitors) {
            self.links.close(link, stopping());
        }
    }

    fn close(&mut self, link: LinkId, ending: Ending, now: Instant) {
        self.forget(link, &ending, now);
        self.links.close(link, ending);
    }

    fn forget(&mut self, link: LinkId, ending: &Ending, now: Instant) {
        let (is_refused, limits) = (matches!(ending, Ending::Refused(_)), &self.setup.limits);
        self.visitors.remove(&link);
        if let Some((node, shard)) = self.peers.remove(link) {
            self.peers
                .resting
                .insert((node, shard), now + if is_refused { limits.link_silence } else { limits.redial });
            if shard == 0 {
                self.founding.lose(node);
            }
            let name = self.setup.identity.terms.name(node);
            self.complaints.warn(format!("no link to {name}: {}", ending.reason()), now);
        } else if is_refused {
            self.complaints.warn(format!("refused a link: {}", ending.reason()), now);
        }
    }

    fn hello(&self) -> Frame {
        let identity = self.setup.identity.clone();
        Frame::Hello(Hello {
            name: identity.name,
            incarnation: identity.incarnation,
            run: self.setup.run,
            shard: self.setup.shard,
            shards: identity.shards,
            terms: identity.terms,
            stage: identity.stage,
        })
    }
}

fn stopping() -> Ending {
    Ending::Lost("the node is stopping".into())
}
