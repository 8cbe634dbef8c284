//! How a call fails.

use crate::{ClusterId, Position};

/// A call failed. What matters most is whether it may have taken effect all the same.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It has had no effect, and never will. A read always fails this way.
    #[error("did not happen: {0}")]
    DidNotHappen(Cause),
    /// It may have taken effect, or may yet, but at most once.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(Cause),
}

impl Error {
    /// Why it failed.
    pub fn cause(&self) -> &Cause {
        let (Self::DidNotHappen(cause) | Self::OutcomeUnknown(cause)) = self;
        cause
    }
}

/// Why a call failed. After a time-out, it is the last obstacle that the client met.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The command is malformed or too large, or the state machine will not have it.
    #[error("{0}")]
    Invalid(String),
    /// No link could be had to these nodes, each with its reason.
    #[error("cannot reach {0}")]
    Unreachable(String),
    /// The cluster has not been founded, for want of these nodes if there are any.
    #[error("the cluster is not founded yet{}{}", if .0.is_empty() { "" } else { ", and waits for " }, .0.join(", "))]
    NotFounded(Vec<String>),
    /// The group has no majority without these nodes, or in summer, these disks.
    #[error("no majority: the voters on {} are missing", .0.join(", "))]
    NoQuorum(Vec<String>),
    /// The group was between leaders.
    #[error("timed out while the group had no leader")]
    NoLeader,
    /// The cluster, or the way to it, has more work than it can finish within the call's time-out. The call
    /// may fail well before that is up.
    #[error("overloaded: more calls wait than can finish in time")]
    Overloaded,
    /// The command could add to a state that has reached its quota, of so many bytes.
    #[error("the store has reached its quota of {0} bytes: delete keys, or raise the quota")]
    OverQuota(u64),
    /// The call is written for a version of the state machine that the cluster has not been upgraded to.
    #[error(
        "the call needs version {needed} of the state machine, and the cluster is at version {current}. \
         Once every node runs the new program, run `loggos upgrade` or call `Admin::upgrade`"
    )]
    #[non_exhaustive]
    NeedsUpgrade {
        /// The call's version.
        needed: u32,
        /// The version of the call's group.
        current: u32,
    },
    /// Other transactions held its keys for the whole time.
    #[error("timed out while other transactions held its keys")]
    Contended,
    /// No answer came.
    #[error("timed out waiting for an answer")]
    Timeout,
    /// The nodes now form another cluster than the first that this client saw.
    #[error("expected cluster {0}, found cluster {1}")]
    ClusterChanged(ClusterId, ClusterId),
    /// The group forgot this client while a retry was under way.
    #[error("the group has forgotten this client, and cannot tell a retry from a new request")]
    Forgotten,
    /// The reply is too large to send, or is not what the command calls for.
    #[error("the reply {0}")]
    BadReply(&'static str),
    /// The events that a subscriber asked for are no longer held. The first that is, is here.
    #[error("the log is compacted: commands are held only from slot {} on", .0.slot)]
    Compacted(Position),
    /// The state was emptied at once, so a watcher cannot be told each key that went.
    #[error("the store was flushed, and the keys that went are not listed")]
    Cleared,
    /// The call was about all of a group, and that has been split meanwhile.
    #[error("a group was split meanwhile")]
    Split,
    /// A change to the cluster must not be made, for this reason.
    #[error("{0}")]
    Refused(String),
    /// The runtime that the client was made on has shut down, or the node whose handle it is.
    #[error("the client has shut down")]
    Closed,
}
