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
    crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig},
};

use super::{congestion, sizes::MTU_MAX};
use crate::{
    Credentials, Lane, WireVersion,
    limits::{CLIENT_KEEP_ALIVE, LANE_WINDOW_BYTES},
    link::Ending,
};

/// The most that the kernel delivers, or takes, as one run of datagrams.
pub(super) const RUN_BYTES: usize = 1 << 16;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// A packet is lost once one has arrived that is so many later. quinn discards a packet that more than 128
/// have overtaken, so a higher threshold would wait in vain, and a lower one would repeat what may yet arrive.
const LOST_AFTER_PACKETS: u32 = 129;
/// It is also lost once any later one has arrived, and so many round trips have passed. With jitter, quinn
/// measures the quickest packets, and the slowest can take three times as long.
const LOST_AFTER_ROUND_TRIPS: f32 = 3.0;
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

/// What to tell the operator, if the system has given a socket smaller buffers than [`udp_socket`] asks for.
pub(super) fn buffer_warning(socket: &UdpSocket) -> Option<String> {
    let buffers = [
        ("receive", "net.core.rmem_max", rustix::net::sockopt::socket_recv_buffer_size(socket)),
        ("send", "net.core.wmem_max", rustix::net::sockopt::socket_send_buffer_size(socket)),
    ];
    let small = buffers.into_iter().filter_map(|(buffer, sysctl, reported)| {
        // Linux reports twice the size that was set, to allow for its own bookkeeping.
        let bytes = reported.ok()? / if cfg!(target_os = "linux") { 2 } else { 1 };
        (bytes < SOCKET_BUFFER_BYTES).then(|| (format!("a {buffer} buffer of {} KiB", bytes >> 10), sysctl))
    });
    let (sizes, sysctls): (Vec<_>, Vec<_>) = small.unzip();
    (!sizes.is_empty()).then(|| {
        let (sizes, sysctls) = (sizes.join(" and "), sysctls.join(" and "));
        format!(
            "the UDP socket got only {sizes}, which can slow links down: \
             set {sysctls} to {SOCKET_BUFFER_BYTES}"
        )
    })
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
    config.transport_config(Arc::new(transport(purpose)));
    config
}

pub(super) fn server(credentials: &Credentials) -> ServerConfig {
    let tls = QuicServerConfig::try_from(credentials.server.clone()).expect("ring has QUIC's initial cipher");
    let mut config = ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(Arc::new(transport(Purpose::Serving)));
    config
}

/// All but the send window, which the connection sets for each write.
pub(super) fn transport(purpose: Purpose) -> TransportConfig {
    let (mut config, mut discovery) = (TransportConfig::default(), MtuDiscoveryConfig::default());
    // Plain loss can pass for a black hole, or end a search early, so neither verdict stands for long.
    discovery
        .upper_bound(MTU_MAX)
        .black_hole_cooldown(Duration::from_millis(250))
        .interval(Duration::from_secs(120));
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
        .stream_receive_window(VarInt::from_u32(LANE_WINDOW_BYTES as u32))
        .packet_threshold(LOST_AFTER_PACKETS)
        .time_threshold(LOST_AFTER_ROUND_TRIPS)
        .initial_rtt(Duration::from_millis(10))
        .keep_alive_interval(keep_alive)
        .max_idle_timeout(Some(VarInt::from_u32(10_000).into()))
        .ack_frequency_config(Some(acks))
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion::Factory));
    config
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
