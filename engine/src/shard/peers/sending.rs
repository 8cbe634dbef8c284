//! Sending the replicas' messages, within each link's window.
//!
//! A follower that cannot keep up is sent no further accepts, and later fetches what it has missed. A
//! majority always gets them: nothing is decided until those followers have caught up, so the pipeline bounds
//! what waits for them.

use loggos_core::{GroupId, Instant, NodeId, StateMachine};
use loggos_net::{
    Frame,
    link::LinkId,
    wire::{Marker, Traffic},
};
use loggos_paxos::{Envelope, Member, Message, Outbox, Outgoing, Recipient, ReplicaContext};
use smallvec::SmallVec;

use super::{Flow, Peers};
use crate::shard::{groups::Groups, output::Output};

/// Some of a group's other nodes, each with the link to it.
type Links = SmallVec<[(NodeId, LinkId); 8]>;

impl Peers {
    /// Sends a replica's message to the peers that it is for. Returns it if it is for that replica too.
    /// `is_catching_up` says whether a node is being sent the log that it lacks, or a snapshot.
    pub(crate) fn send<M: StateMachine>(
        &mut self,
        Outgoing { to, envelope }: Outgoing,
        groups: &Groups<M>,
        is_catching_up: impl Fn(NodeId, GroupId) -> bool,
        output: &mut Output,
        now: Instant,
    ) -> Option<Envelope> {
        let (group, from, mut links) = (envelope.group, envelope.from, Links::new());
        let context = groups.get(group).expect("the message came from this group").replica().context();
        let (one, all) = match to {
            Recipient::Node(node) => (Some(node), None),
            Recipient::All => (None, Some(context.audience())),
        };
        for node in all.into_iter().flatten().chain(one) {
            let Some(link) = self.link_to(node, group) else { continue };
            match envelope.message {
                // It would drop the batch, which lies beyond a gap, and the link is better spent on closing
                // that. It needs to hear only how far it has to go.
                Message::Accept { ref entry, chosen }
                    if is_catching_up(node, group) && self.has_level_majority(context, &is_catching_up) =>
                {
                    let message = Message::Decide { ballot: entry.ballot, chosen };
                    output.links().send(link, &Frame::Paxos(Envelope { group, from, message }));
                }
                _ => links.push((node, link)),
            }
        }
        let bytes = envelope.message.cost();
        if bytes > 0 {
            let window = groups.waiting_bytes() + self.limits.follower_bytes;
            let full = self.take_full(&mut links, &envelope, window);
            if to == Recipient::All {
                for link in complete_majority(&mut links, full, context) {
                    if let Some(flow) = self.flow_mut(link) {
                        flow.pass_over();
                    }
                }
            }
        }
        let frame = Frame::Paxos(envelope);
        if !output.links().send_all(links.iter().map(|&(_, link)| link), &frame) {
            let warning =
                "the cluster is being upgraded, and a node still runs release 1, which cannot follow";
            output.warn(format!("{warning}. `loggos status` names it"), now);
        }
        for &(_, link) in links.iter().filter(|_| bytes > 0) {
            if let Some(flow) = self.flow_mut(link) {
                flow.note_sent(Traffic::Accepts, bytes, output.links(), now);
            }
        }
        let Frame::Paxos(envelope) = frame else { unreachable!("it was made of an envelope") };
        (to == Recipient::All || to == Recipient::Node(from.node)).then_some(envelope)
    }

    /// Takes those out of `links` that have no room for `envelope`, and returns them in the order in which they are
    /// to make up a majority. Were they to take turns, each would miss a slot, and fetch all the later ones again.
    fn take_full(&mut self, links: &mut Links, envelope: &Envelope, window: usize) -> Links {
        let mut full = Links::new();
        links.retain(|&mut (node, link)| {
            let has_room = self.flow_mut(link).is_none_or(|flow| admits(flow, envelope, window));
            full.extend((!has_room).then_some((node, link)));
            has_room
        });
        let rank = |flow: &mut Flow| (flow.is_passed_over(), flow.backlog(Traffic::Accepts));
        full.sort_by_key(|&(_, link)| self.flow_mut(link).map(rank));
        full
    }

    /// Whether the voters that are well and level are a majority by themselves.
    fn has_level_majority(
        &self,
        context: &ReplicaContext,
        is_catching_up: impl Fn(NodeId, GroupId) -> bool,
    ) -> bool {
        let ReplicaContext { me, group, .. } = *context;
        context.membership.has_majority(|voter| {
            voter == me || (self.detector.is_well(group, voter) && !is_catching_up(voter.node, group))
        })
    }

    /// Takes a marker. A chunk has an answer of its own for when it is stored, so only the rest wait for the
    /// disk.
    pub(crate) fn handle_marker(
        &mut self,
        link: LinkId,
        marker: Marker,
        outbox: &Outbox,
        output: &mut Output,
    ) {
        if marker.traffic == Traffic::Chunks {
            output.links().send(link, &Frame::Receipt(marker));
        } else {
            self.receipts.hold(link, marker, outbox);
        }
    }

    /// Answers the markers whose records are durable. It must follow the messages that waited for those, or
    /// a sender would take the lack of a vote for a loss.
    pub(crate) fn send_receipts(&mut self, outbox: &Outbox, output: &mut Output) {
        self.receipts.release(outbox, output.links());
    }

    pub(crate) fn handle_receipt(&mut self, link: LinkId, receipt: Marker) {
        if let Some(flow) = self.flow_mut(link) {
            flow.handle_receipt(receipt);
        }
    }
}

/// Adds the first voters in `spare` to `links`, until they are a majority with the sender. Returns the rest.
fn complete_majority(links: &mut Links, spare: Links, context: &ReplicaContext) -> Vec<LinkId> {
    let ReplicaContext { me, ref membership, .. } = *context;
    let mut left_out = Vec::new();
    for (node, link) in spare {
        let is_reached = |voter: Member| voter == me || links.iter().any(|&(to, _)| to == voter.node);
        if membership.on(node).is_some() && !membership.has_majority(is_reached) {
            links.push((node, link));
        } else {
            left_out.push(link);
        }
    }
    left_out
}

/// Whether a link is to be given a message that has batches in it.
fn admits(flow: &mut Flow, Envelope { group, message, .. }: &Envelope, window: usize) -> bool {
    match *message {
        Message::Promise { ballot, from, .. } => flow.admit_promise(*group, ballot, from, message.cost()),
        _ => flow.backlog(Traffic::Accepts) < window,
    }
}
