//! Failed operations, by what became of them and why.

use std::collections::BTreeMap;

use loggos_client::{Cause, Error};
use serde::Serialize;

/// The kind of every error that Loggos's client did not give.
const OTHER: &str = "other";

/// How one operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    /// Whether it is known not to have happened.
    pub(crate) is_refusal: bool,
    kind: &'static str,
}

impl Failure {
    pub(crate) fn of(error: &anyhow::Error) -> Self {
        match error.downcast_ref::<Error>() {
            Some(error) => {
                Self { is_refusal: matches!(error, Error::DidNotHappen(_)), kind: kind(error.cause()) }
            }
            // Over the Redis protocol, Loggos says so in words.
            None => Self { is_refusal: error.to_string().contains(" did not happen: "), kind: OTHER },
        }
    }
}

/// Its fields are those of `--json`. The first two add up to all errors, and so do the kinds.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Failures {
    /// Operations that are known to have had no effect.
    pub did_not_happen: u64,
    /// Those that may have had one.
    pub outcome_unknown: u64,
    /// Both together, by their cause.
    pub error_kinds: BTreeMap<&'static str, u64>,
}

impl Failures {
    pub(crate) fn total(&self) -> u64 {
        self.did_not_happen + self.outcome_unknown
    }

    pub(crate) fn record(&mut self, failure: Failure, count: u64) {
        if failure.is_refusal {
            self.did_not_happen += count;
        } else {
            self.outcome_unknown += count;
        }
        *self.error_kinds.entry(failure.kind).or_default() += count;
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.did_not_happen += other.did_not_happen;
        self.outcome_unknown += other.outcome_unknown;
        for (kind, count) in other.error_kinds {
            *self.error_kinds.entry(kind).or_default() += count;
        }
    }
}

fn kind(cause: &Cause) -> &'static str {
    match cause {
        Cause::Invalid(_) => "invalid",
        Cause::Unreachable(_) => "unreachable",
        Cause::NotFounded(_) => "not_founded",
        Cause::NoQuorum(_) => "no_quorum",
        Cause::NoLeader => "no_leader",
        Cause::Overloaded => "overloaded",
        Cause::OverQuota(_) => "over_quota",
        Cause::NeedsUpgrade { .. } => "needs_upgrade",
        Cause::Contended => "contended",
        Cause::Timeout => "timeout",
        Cause::ClusterChanged(..) => "cluster_changed",
        Cause::Forgotten => "forgotten",
        Cause::BadReply(_) => "bad_reply",
        Cause::Closed => "closed",
        _ => OTHER,
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn only_an_error_that_says_so_did_not_happen() {
        for (error, is_refusal, kind) in [
            (Error::DidNotHappen(Cause::Overloaded).into(), true, "overloaded"),
            (Error::OutcomeUnknown(Cause::Timeout).into(), false, "timeout"),
            (anyhow!("TRYAGAIN {}", Error::DidNotHappen(Cause::NoLeader)), true, OTHER),
            (anyhow!("the connection has ended"), false, OTHER),
        ] {
            assert_eq!(Failure::of(&error), Failure { is_refusal, kind });
        }
    }
}
