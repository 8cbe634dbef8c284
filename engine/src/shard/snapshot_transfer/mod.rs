//! Sending a snapshot to a replica that is too far behind for the log.
//!
//! The sender freezes its live state for the purpose, and stays a window of chunks ahead of what the receiver
//! has stored. It keeps the log from that slot on, so that the receiver can go straight on from it. A transfer
//! belongs to two processes and not to a link, and lasts for as long as each hears from the other.

mod receiver;
mod sender;

pub(crate) use receiver::SnapshotReceiver;
pub(crate) use sender::SnapshotSender;

#[cfg(test)]
mod tests;
