//! How a backup reads a group's state, whatever its state machine. These are queries for the
//! [engine](loggos_core::Version::ENGINE).

#![expect(missing_docs, reason = "a variant's comment explains its fields")]

use loggos_core::{Slot, Stamp};
use rkyv::{Archive, Deserialize, Serialize};

/// Asks a leader for a piece of a snapshot. The first piece freezes the state. Only the last piece that was given
/// can be asked for again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ExportRequest {
    /// Drawn anew for each attempt.
    pub id: u128,
    /// Which piece, from 0.
    pub index: u64,
}

/// Answers an [`ExportRequest`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum ExportReply {
    /// The next `bytes` of the state machine's snapshot. The pieces of two `point`s must never be joined.
    Piece { point: ExportPoint, bytes: Vec<u8>, is_last: bool },
    /// This node does not have the snapshot, or no longer.
    Lost,
    /// It cannot be read, for this reason.
    Failed(String),
}

/// When and where a state was frozen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ExportPoint {
    /// The last slot applied.
    pub slot: Slot,
    /// The log's time there.
    pub time: Stamp,
    /// The state machine's version there.
    pub version: u32,
    /// Its layout in that version, or 0.
    pub layout: u64,
    /// Tells this from any other time that a node has frozen the same slot, whose bytes may be in another order.
    pub token: u64,
}
