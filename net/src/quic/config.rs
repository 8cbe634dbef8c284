//! The settings of QUIC, and what its errors mean.

use std::{
    any::Any,
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use quinn_proto::{
    AckFrequencyConfig, ClientConfig, ConnectionError, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
    congestion::CubicConfig,
    crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig},
};

use crate::{
    Credentials, Lane, WireVersion,
    limits::{CLIENT_KEEP_ALIVE, LANE_BYTES},
    link::Ending,
};

/// The largest datagram that path discovery tries: a jumbo frame's worth. Links start at 1,200.
pub(super) const MTU_MAX: u16 = 8900;
/// The most that the kernel delivers, or takes, as one run of datagrams.
pub(super) const RUN_BYTES: usize = 1 << 16;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const WINDOW_BYTES: u32 = 8 << 20;
const CODE_LOST: VarInt = VarInt::from_u32(0);
const CODE_REFUSED: VarInt = VarInt::from_u32(1);

/// How many datagrams of `mtu` bytes one send can carry. The run and its headers must fit in one IP packet's
/// length field, or the kernel refuses all of it.
pub(super) fn segments_per_send(mtu: u16) -> usize {
    (RUN_BYTES - 1024) / usize::from(mtu)
}

/// Binds a socket, with buffers as large as the system allows, up to 4 MiB.
pub fn udp_socket(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    rustix::net::sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    Ok(socket)
}

/// The settings of an endpoint.
pub(super) fn endpoint() -> EndpointConfig {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MTU_MAX).expect("the size is within QUIC's bounds");
    config
}

/// What one end of a link is there for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It was dialled, by a peer or a client.
    Serving,
    /// It has dialled another node's shard.
    Peering,
    /// It has dialled to make calls.
    Calling,
}

/// The settings for dialling.
pub(super) fn dialler(credentials: &Credentials, purpose: Purpose) -> ClientConfig {
    let tls = QuicClientConfig::try_from(credentials.client.clone()).expect("ring has QUIC's initial cipher");
    let mut config = ClientConfig::new(Arc::new(tls));
    config.transport_config(transport(purpose));
    config
}

pub(super) fn server(credentials: &Credentials) -> ServerConfig {
    let tls = QuicServerConfig::try_from(credentials.server.clone()).expect("ring has QUIC's initial cipher");
    let mut config = ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport(Purpose::Serving));
    config
}

fn transport(purpose: Purpose) -> Arc<TransportConfig> {
    let (mut config, mut discovery, mut cubic) =
        (TransportConfig::default(), MtuDiscoveryConfig::default(), CubicConfig::default());
    discovery.upper_bound(MTU_MAX);
    cubic.initial_window(1 << 20);
    // A packet with nothing but an acknowledgement costs its receiver a turn. Most can ride on an answer.
    // The answer to a call can take a while, when a node has many.
    let ack_delay = Duration::from_millis(if purpose == Purpose::Calling { 25 } else { 5 });
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(VarInt::from_u32(10)).max_ack_delay(Some(ack_delay));
    // One end is enough to keep an idle link open.
    let keep_alive = match purpose {
        Purpose::Serving => None,
        Purpose::Peering => Some(Duration::from_secs(4)),
        Purpose::Calling => Some(CLIENT_KEEP_ALIVE),
    };
    config
        .max_concurrent_bidi_streams(VarInt::from_u32(0))
        .max_concurrent_uni_streams(VarInt::from_u32(Lane::ALL.len() as u32))
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW_BYTES.into())
        // More than all lanes can fill, so that a full lane never keeps a heartbeat out.
        .send_window(LANE_BYTES as u64)
        .initial_rtt(Duration::from_millis(10))
        .keep_alive_interval(keep_alive)
        .max_idle_timeout(Some(VarInt::from_u32(10_000).into()))
        .ack_frequency_config(Some(acks))
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(cubic));
    Arc::new(config)
}

/// The wire version that a completed handshake has agreed on.
pub(super) fn wire_version(handshake: Option<Box<dyn Any>>) -> Result<WireVersion, Ending> {
    let protocol = handshake.and_then(|data| data.downcast::<HandshakeData>().ok()?.protocol);
    let agreed = WireVersion::ALL.into_iter().find(|version| Some(version.alpn()) == protocol.as_deref());
    agreed.ok_or_else(|| Ending::Refused("the two ends have no wire version in common".into()))
}

/// The code and text with which to close a connection.
pub(super) fn farewell(ending: &Ending) -> (VarInt, Bytes) {
    let code = if matches!(ending, Ending::Refused(_)) { CODE_REFUSED } else { CODE_LOST };
    (code, Bytes::copy_from_slice(ending.reason().as_bytes()))
}

/// What the end of a connection means for its link.
pub(super) fn ending(error: &ConnectionError) -> Ending {
    // The other end wrote these bytes, and they are bound for a terminal.
    let text = |bytes: &[u8]| -> String {
        String::from_utf8_lossy(bytes).chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
    };
    let is_tls = |code: u64| (0x100..0x200).contains(&code);
    match error {
        ConnectionError::ApplicationClosed(close) if close.error_code == CODE_REFUSED => {
            Ending::Refused(format!("it refused the link: {}", text(&close.reason)))
        }
        ConnectionError::ApplicationClosed(close) => {
            Ending::Lost(format!("it closed the link: {}", text(&close.reason)))
        }
        ConnectionError::ConnectionClosed(close) if is_tls(close.error_code.into()) => {
            Ending::Refused(format!("it refused our TLS handshake: {}", text(&close.reason)))
        }
        ConnectionError::TransportError(error) if is_tls(error.code.into()) => {
            Ending::Refused(format!("the TLS handshake failed: {}", text(error.reason.as_bytes())))
        }
        other => Ending::Lost(text(other.to_string().as_bytes())),
    }
}
