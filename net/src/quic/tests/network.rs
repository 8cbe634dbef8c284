//! Links that share a path, in virtual time. Each has a sender with a load, and heartbeats both ways.

use std::{
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use quinn_proto::{ConnectionHandle, DatagramEvent, TransportConfig};

use super::path::{Path, Shape};
use crate::{
    Credentials, Keyring, Lane, Role, WireVersion, certs,
    link::{LinkEvent, LinkId},
    quic::{
        config::{self, Purpose},
        connection::Connection,
    },
};

const HEARTBEAT: Duration = ms(50);
/// The least time between turns. As on a real shard, what arrives meanwhile is handled together.
const TURN: Duration = Duration::from_micros(50);
const LOAD_FRAME_BYTES: usize = 64 << 10;
/// What waits on a lane that is kept full. It is more than a turn can send.
const BACKLOG_BYTES: usize = 1 << 20;

/// A node's and a client's.
static CREDENTIALS: LazyLock<[Credentials; 2]> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    certs::generate(folder.path(), &["n1"]).unwrap();
    [Role::Node("n1".into()), Role::Client]
        .map(|role| Keyring::open(folder.path(), role).unwrap().credentials().clone())
});

pub(super) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Who sends the load to whom.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ends {
    NodeToNode,
    ClientToNode,
    NodeToClient,
}

#[derive(Clone, Copy)]
pub(super) struct Setup {
    /// The path that the load takes.
    pub(super) out: Shape,
    pub(super) back: Shape,
    pub(super) links: usize,
    pub(super) ends: Ends,
    /// Changes the settings of both ends.
    pub(super) tune: fn(&mut TransportConfig),
    pub(super) seed: u8,
}

/// What has happened in one run, over all links.
#[derive(Debug)]
pub(super) struct Report {
    /// Megabytes a second of whole frames.
    pub(super) goodput: f64,
    /// The least share of them that any link has had.
    pub(super) least_link: f64,
    /// The Bulk lane's share of them.
    pub(super) bulk: f64,
    /// The share of the senders' bytes that they took for lost, rightly or not, and sent again.
    pub(super) resent: f64,
    /// The longest time in which an end got no heartbeat.
    pub(super) gap: Duration,
    /// The share of the time in which the first sender was at the smallest MTU.
    pub(super) at_least_mtu: f64,
}

pub(super) struct Network {
    pub(super) out: Path,
    pub(super) back: Path,
    /// The lanes that the senders keep full.
    pub(super) load: &'static [Lane],
    /// Until then, the receivers take no turns.
    paused_until: Duration,
    /// A sender and a receiver for each link.
    links: Vec<[End; 2]>,
    start: Instant,
    now: Duration,
    next_heartbeat: Duration,
}

struct End {
    quic: quinn_proto::Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    frames: [Bytes; 3],
    buffer: Vec<u8>,
    /// The bytes that have arrived on each lane in this run.
    received: [usize; 3],
    last_heartbeat: Duration,
    gap: Duration,
}

impl Network {
    /// One whose links are up, and have been idle for long enough to find the MTU of most paths.
    pub(super) fn new(setup: Setup) -> Self {
        let start = Instant::now();
        let mut network = Self {
            out: Path::new(setup.out, 2 * u64::from(setup.seed)),
            back: Path::new(setup.back, 2 * u64::from(setup.seed) + 1),
            load: &[],
            paused_until: Duration::ZERO,
            links: (0..setup.links).map(|link| connect(start, &setup, link as u8)).collect(),
            start,
            now: Duration::ZERO,
            next_heartbeat: Duration::ZERO,
        };
        network.run(ms(3000));
        network
    }

    /// The first link's sending end.
    pub(super) fn sender(&mut self) -> &mut Connection {
        &mut self.links[0][0].connection.as_mut().unwrap().1
    }

    /// The first link's receiving end.
    pub(super) fn receiver(&mut self) -> &mut Connection {
        &mut self.links[0][1].connection.as_mut().unwrap().1
    }

    pub(super) fn pause_receivers(&mut self, time: Duration) {
        self.paused_until = self.now + time;
    }

    pub(super) fn run(&mut self, time: Duration) -> Report {
        self.run_with(time, time, |_| {})
    }

    /// Runs for `time`, and calls `act` at the start of each `period`.
    pub(super) fn run_with(
        &mut self,
        time: Duration,
        period: Duration,
        mut act: impl FnMut(&mut Self),
    ) -> Report {
        let (end, mut next_act, mut at_least_mtu) = (self.now + time, self.now, Duration::ZERO);
        let before = self.sent_and_lost();
        for end in self.links.iter_mut().flatten() {
            (end.received, end.gap) = Default::default();
        }
        while self.now < end {
            if self.now >= next_act {
                act(self);
                next_act += period;
            }
            self.turn();
            let next = self.next_event().min(next_act).max(self.now + TURN);
            if self.links[0][0].connection.as_ref().is_some_and(|(_, it)| it.quic.current_mtu() == 1200) {
                at_least_mtu += next - self.now;
            }
            self.now = next;
        }
        let after = self.sent_and_lost();
        let by_link = || self.links.iter().map(|[_, it]| (it.received[1] + it.received[2]) as f64);
        let bytes: f64 = by_link().sum();
        Report {
            goodput: bytes / 1e6 / time.as_secs_f64(),
            least_link: by_link().fold(f64::MAX, f64::min) / bytes,
            bulk: self.links.iter().map(|[_, it]| it.received[2] as f64).sum::<f64>() / bytes,
            resent: (after.1 - before.1) as f64 / (after.0 - before.0) as f64,
            gap: self
                .links
                .iter()
                .flatten()
                .map(|it| it.gap.max(self.now - it.last_heartbeat))
                .max()
                .unwrap(),
            at_least_mtu: at_least_mtu.div_duration_f64(time),
        }
    }

    fn sent_and_lost(&self) -> (u64, u64) {
        let stats = self.links.iter().filter_map(|[it, _]| Some(it.connection.as_ref()?.1.quic.stats()));
        stats.fold((0, 0), |(sent, lost), it| (sent + it.udp_tx.bytes, lost + it.path.lost_bytes))
    }

    fn turn(&mut self) {
        let (start, now, is_paused) = (self.start, self.now, self.now < self.paused_until);
        while !is_paused && let Some((link, datagram)) = self.out.receive(now) {
            self.links[link][1].receive(start, now, datagram);
        }
        while let Some((link, datagram)) = self.back.receive(now) {
            self.links[link][0].receive(start, now, datagram);
        }
        let has_heartbeat = now >= self.next_heartbeat;
        if has_heartbeat {
            self.next_heartbeat += HEARTBEAT;
        }
        for (link, [sender, receiver]) in self.links.iter_mut().enumerate() {
            sender.poll(start, now);
            sender
                .flush(start + now, has_heartbeat, self.load, |datagram| self.out.send(now, link, datagram));
            if !is_paused {
                receiver.poll(start, now);
                receiver
                    .flush(start + now, has_heartbeat, &[], |datagram| self.back.send(now, link, datagram));
            }
        }
    }

    fn next_event(&mut self) -> Duration {
        let mut next = self.back.next_arrival().map_or(self.next_heartbeat, |at| at.min(self.next_heartbeat));
        next = self.out.next_arrival().map_or(next, |at| next.min(at.max(self.paused_until)));
        for link in &mut self.links {
            for (end, earliest) in link.iter_mut().zip([Duration::ZERO, self.paused_until]) {
                if let Some(at) = end.connection.as_mut().and_then(|(_, it)| it.deadline()) {
                    next = next.min((at - self.start).max(earliest));
                }
            }
        }
        next
    }
}

/// A sender and a receiver, one of which has begun to dial the other.
fn connect(now: Instant, setup: &Setup, link: u8) -> [End; 2] {
    let transport = |purpose| {
        let mut transport = config::transport(purpose);
        (setup.tune)(&mut transport);
        Arc::new(transport)
    };
    let [node, client] = &*CREDENTIALS;
    let (credentials, purpose) = match setup.ends {
        Ends::NodeToNode => (node, Purpose::Peering),
        Ends::ClientToNode | Ends::NodeToClient => (client, Purpose::Calling),
    };
    let (mut server, mut dialling) = (config::server(node), config::dialler(credentials, purpose));
    server.transport_config(transport(Purpose::Serving));
    dialling.transport_config(transport(purpose));
    let [mut dialler, listener] = [None, Some(Arc::new(server))].map(|server| {
        let mut seed = [setup.seed; 32];
        (seed[0], seed[1]) = (link, server.is_some().into());
        End {
            quic: quinn_proto::Endpoint::new(Arc::new(config::endpoint()), server, true, Some(seed)),
            connection: None,
            frames: Lane::ALL
                .map(|lane| frame(lane, if lane == Lane::Control { 100 } else { LOAD_FRAME_BYTES })),
            buffer: Vec::new(),
            received: [0; 3],
            last_heartbeat: Duration::ZERO,
            gap: Duration::ZERO,
        }
    });
    let (handle, quic) = dialler.quic.connect(now, dialling, other_end(), "n1.node.loggos").unwrap();
    dialler.connection = Some((handle, Connection::new(quic, LinkId::Dialled(0), purpose)));
    if setup.ends == Ends::NodeToClient { [listener, dialler] } else { [dialler, listener] }
}

/// Only a label: no socket is opened.
fn other_end() -> SocketAddr {
    ([127, 0, 0, 1], 1).into()
}

/// A frame that names its lane, and whose bytes show if they are put together wrongly.
pub(super) fn frame(lane: Lane, bytes: usize) -> Bytes {
    let mut frame = Vec::from_iter((0..bytes).map(|at| (at % 251) as u8));
    frame[..4].copy_from_slice(&(bytes as u32).to_le_bytes());
    frame[4..6].copy_from_slice(&(WireVersion::ALL[0] as u16).to_le_bytes());
    frame[6] = lane as u8;
    frame.into()
}

impl End {
    fn receive(&mut self, start: Instant, now: Duration, datagram: BytesMut) {
        self.buffer.clear();
        match self.quic.handle(start + now, other_end(), None, None, datagram, &mut self.buffer) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                if self.connection.as_mut().unwrap().1.handle_datagram(event) {
                    self.poll(start, now);
                }
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                let (handle, quic) = self.quic.accept(incoming, start + now, &mut self.buffer, None).unwrap();
                self.connection =
                    Some((handle, Connection::new(quic, LinkId::Accepted(0), Purpose::Serving)));
            }
            Some(DatagramEvent::Response(_)) | None => {}
        }
    }

    fn poll(&mut self, start: Instant, now: Duration) {
        let Some((handle, connection)) = &mut self.connection else { return };
        connection.quic.handle_timeout(start + now);
        while let Some(event) = connection.quic.poll_endpoint_events() {
            if let Some(answer) = self.quic.handle_event(*handle, event) {
                connection.quic.handle_event(answer);
            }
        }
        let mut events = Vec::new();
        connection.poll(start + now, &mut events);
        for event in events {
            match event {
                LinkEvent::Up(..) => {}
                LinkEvent::Frame(_, frame) => {
                    let lane = usize::from(frame[6]);
                    assert!(
                        frame.len() != LOAD_FRAME_BYTES || frame == self.frames[lane],
                        "a frame is garbled"
                    );
                    self.received[lane] += frame.len();
                    if lane == Lane::Control as usize {
                        self.gap = self.gap.max(now - std::mem::replace(&mut self.last_heartbeat, now));
                    }
                }
                LinkEvent::Down(_, ending) => panic!("a link has ended after {now:?}: {}", ending.reason()),
            }
        }
    }

    fn flush(&mut self, now: Instant, has_heartbeat: bool, load: &[Lane], mut send: impl FnMut(&[u8])) {
        let Some((_, connection)) = &mut self.connection else { return };
        if has_heartbeat {
            connection.send(Lane::Control, self.frames[0].clone());
        }
        for &lane in load {
            while connection.backlog_of(lane) < BACKLOG_BYTES {
                connection.send(lane, self.frames[lane as usize].clone());
            }
        }
        connection.write();
        let segments = config::segments_per_send(connection.quic.current_mtu());
        self.buffer.clear();
        while let Some(transmit) = connection.poll_transmit(now, segments, &mut self.buffer) {
            self.buffer[..transmit.size]
                .chunks(transmit.segment_size.unwrap_or(transmit.size))
                .for_each(&mut send);
            self.buffer.clear();
        }
    }
}
