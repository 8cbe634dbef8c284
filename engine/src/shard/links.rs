//! Opening links, passing their frames on, and ending them.

use std::{collections::BTreeSet, sync::Arc};

use loggos_core::{Instant, StateMachine, shard_of};
use loggos_net::{
    Frame, Role,
    link::{Ending, LinkEvent, LinkId},
};
use loggos_paxos::map::Map;

use super::{Shard, peers::LinkState};

pub(super) const STOPPING: &str = "the node is stopping";
pub(super) const ADMINS_ONLY: &str = "that takes an admin's certificate";

/// A link that someone else opened, and that is not a peer's.
pub(super) enum Visitor {
    /// It has said nothing since this instant.
    Stranger(Role, Instant),
    /// A client, with the id of its last call and the time of its last welcome.
    Client { last_call: u64, welcomed: Instant, is_admin: bool },
}

/// Why a link must end. Whatever the other end sent is checked before it reaches a replica.
pub(super) type Refusal = String;

impl<M: StateMachine> Shard<M> {
    /// Takes what happened on a link.
    pub fn handle_link(&mut self, event: LinkEvent, now: Instant) {
        self.links.observe(&event);
        match event {
            LinkEvent::Up(link, ..) if self.is_stopping => {
                self.links.close(link, Ending::Lost(STOPPING.into()))
            }
            LinkEvent::Up(link @ (LinkId::Accepted(_) | LinkId::Local(_)), role, _) => {
                drop(self.visitors.insert(link, Visitor::Stranger(role, now)))
            }
            LinkEvent::Up(link, ..) => match self.peers.links.get_mut(&link) {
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
            return match frame {
                Frame::Hello(hello) => {
                    let role = Role::Node(peer.target.0.clone());
                    self.handle_hello(link, &role, hello, now)
                }
                // Before a hello it is unchecked whose it is, and it will be sent again.
                Frame::Map(_) if matches!(peer.state, LinkState::Up) => Ok(()),
                Frame::Map(map) => self.handle_map(Arc::new(map), now),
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
                match visitor {
                    // Once a turn is enough, and a welcome is far larger than a greeting.
                    Visitor::Client { welcomed, .. } if *welcomed == now => return Ok(()),
                    Visitor::Client { welcomed, .. } => *welcomed = now,
                    Visitor::Stranger(role, _) => {
                        *visitor =
                            Visitor::Client { last_call: 0, welcomed: now, is_admin: *role == Role::Admin }
                    }
                }
                self.links.send(link, &Frame::Welcome(self.welcome(greeting.wants_status, now)));
            }
            (Some(Visitor::Client { last_call, is_admin, .. }), Frame::Call(call)) => {
                if call.id > *last_call {
                    *last_call = call.id;
                    let is_admin = *is_admin;
                    self.handle_call(link, call, is_admin, now);
                }
            }
            (Some(Visitor::Client { is_admin: true, .. }), Frame::AdminRequest(order)) => {
                self.handle_admin_request(order, now)?;
                self.links.send(link, &Frame::Welcome(self.welcome(false, now)));
            }
            (Some(Visitor::Client { .. }), Frame::AdminRequest(_)) => {
                return Err(ADMINS_ONLY.into());
            }
            (Some(_), _) => {
                return Err("a link starts with a hello or a greeting, and a client only makes calls".into());
            }
        }
        Ok(())
    }

    pub(super) fn end_silent_links(&mut self, now: Instant) {
        let peers = self.peers.links.iter().map(|(&link, peer)| (link, peer.heard));
        let strangers = self.visitors.iter().filter_map(|(&link, visitor)| match visitor {
            Visitor::Stranger(_, since) => Some((link, *since)),
            Visitor::Client { .. } => None,
        });
        let silent =
            peers.chain(strangers).filter(|&(_, heard)| now.since(heard) > self.setup.limits.link.silence);
        for (link, _) in Vec::from_iter(silent) {
            self.close(link, Ending::Lost("no answer".into()), now);
        }
    }

    /// Dials the links that are missing.
    pub(super) fn dial_peers(&mut self, now: Instant) {
        for address in self.addresses.iter().filter(|address| address.name != self.setup.identity.name) {
            // The first shard is always dialled, since it says how many there are.
            let shards = self.peers.shards.get(&address.name).copied().unwrap_or(1);
            let shared = self.setup.groups().take(shards.into()).map(|group| shard_of(group, shards));
            for target in
                BTreeSet::from_iter(shared.chain([0])).into_iter().map(|shard| (address.name.clone(), shard))
            {
                if self.peers.is_due(&target, now) {
                    self.peers.insert(
                        self.links.dial(address.shard(target.1)),
                        target,
                        LinkState::Dialling,
                        now,
                    );
                }
            }
        }
        self.peers.resting.retain(|_, &mut until| now < until);
        self.greet_peers(now);
    }

    /// Ends the links of nodes that `map` no longer has. Any that dials again is told why.
    pub(super) fn drop_removed_peers(&mut self, map: &Map, now: Instant) {
        let is_kept = |node| map.nodes.iter().any(|entry| entry.id == node);
        let removed = self.peers.links.iter().filter(|(_, peer)| match peer.state {
            LinkState::Open { contact, .. } => !is_kept(contact.member.node),
            _ => false,
        });
        for link in Vec::from_iter(removed.map(|(&link, _)| link)) {
            self.close(link, Ending::Lost("the node was removed".into()), now);
        }
        self.peers.shards.retain(|name, _| map.node(name).is_some());
        self.detector.retain(is_kept);
    }

    pub(super) fn close_all(&mut self, reason: &str) {
        let visitors = std::mem::take(&mut self.visitors).into_keys();
        for link in std::mem::take(&mut self.peers).links.into_keys().chain(visitors) {
            self.links.close(link, Ending::Lost(reason.into()));
        }
    }

    pub(super) fn close(&mut self, link: LinkId, ending: Ending, now: Instant) {
        self.forget(link, &ending, now);
        self.links.close(link, ending);
    }

    fn forget(&mut self, link: LinkId, ending: &Ending, now: Instant) {
        let (is_refused, limits) = (matches!(ending, Ending::Refused(_)), &self.setup.limits);
        self.visitors.remove(&link);
        if let Some((name, shard)) = self.peers.remove(link) {
            if let Some(node) = self.setup.identity.terms.node(&name).filter(|_| shard == 0) {
                self.founding.lose(node);
            }
            self.complaints.warn(format!("no link to {name}: {}", ending.reason()), now);
            self.peers.resting.insert(
                (name, shard),
                now + if is_refused { limits.link.silence } else { limits.link.redial },
            );
        } else if is_refused {
            self.complaints.warn(format!("refused a link: {}", ending.reason()), now);
        }
    }
}
