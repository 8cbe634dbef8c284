//! Replies, and their bytes: a kind, and what the kind needs. The commonest one is no bytes at all.

/// The answer to a [`Command`](crate::Command).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply<'a> {
    /// The change was made.
    Done,
    /// The key has no value, and nothing was changed.
    Absent,
    /// The key has this value, and nothing was changed.
    Value(&'a [u8]),
    /// The key now holds this number.
    Number(i64),
    /// The command could not be carried out, for this reason, and nothing was changed.
    Refused(&'a str),
}

impl<'a> Reply<'a> {
    /// Appends its bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, rest: &[u8]| {
            out.push(kind);
            out.extend_from_slice(rest);
        };
        match *self {
            Self::Done => {}
            Self::Absent => put(1, &[]),
            Self::Value(value) => put(2, value),
            Self::Number(number) => put(3, &number.to_le_bytes()),
            Self::Refused(reason) => put(4, reason.as_bytes()),
        }
    }

    /// The reply in `bytes`, which it borrows.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        match bytes {
            [] => Some(Self::Done),
            [1] => Some(Self::Absent),
            [2, value @ ..] => Some(Self::Value(value)),
            [3, number @ ..] => Some(Self::Number(i64::from_le_bytes(number.try_into().ok()?))),
            [4, reason @ ..] => str::from_utf8(reason).ok().map(Self::Refused),
            _ => None,
        }
    }
}
