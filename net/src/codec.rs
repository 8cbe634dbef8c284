//! The bytes of a frame: an 8-byte prefix, then an rkyv archive.
//!
//! The prefix holds the whole frame's length (`u32`), the format version (`u16`) and the kind
//! (`u16`), little-endian. Each kind is an archive of its own, so a new kind moves no old byte.

use bytes::Bytes;
use loggos_core::Unarchiver;
use rkyv::rancor::BoxedError;

use crate::{
    Frame, WireVersion,
    archive::Buffer,
    compat::{self, Translate},
    frame::PACK_KIND,
    limits::FRAME_BYTES,
    pack::Pack,
    wire::{Answer, Chunk, EventRun, Reply},
};

pub(crate) const PREFIX: usize = 8;

/// Why bytes are not a frame.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// Its length is out of bounds, or not what its prefix says.
    #[error("a frame claims {0} bytes, and must have {PREFIX} to {max}, as claimed", max = FRAME_BYTES)]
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

impl Frame {
    /// The bytes to send, in the newest version.
    pub fn encode(&self) -> Bytes {
        Self::encode_with(WireVersion::NEWEST, self.payload_bytes(), |buffer| self.archive(buffer))
    }

    /// The same in `version`, unless that cannot express it.
    pub fn encode_for(&self, version: WireVersion) -> Option<Bytes> {
        match version {
            WireVersion::V1 => {
                let frame = compat::Frame::downgrade(self.clone())?;
                Some(Self::encode_with(version, self.payload_bytes(), |buffer| frame.archive(buffer)))
            }
            WireVersion::V2 => Some(self.encode()),
        }
    }

    /// The bytes of a pack, or of its only frame. It takes about `cost` bytes, and is given back empty.
    pub(crate) fn encode_pack(mut pack: Pack, cost: usize) -> (Bytes, Pack) {
        if let Some(only) = pack.take_only().map(|part| Self::from_part(part).0) {
            return (only.encode(), pack);
        }
        let frame = Self::Pack(pack);
        let bytes = Self::encode_with(WireVersion::NEWEST, cost, |buffer| frame.archive(buffer));
        let Self::Pack(mut pack) = frame else { unreachable!("it was made of a pack") };
        pack.0.clear();
        (bytes, pack)
    }

    fn encode_with(
        version: WireVersion,
        payload_bytes: usize,
        archive: impl FnOnce(Buffer) -> (u16, Result<Buffer, BoxedError>),
    ) -> Bytes {
        let mut buffer = Buffer::with_capacity(256 + payload_bytes);
        buffer.resize(PREFIX, 0);
        let (kind, buffer) = archive(buffer);
        let mut buffer = buffer.expect("a frame can be archived in memory");
        let length = buffer.len() as u32;
        buffer[..4].copy_from_slice(&length.to_le_bytes());
        buffer[4..6].copy_from_slice(&(version as u16).to_le_bytes());
        buffer[6..PREFIX].copy_from_slice(&kind.to_le_bytes());
        Bytes::from_owner(buffer)
    }

    /// Checks a frame of any version, once. Unless it is a pack, its commands and replies stay in `bytes`,
    /// which must be aligned as [`encode`](Self::encode) and [`Reassembler`](crate::Reassembler) leave it.
    pub fn decode(bytes: &Bytes) -> Result<Self, FrameError> {
        let prefix = bytes.first_chunk().ok_or(FrameError::Length(bytes.len()))?;
        let (length, version) = check_prefix(*prefix)?;
        if length != bytes.len() {
            return Err(FrameError::Length(length));
        }
        let kind = u16::from_le_bytes([prefix[6], prefix[7]]);
        let frame = match version {
            WireVersion::V1 => compat::Frame::unarchive(kind, bytes, Unarchiver::InPlace(bytes))
                .map(|frame| frame.map(compat::Frame::upgrade)),
            WireVersion::V2 if kind == PACK_KIND => Self::unarchive(kind, bytes, Unarchiver::Copying),
            WireVersion::V2 => Self::unarchive(kind, bytes, Unarchiver::InPlace(bytes)),
        };
        frame.ok_or(FrameError::Kind(kind))?.map_err(|error| {
            FrameError::Malformed(error.to_string().lines().next().unwrap_or_default().into())
        })
    }

    /// Decodes `bytes`, and gives `handle` each frame that they stand for. It stops at the first error.
    pub fn for_each_in(bytes: &Bytes, handle: impl FnMut(Self) -> Result<(), String>) -> Result<(), String> {
        Self::decode(bytes).map_err(|error| error.to_string())?.unpack().try_for_each(handle)
    }

    /// Roughly the bytes of its commands, replies or chunk.
    pub(crate) fn payload_bytes(&self) -> usize {
        match self {
            Self::Paxos(envelope) => envelope.message.cost(),
            Self::HistoryPage(page) => page.runs.iter().map(EventRun::cost).sum(),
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
        length @ PREFIX..=FRAME_BYTES => Ok((length, version)),
        length => Err(FrameError::Length(length)),
    }
}
