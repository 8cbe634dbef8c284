//! Open links between shards: the heartbeats on them, and where each other frame goes.

use loggos_core::{Instant, StateMachine};
use loggos_net::{Frame, link::LinkId};
use loggos_paxos::Envelope;

use super::{Shard, peers::LinkState};

impl<M: StateMachine> Shard<M> {
    pub(super) fn send_heartbeats(&mut self, now: Instant) {
        let Some(map) = self.setup.map() else { return };
        for (&link, peer) in &mut self.peers.links {
            let LinkState::Open { contact, requests, .. } = &mut peer.state else { continue };
            let shared = self.groups.leaders().filter(|replica| contact.runs(replica.context().group));
            let requested = shared.filter_map(|replica| replica.lease_request(contact.member.node)).collect();
            self.links.send(
                link,
                &Frame::Heartbeat(requests.heartbeat(
                    now,
                    self.detector.health(*contact),
                    map.epoch,
                    requested,
                )),
            );
        }
    }

    pub(super) fn handle_peer_frame(
        &mut self,
        link: LinkId,
        frame: Frame,
        now: Instant,
    ) -> Result<(), String> {
        let state = self.peers.links.get_mut(&link).map(|peer| &mut peer.state);
        // The frame overtook its sender's hello, and will be sent again.
        let Some(LinkState::Open { contact, requests, is_mutual, .. }) = state else { return Ok(()) };
        *is_mutual = true;
        match frame {
            Frame::Paxos(Envelope { from, .. }) if from.node != contact.member.node => {
                return Err("it sent a message in another node's name".into());
            }
            Frame::Paxos(envelope) => self.handle_envelope(envelope, now),
            Frame::Heartbeat(mut heartbeat) => {
                let reply = requests.answer(&mut heartbeat, |request| {
                    self.setup.index(request.group).is_some_and(|index| {
                        self.groups.handle_lease_request(index, request, now, &mut self.outbox)
                    })
                });
                self.detector.handle_health(*contact, heartbeat.health);
                self.links.send(link, &Frame::HeartbeatReply(reply));
                self.brief(link, Some(heartbeat.map), now);
            }
            Frame::HeartbeatReply(reply) => {
                self.detector.handle_reply(*contact);
                for request in requests.granted(&reply) {
                    let index = self.setup.index(request.group).expect("this shard made the claim");
                    self.groups.handle_granted(index, request, reply.sent);
                }
            }
            Frame::Pull(pull) => {
                let node = contact.member.node;
                self.handle_pull(link, node, pull, now);
            }
            Frame::Chunk(chunk) => self.handle_chunk(link, chunk),
            _ => return Err("it sent a client's frame on a link between nodes".into()),
        }
        Ok(())
    }
}
