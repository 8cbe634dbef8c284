//! A UDP relay between the nodes, so that links can be slowed, made lossy or cut without root.
//!
//! Node *a* is told that node *b* lives at 127.1.*a*.*b*, on *b*'s own ports. The relay listens
//! there, so it knows both ends of every datagram.

mod conditions;
mod delay_line;
mod pump;
mod sockets;
mod traffic;
mod uplink;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    thread::{self, JoinHandle},
};

use anyhow::Context;
pub use conditions::Conditions;
use loggos::NodeAddress;
use loggos_server::LocalCluster;
use pump::{Pump, Shared};
use sockets::Sockets;
pub use traffic::Traffic;

/// The network between the nodes of a [`LocalCluster`]. Clients do not pass through it.
///
/// It runs on a thread of its own until it is dropped. Nodes are numbered from 0, as in the cluster, and a
/// method panics if it is given one that is not there. A change applies to the datagrams that are sent after
/// it.
pub struct Relay {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// Puts itself between the nodes of a cluster that has not started yet, as a perfect network.
    pub fn insert(cluster: &mut LocalCluster) -> anyhow::Result<Self> {
        let sockets = open_aliases(cluster).context("cannot open the relay")?;
        let shared = Arc::new(Shared::new(cluster.addresses().nodes().len())?);
        let pump = Pump::new(sockets, shared.clone())?;
        let run = || pump.run().expect("the relay's own timer and epoll work");
        let thread =
            thread::Builder::new().name("relay".into()).spawn(run).context("cannot start the relay")?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Sets the conditions for all nodes.
    pub fn set_conditions(&self, conditions: Conditions) {
        for uplink in self.shared.uplinks().iter_mut() {
            uplink.set_conditions(conditions);
        }
    }

    /// Sets the conditions for the datagrams that `node` sends. They are delayed by half of the `rtt`.
    pub fn set_conditions_of(&self, node: usize, conditions: Conditions) {
        self.check(node);
        self.shared.uplinks()[node].set_conditions(conditions);
    }

    /// Drops what the first of each pair sends to the second, and heals all other cuts.
    pub fn set_cuts(&self, cuts: impl IntoIterator<Item = (usize, usize)>) {
        let cuts = Vec::from_iter(cuts);
        for &(from, to) in &cuts {
            self.check(from.max(to));
        }
        for (node, uplink) in self.shared.uplinks().iter_mut().enumerate() {
            uplink.cuts = cuts.iter().filter(|&&(from, _)| from == node).map(|&(_, to)| to).collect();
        }
    }

    /// For each node, what has become of the datagrams that it has sent so far.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.shared.uplinks().iter().map(|uplink| uplink.traffic).collect()
    }

    /// It panics without the lock, which would take the thread down too.
    fn check(&self, node: usize) {
        let nodes = self.shared.uplinks().len();
        assert!(node < nodes, "there is no node {node} among {nodes}, which are numbered from 0");
    }
}

impl Drop for Relay {
    /// Waits for the thread, so that its ports are free afterwards.
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.shared.stop(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

/// Opens an alias for each port of each node's peers, and tells the node to use those.
fn open_aliases(cluster: &mut LocalCluster) -> anyhow::Result<Sockets> {
    let (nodes, ports) = (cluster.addresses().nodes().to_vec(), cluster.ports_per_node());
    let mut sockets = Sockets::new(ports.into())?;
    for from in 0..nodes.len() {
        let mut view = nodes.clone();
        for (to, NodeAddress { host, port, .. }) in view.iter_mut().enumerate().filter(|&(to, _)| to != from)
        {
            let alias = Ipv4Addr::new(127, 1, from as u8 + 1, to as u8 + 1);
            for port in *port..*port + ports {
                sockets.add_alias((alias, port).into(), (from, to), SocketAddr::new(host.parse()?, port))?;
            }
            *host = alias.to_string();
        }
        cluster.set_view(from, Vec::from_iter(view.iter().map(NodeAddress::to_string)).join(",").parse()?);
    }
    Ok(sockets)
}
