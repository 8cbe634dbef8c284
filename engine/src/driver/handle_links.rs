//! A shard's share of its node's handle: the session for this shard's groups, and that session's links.
//!
//! The link to the shard itself carries the same frames as any other, within the thread. Those to other nodes
//! leave by the shard's socket. Outside the session, all of them are known as [`LinkId::Local`].

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    task::Waker,
    time::Instant,
};

use loggos_client::internal::Session;
use loggos_net::{
    Role, WireVersion,
    link::{LinkAction, LinkEvent, LinkId},
};

use crate::NodeAddress;

pub(crate) struct HandleLinks {
    /// Another thread takes it only to time calls out, while the shard is stuck.
    session: Arc<Mutex<Session>>,
    /// The address of this shard.
    address: NodeAddress,
    waker: Waker,
    /// The link to this shard.
    direct: Option<LinkId>,
    /// What the session has yet to hear of.
    events: Vec<LinkEvent>,
    /// What the session wants of the socket.
    actions: VecDeque<LinkAction>,
    deadline: Option<Instant>,
}

impl HandleLinks {
    /// `waker` wakes the shard at `address`.
    pub(crate) fn new(session: Arc<Mutex<Session>>, address: NodeAddress, waker: Waker) -> Self {
        let (direct, events, actions, deadline) = Default::default();
        Self { session, address, waker, direct, events, actions, deadline }
    }

    /// Takes what has happened on one of its links to other nodes.
    pub(super) fn handle_link(&mut self, event: LinkEvent) {
        self.events.push(event);
    }

    /// Takes what the shard does on the link to itself.
    pub(super) fn handle_shard_action(&mut self, action: LinkAction) {
        match action {
            LinkAction::Send(link, _, frame) if self.direct == Some(link) => {
                self.events.push(LinkEvent::Frame(link, frame))
            }
            LinkAction::Close(link, ending) if self.direct == Some(link) => {
                self.direct = None;
                self.events.push(LinkEvent::Down(link, ending));
            }
            _ => {}
        }
    }

    /// Whether the session has anything to hear of.
    pub(super) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Gives the session a turn, and appends what it sends to this shard.
    pub(super) fn turn(&mut self, to_shard: &mut Vec<LinkEvent>) {
        let mut session = self.session.lock().expect("no waker panics");
        let events = self.events.drain(..).map(|mut event| {
            *event.link_mut() = LinkId::Dialled(event.link().number());
            event
        });
        session.turn(events, &self.waker);
        while let Some(mut action) = session.poll_link() {
            *action.link_mut() = LinkId::Local(action.link().number());
            match action {
                LinkAction::Dial(link, to)
                    if to.name == self.address.name && to.port == self.address.port =>
                {
                    self.direct = Some(link);
                    to_shard.push(LinkEvent::Up(link, Role::Client, WireVersion::NEWEST));
                    self.events.push(LinkEvent::Up(link, Role::Node(to.name), WireVersion::NEWEST));
                }
                LinkAction::Send(link, _, frame) if self.direct == Some(link) => {
                    to_shard.push(LinkEvent::Frame(link, frame))
                }
                LinkAction::Close(link, ending) if self.direct == Some(link) => {
                    self.direct = None;
                    to_shard.push(LinkEvent::Down(link, ending));
                }
                action => self.actions.push_back(action),
            }
        }
        self.deadline = session.deadline();
    }

    /// The next thing for the socket to do.
    pub(super) fn poll_link(&mut self) -> Option<LinkAction> {
        self.actions.pop_front()
    }

    /// When the session needs its next turn, if no input comes first.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}
