//! What clients saw, and whether one order of events explains it.
//! The simulator and `loadgen --check` share all of this.

mod linearizability;
mod workload;

pub use linearizability::{Anomaly, check};
pub use workload::Workload;

/// A call on one key. Values are numbers, and `None` is no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Read it.
    Get,
    /// Set it.
    Put(i64),
    /// Remove it.
    Delete,
    /// If it holds the first, set it to the second.
    Swap(Option<i64>, i64),
    /// Add one.
    Increment,
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It made its change.
    Done,
    /// It changed nothing, and saw this.
    Saw(Option<i64>),
    /// It made the value this.
    Became(i64),
    /// It failed, and must have had no effect.
    DidNotHappen,
    /// It failed or has not ended, and may take effect once at any time after it began.
    Unknown,
}

/// One call, timed on a clock that all clients share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    /// Which key.
    pub key: u64,
    /// What was asked.
    pub action: Action,
    /// What came of it.
    pub outcome: Outcome,
    /// No later than when it was made.
    pub began: u64,
    /// No earlier than when its outcome was known.
    pub ended: u64,
}

impl Operation {
    /// The value that it read, or that it may have swapped out.
    pub fn value_seen(&self) -> Option<i64> {
        match (self.action, self.outcome) {
            (_, Outcome::Saw(value)) | (Action::Swap(value, _), Outcome::Done | Outcome::Unknown) => value,
            _ => None,
        }
    }
}

impl Action {
    /// The specification of the store: the outcome on a key that holds `value`, and its next value.
    pub fn run(self, value: Option<i64>) -> (Outcome, Option<i64>) {
        match self {
            Self::Put(new) => (Outcome::Done, Some(new)),
            Self::Delete if value.is_some() => (Outcome::Done, None),
            Self::Swap(expected, new) if value == expected => (Outcome::Done, Some(new)),
            Self::Get | Self::Delete | Self::Swap(..) => (Outcome::Saw(value), value),
            Self::Increment => (Outcome::Became(value.unwrap_or(0) + 1), Some(value.unwrap_or(0) + 1)),
        }
    }
}
