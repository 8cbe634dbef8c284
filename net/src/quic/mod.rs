//! Links over QUIC, on one UDP socket and one thread.
//!
//! quinn's runtime traits need `Send + Sync`, which a shard is not, so this drives quinn-proto itself.

pub mod config;
mod connection;

use std::{
    collections::BTreeMap,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::Arc,
    time::{Instant, SystemTime},
};

use bytes::{Bytes, BytesMut};
use config::RUN_BYTES;
use connection::Connection;
use quinn_proto::{ClientConfig, ConnectionHandle, DatagramEvent, Transmit};
use quinn_udp::{RecvMeta, UdpSocketState};

use crate::{
    Credentials, Lane, Role,
    limits::{CLIENT_BUFFER_BYTES, CLIENT_LINKS, LINKS},
    link::{Ending, LinkEvent, LinkId},
};

/// Runs read by one system call.
const RUNS: usize = 8;
/// System calls in one `receive`, so that a flood cannot keep the shard from its timers.
const READS: usize = 16;

/// A shard's socket and all its connections. Nothing blocks.
pub struct Endpoint {
    socket: Socket,
    quic: quinn_proto::Endpoint,
    dialling: ClientConfig,
    expiry: SystemTime,
    connections: BTreeMap<usize, Connection>,
    handles: BTreeMap<LinkId, usize>,
    accepted: u64,
    inbound: Vec<u8>,
    ignored: Vec<String>,
}

struct Socket {
    udp: UdpSocket,
    ip: IpAddr,
    state: UdpSocketState,
    outbound: Vec<u8>,
    sent: u64,
    received: u64,
}

impl Endpoint {
    /// Listens on `address`.
    pub fn bind(address: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        let udp = config::socket(address)?;
        let state = UdpSocketState::new((&udp).into())?;
        let server = Some(Arc::new(config::server(credentials)));
        Ok(Self {
            quic: quinn_proto::Endpoint::new(
                Arc::new(config::endpoint()),
                server,
                !state.may_fragment(),
                None,
            ),
            socket: Socket { udp, ip: address.ip(), state, outbound: Vec::new(), sent: 0, received: 0 },
            dialling: config::client(credentials),
            expiry: credentials.expiry(),
            connections: BTreeMap::new(),
            handles: BTreeMap::new(),
            accepted: 0,
            ignored: Vec::new(),
            inbound: vec![0; RUNS * RUN_BYTES],
        })
    }

    /// Presents and trusts by `credentials` from now on. It ends the links that they would not let in, and
    /// the handshakes that are under way.
    pub fn certify(&mut self, credentials: &Credentials, events: &mut Vec<LinkEvent>) {
        self.quic.set_server_config(Some(Arc::new(config::server(credentials))));
        (self.dialling, self.expiry) = (config::client(credentials), credentials.expiry());
        for connection in self.connections.values_mut() {
            if !connection.quic.is_closed() && !connection.is_trusted_by(credentials) {
                // Not a refusal: the other end may have a new certificate by now.
                connection.evict(
                    Instant::now(),
                    Ending::Lost("the certificates have changed".into()),
                    events,
                );
            }
        }
    }

    /// When the certificate that it presents expires.
    pub fn expiry(&self) -> SystemTime {
        self.expiry
    }

    /// The bytes of all datagrams that it has sent, and received.
    pub fn traffic(&self) -> (u64, u64) {
        (self.socket.sent, self.socket.received)
    }

    /// The largest datagram that path discovery has found all its links to nodes to carry.
    pub fn datagram_bytes(&self) -> Option<u16> {
        let peers = self.connections.values().filter(|it| it.node.is_some() && !it.quic.is_closed());
        peers.map(|peer| peer.quic.current_mtu()).min()
    }

    /// The socket, to wait on.
    pub fn socket(&self) -> &UdpSocket {
        &self.socket.udp
    }

    /// Opens `link` to the node `name`, which must prove that name.
    pub fn dial(&mut self, link: LinkId, name: &str, address: SocketAddr) -> Result<(), Ending> {
        let server_name = Role::Node(name.into()).dns_name();
        // That is the form in which a socket on `[::]` reports the answers.
        let address = match (self.socket.ip, address) {
            (IpAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
            _ => address,
        };
        let dialled = self.quic.connect(Instant::now(), self.dialling.clone(), address, &server_name);
        let (handle, quic) = dialled.map_err(|error| Ending::Lost(error.to_string()))?;
        self.insert(handle, quic, link);
        Ok(())
    }

    /// Queues a frame for the next [`flush`](Self::flush).
    pub fn send(&mut self, link: LinkId, lane: Lane, frame: Bytes) {
        if let Some(connection) = self.connection(link) {
            connection.send(lane, frame);
        }
    }

    /// Drops all frames from these nodes from now on, as a partition would. It is for tests.
    pub fn ignore(&mut self, nodes: Vec<String>) {
        self.ignored = nodes;
    }

    /// Ends a link.
    pub fn close(&mut self, link: LinkId, ending: &Ending) {
        if let Some(connection) = self.connection(link) {
            connection.close(Instant::now(), ending);
        }
    }

    /// Reads the datagrams that wait, runs the timers, and reports what came of it.
    pub fn receive(&mut self, events: &mut Vec<LinkEvent>) {
        let now = Instant::now();
        let mut inbound = std::mem::take(&mut self.inbound);
        for _ in 0..READS {
            let mut runs = inbound.chunks_mut(RUN_BYTES).map(IoSliceMut::new);
            let mut runs: [_; RUNS] =
                std::array::from_fn(|_| runs.next().expect("there is room for each run"));
            let mut metas = [RecvMeta::default(); RUNS];
            let count = self.socket.state.recv((&self.socket.udp).into(), &mut runs, &mut metas).unwrap_or(0);
            for (meta, run) in metas.iter().zip(&runs).take(count) {
                self.socket.received += meta.len as u64;
                let mut run = BytesMut::from(&run[..meta.len]);
                while !run.is_empty() {
                    let datagram = run.split_to(meta.stride.clamp(1, run.len()));
                    self.handle_datagram(now, meta, datagram, events);
                }
            }
            if count < RUNS {
                break;
            }
        }
        self.inbound = inbound;

        self.connections.retain(|&handle, connection| {
            if connection.quic.poll_timeout().is_some_and(|timeout| timeout <= now) {
                connection.quic.handle_timeout(now);
                connection.is_dirty = true;
            }
            while let Some(event) = connection.quic.poll_endpoint_events() {
                if let Some(answer) = self.quic.handle_event(ConnectionHandle(handle), event) {
                    connection.quic.handle_event(answer);
                }
            }
            connection.poll(now, events);
            if connection.node.as_ref().is_some_and(|node| self.ignored.contains(node)) {
                events
                    .retain(|event| !matches!(event, LinkEvent::Frame(link, _) if *link == connection.link));
            }
            if connection.quic.is_drained() {
                self.handles.remove(&connection.link);
            }
            !connection.quic.is_drained()
        });
        self.shed_clients(now, events);
    }

    /// The bytes that wait to be sent on a link.
    pub fn backlog(&self, link: LinkId) -> usize {
        self.handles.get(&link).map_or(0, |handle| self.connections[handle].backlog())
    }

    /// Keeps clients within their bounds, so that they can crowd out neither peers nor memory.
    fn shed_clients(&mut self, now: Instant, events: &mut Vec<LinkEvent>) {
        loop {
            let clients = self.connections.values().filter(|connection| connection.is_client());
            let (count, bytes) =
                clients.fold((0, 0), |(count, bytes), client| (count + 1, bytes + client.buffered()));
            let clients = self.connections.values_mut().filter(|connection| connection.is_client());
            let (client, reason) = if count > CLIENT_LINKS {
                (clients.max_by_key(|client| client.link), "the shard has too many clients")
            } else if bytes > CLIENT_BUFFER_BYTES {
                (clients.max_by_key(|client| client.buffered()), "the client does not keep up with its link")
            } else {
                return;
            };
            client.expect("there is a client").evict(now, Ending::Lost(reason.into()), events);
        }
    }

    /// Sends all that may be sent. Frames for one peer share packets.
    pub fn flush(&mut self) {
        let now = Instant::now();
        for connection in self.connections.values_mut() {
            if !std::mem::take(&mut connection.is_dirty) {
                continue;
            }
            connection.write();
            let segments = config::segments_per_send(connection.quic.current_mtu());
            let segments = segments.min(self.socket.state.max_gso_segments());
            while let Some(transmit) =
                connection.quic.poll_transmit(now, segments, self.socket.fresh_buffer())
            {
                self.socket.send(&transmit);
            }
        }
    }

    /// When [`receive`](Self::receive) must next be called, even if nothing arrives.
    pub fn deadline(&mut self) -> Option<Instant> {
        self.connections.values_mut().filter_map(|connection| connection.quic.poll_timeout()).min()
    }

    fn handle_datagram(
        &mut self,
        now: Instant,
        meta: &RecvMeta,
        datagram: BytesMut,
        events: &mut Vec<LinkEvent>,
    ) {
        // A socket on all addresses must answer from the one that was asked.
        let to = meta.dst_ip.filter(|_| self.socket.ip.is_unspecified());
        let response = match self.quic.handle(now, meta.addr, to, None, datagram, self.socket.fresh_buffer())
        {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some(connection) = self.connections.get_mut(&handle.0) {
                    connection.quic.handle_event(event);
                    connection.is_dirty = true;
                }
                None
            }
            Some(DatagramEvent::NewConnection(incoming)) if self.connections.len() >= LINKS => {
                Some(self.quic.refuse(incoming, self.socket.fresh_buffer()))
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                self.accepted += 1;
                let link = LinkId::Accepted(self.accepted);
                match self.quic.accept(incoming, now, self.socket.fresh_buffer(), None) {
                    Ok((handle, quic)) => {
                        self.insert(handle, quic, link);
                        None
                    }
                    Err(error) => {
                        events.push(LinkEvent::Down(link, config::ending(&error.cause)));
                        error.response
                    }
                }
            }
            Some(DatagramEvent::Response(transmit)) => Some(transmit),
            None => None,
        };
        if let Some(transmit) = response {
            self.socket.send(&transmit);
        }
    }

    fn insert(&mut self, handle: ConnectionHandle, quic: quinn_proto::Connection, link: LinkId) {
        self.connections.insert(handle.0, Connection::new(quic, link));
        self.handles.insert(link, handle.0);
    }

    fn connection(&mut self, link: LinkId) -> Option<&mut Connection> {
        self.connections.get_mut(self.handles.get(&link)?)
    }
}

impl Socket {
    fn fresh_buffer(&mut self) -> &mut Vec<u8> {
        self.outbound.clear();
        &mut self.outbound
    }

    /// Sends what is in the buffer. A datagram that the kernel will not take is lost like any other.
    fn send(&mut self, transmit: &Transmit) {
        self.sent += transmit.size as u64;
        let transmit = quinn_udp::Transmit {
            destination: transmit.destination,
            ecn: None,
            contents: &self.outbound[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        let _ = self.state.try_send((&self.udp).into(), &transmit);
    }
}
