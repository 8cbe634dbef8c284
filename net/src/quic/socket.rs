//! An endpoint's UDP socket, which keeps what the kernel has no room for.

use std::{
    cell::RefCell,
    collections::VecDeque,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
};

use bytes::BytesMut;
use quinn_proto::Transmit;
use quinn_udp::{RecvMeta, UdpSocketState};

use super::config::{self, RUN_BYTES};

/// Runs of datagrams that one system call reads.
const RUNS: usize = 8;
/// Sends that wait for room. Connections stop at the first, so the rest are answers to strangers.
const UNSENT: usize = 64;

thread_local! {
    /// One for all the sockets of a thread, which may have thousands.
    static INBOUND: RefCell<Vec<u8>> = RefCell::new(vec![0; RUNS * RUN_BYTES]);
}

pub(super) struct Socket {
    udp: UdpSocket,
    ip: IpAddr,
    state: UdpSocketState,
    outbound: Vec<u8>,
    unsent: VecDeque<(Transmit, Vec<u8>)>,
    sent: u64,
    received: u64,
    /// How many more sends the kernel takes. Loopback never fills a socket, so tests do.
    #[cfg(test)]
    pub(super) room: usize,
}

impl Socket {
    pub(super) fn bind(address: SocketAddr) -> io::Result<Self> {
        let udp = config::udp_socket(address)?;
        Ok(Self {
            state: UdpSocketState::new((&udp).into())?,
            udp,
            ip: address.ip(),
            outbound: Vec::new(),
            unsent: VecDeque::new(),
            sent: 0,
            received: 0,
            #[cfg(test)]
            room: usize::MAX,
        })
    }

    pub(super) fn udp(&self) -> &UdpSocket {
        &self.udp
    }

    /// The address that it is bound to.
    pub(super) fn ip(&self) -> IpAddr {
        self.ip
    }

    /// Whether the system may split datagrams, which would mislead path discovery.
    pub(super) fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }

    /// How many datagrams of `mtu` bytes one send can carry.
    pub(super) fn segments_per_send(&self, mtu: u16) -> usize {
        config::segments_per_send(mtu).min(self.state.max_gso_segments())
    }

    /// The bytes of all datagrams that it has sent, and received.
    pub(super) fn traffic(&self) -> (u64, u64) {
        (self.sent, self.received)
    }

    /// Appends the datagrams that one system call gives, and says whether more may wait.
    pub(super) fn read(&mut self, datagrams: &mut Vec<(RecvMeta, BytesMut)>) -> bool {
        INBOUND.with_borrow_mut(|inbound| {
            let mut runs = inbound.chunks_mut(RUN_BYTES).map(IoSliceMut::new);
            let mut runs: [_; RUNS] =
                std::array::from_fn(|_| runs.next().expect("there is room for each run"));
            let mut metas = [RecvMeta::default(); RUNS];
            let count = match self.state.recv((&self.udp).into(), &mut runs, &mut metas) {
                Ok(count) => count,
                Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
            };
            for (meta, run) in metas.iter().zip(&runs).take(count) {
                self.received += meta.len as u64;
                let mut run = BytesMut::from(&run[..meta.len]);
                while run.len() > meta.stride.max(1) {
                    datagrams.push((*meta, run.split_to(meta.stride.max(1))));
                }
                datagrams.push((*meta, run));
            }
            count == RUNS
        })
    }

    /// Where to put the datagrams for the next [`send`](Self::send).
    pub(super) fn fresh_buffer(&mut self) -> &mut Vec<u8> {
        self.outbound.clear();
        &mut self.outbound
    }

    /// Whether something waits for room in the kernel.
    pub(super) fn is_blocked(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Sends what is in the buffer, or else keeps it for [`resume`](Self::resume).
    pub(super) fn send(&mut self, transmit: Transmit) {
        let bytes = std::mem::take(&mut self.outbound);
        if !self.is_blocked() && self.try_send(&transmit, &bytes) {
            self.outbound = bytes;
        } else if self.unsent.len() < UNSENT {
            self.unsent.push_back((transmit, bytes));
        }
    }

    /// Sends what was kept, as far as there is room now.
    pub(super) fn resume(&mut self) {
        while let Some((transmit, bytes)) = self.unsent.pop_front() {
            if !self.try_send(&transmit, &bytes) {
                return self.unsent.push_front((transmit, bytes));
            }
        }
    }

    /// Returns false if the kernel has no room. Any other error is the network's: there is no route, or a
    /// probe is too large for the path. QUIC takes that as a loss.
    fn try_send(&mut self, transmit: &Transmit, bytes: &[u8]) -> bool {
        #[cfg(test)]
        match self.room.checked_sub(1) {
            Some(room) => self.room = room,
            None => return false,
        }
        let datagrams = quinn_udp::Transmit {
            destination: transmit.destination,
            ecn: None,
            contents: &bytes[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        let sent = self.state.try_send((&self.udp).into(), &datagrams);
        self.sent += sent.as_ref().map_or(0, |()| transmit.size as u64);
        !sent.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}
