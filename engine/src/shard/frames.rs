//! Input from the network: which component each frame goes to.
//!
//! Whatever the other end has sent is checked before it reaches a replica. An error ends its link.

use std::{sync::Arc, time::Duration};

use loggos_core::{Instant, Slot, StateMachine};
use loggos_net::{
    Frame, Role, TOO_OLD_FOR_SPLITS,
    link::{Ending, LinkEvent, LinkId},
    wire::{AdminRequest, Call, CallBody, Greeting, Hello, TransferAlive},
};
use loggos_paxos::{Envelope, Message, NotLeader, Span};

use super::{
    Shard, admin,
    clients::{Admission, Rejection, Wanted},
    identity::Objection,
    peer_id::PeerId,
    peers::check_hello,
    replier::{Caller, Replier},
    shutdown::STOPPING,
};

const TOO_OLD_TO_AMEND: &str = "the cluster has zones, read-only nodes or split groups, and this program is too old to keep them. Use a newer Loggos";

impl<M: StateMachine> Shard<M> {
    /// Takes what happened on a link.
    pub fn handle_link(&mut self, event: LinkEvent, now: Instant) {
        self.output.links().observe(&event);
        match event {
            LinkEvent::Up(link, ..) if self.shutdown.is_closing() => {
                self.output.links().close(link, Ending::Lost(STOPPING.into()))
            }
            LinkEvent::Up(link @ (LinkId::Accepted(_) | LinkId::Local(_)), role, _) => {
                self.clients.insert(link, role, now)
            }
            LinkEvent::Up(link, ..) => {
                self.peers.handle_connected(link, self.node.hello(self.groups.reached()), &mut self.output)
            }
            LinkEvent::Frame(link, bytes) => {
                if let Err(reason) = Frame::for_each_in(&bytes, |frame| self.handle_frame(link, frame, now)) {
                    let ending = Ending::Refused(reason);
                    self.forget_link(link, &ending, now);
                    self.output.links().close(link, ending);
                }
            }
            LinkEvent::Down(link, ending) => self.forget_link(link, &ending, now),
        }
    }

    fn forget_link(&mut self, link: LinkId, ending: &Ending, now: Instant) {
        self.clients.remove(link);
        let was_peer = self.peers.forget(link, ending, &mut self.node, &mut self.output, now);
        if let (false, Ending::Refused(reason)) = (was_peer, ending) {
            self.output.warn(format!("refused a link: {reason}"), now);
        }
    }

    fn handle_frame(&mut self, link: LinkId, frame: Frame, now: Instant) -> Result<(), String> {
        match (self.peers.hear(link, now), frame) {
            (None, frame) => self.handle_client_frame(link, frame, now),
            (Some(_), Frame::Hello(hello)) => self.handle_hello(link, &self.peers.role(link), hello, now),
            (Some(true), Frame::Map(map)) => self.handle_map(Arc::new(map), now),
            // Before a hello it is unchecked whose it is, and it will be sent again.
            (Some(false), Frame::Map(_)) => Ok(()),
            (Some(_), frame) => self.handle_peer_frame(link, frame, now),
        }
    }

    fn handle_hello(&mut self, link: LinkId, role: &Role, hello: Hello, now: Instant) -> Result<(), String> {
        let reached = self.groups.reached();
        let checked = check_hello(&hello, role, &self.node, reached, self.backend.check_peer_links());
        match checked
            .and_then(|()| self.node.check_sightings(&hello, self.backend.writes(), &mut self.output, now))
        {
            Ok(()) => {}
            Err(Objection::Refuse(reason)) => return Err(reason),
            Err(Objection::Expel(error)) => {
                let reason = error.to_string();
                self.expel(error);
                return Err(reason);
            }
        }
        if !self.peers.has(link) {
            if !self.peers.accept(link, &hello, self.node.hello(reached), &mut self.output, now) {
                return Ok(());
            }
            self.clients.remove(link);
        }
        self.peers.handle_hello(link, hello, &mut self.node, &mut self.groups, &mut self.output, now)
    }

    fn handle_peer_frame(&mut self, link: LinkId, frame: Frame, now: Instant) -> Result<(), String> {
        // A frame that overtook its sender's hello will be sent again.
        let Some(sender) = self.peers.sender(link) else { return Ok(()) };
        let Self { node, groups, backend, jobs, output, .. } = self;
        match frame {
            Frame::Paxos(envelope) if envelope.from.node != sender.node => {
                return Err("it sent a message in another node's name".into());
            }
            Frame::Paxos(envelope) => self.handle_message(link, envelope, now),
            Frame::Call(call @ Call { body: CallBody::ReadIndex(_), .. }) => {
                self.handle_call(link, call, false, now)
            }
            Frame::Reply(reply) => groups.handle_read_index(sender.node, reply, now),
            Frame::Heartbeat(heartbeat) => {
                self.peers.handle_heartbeat(link, heartbeat, node, groups, output, now)
            }
            Frame::HeartbeatReply(reply) => self.peers.handle_heartbeat_reply(link, &reply, groups, now),
            Frame::Marker(marker) => self.peers.handle_marker(link, marker, groups.outbox(), output),
            Frame::Receipt(receipt) => self.peers.handle_receipt(link, receipt),
            Frame::Pull(pull) => {
                let (transfer, route) = (pull.transfer, (link, self.peers.flow_mut(link)));
                self.sender.handle_pull((sender, route), pull, groups, jobs, output, now);
                self.keep_transfer(sender, link, transfer, now);
            }
            Frame::Chunk(chunk) => self.receiver.handle_chunk((sender, chunk), groups, &**backend, jobs, now),
            Frame::TransferAlive(TransferAlive::Storing(transfer)) => {
                self.keep_transfer(sender, link, transfer, now)
            }
            Frame::TransferAlive(TransferAlive::Sending(transfer)) => {
                _ = self.receiver.hear(sender, transfer, now)
            }
            Frame::HistoryRequest(request) => {
                let (history, mut sources) = self.history(now);
                history.handle_request(sender.node, request, &mut sources);
            }
            Frame::HistoryPage(page) => {
                let (history, mut sources) = self.history(now);
                history.handle_page(sender.node, page, &mut sources);
            }
            _ => return Err("it sent a client's frame on a link between nodes".into()),
        }
        Ok(())
    }

    /// Keeps a snapshot that `peer` is at work on, and the log that follows it.
    fn keep_transfer(&mut self, peer: PeerId, link: LinkId, transfer: u64, now: Instant) {
        if let Some((group, slot)) = self.sender.hear(peer, transfer, now) {
            let group = self.groups.get_mut(group).expect("it was frozen here");
            self.log_sender.handle_transfer(
                (peer.node, link, slot),
                group,
                &mut self.jobs,
                &mut self.output,
                now,
            );
        }
    }

    /// What would add to a log that the disk is not keeping up with is dropped, and sent again later.
    fn handle_message(&mut self, link: LinkId, envelope: Envelope, now: Instant) {
        let (is_stuck, node) = (self.is_stuck(), envelope.from.node);
        let Self { log_sender, groups, peers, jobs, output, .. } = self;
        let Some(group) = groups.get_mut(envelope.group) else { return };
        let is_for_replica = match envelope.message {
            Message::Accept { .. } | Message::Prepare { span: Span::Single, .. } => {
                !is_stuck && !self.backend.is_backlogged()
            }
            // With flow control, no more than a window of them follows the last receipt.
            Message::Chosen { .. } => !is_stuck || output.links().has_flow_control(link),
            Message::Fetch { from } => {
                let log = (group, self.backend.index());
                !log_sender.handle_fetch((node, link, from), log, peers.flow_mut(link), jobs, output, now)
            }
            Message::Repair(lost) => !log_sender.handle_repair(node, lost, group, self.backend.index(), jobs),
            Message::Learned { behind: false, .. } => {
                log_sender.handle_caught_up(node, envelope.group, jobs);
                group.handle_caught_up(node);
                true
            }
            _ => true,
        };
        if is_for_replica {
            groups.handle_message(envelope, now);
        }
    }

    fn handle_client_frame(&mut self, link: LinkId, frame: Frame, now: Instant) -> Result<(), String> {
        match self.clients.handle_frame(link, frame, now)? {
            None => {}
            Some(Wanted::Peering(role, hello)) => self.handle_hello(link, &role, hello, now)?,
            Some(Wanted::Welcome(greeting)) => {
                if greeting.wants_spread {
                    self.spread_leaders(now);
                }
                self.send_welcome(link, greeting, now)?
            }
            Some(Wanted::Call { call, is_admin }) => self.handle_call(link, call, is_admin, now),
            Some(Wanted::Admin(request)) => {
                let amends = matches!(request, AdminRequest::Amend(_) | AdminRequest::Recover(_));
                if amends
                    && self.output.links().is_old(link)
                    && self.node.map().is_some_and(|it| !it.suits_release_1())
                {
                    return Err(TOO_OLD_TO_AMEND.into());
                }
                self.handle_admin_request(request, now)?;
                self.send_welcome(link, Greeting::PLAIN, now)?;
            }
        }
        Ok(())
    }

    /// Once a group is split, release 1 can be sent none: it would route by a plain remainder.
    fn send_welcome(&mut self, link: LinkId, greeting: Greeting, now: Instant) -> Result<(), String> {
        let welcome = Frame::Welcome(self.welcome(greeting, now));
        if self.output.links().send(link, &welcome) { Ok(()) } else { Err(TOO_OLD_FOR_SPLITS.into()) }
    }

    /// Gives a call to its group, which answers in [`deliver`](Self::deliver), or else refuses it now.
    fn handle_call(&mut self, link: LinkId, call: Call, is_admin: bool, now: Instant) {
        let deadline = now + Duration::from_millis(call.time_left_ms.into());
        let (caller, group, cost) = (
            Caller { link, id: call.id, group: call.group, splits: call.splits, deadline },
            call.group,
            call.body.items().cost(),
        );
        let Self { node, groups, backend, quota, window, limits, output, .. } = self;
        let admission = Admission { groups, backend: &**backend, quota, window, limits, now };
        let admitted = admission.check(&call, is_admin, output).and_then(|()| {
            let replier = &mut Replier::new(now, node.map(), window, output, &|_| 0);
            groups.admit(group, caller, call.body, replier).map_err(|NotLeader| Rejection::NotLeader)
        });
        let answer = match admitted {
            Ok(()) => return self.gathering.note_call(cost),
            Err(Rejection::NotLeader) => self.health(now).redirect(group),
            Err(Rejection::Answer(answer)) => answer,
        };
        Replier::new(now, self.node.map(), &mut self.window, &mut self.output, &|_| 0).answer(
            caller,
            Slot(0),
            answer,
        );
    }

    /// Has the leaders spread for a while, because an administrator waits for that.
    pub fn spread_leaders(&mut self, now: Instant) {
        self.gathering.spread(now);
    }

    /// Takes an administrator's request. It may come to nothing, and does no harm if it is repeated.
    pub fn handle_admin_request(&mut self, request: AdminRequest, now: Instant) -> Result<(), String> {
        if !matches!(request, AdminRequest::Audit(_) | AdminRequest::Upgrade(_)) {
            self.backend.check_node_changes()?;
        }
        match request {
            AdminRequest::Audit(audits) => admin::begin_audits(audits, &mut self.groups),
            AdminRequest::Upgrade(version) => {
                admin::upgrade(version, &self.node, &self.peers, &mut self.groups)?
            }
            AdminRequest::Drain(is_draining) => {
                // A group that has halted here would refuse every call, if it were led from here.
                let has_halted = self.groups.all().iter().any(|group| group.halted().is_some());
                self.peers.set_draining(is_draining || has_halted || self.shutdown.is_requested())
            }
            AdminRequest::Amend(map) => admin::propose_map(map, &self.node, &mut self.groups)?,
            AdminRequest::Recover(map) => {
                self.handle_map(Arc::new(admin::check_recovery(map, &self.node)?), now)?
            }
        }
        Ok(())
    }
}
