//! Everything that crosses a link, and the lane that it takes.

use bytes::Bytes;
use loggos_core::Unarchiver;
use loggos_paxos::{
    Envelope, Message,
    election::{Heartbeat, HeartbeatReply},
    map::Map,
};
use rkyv::{Archived, rancor::BoxedError};

use crate::{
    archive::{Buffer, frames},
    pack::{Pack, Part, Votes},
    wire::{
        AdminRequest, Answer, Call, Chunk, Greeting, Hello, HistoryPage, HistoryRequest, Marker, Pull, Reply,
        Traffic, TransferAlive, Welcome,
    },
};

/// One of a link's independent streams. The first goes ahead of the others, which share what it leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    #[expect(clippy::large_enum_variant, reason = "frames are handled one at a time, and never queued")]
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
        /// Several small frames.
        13 as PACK_KIND => Pack(Pack),
        /// Asks how much of some traffic has arrived.
        14 => Marker(Marker),
        /// Answers a marker.
        15 => Receipt(Marker),
        /// Keeps a slow transfer from being given up.
        16 => TransferAlive(TransferAlive),
        /// Asks for events that a subscriber wants.
        17 => HistoryRequest(HistoryRequest),
        /// Answers that.
        18 => HistoryPage(HistoryPage),
    }
}

impl Frame {
    /// The lane that it travels on.
    pub fn lane(&self) -> Lane {
        match self {
            Self::Paxos(envelope) => lane_of(&envelope.message),
            Self::Pack(Pack(parts)) => match parts.first() {
                Some(Part::Paxos(envelope)) => lane_of(&envelope.message),
                Some(Part::Call(_) | Part::Reply(_)) => Lane::Log,
                Some(Part::Votes(_)) | None => Lane::Control,
            },
            Self::Call(_) | Self::Reply(_) | Self::Marker(Marker { traffic: Traffic::Accepts, .. }) => {
                Lane::Log
            }
            Self::Chunk(_) | Self::HistoryPage(_) | Self::Map(_) | Self::Marker(_) => Lane::Bulk,
            Self::Pull(_)
            | Self::HistoryRequest(_)
            | Self::Receipt(_)
            | Self::TransferAlive(_)
            | Self::Hello(_)
            | Self::Heartbeat(_)
            | Self::HeartbeatReply(_)
            | Self::Greeting(_)
            | Self::AdminRequest(_)
            | Self::Welcome(_) => Lane::Control,
        }
    }

    /// The frames in it, if it is a pack, and otherwise itself.
    pub fn unpack(self) -> impl Iterator<Item = Self> {
        let (mut alone, mut parts) = match self {
            Self::Pack(Pack(parts)) => (None, parts.into_iter()),
            frame => (Some(frame), Default::default()),
        };
        let mut votes = None;
        std::iter::from_fn(move || {
            let Some(part) = votes.take().map(Part::Votes).or_else(|| parts.next()) else {
                return alone.take();
            };
            let frame;
            (frame, votes) = Self::from_part(part);
            Some(frame)
        })
    }

    /// The first frame that a part stands for, and the votes that follow it.
    pub(crate) fn from_part(part: Part) -> (Self, Option<Votes>) {
        match part {
            Part::Paxos(envelope) => (Self::Paxos(envelope), None),
            Part::Call(call) => (Self::Call(call), None),
            Part::Reply(reply) => (Self::Reply(reply), None),
            Part::Votes(run) => {
                let (vote, rest) = run.split_first();
                (Self::Paxos(vote), rest)
            }
        }
    }

    /// The same as a part of a pack, if it is of a kind that comes in numbers.
    pub(crate) fn to_part(&self) -> Option<Part> {
        match self {
            Self::Paxos(envelope) => Some(Part::Paxos(envelope.clone())),
            Self::Call(call) => Some(Part::Call(call.clone())),
            Self::Reply(reply @ Reply { answer: Answer::Done(_), .. }) => Some(Part::Reply(reply.clone())),
            _ => None,
        }
    }
}

fn lane_of(message: &Message) -> Lane {
    match message {
        // A decision or a hand-over that overtook its accepts would start a needless fetch.
        Message::Accept { .. } | Message::Decide { .. } | Message::HandOver { .. } => Lane::Log,
        Message::Promise { entries, .. } if !entries.is_empty() => Lane::Log,
        Message::Chosen { batches, .. } if !batches.is_empty() => Lane::Bulk,
        _ => Lane::Control,
    }
}
