//! Endpoints on real sockets.

use std::time::Duration;

use loggos_core::{Bundle, Slot};
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_send_buffer_size};
use tempfile::TempDir;

use crate::{
    Frame, Keyring, certs,
    quic::{sizes::MTU_MAX, *},
    wire::{Answer, Reply},
};

const LINK: LinkId = LinkId::Dialled(0);

/// A node and a client on loopback, which take their turns on the test's thread.
struct Pair {
    node: Endpoint,
    client: Endpoint,
    /// What the node has reported.
    events: Vec<LinkEvent>,
    _folder: TempDir,
}

impl Pair {
    /// One with so many links, which have finished their handshakes and have found the path's MTU.
    fn with_links(count: u64) -> Self {
        let (folder, any_port) = (tempfile::tempdir().unwrap(), "127.0.0.1:0".parse().unwrap());
        certs::generate(folder.path(), &["n1"]).unwrap();
        let keyring = |role| Keyring::open(folder.path(), role).unwrap();
        let node = Endpoint::listen(any_port, keyring(Role::Node("n1".into())).credentials()).unwrap();
        let client = Endpoint::for_client(any_port, keyring(Role::Client).credentials()).unwrap();
        let mut pair = Self { node, client, events: Vec::new(), _folder: folder };
        for link in 0..count {
            pair.client.dial(LinkId::Dialled(link), "n1", pair.node.socket().local_addr().unwrap()).unwrap();
            pair.run_until(|pair| pair.node.connections.clients().links as u64 > link);
        }
        pair.run_until(|pair| pair.client.datagram_bytes() > Some(8000));
        pair.events.clear();
        pair
    }

    fn run_until(&mut self, holds: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        while !holds(self) {
            assert!(start.elapsed() < Duration::from_secs(60), "it never came to that");
            turn(&mut self.client, &mut Vec::new());
            turn(&mut self.node, &mut self.events);
        }
    }

    fn lost_packets(&self) -> u64 {
        self.client.packets(LINK).unwrap().1
    }
}

fn turn(endpoint: &mut Endpoint, events: &mut Vec<LinkEvent>) {
    endpoint.read(events);
    endpoint.poll(events);
    endpoint.flush();
}

fn frame(bytes: usize) -> Bytes {
    let answer = Answer::Done(Bundle::from_iter([vec![7; bytes]]));
    Frame::Reply(Reply { id: 1, chosen: Slot(0), answer }).encode()
}

#[test]
fn a_turn_visits_only_the_connections_that_have_input_or_a_timer_due() {
    let mut pair = Pair::with_links(200);
    // Other links may still have business of their own, so the quietest of many turns is the one that counts.
    let visits = (0..500).map(|_| {
        turn(&mut pair.node, &mut pair.events);
        pair.events.clear();
        pair.client.send(LINK, Lane::Log, frame(10));
        turn(&mut pair.client, &mut Vec::new());
        let before = pair.node.visits();
        turn(&mut pair.node, &mut pair.events);
        matches!(pair.events[..], [LinkEvent::Frame(..)]).then(|| pair.node.visits() - before)
    });
    assert_eq!(visits.flatten().min(), Some(2), "one link is polled, and flushed");
}

#[test]
fn the_largest_send_arrives_whole() {
    let (receiver, size) = (UdpSocket::bind("127.0.0.1:0").unwrap(), usize::from(MTU_MAX));
    receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let mut socket = Socket::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let count = socket.segments_per_send(MTU_MAX);
    socket.fresh_buffer().resize(count * size, 0);
    socket.send(quinn_proto::Transmit {
        destination: receiver.local_addr().unwrap(),
        ecn: None,
        size: count * size,
        segment_size: (count > 1).then_some(size),
        src_ip: None,
    });
    for _ in 0..count {
        assert_eq!(receiver.recv(&mut vec![0; 2 * size]).expect("the kernel has refused the run"), size);
    }
}

#[test]
fn n11_a_full_socket_delays_datagrams_and_loses_none() {
    let mut pair = Pair::with_links(1);
    let lost = pair.lost_packets();
    pair.client.send(LINK, Lane::Log, frame(1 << 20));
    let (start, mut times_blocked) = (Instant::now(), 0);
    while pair.events.is_empty() {
        assert!(start.elapsed() < Duration::from_secs(60), "the frame never arrived");
        pair.client.socket.room = 1;
        turn(&mut pair.client, &mut Vec::new());
        times_blocked += usize::from(pair.client.is_blocked());
        turn(&mut pair.node, &mut pair.events);
    }
    assert!(matches!(&pair.events[..], [LinkEvent::Frame(_, bytes)] if *bytes == frame(1 << 20)));
    assert!(times_blocked > 0);
    assert_eq!(pair.lost_packets(), lost);
}

#[test]
fn n11_small_socket_buffers_carry_a_large_load_with_little_loss() {
    let mut pair = Pair::with_links(1);
    for socket in [pair.node.socket(), pair.client.socket()] {
        set_socket_recv_buffer_size(socket, 208 << 10).unwrap();
        set_socket_send_buffer_size(socket, 208 << 10).unwrap();
    }
    let load = frame(1 << 20);
    for _ in 0..64 {
        pair.client.send(LINK, Lane::Log, load.clone());
    }
    pair.run_until(|pair| pair.events.len() == 64);
    assert!(pair.events.iter().all(|event| matches!(event, LinkEvent::Frame(_, bytes) if *bytes == load)));
    let (sent, lost) = pair.client.packets(LINK).unwrap();
    assert!(lost < sent / 5, "{lost} of {sent} packets were lost");
}

#[test]
fn n11_the_warning_names_each_small_buffer_and_its_sysctl() {
    let pair = Pair::with_links(1);
    let socket = pair.node.socket();
    // Whether it is silent at first depends on the machine's caps.
    let is_capped = |name| {
        let cap = std::fs::read_to_string(format!("/proc/sys/net/core/{name}"));
        cap.ok().map(|cap| cap.trim().parse::<u64>().unwrap() < 4 << 20)
    };
    if let (Some(receive), Some(send)) = (is_capped("rmem_max"), is_capped("wmem_max")) {
        assert_eq!(pair.node.buffer_warning().is_some(), receive || send);
        set_socket_recv_buffer_size(socket, 100 << 10).unwrap();
        assert_eq!(pair.node.buffer_warning().unwrap().contains("wmem_max"), send);
    }
    set_socket_recv_buffer_size(socket, 100 << 10).unwrap();
    set_socket_send_buffer_size(socket, 50 << 10).unwrap();
    assert_eq!(
        pair.node.buffer_warning().unwrap(),
        "the UDP socket got only a receive buffer of 100 KiB and a send buffer of 50 KiB, which can slow \
         links down: set net.core.rmem_max and net.core.wmem_max to 4194304"
    );
}

#[test]
fn packets_are_counted_for_each_link() {
    let mut pair = Pair::with_links(1);
    let (before, _) = pair.client.packets(LINK).unwrap();
    pair.client.send(LINK, Lane::Log, frame(10 * usize::from(MTU_MAX)));
    pair.run_until(|pair| !pair.events.is_empty());
    assert!(pair.client.packets(LINK).unwrap().0 > before + 10);
    assert_eq!(pair.client.packets(LinkId::Dialled(1)), None);
}

#[test]
fn a_closed_link_is_forgotten_at_both_ends() {
    let mut pair = Pair::with_links(2);
    pair.client.close_all(&Ending::Lost("done".into()));
    pair.run_until(|pair| pair.node.connections.len() + pair.client.connections.len() == 0);
    assert!(matches!(pair.events[..], [LinkEvent::Down(..), LinkEvent::Down(..)]));
    assert_eq!((pair.node.deadline(), pair.node.connections.clients().links), (None, 0));
}
