//! A UDP relay between the nodes, so that links can be cut without root.
//!
//! Node *a* is told that node *b* lives at 127.1.*a*.*b*, on *b*'s own ports. The relay listens
//! there, so it knows both ends of every datagram.

use std::{
    collections::{BTreeSet, HashMap, hash_map::Entry},
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard},
    thread,
};

use anyhow::Context;
use loggos::NodeAddress;
use loggos_net::udp_socket;
use loggos_server::LocalCluster;
use tokio::{net::UdpSocket as AsyncSocket, sync::oneshot};

/// Pairs of nodes, the first of which cannot send to the second.
type Cuts = Arc<Mutex<BTreeSet<(usize, usize)>>>;

/// It runs on a thread of its own until it is dropped.
pub(crate) struct Relay {
    cuts: Cuts,
    _stop: oneshot::Sender<()>,
}

impl Relay {
    /// Puts itself between the nodes of a cluster that has not started yet.
    pub(crate) fn insert(cluster: &mut LocalCluster) -> anyhow::Result<Self> {
        let (nodes, mut inbounds) = (cluster.addresses().nodes().to_vec(), Vec::new());
        for from in 0..nodes.len() {
            let mut view = nodes.clone();
            for (to, NodeAddress { host, port, .. }) in
                view.iter_mut().enumerate().filter(|&(to, _)| to != from)
            {
                let alias = Ipv4Addr::new(127, 1, from as u8 + 1, to as u8 + 1);
                for port in *port..*port + cluster.ports_per_node() {
                    let socket = udp_socket((alias, port).into()).context("cannot open the relay")?;
                    inbounds.push((socket, (from, to), SocketAddr::new(host.parse()?, port)));
                }
                *host = alias.to_string();
            }
            cluster
                .set_view(from, Vec::from_iter(view.iter().map(NodeAddress::to_string)).join(",").parse()?);
        }
        let (cuts, (stop, stopped)) = (Cuts::default(), oneshot::channel());
        let (runtime, shared) =
            (tokio::runtime::Builder::new_current_thread().enable_io().build()?, cuts.clone());
        thread::spawn(move || {
            for (socket, pair, target) in inbounds {
                runtime.spawn(serve(socket, pair, target, shared.clone()));
            }
            runtime.block_on(stopped)
        });
        Ok(Self { cuts, _stop: stop })
    }

    /// Drops what the first of each pair sends to the second, and nothing else.
    pub(crate) fn set_cuts(&self, cuts: impl IntoIterator<Item = (usize, usize)>) {
        *lock(&self.cuts) = cuts.into_iter().collect();
    }
}

fn lock(cuts: &Cuts) -> MutexGuard<'_, BTreeSet<(usize, usize)>> {
    cuts.lock().expect("no holder panics")
}

fn asynchronous(socket: UdpSocket) -> io::Result<Arc<AsyncSocket>> {
    socket.set_nonblocking(true)?;
    AsyncSocket::from_std(socket).map(Arc::new)
}

/// Passes datagrams on to `target`, through one socket for each shard that sends them.
async fn serve(
    inbound: UdpSocket,
    (from, to): (usize, usize),
    target: SocketAddr,
    cuts: Cuts,
) -> io::Result<()> {
    let (inbound, mut onward, mut buffer) = (asynchronous(inbound)?, HashMap::new(), vec![0; 1 << 16]);
    loop {
        let (size, source) = inbound.recv_from(&mut buffer).await?;
        let socket = match onward.entry(source) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let socket = asynchronous(udp_socket((Ipv4Addr::LOCALHOST, 0).into())?)?;
                tokio::spawn(answer(socket.clone(), inbound.clone(), (to, from), source, cuts.clone()));
                new.insert(socket)
            }
        };
        if !lock(&cuts).contains(&(from, to)) {
            let _ = socket.send_to(&buffer[..size], target).await;
        }
    }
}

async fn answer(
    socket: Arc<AsyncSocket>,
    inbound: Arc<AsyncSocket>,
    pair: (usize, usize),
    source: SocketAddr,
    cuts: Cuts,
) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(size) = socket.recv(&mut buffer).await {
        if !lock(&cuts).contains(&pair) {
            let _ = inbound.send_to(&buffer[..size], source).await;
        }
    }
}
