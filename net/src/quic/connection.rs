//! One QUIC connection as a link: each lane is a one-way stream.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use bytes::Bytes;
use quinn_proto::{Dir, Event, StreamEvent, StreamId};
use rustls::pki_types::CertificateDer;

use super::config::{self, Purpose};
use crate::{
    Credentials, FrameError, Lane, Reassembler, Role, WireVersion,
    limits::{CALL_LANE_BYTES, CLIENT_WINDOW_BYTES, LANE_BYTES},
    link::{Ending, LinkEvent, LinkId},
};

pub(super) struct Connection {
    pub(super) quic: quinn_proto::Connection,
    pub(super) link: LinkId,
    /// The most that may wait on one lane.
    lane_bytes: usize,
    is_up: bool,
    /// The name of the node at the other end, if it is one.
    pub(super) node: Option<String>,
    outgoing: [Outgoing; Lane::ALL.len()],
    incoming: BTreeMap<StreamId, Reassembler>,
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
            is_up: false,
            node: None,
            outgoing: Default::default(),
            incoming: BTreeMap::new(),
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
        self.is_up = false;
        (self.outgoing, self.incoming) = Default::default();
    }

    pub(super) fn is_client(&self) -> bool {
        self.is_up && self.node.is_none()
    }

    /// The bytes that wait to be handed to QUIC.
    pub(super) fn backlog(&self) -> usize {
        self.outgoing.iter().map(|outgoing| outgoing.bytes).sum()
    }

    /// What a client's link holds of frames, in both directions.
    pub(super) fn buffered(&self) -> usize {
        // QUIC does not say how much it keeps unacknowledged, but with a backlog that is all it may.
        let unacknowledged = if self.backlog() > 0 { CLIENT_WINDOW_BYTES } else { 0 };
        unacknowledged + self.backlog() + self.incoming.values().map(Reassembler::buffered).sum::<usize>()
    }

    /// Turns what QUIC has to report into link events.
    pub(super) fn poll(&mut self, now: Instant, events: &mut Vec<LinkEvent>) {
        let mut is_readable = false;
        while let Some(event) = self.quic.poll() {
            match event {
                Event::Connected => match self.outcome_of_handshake() {
                    Ok((role, version)) => {
                        (self.is_up, is_readable) = (true, true);
                        if let Role::Node(name) = &role {
                            self.node = Some(name.clone());
                        } else {
                            self.quic.set_send_window(CLIENT_WINDOW_BYTES as u64);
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
            && let Err(error) = self.read(events)
        {
            self.evict(now, Ending::Refused(error.to_string()), events);
        }
    }

    /// Hands queued frames to QUIC, as far as flow control allows.
    pub(super) fn write(&mut self) {
        for (lane, outgoing) in (0..).zip(&mut self.outgoing) {
            if outgoing.frames.is_empty() || !self.is_up {
                continue;
            }
            let Some(id) = outgoing.stream.or_else(|| self.quic.streams().open(Dir::Uni)) else { continue };
            let mut stream = self.quic.send_stream(id);
            if outgoing.stream.replace(id).is_none() {
                stream.set_priority(-lane).expect("the stream was opened just now");
            }
            if let Ok(written) = stream.write_chunks(outgoing.frames.make_contiguous()) {
                outgoing.frames.drain(..written.chunks);
                outgoing.bytes -= written.bytes;
            }
        }
    }

    fn read(&mut self, events: &mut Vec<LinkEvent>) -> Result<(), FrameError> {
        while let Some(id) = self.quic.streams().accept(Dir::Uni) {
            if self.incoming.len() < Lane::ALL.len() {
                self.incoming.insert(id, Reassembler::default());
            }
        }
        for (&id, reassembler) in &mut self.incoming {
            let mut stream = self.quic.recv_stream(id);
            let Ok(mut chunks) = stream.read(true) else { continue };
            while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                reassembler.push(&chunk.bytes, |frame| events.push(LinkEvent::Frame(self.link, frame)))?;
            }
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
