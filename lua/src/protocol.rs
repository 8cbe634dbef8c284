//! What a node and its interpreter say to each other. A frame is a length (`u32`, little-endian) and then postcard.
//! Both run the same executable, so there are no versions.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// The release of Redis whose replies and libraries these are. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";
/// The memory that Lua may have for one script, garbage included.
pub const MEMORY_BYTES: usize = 32 << 20;
/// The most that a script may return, or pass to one command.
pub const REPLY_BYTES: usize = 4 << 20;
/// No frame from an interpreter is longer.
pub const FRAME_BYTES: usize = 3 * REPLY_BYTES;

/// From the node.
#[derive(Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Order {
    /// Compiles a script, and does not run it.
    Compile(Bytes),
    /// Runs a script.
    Run { body: Bytes, keys: Vec<Bytes>, args: Vec<Bytes> },
    /// The reply to a command, encoded.
    Reply(Bytes),
}

/// From the interpreter.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Report {
    /// It has started, and dies with its node from now on.
    Ready,
    /// The script calls a command, and wants the reply in RESP3 or does not.
    Call { words: Vec<Bytes>, is_resp3: bool },
    /// The script does not compile, and this is the error.
    Malformed(Bytes),
    /// The script has ended, perhaps with an error. This is the client's reply in RESP2 and in RESP3: an earlier command
    /// of the same transaction may yet change its protocol.
    Ended([Bytes; 2]),
    /// It needed more than [`MEMORY_BYTES`].
    OutOfMemory,
    /// It returned more than [`REPLY_BYTES`].
    ReplyTooLong,
}

/// The name of a script: its SHA-1 hash, in lower-case hexadecimal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Sha(pub Bytes);

impl Sha {
    /// That of this text.
    pub fn of(text: &[u8]) -> Self {
        Self(sha1_smol::Sha1::from(text).digest().to_string().into())
    }
}

/// The frame of a message.
pub fn frame(message: &impl Serialize) -> Vec<u8> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).expect("these types always encode");
    let length = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    frame
}

impl Report {
    /// The report in the body of a frame.
    pub fn decode(body: &[u8]) -> std::io::Result<Self> {
        decode(body)
    }
}

pub(crate) fn decode<T: DeserializeOwned>(body: &[u8]) -> std::io::Result<T> {
    postcard::from_bytes(body).map_err(std::io::Error::other)
}
