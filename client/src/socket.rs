//! The client's UDP socket.

use std::{
    io::{self, IoSliceMut},
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use loggos_net::quic_config::{self, MTU_MAX};
use quinn::{
    AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller,
    udp::{RecvMeta, Transmit},
};

/// quinn's own socket, but with fewer datagrams in one send.
///
/// quinn puts up to ten in a send whatever their size, and ten jumbo datagrams are more than the kernel
/// takes. It takes the refusal for a failed probe of the path's MTU, so they would be lost until a time-out.
#[derive(Debug)]
pub(crate) struct Socket(Arc<dyn AsyncUdpSocket>);

impl Socket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        TokioRuntime.wrap_udp_socket(quic_config::socket(address)?).map(Self)
    }
}

impl AsyncUdpSocket for Socket {
    /// Its links share it, and any of them may have found a path for the largest datagrams.
    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments().min(quic_config::segments_per_send(MTU_MAX))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, buffers, metas)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, net::UdpSocket, time::Duration};

    use super::*;

    #[tokio::test]
    async fn the_largest_send_that_it_allows_arrives_whole() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let socket = Arc::new(Socket::bind("127.0.0.1:0".parse().unwrap()).unwrap());
        let (count, size) = (socket.max_transmit_segments(), usize::from(MTU_MAX));
        let mut poller = socket.clone().create_io_poller();
        poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
        let run = Transmit {
            destination: receiver.local_addr().unwrap(),
            ecn: None,
            contents: &vec![0; count * size],
            segment_size: (count > 1).then_some(size),
            src_ip: None,
        };
        socket.try_send(&run).unwrap();
        for _ in 0..count {
            assert_eq!(receiver.recv(&mut vec![0; 2 * size]).expect("the kernel has refused the run"), size);
        }
    }
}
