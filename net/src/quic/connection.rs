//! One QUIC connection as a link: each lane is a one-way stream.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use bytes::Bytes;
use quinn_proto::{ConnectionEvent, Dir, Event, StreamEvent, StreamId, Transmit};
use rustls::pki_types::CertificateDer;

use super::{
    ack_pacer::AckPacer,
    black_hole::BlackHoleDetector,
    config::{self, Purpose},
    resequencer::Resequencer,
};
use crate::{
    Credentials, Lane, Reassembler, Role, Validity, WireVersion,
    limits::{
        CALL_LANE_BYTES, CALL_WINDOW_BYTES, CLIENT_WINDOW_BYTES, CONTROL_RESERVE_BYTES, EARLY_BYTES,
        LANE_BYTES, WINDOW_BYTES,
    },
    link::{Ending, LinkEvent, LinkId},
};

/// Datagrams after which the streams must be read, so that quinn never holds the 1,024 gaps that it allows.
const UNREAD_DATAGRAMS: usize = 512;

pub(super) struct Connection {
    pub(super) quic: quinn_proto::Connection,
    pub(super) link: LinkId,
    /// The most that may wait on one lane.
    lane_bytes: usize,
    /// The most that may be sent and not acknowledged.
    window_bytes: usize,
    is_up: bool,
    /// The name of the node at the other end, if it is one.
    pub(super) node: Option<String>,
    /// That of the other end's certificates, once it is up.
    validity: Option<Validity>,
    outgoing: [Outgoing; Lane::ALL.len()],
    /// The lanes below Control, in the order in which they next get room in the window.
    turns: [Lane; 2],
    incoming: BTreeMap<StreamId, Incoming>,
    /// Datagrams since the last poll.
    unread: usize,
    black_holes: BlackHoleDetector,
    acks: AckPacer,
}

#[derive(Default)]
struct Incoming {
    pieces: Resequencer,
    frames: Reassembler,
}

#[derive(Default)]
struct Outgoing {
    stream: Option<StreamId>,
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Connection {
    pub(super) fn new(quic: quinn_proto::Connection, link: LinkId, purpose: Purpose) -> Self {
        Self {
            quic,
            link,
            lane_bytes: if purpose == Purpose::Calling { CALL_LANE_BYTES } else { LANE_BYTES },
            window_bytes: if purpose == Purpose::Calling { CALL_WINDOW_BYTES } else { WINDOW_BYTES },
            is_up: false,
            node: None,
            validity: None,
            outgoing: Default::default(),
            turns: [Lane::Log, Lane::Bulk],
            incoming: BTreeMap::new(),
            unread: 0,
            black_holes: BlackHoleDetector::default(),
            acks: AckPacer::default(),
        }
    }

    /// Queues a frame, or drops it if the other end has stopped reading.
    pub(super) fn send(&mut self, lane: Lane, frame: Bytes) {
        let outgoing = &mut self.outgoing[lane as usize];
        if self.is_up && outgoing.bytes + frame.len() <= self.lane_bytes {
            outgoing.bytes += frame.len();
            outgoing.frames.push_back(frame);
        }
    }

    pub(super) fn close(&mut self, now: Instant, ending: &Ending) {
        let (code, reason) = config::farewell(ending);
        self.quic.close(now, code, reason);
        self.acks.release();
        self.is_up = false;
        (self.outgoing, self.incoming) = Default::default();
    }

    /// When the other end's certificates are valid, if it is up.
    pub(super) fn validity(&self) -> Option<Validity> {
        self.validity.filter(|_| self.is_up)
    }

    pub(super) fn is_client(&self) -> bool {
        self.is_up && self.node.is_none()
    }

    /// The bytes that wait to be handed to QUIC.
    pub(super) fn backlog(&self) -> usize {
        self.outgoing.iter().map(|outgoing| outgoing.bytes).sum()
    }

    #[cfg(test)]
    pub(super) fn backlog_of(&self, lane: Lane) -> usize {
        self.outgoing[lane as usize].bytes
    }

    /// What a client's link holds of frames, in both directions.
    pub(super) fn buffered(&self) -> usize {
        // QUIC does not say how much it keeps unacknowledged, but with a backlog that is all it may.
        let unacknowledged = if self.backlog() > 0 { CLIENT_WINDOW_BYTES } else { 0 };
        let incoming = self.incoming.values().map(|it| it.pieces.buffered() + it.frames.buffered());
        unacknowledged + self.backlog() + incoming.sum::<usize>()
    }

    /// The packets that it has sent, and those of them that were lost, without probes for a larger MTU.
    pub(super) fn packets(&self) -> (u64, u64) {
        let path = self.quic.stats().path;
        (path.sent_packets - path.sent_plpmtud_probes, path.lost_packets)
    }

    /// Takes a datagram, and says whether it must be polled before it takes another.
    #[must_use]
    pub(super) fn handle_datagram(&mut self, datagram: ConnectionEvent) -> bool {
        self.quic.handle_event(datagram);
        self.unread += 1;
        self.unread >= UNREAD_DATAGRAMS
    }

    /// Turns what QUIC has to report into link events.
    pub(super) fn poll(&mut self, now: Instant, events: &mut Vec<LinkEvent>) {
        self.unread = 0;
        self.black_holes.check(now, &mut self.quic);
        let mut is_readable = false;
        while let Some(event) = self.quic.poll() {
            match event {
                Event::Connected => match self.outcome_of_handshake() {
                    Ok((role, version)) => {
                        (self.is_up, is_readable) = (true, true);
                        self.validity = self.chain().and_then(|chain| Validity::of(&chain));
                        if let Role::Node(name) = &role {
                            self.node = Some(name.clone());
                        } else {
                            self.window_bytes = CLIENT_WINDOW_BYTES;
                        }
                        events.push(LinkEvent::Up(self.link, role, version));
                    }
                    Err(ending) => self.evict(now, ending, events),
                },
                Event::ConnectionLost { reason } => {
                    self.is_up = false;
                    self.end(config::ending(&reason), events);
                }
                Event::Stream(StreamEvent::Opened { .. } | StreamEvent::Readable { .. }) => {
                    is_readable = true
                }
                _ => {}
            }
        }
        if is_readable
            && self.is_up
            && let Err(ending) = self.read(events)
        {
            self.evict(now, ending, events);
        }
    }

    /// Hands queued frames to QUIC, as far as flow control allows.
    pub(super) fn write(&mut self) {
        self.write_lane(Lane::Control, self.window_bytes);
        // All streams share one window. The other lanes get less of it, so that they cannot keep a heartbeat
        // out, and they take turns to go first, so that neither can keep the other out.
        let ([first, second], window) = (self.turns, self.window_bytes - CONTROL_RESERVE_BYTES);
        if self.write_lane(first, window) {
            self.turns = [second, first];
        }
        self.write_lane(second, window);
    }

    /// Puts the next run of at most `segments` datagrams in `buffer`, which must be empty.
    pub(super) fn poll_transmit(
        &mut self,
        now: Instant,
        segments: usize,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        if self.acks.defers(now) {
            return None;
        }
        let mut transmit = self.quic.poll_transmit(now, segments, buffer);
        if transmit.is_none() && self.black_holes.take_ping() {
            self.quic.ping();
            transmit = self.quic.poll_transmit(now, segments, buffer);
        }
        self.acks.note(now, transmit.as_ref(), self.quic.rtt());
        transmit.inspect(|transmit| self.black_holes.note_sent(now, transmit))
    }

    /// When it must next be polled and flushed, even if nothing arrives.
    pub(super) fn deadline(&mut self) -> Option<Instant> {
        self.quic.poll_timeout().into_iter().chain(self.acks.deadline()).min()
    }

    /// Says whether QUIC has taken anything, which it does until it holds `window` bytes of all lanes.
    fn write_lane(&mut self, lane: Lane, window: usize) -> bool {
        let outgoing = &mut self.outgoing[lane as usize];
        if outgoing.frames.is_empty() || !self.is_up {
            return false;
        }
        let Some(id) = outgoing.stream.or_else(|| self.quic.streams().open(Dir::Uni)) else { return false };
        self.quic.set_send_window(window as u64);
        let mut stream = self.quic.send_stream(id);
        if outgoing.stream.replace(id).is_none() {
            // Streams of equal priority take turns by the packet, so a snapshot advances under any load.
            stream.set_priority(i32::from(lane == Lane::Control)).expect("the stream was opened just now");
        }
        let Ok(written) = stream.write_chunks(outgoing.frames.make_contiguous()) else { return false };
        outgoing.frames.drain(..written.chunks);
        outgoing.bytes -= written.bytes;
        self.acks.release();
        true
    }

    fn read(&mut self, events: &mut Vec<LinkEvent>) -> Result<(), Ending> {
        while let Some(id) = self.quic.streams().accept(Dir::Uni) {
            if self.incoming.len() < Lane::ALL.len() {
                self.incoming.insert(id, Incoming::default());
            }
        }
        let mut early = 0;
        for (&id, Incoming { pieces, frames }) in &mut self.incoming {
            if let Ok(mut chunks) = self.quic.recv_stream(id).read(false) {
                while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                    let pushed = pieces.push(chunk.offset, &chunk.bytes, |bytes| {
                        frames.push(bytes, |frame| events.push(LinkEvent::Frame(self.link, frame)))
                    });
                    pushed.map_err(|error| Ending::Refused(error.to_string()))?;
                }
            }
            early += pieces.buffered();
        }
        // Flow control does not bound this, since QUIC gives credit for all that has been read.
        if early > EARLY_BYTES {
            return Err(Ending::Lost("too much has arrived out of order".into()));
        }
        Ok(())
    }

    /// Whether it is up, to a holder whom `credentials` would let in.
    pub(super) fn is_trusted_by(&self, credentials: &Credentials) -> bool {
        self.is_up && self.chain().is_some_and(|chain| credentials.trusts(&chain))
    }

    fn outcome_of_handshake(&self) -> Result<(Role, WireVersion), Ending> {
        let role = self.chain().and_then(|chain| Role::of(chain.first()?));
        let role =
            role.ok_or_else(|| Ending::Refused("the certificate names no Loggos node or role".into()))?;
        Ok((role, config::wire_version(self.quic.crypto_session().handshake_data())?))
    }

    fn chain(&self) -> Option<Vec<CertificateDer<'static>>> {
        self.quic.crypto_session().peer_identity()?.downcast().ok().map(|chain| *chain)
    }

    /// Ends the link without the core's asking, and tells the core.
    pub(super) fn evict(&mut self, now: Instant, ending: Ending, events: &mut Vec<LinkEvent>) {
        self.close(now, &ending);
        self.end(ending, events);
    }

    fn end(&self, ending: Ending, events: &mut Vec<LinkEvent>) {
        // Only here is it known where a stranger came from.
        let ending = match (self.link, ending) {
            (LinkId::Accepted(_), Ending::Refused(reason)) => {
                Ending::Refused(format!("{reason} (from {})", self.quic.remote_address().ip()))
            }
            (_, ending) => ending,
        };
        events.push(LinkEvent::Down(self.link, ending));
    }
}
