//! The errors that the store's calls make themselves.

use loggos_client::{Cause, Error};

pub(crate) const BAD_REPLY: Cause = Cause::BadReply("is not one that the key-value store gives");

/// The error of a request that changes no key, and whose reply makes no sense.
pub(crate) fn bad_reply() -> Error {
    Error::DidNotHappen(BAD_REPLY)
}

/// The error of a call that is refused for what it asks.
pub(crate) fn invalid(reason: impl ToString) -> Error {
    Error::DidNotHappen(Cause::Invalid(reason.to_string()))
}

/// Whether a call has failed only because a group was split, and so can be made again by the new routing.
pub(crate) fn is_split<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::DidNotHappen(Cause::Split)))
}

/// The error of a request that changes no key, whether it happened or not.
pub(crate) fn did_not_happen(error: Error) -> Error {
    Error::DidNotHappen(error.cause().clone())
}
