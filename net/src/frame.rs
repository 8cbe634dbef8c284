//! Frames: an 8-byte prefix, then an rkyv archive.
//!
//! The prefix holds the whole frame's length (`u32`), the format version (`u16`) and the kind
//! (`u16`), little-endian. Each kind is an archive of its own, so a new kind moves no old byte.

use bytes::Bytes;
use loggos_paxos::{
    Envelope, InPlace, Limits, Message,
    election::{Echo, Heartbeat},
    map::Map,
};
use rkyv::{Archived, rancor::BoxedError, util::AlignedVec};

use crate::{
    WireVersion,
    compat::{self, Translate},
    link::Lane,
    wire::{Answer, Call, Chunk, Greeting, Hello, Order, Pull, Reply, Welcome},
};

pub(crate) const PREFIX: usize = 8;

/// A frame's buffer, aligned for any archived type.
pub(crate) type Buffer = AlignedVec<16>;

// rkyv's layout is set by cargo features, which any crate in a build can turn on for all.
const _: () = assert!(
    size_of::<Archived<usize>>() == 4 && align_of::<Archived<u64>>() == 8,
    "rkyv's `unaligned` or `pointer_width_*` feature is on, which would change Loggos's wire format"
);
/// Fails to compile if rkyv's `big_endian` feature is on.
const _: rkyv::rend::u32_le = <Archived<u32>>::from_native(0);

/// Why bytes are not a frame.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// Its length is out of bounds, or not what its prefix says.
    #[error("a frame claims {0} bytes, and must have {PREFIX} to {max}, as claimed", max = Limits::FRAME_BYTES)]
    Length(usize),
    /// It is of another version of the protocol.
    #[error("expected a wire format version up to {newest}, found version {0}", newest = WireVersion::NEWEST as u16)]
    Version(u16),
    /// Its kind is unknown.
    #[error("a frame is of unknown kind {0}")]
    Kind(u16),
    /// Its archive is not valid.
    #[error("a frame is malformed: {0}")]
    Malformed(String),
}

/// Declares an enum of frames, each with its kind, and its codec.
macro_rules! frames {
    ($(#[$meta:meta])* $vis:vis enum $frames:ident { $($(#[$doc:meta])* $kind:literal => $name:ident($body:ty),)* }) => {
        $(#[$meta])*
        $vis enum $frames {
            $($(#[$doc])* $name($body),)*
        }

        impl $frames {
            /// Appends its archive, and returns its kind.
            pub(crate) fn archive(&self, buffer: Buffer) -> (u16, Result<Buffer, BoxedError>) {
                match self {
                    $(Self::$name(body) => ($kind, rkyv::api::high::to_bytes_in(body, buffer)),)*
                }
            }

            pub(crate) fn unarchive(kind: u16, bytes: &Bytes) -> Option<Result<Self, BoxedError>> {
                match kind {
                    $($kind => Some(
                        rkyv::access::<Archived<$body>, _>(bytes)
                            .and_then(|body| rkyv::api::deserialize_using(body, &mut InPlace(bytes)))
                            .map(Self::$name),
                    ),)*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use frames;

frames! {
    /// Everything that crosses a link.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Frame {
        /// Opens a link between shards.
        1 => Hello(Hello),
        /// Shows that a shard is alive, and claims its leases.
        2 => Heartbeat(Heartbeat),
        /// Answers a heartbeat.
        3 => Echo(Echo),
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
        12 => Order(Order),
    }
}

impl Frame {
    /// The bytes to send, in the newest version.
    pub fn encode(&self) -> Bytes {
        self.encode_with(WireVersion::NEWEST, |buffer| self.archive(buffer))
    }

    /// The same in `version`, unless that cannot express it.
    pub fn encode_for(&self, version: WireVersion) -> Option<Bytes> {
        match version {
            WireVersion::V1 => {
                let frame = compat::Frame::downgrade(self.clone())?;
                Some(self.encode_with(version, |buffer| frame.archive(buffer)))
            }
            WireVersion::V2 => Some(self.encode()),
        }
    }

    fn encode_with(
        &self,
        version: WireVersion,
        archive: impl FnOnce(Buffer) -> (u16, Result<Buffer, BoxedError>),
    ) -> Bytes {
        let mut buffer = Buffer::with_capacity(256 + self.payload_bytes());
        buffer.resize(PREFIX, 0);
        let (kind, buffer) = archive(buffer);
        let mut buffer = buffer.expect("a frame can be archived in memory");
        let length = buffer.len() as u32;
        buffer[..4].copy_from_slice(&length.to_le_bytes());
        buffer[4..6].copy_from_slice(&(version as u16).to_le_bytes());
        buffer[6..PREFIX].copy_from_slice(&kind.to_le_bytes());
        Bytes::from_owner(buffer)
    }

    /// Checks a frame of any version, once. Its commands and replies are not copied: they stay in `bytes`,
    /// which must be aligned as [`encode`](Self::encode) and [`Reassembler`](crate::Reassembler) leave it.
    pub fn decode(bytes: &Bytes) -> Result<Self, FrameError> {
        let prefix = bytes.first_chunk().ok_or(FrameError::Length(bytes.len()))?;
        let (length, version) = check_prefix(*prefix)?;
        if length != bytes.len() {
            return Err(FrameError::Length(length));
        }
        let kind = u16::from_le_bytes([prefix[6], prefix[7]]);
        let frame = match version {
            WireVersion::V1 => {
                compat::Frame::unarchive(kind, bytes).map(|frame| frame.map(compat::Frame::upgrade))
            }
            WireVersion::V2 => Self::unarchive(kind, bytes),
        };
        frame.ok_or(FrameError::Kind(kind))?.map_err(|error| {
            FrameError::Malformed(error.to_string().lines().next().unwrap_or_default().into())
        })
    }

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
            | Self::Echo(_)
            | Self::Greeting(_)
            | Self::Order(_)
            | Self::Welcome(_) => Lane::Control,
        }
    }

    fn payload_bytes(&self) -> usize {
        match self {
            Self::Paxos(envelope) => envelope.message.cost(),
            Self::Call(call) => call.body.items().cost(),
            Self::Chunk(Chunk { bytes: bundle, .. })
            | Self::Reply(Reply { answer: Answer::Done(bundle), .. }) => bundle.as_bytes().len(),
            _ => 0,
        }
    }
}

/// The length and the version of the frame that starts with `prefix`.
pub(crate) fn check_prefix(prefix: [u8; PREFIX]) -> Result<(usize, WireVersion), FrameError> {
    let [a, b, c, d, low, high, ..] = prefix;
    let number = u16::from_le_bytes([low, high]);
    let version = WireVersion::from_number(number).ok_or(FrameError::Version(number))?;
    match u32::from_le_bytes([a, b, c, d]) as usize {
        length @ PREFIX..=Limits::FRAME_BYTES => Ok((length, version)),
        length => Err(FrameError::Length(length)),
    }
}
