//! The limits that callers see.

/// The longest key.
pub const KEY_BYTES: usize = 4096;
/// The longest value.
pub const VALUE_BYTES: usize = 1 << 20;
/// The most bytes that one transaction may carry, read and compute, together.
pub const TRANSACTION_BYTES: usize = 3_000_000;
/// The most conditions, reads and writes in one transaction.
pub const TRANSACTION_STEPS: usize = 100_000;
/// The newest format of a backup's file that this build reads. It is also the one that it writes.
pub(crate) const BACKUP_FORMAT: u32 = 1;
