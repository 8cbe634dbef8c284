//! Anything that a group of the store can be sent, and its two encodings.
//!
//! The first byte of a command or query says which encoding the rest is in:
//!
//! | first byte | message | answered by | encoding |
//! | --- | --- | --- | --- |
//! | 1 to 6 | a *plain* [`Command`], on one key or one range | `Reply` | [fixed fields](crate::command) |
//! | 7 | a [`TxnRequest`], for a transaction or a backup | `TxnResponse` | postcard |
//!
//! From version 2 of the store on, 8 starts a [`CursorRequest`](crate::cursors::CursorRequest), which is about no key.
//!
//! There are two encodings because they serve different needs. Plain commands are nearly all of the traffic. Their key
//! stands at a fixed offset, and decoding one borrows its bytes and allocates nothing. The requests of
//! transactions are nested lists of many kinds of step, for which a derived encoding is shorter to write and
//! easier to extend, and decoding one allocates. Logs hold both, so neither can change.
//!
//! An answer can be in the other encoding than its message, and its first byte tells that too. A plain
//! command that meets a transaction's lock gets a `TxnResponse`. A message that is refused gets a `Reply`,
//! and so do the requests that wrap a plain query or ask for a backup's page.

use crate::{
    command::{Command, InvalidCommand},
    transaction::TxnRequest,
};

/// A command or a query, in either encoding.
pub(crate) enum Message<'a> {
    Plain(Command<'a>),
    Txn(TxnRequest),
}

impl<'a> Message<'a> {
    /// The message in `bytes`, if it is well formed and within the limits.
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, InvalidCommand> {
        match TxnRequest::decode(bytes) {
            Some(request) => request.map(Self::Txn),
            None => Command::decode(bytes).map(Self::Plain),
        }
    }

    /// Whether it can add to the store's size.
    pub(crate) fn may_grow(&self) -> bool {
        match self {
            Self::Plain(command) => matches!(
                command,
                Command::Put { .. } | Command::Increment { .. } | Command::Write { value: Some(_), .. }
            ),
            Self::Txn(request) => request.may_grow(),
        }
    }

    /// The key, if `bytes` are a plain command. It does not decode a transaction's request, which may be
    /// large.
    pub(crate) fn peek_key(bytes: &'a [u8]) -> Option<&'a [u8]> {
        Some(Command::decode(bytes).ok()?.key())
    }
}
