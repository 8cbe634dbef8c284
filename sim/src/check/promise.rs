//! The promises, and what a checker says when one is broken.

use std::fmt;

/// What the engine promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// No two replicas choose different batches in one slot.
    Agreement,
    /// Only what a client sent is chosen, and a call that "did not happen" is never applied.
    Validity,
    /// All replicas apply the same commands in the same order, with the same times and replies.
    TotalOrder,
    /// A subscriber is given those commands in that order, each once.
    Broadcast,
    /// No call is applied twice.
    AtMostOnce,
    /// A command is applied only by the group that owns its key, however that has been split.
    Routing,
    /// Each leader of a group has a higher fencing token than the last, and has it only once that has been told that
    /// it leads no longer.
    Fencing,
    /// A chosen batch is on a majority of its voters' disks, and an acknowledged write was applied.
    Durability,
    /// While a lease is valid, no higher ballot leads and no other lease is valid.
    SingleLease,
    /// At rest, all replicas hold the same state.
    EqualReplicas,
    /// One order of the calls, within their real times, explains all outcomes.
    Linearizability,
    /// No read sees half a transaction, or misses one that had ended before it began.
    Serializability,
    /// All groups that decide a transaction decide alike.
    Ac1,
    /// No decision is reversed.
    Ac2,
    /// A transaction commits only if all its groups have voted yes.
    Ac3,
    /// If they have, and nothing fails, it commits.
    Ac4,
    /// Once faults end, every transaction is decided in all its groups, and cleaned up.
    Ac5,
    /// No acceptor goes back on a promise, and no ballot proposes two batches for one slot.
    Register,
    /// A slot is proposed only once the log says who votes on it, and only in that epoch.
    Membership,
    /// All founded nodes belong to one cluster, and no two of its maps have the same epoch.
    OneCluster,
    /// A log reaches a version only after all nodes have run it, and holds no command of a later one. A node
    /// is stopped only for what it cannot run, and a start that is refused changes no file.
    Versions,
    /// After any crash or power cut, a node starts unaided, and at rest it has no unfinished file.
    Recovery,
    /// Once faults end, each group decides within the bound, and every call ends.
    Liveness,
    /// However slow the links are, a follower is sent little more than one byte for each byte that is chosen.
    Traffic,
    /// One wrong clock makes no key expire early, and no number of them keeps a key from expiring.
    Expiry,
    /// No invariant of the engine's own breaks.
    NoPanic,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{promise:?} is violated: {detail}")]
pub struct Violation {
    /// Which one.
    pub promise: Promise,
    /// How.
    pub detail: String,
}

/// What a checker returns.
pub type Verdict = Result<(), Violation>;

impl Promise {
    pub(crate) fn broken(self, detail: impl fmt::Display) -> Violation {
        Violation { promise: self, detail: detail.to_string() }
    }

    pub(crate) fn require(self, holds: bool, detail: impl FnOnce() -> String) -> Verdict {
        if holds { Ok(()) } else { Err(self.broken(detail())) }
    }
}
