//! What a caller learns of a backup.

use loggos_core::Stamp;

/// What a backup holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The number of groups.
    pub groups: u32,
    /// The bytes of their snapshots.
    pub bytes: u64,
    /// The log's time at the last slot that any of them holds.
    pub time: Stamp,
}

impl Backup {
    /// How such a file starts.
    pub const MAGIC: [u8; 8] = *b"LOGGOSSM";
}
