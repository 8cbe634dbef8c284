//! Everything that crosses a link, and the lane that it takes.

use bytes::Bytes;
use loggos_core::InPlace;
use loggos_paxos::{
    Envelope, Message,
    election::{Heartbeat, HeartbeatReply},
    map::Map,
};
use rkyv::{Archived, rancor::BoxedError};

use crate::{
    archive::{Buffer, frames},
    wire::{AdminRequest, Call, Chunk, Greeting, Hello, Pull, Reply, Welcome},
};

/// One of a link's independent streams. An earlier one is never held up by a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Heartbeats, votes and other small frames.
    Control,
    /// Accepts, and clients' calls.
    Log,
    /// Catch-up, snapshots and maps.
    Bulk,
}

impl Lane {
    /// All lanes, the most urgent first.
    pub const ALL: [Self; 3] = [Self::Control, Self::Log, Self::Bulk];
}

frames! {
    /// Everything that crosses a link.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Frame {
        /// Opens a link between shards.
        1 => Hello(Hello),
        /// Shows that a shard is alive, and asks for its leases.
        2 => Heartbeat(Heartbeat),
        /// Answers a heartbeat.
        3 => HeartbeatReply(HeartbeatReply),
        /// A message within one group.
        4 => Paxos(Envelope),
        /// Opens a client's link.
        5 => Greeting(Greeting),
        /// Answers a greeting.
        6 => Welcome(Welcome),
        /// A client's request.
        7 => Call(Call),
        /// Answers a call.
        8 => Reply(Reply),
        /// Asks for a piece of a snapshot.
        9 => Pull(Pull),
        /// Answers a pull.
        10 => Chunk(Chunk),
        /// The sender's map, for a node that has an older one.
        11 => Map(Map),
        /// An administrator's request.
        12 => AdminRequest(AdminRequest),
    }
}

impl Frame {
    /// The lane that it travels on.
    pub fn lane(&self) -> Lane {
        match self {
            Self::Paxos(Envelope { message, .. }) => match message {
                // A decision or a hand-over that overtook its accepts would start a needless fetch.
                Message::Accept { .. } | Message::Decide { .. } | Message::HandOver { .. } => Lane::Log,
                Message::Promise { entries, .. } if !entries.is_empty() => Lane::Log,
                Message::Chosen { .. } => Lane::Bulk,
                _ => Lane::Control,
            },
            Self::Call(_) | Self::Reply(_) => Lane::Log,
            Self::Chunk(_) | Self::Map(_) => Lane::Bulk,
            Self::Pull(_)
            | Self::Hello(_)
            | Self::Heartbeat(_)
            | Self::HeartbeatReply(_)
            | Self::Greeting(_)
            | Self::AdminRequest(_)
            | Self::Welcome(_) => Lane::Control,
        }
    }
}
