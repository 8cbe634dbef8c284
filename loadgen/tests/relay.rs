//! The relay between plain sockets, which stand for the nodes. No test depends on how fast it is.

use std::{
    net::{SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use loadgen::{Conditions, Relay, Traffic};
use loggos::{Cluster, NodeAddress};
use loggos_net::udp_socket;
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

struct Rig {
    relay: Relay,
    nodes: [UdpSocket; 2],
    /// Where each node is told that the other is.
    peers: [SocketAddr; 2],
    _cluster: (LocalCluster, TempDir),
}

impl Rig {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut cluster = LocalCluster::new(Program::this(&[]).unwrap(), dir.path(), 2, Some(1)).unwrap();
        let relay = Relay::insert(&mut cluster).unwrap();
        let address = |it: &NodeAddress| SocketAddr::new(it.host.parse().unwrap(), it.port);
        let nodes = [0, 1].map(|node| bind(address(&cluster.addresses().nodes()[node])));
        let peers = [0, 1].map(|node| {
            let command = cluster.command(node);
            let view = command.get_args().skip_while(|&word| word != "--cluster").nth(1).unwrap();
            address(&view.to_str().unwrap().parse::<Cluster>().unwrap().nodes()[1 - node])
        });
        Self { relay, nodes, peers, _cluster: (cluster, dir) }
    }

    fn send(&self, from: usize, payload: &[u8]) {
        self.nodes[from].send_to(payload, self.peers[from]).unwrap();
    }

    /// Sends from `socket` to the second node, which answers.
    fn ping(&self, socket: &UdpSocket) -> Duration {
        let start = Instant::now();
        socket.send_to(b"ping", self.peers[0]).unwrap();
        self.nodes[1].send_to(b"pong", receive(&self.nodes[1]).1).unwrap();
        assert_eq!(receive(socket), (b"pong".into(), self.peers[0]));
        start.elapsed()
    }
}

fn bind(address: SocketAddr) -> UdpSocket {
    let socket = udp_socket(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 9000];
    let (size, source) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..size].into(), source)
}

fn conditions(text: &str) -> Conditions {
    text.parse().unwrap()
}

#[test]
fn a_round_trip_takes_half_of_each_end_s_rtt() {
    let rig = Rig::new();
    rig.relay.set_conditions(conditions("rtt=20ms"));
    assert!(rig.ping(&rig.nodes[0]) >= Duration::from_millis(20));
    rig.relay.set_conditions_of(1, conditions("rtt=100ms"));
    assert!(rig.ping(&rig.nodes[0]) >= Duration::from_millis(60));
    let each = Traffic { sent_bytes: 8, passed_datagrams: 2, passed_bytes: 8, ..Traffic::default() };
    assert_eq!(rig.relay.traffic(), [each; 2]);
}

#[test]
fn datagrams_of_mixed_sizes_arrive_whole_and_only_jitter_reorders_them() {
    let (rig, sizes) = (Rig::new(), [1200, 1200, 1200, 300, 1200, 1472, 1, 1, 8900, 1200]);
    let sent = Vec::from_iter((0..40).map(|number| vec![number; sizes[usize::from(number) % sizes.len()]]));
    for (text, is_ordered) in [("", true), ("rtt=20ms,rate=1Gbit", true), ("rtt=400ms,jitter=200ms", false)] {
        rig.relay.set_conditions(conditions(text));
        for payload in &sent {
            rig.send(0, payload);
        }
        let mut received = Vec::from_iter(sent.iter().map(|_| receive(&rig.nodes[1]).0));
        assert!(!is_ordered || received == sent, "{text}");
        assert!(is_ordered || received != sent, "{text}");
        received.sort();
        assert!(received == sent, "{text}");
    }
}

#[test]
fn drops_count_against_the_sender_and_leave_the_other_way_alone() {
    let rig = Rig::new();
    let send_dropped = |size| {
        let (before, start) = (rig.relay.traffic()[0].dropped(), Instant::now());
        rig.send(0, &vec![0; size]);
        while rig.relay.traffic()[0].dropped() == before {
            assert!(start.elapsed() < Duration::from_secs(60));
            std::thread::sleep(Duration::from_millis(1));
        }
        rig.send(1, &vec![1; size]);
        assert_eq!(receive(&rig.nodes[0]).0.len(), size);
    };
    rig.relay.set_conditions_of(0, conditions("mtu=1500"));
    send_dropped(1473);
    rig.relay.set_conditions_of(0, conditions("loss=100%"));
    send_dropped(10);
    rig.relay.set_conditions(Conditions::default());
    rig.relay.set_cuts([(0, 1)]);
    send_dropped(10);
    rig.relay.set_cuts([]);
    rig.ping(&rig.nodes[0]);

    let [first, second] = rig.relay.traffic()[..] else { panic!("there are two nodes") };
    assert_eq!([first.dropped_by_mtu, first.dropped_by_loss, first.dropped_by_cut], [1; 3]);
    assert_eq!((first.passed_datagrams, second.passed_datagrams, second.dropped()), (1, 4, 0));
}

#[test]
fn a_node_that_keeps_coming_back_on_new_ports_is_answered() {
    let rig = Rig::new();
    for _ in 0..100 {
        rig.ping(&bind(([127, 0, 0, 1], 0).into()));
    }
}
