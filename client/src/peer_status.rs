//! How one node finds its links to another.

use std::{collections::BTreeMap, time::Duration};

use loggos_net::wire;

/// The links from one node's shards to another node.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The other node.
    pub name: String,
    /// How long heartbeats have lately taken to be answered, on the slowest link.
    pub round_trip: Option<Duration>,
    /// The share of packets to it that was lost in the last ten seconds or so, on the worst link: 0 to 1.
    pub loss: f64,
    /// The bytes that it has been sent, and has not confirmed to be on its disk.
    pub backlog_bytes: u64,
}

/// What a shard says of one link.
pub fn peer_status(link: wire::PeerStatus) -> PeerStatus {
    let wire::PeerStatus { name, round_trip, loss_ppm, backlog_bytes } = link;
    PeerStatus { name, round_trip, loss: f64::from(loss_ppm) / 1e6, backlog_bytes }
}

/// One for each node, by name.
pub fn merge_peers(links: impl IntoIterator<Item = PeerStatus>) -> Vec<PeerStatus> {
    let mut peers = BTreeMap::<String, PeerStatus>::new();
    for link in links {
        let Some(peer) = peers.get_mut(&link.name) else {
            peers.insert(link.name.clone(), link);
            continue;
        };
        (peer.round_trip, peer.loss) = (peer.round_trip.max(link.round_trip), peer.loss.max(link.loss));
        peer.backlog_bytes = peer.backlog_bytes.saturating_add(link.backlog_bytes);
    }
    peers.into_values().collect()
}
