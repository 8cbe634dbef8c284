//! The groups' own messages, on their way out of a shard and into it.

use loggos_core::{Instant, StateMachine};
use loggos_net::Frame;
use loggos_paxos::{Envelope, Message, Outgoing, Recipient, Span};

use super::{Journal, Shard};

impl<M: StateMachine> Shard<M> {
    /// Sends a message to the peers that it is for, and hands it over at once if it is for this node.
    pub(super) fn route(&mut self, outgoing: Outgoing, now: Instant) {
        if let Some(summer) = &mut self.summer {
            let index = self.setup.index(outgoing.envelope.group).expect("the message came from this group");
            return summer.route(outgoing, self.groups.all()[index].replica().chosen());
        }
        let Outgoing { to, envelope } = outgoing;
        let (me, group) = (envelope.from, envelope.group);
        let frame = Frame::Paxos(envelope);
        let is_sent = match to {
            Recipient::Node(node) => self.links.send_all(self.peers.route(node, group), &frame),
            Recipient::All => {
                let context =
                    self.setup.index(group).map(|index| self.groups.all()[index].replica().context());
                let audience = context.expect("the message came from this group").audience();
                self.links.send_all(audience.filter_map(|node| self.peers.route(node, group)), &frame)
            }
        };
        if !is_sent {
            let complaint =
                "the cluster is being upgraded, and a node still runs release 1, which cannot follow";
            self.complaints.warn(format!("{complaint}. `loggos status` names it"), now);
        }
        if let (true, Frame::Paxos(envelope)) =
            (to == Recipient::All || to == Recipient::Node(me.node), frame)
        {
            let group = self.groups.touch(&self.setup, group).expect("the message came from this group");
            group.replica.handle(me, envelope.message, now, &mut self.outbox);
        }
    }

    /// Takes a message from a peer.
    pub(super) fn handle_envelope(&mut self, Envelope { group, from, message }: Envelope, now: Instant) {
        // What would add to a log that the disk is not keeping up with is dropped, and sent again later.
        let is_too_much = match message {
            Message::Accept { .. } | Message::Prepare { span: Span::Single, .. } => self.is_backlogged(),
            Message::Chosen { .. } => {
                self.groups.is_lagging || self.journal.as_ref().is_some_and(Journal::is_overfull)
            }
            _ => false,
        };
        let Some(group) = self.groups.touch(&self.setup, group).filter(|_| !is_too_much) else { return };
        match message {
            Message::Fetch { from: slot } => group.keep_log_for(from.node, slot, now),
            Message::Learned { behind: false, .. } => group.handle_caught_up(from.node),
            _ => {}
        }
        group.replica.handle(from, message, now, &mut self.outbox);
    }
}
