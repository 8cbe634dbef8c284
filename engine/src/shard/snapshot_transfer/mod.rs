//! Sending a snapshot to a replica that is too far behind for the log.
//!
//! The receiver pulls each chunk once the last is on its disk. The sender freezes its live state for
//! the purpose, and keeps the log from that slot on, so the receiver can go straight on from it.

mod receiver;
mod sender;

pub(crate) use receiver::SnapshotReceiver;
pub(crate) use sender::SnapshotSender;

#[cfg(test)]
mod tests;
