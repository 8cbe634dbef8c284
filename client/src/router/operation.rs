//! One call, as the router sees it.

use bytes::Bytes;
use loggos_core::Instant;

use crate::{Cause, Error, destination::Destination};

/// What an operation asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A command.
    Write,
    /// A query.
    Read,
    /// A query that any copy may answer, however far behind it is.
    StaleRead,
    /// A subscriber's request for its next page.
    Follow,
    /// A request to be told which of the client's watches have an event.
    Watch,
    /// A query that any copy may answer, linearizably.
    NearRead,
}

impl Kind {
    pub(super) const ALL: [Self; 6] =
        [Self::Write, Self::Read, Self::StaleRead, Self::Follow, Self::Watch, Self::NearRead];

    /// The error for an operation that a node may have acted on.
    pub fn doubt(self, cause: Cause) -> Error {
        if self == Self::Write { Error::OutcomeUnknown(cause) } else { Error::DidNotHappen(cause) }
    }
}

/// One call of the client. `T` tells its owner which one it was.
#[derive(Debug)]
pub struct Operation<T> {
    /// What it asks.
    pub kind: Kind,
    /// The version of the state machine that it is written for.
    pub version: u32,
    /// Picks its group.
    pub to: Destination,
    /// When to give up.
    pub deadline: Instant,
    /// Comes back with the outcome.
    pub token: T,
}

/// Operations that have ended, each as its token and its result.
pub(super) type Completions<T> = Vec<(T, Result<Bytes, Error>)>;
