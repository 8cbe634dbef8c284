//! The limits that decide what a log means.

use std::time::Duration;

use loggos_core::Version;

/// The limits that decide which commands of a log are run. Replicas that differed in them would diverge,
/// so they belong to the cluster version, and those of a released version never change.
///
/// A *soft* bound is passed only to let a single larger item through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Semantics {
    /// Soft: bytes of replies to one request. The commands that remain are not run.
    pub reply_bytes: usize,
    /// Clients that a group remembers. The one that has been idle longest is forgotten first.
    pub clients: usize,
    /// Log time after which a group forgets an idle client.
    pub client_idle: Duration,
    /// Soft: bytes of replies that a group remembers.
    pub session_bytes: usize,
    /// What the replies to one request add to those, besides their own size.
    pub reply_overhead_bytes: usize,
}

impl Semantics {
    /// Those of cluster version 1.
    pub const FIRST: Self = Self {
        reply_bytes: 1 << 20,
        clients: 16_384,
        client_idle: Duration::from_secs(600),
        session_bytes: 16 << 20,
        reply_overhead_bytes: 128,
    };

    /// Those of each cluster version, from 1 on.
    pub const BY_VERSION: [Self; Version::NEWEST_CLUSTER as usize] = [Self::FIRST, Self::FIRST];
}
