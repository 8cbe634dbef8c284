//! Links over QUIC, on one UDP socket and one thread.
//!
//! It drives quinn-proto itself. quinn's own runtime needs `Send + Sync`, which a shard is not, and would
//! take each of a client's frames through three more tasks.

mod ack_pacer;
mod black_hole;
mod config;
mod congestion;
mod connection;
mod gauge;
mod resequencer;
mod sizes;
mod socket;
mod table;

use std::{
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
    time::{Instant, SystemTime},
};

use bytes::{Bytes, BytesMut};
use config::Purpose;
pub use config::udp_socket;
use connection::Connection;
use quinn_proto::{ConnectionHandle, DatagramEvent, ServerConfig};
use quinn_udp::RecvMeta;
use socket::Socket;
use table::{Load, Table};

use crate::{
    Credentials, Lane, Role, Validity,
    limits::{CLIENT_BUFFER_BYTES, CLIENT_LINKS, LINKS},
    link::{Ending, LinkEvent, LinkId},
};

/// System calls in one `read`, so that a flood cannot keep the shard from its timers.
const READS: usize = 16;
/// Links whose certificates are verified again in one `poll`. Each takes a tenth of a millisecond or more.
const VERIFICATIONS: usize = 8;
const RECERTIFIED: &str = "the certificates have changed";

/// A socket and all its connections. Nothing blocks, and a turn visits only the connections that are active.
///
/// A turn is [`read`](Self::read), [`poll`](Self::poll), any sends, and [`flush`](Self::flush). The next is
/// due when the socket is readable, at the [`deadline`](Self::deadline), or when a socket that [is
/// blocked](Self::is_blocked) becomes writable.
pub struct Endpoint {
    socket: Socket,
    quic: quinn_proto::Endpoint,
    credentials: Credentials,
    is_listening: bool,
    connections: Table,
    accepted: u64,
    datagrams: Vec<(RecvMeta, BytesMut)>,
    ignored: Vec<String>,
    /// The links that have not been verified since the credentials changed.
    unverified: Vec<LinkId>,
}

impl Endpoint {
    /// A shard's, which listens on `address`.
    pub fn listen(address: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        Self::new(address, credentials, Some(Arc::new(config::server(credentials))))
    }

    /// A client's, which only dials.
    pub fn for_client(address: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        Self::new(address, credentials, None)
    }

    fn new(
        address: SocketAddr,
        credentials: &Credentials,
        server: Option<Arc<ServerConfig>>,
    ) -> io::Result<Self> {
        let (socket, is_listening) = (Socket::bind(address)?, server.is_some());
        Ok(Self {
            quic: quinn_proto::Endpoint::new(
                Arc::new(config::endpoint()),
                server,
                !socket.may_fragment(),
                None,
            ),
            socket,
            credentials: credentials.clone(),
            is_listening,
            connections: Table::default(),
            accepted: 0,
            datagrams: Vec::new(),
            ignored: Vec::new(),
            unverified: Vec::new(),
        })
    }

    /// Presents and trusts by `credentials` on the links that open from now on.
    pub fn certify(&mut self, credentials: &Credentials) {
        self.quic.set_server_config(self.is_listening.then(|| Arc::new(config::server(credentials))));
        self.credentials = credentials.clone();
    }

    /// Ends the handshakes that are under way, and over its next turns the links that its credentials would
    /// not let in.
    pub fn evict_untrusted(&mut self, events: &mut Vec<LinkEvent>) {
        self.evict_where(|it| it.validity().is_none(), RECERTIFIED, events);
        self.unverified = self.connections.iter().map(|(_, connection)| connection.link).collect();
    }

    /// Ends the links on which either end's certificate has expired by `now`.
    pub fn evict_expired(&mut self, now: SystemTime, events: &mut Vec<LinkEvent>) {
        let own = self.credentials.validity().end;
        let has_expired = |it: &Connection| it.validity().is_some_and(|other| other.end.min(own) < now);
        self.evict_where(has_expired, "a certificate on it has expired", events);
    }

    /// The validity of the client's certificate that ends first.
    pub fn first_client_to_expire(&self) -> Option<Validity> {
        let clients = self.connections.iter().filter(|(_, connection)| connection.is_client());
        clients.filter_map(|(_, client)| client.validity()).min_by_key(|validity| validity.end)
    }

    /// What it presents, and trusts by.
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// The bytes of all datagrams that it has sent, and received.
    pub fn traffic(&self) -> (u64, u64) {
        self.socket.traffic()
    }

    /// The packets that it has sent on a link, and those of them that were lost. Probes for a larger MTU are
    /// left out, since they are expected to be lost.
    pub fn packets(&self, link: LinkId) -> Option<(u64, u64)> {
        self.connections.get(link).map(Connection::packets)
    }

    /// A sentence for the log, if the system has capped the socket's buffers. It says what to set.
    pub fn buffer_warning(&self) -> Option<String> {
        config::buffer_warning(self.socket())
    }

    /// How often its turns have looked at a connection.
    pub fn visits(&self) -> u64 {
        self.connections.visits()
    }

    /// The largest datagram that path discovery has found all its links to nodes to carry.
    pub fn datagram_bytes(&self) -> Option<u16> {
        let peers = self.connections.iter().filter(|(_, it)| it.node.is_some() && !it.quic.is_closed());
        peers.map(|(_, peer)| peer.quic.current_mtu()).min()
    }

    /// The socket, to wait on.
    pub fn socket(&self) -> &UdpSocket {
        self.socket.udp()
    }

    /// Opens `link` to the node `name`, which must prove that name.
    pub fn dial(&mut self, link: LinkId, name: &str, address: SocketAddr) -> Result<(), Ending> {
        let server_name = Role::Node(name.into()).dns_name();
        // That is the form in which a socket on `[::]` reports the answers.
        let address = match (self.socket.ip(), address) {
            (IpAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
            _ => address,
        };
        let purpose = match link {
            LinkId::Dialled(_) if self.is_listening => Purpose::Peering,
            _ => Purpose::Calling,
        };
        let config = config::dialler(&self.credentials, purpose);
        let dialled = self.quic.connect(Instant::now(), config, address, &server_name);
        let (handle, quic) = dialled.map_err(|error| Ending::Lost(error.to_string()))?;
        self.connections.insert(handle.0, Connection::new(quic, link, purpose));
        Ok(())
    }

    /// Queues a frame for the next [`flush`](Self::flush).
    pub fn send(&mut self, link: LinkId, lane: Lane, frame: Bytes) {
        if let Some(connection) = self.connections.for_output(link) {
            connection.send(lane, frame);
        }
    }

    /// Drops all frames from these nodes from now on, as a partition would. It is for tests.
    pub fn ignore(&mut self, nodes: Vec<String>) {
        self.ignored = nodes;
    }

    /// Ends a link.
    pub fn close(&mut self, link: LinkId, ending: &Ending) {
        if let Some(connection) = self.connections.for_output(link) {
            connection.close(Instant::now(), ending);
        }
    }

    /// Ends all links, and tells their other ends at once.
    pub fn close_all(&mut self, ending: &Ending) {
        for link in Vec::from_iter(self.connections.iter().map(|(_, connection)| connection.link)) {
            self.close(link, ending);
        }
        self.flush();
    }

    /// Reads the datagrams that wait, and says whether it has had to leave some.
    pub fn read(&mut self, events: &mut Vec<LinkEvent>) -> bool {
        let mut datagrams = std::mem::take(&mut self.datagrams);
        let has_more = (0..READS).all(|_| {
            let has_more = self.socket.read(&mut datagrams);
            let now = Instant::now();
            for (meta, datagram) in datagrams.drain(..) {
                self.handle_datagram(now, &meta, datagram, events);
            }
            has_more
        });
        self.datagrams = datagrams;
        has_more
    }

    /// Runs the timers, and reports what has come of them and of the datagrams.
    pub fn poll(&mut self, events: &mut Vec<LinkEvent>) {
        let now = Instant::now();
        self.connections.expire(now);
        self.connections.poll(|handle, connection| {
            while let Some(event) = connection.quic.poll_endpoint_events() {
                if let Some(answer) = self.quic.handle_event(ConnectionHandle(handle), event) {
                    connection.quic.handle_event(answer);
                }
            }
            report(now, connection, &self.ignored, events);
        });
        self.shed_clients(events);
        self.verify_some(events);
    }

    /// The bytes that wait to be sent on a link.
    pub fn backlog(&self, link: LinkId) -> usize {
        self.connections.get(link).map_or(0, Connection::backlog)
    }

    /// Sends all that may be sent, as far as the kernel has room. Frames for one peer share packets.
    pub fn flush(&mut self) {
        let (now, socket) = (Instant::now(), &mut self.socket);
        socket.resume();
        self.connections.flush(|connection| {
            connection.write();
            let segments = socket.segments_per_send(connection.quic.current_mtu());
            while !socket.is_blocked()
                && let Some(transmit) = connection.poll_transmit(now, segments, socket.fresh_buffer())
            {
                socket.send(transmit);
            }
            !socket.is_blocked()
        });
    }

    /// Whether the last flush has found the socket full.
    pub fn is_blocked(&self) -> bool {
        self.socket.is_blocked()
    }

    /// When the next turn is due, even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        if self.unverified.is_empty() { self.connections.deadline() } else { Some(Instant::now()) }
    }

    /// Keeps clients within their bounds, so that they can crowd out neither peers nor memory.
    fn shed_clients(&mut self, events: &mut Vec<LinkEvent>) {
        loop {
            let Load { links, bytes } = self.connections.clients();
            let clients = self.connections.iter().filter(|(_, connection)| connection.is_client());
            let (client, reason) = if links > CLIENT_LINKS {
                (clients.max_by_key(|(_, client)| client.link), "the shard has too many clients")
            } else if bytes > CLIENT_BUFFER_BYTES {
                (
                    clients.max_by_key(|(_, client)| client.buffered()),
                    "the client does not keep up with its link",
                )
            } else {
                return;
            };
            let Some((handle, _)) = client else { return };
            self.evict(handle, reason, events);
        }
    }

    fn verify_some(&mut self, events: &mut Vec<LinkEvent>) {
        for link in self.unverified.split_off(self.unverified.len().saturating_sub(VERIFICATIONS)) {
            let is_untrusted = |it: &Connection| !it.quic.is_closed() && !it.is_trusted_by(&self.credentials);
            if self.connections.get(link).is_some_and(is_untrusted)
                && let Some(handle) = self.connections.handle_of(link)
            {
                self.evict(handle, RECERTIFIED, events);
            }
        }
    }

    /// It is not a refusal, since the other end may have a new certificate by now.
    fn evict_where(
        &mut self,
        is_due: impl Fn(&Connection) -> bool,
        reason: &str,
        events: &mut Vec<LinkEvent>,
    ) {
        let due = self.connections.iter().filter(|(_, it)| !it.quic.is_closed() && is_due(it));
        for handle in Vec::from_iter(due.map(|(handle, _)| handle)) {
            self.evict(handle, reason, events);
        }
    }

    fn evict(&mut self, handle: usize, reason: &str, events: &mut Vec<LinkEvent>) {
        let ending = Ending::Lost(reason.into());
        self.connections.change(handle, |connection| connection.evict(Instant::now(), ending, events));
    }

    fn handle_datagram(
        &mut self,
        now: Instant,
        meta: &RecvMeta,
        datagram: BytesMut,
        events: &mut Vec<LinkEvent>,
    ) {
        // A socket on all addresses must answer from the one that was asked.
        let to = meta.dst_ip.filter(|_| self.is_listening && self.socket.ip().is_unspecified());
        let response = match self.quic.handle(now, meta.addr, to, None, datagram, self.socket.fresh_buffer())
        {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some(connection) = self.connections.for_input(handle.0)
                    && connection.handle_datagram(event)
                {
                    report(now, connection, &self.ignored, events);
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
                        self.connections.insert(handle.0, Connection::new(quic, link, Purpose::Serving));
                        self.connections.for_input(handle.0);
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
            self.socket.send(transmit);
        }
    }
}

/// Appends a connection's events, without its frames if it leads to an `ignored` node.
fn report(now: Instant, connection: &mut Connection, ignored: &[String], events: &mut Vec<LinkEvent>) {
    connection.poll(now, events);
    if connection.node.as_ref().is_some_and(|node| ignored.contains(node)) {
        events.retain(|event| !matches!(event, LinkEvent::Frame(link, _) if *link == connection.link));
    }
}

impl AsRawFd for Endpoint {
    fn as_raw_fd(&self) -> RawFd {
        self.socket().as_raw_fd()
    }
}

#[cfg(test)]
mod tests;
