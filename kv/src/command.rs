//! Plain commands, and their bytes: a kind, the key's length (`u16`), the key, and what the kind needs.
//! Logs hold these bytes, so a kind's layout never changes. [`message`](crate::message) has the other
//! encoding.

use crate::{
    KEY_BYTES, TRANSACTION_STEPS, VALUE_BYTES, Version,
    codec::{put_optional, take_optional, take_u32, take_u64},
};

const GET: u8 = 1;
const PUT: u8 = 2;
const DELETE: u8 = 3;
const WRITE: u8 = 4;
const INCREMENT: u8 = 5;
const SCAN: u8 = 6;
// 7 starts the requests of transactions, and 8 those about cursors.

/// What a key must hold for a write to be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition<'a> {
    /// Anything, or nothing.
    Always,
    /// Nothing.
    Absent,
    /// What the write of this version left.
    Version(Version),
    /// This value.
    Value(&'a [u8]),
}

/// One operation on one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Command<'a> {
    /// Reads the key.
    Get { key: &'a [u8] },
    /// Sets the key to `value`, for good.
    Put { key: &'a [u8], value: &'a [u8] },
    /// Removes the key.
    Delete { key: &'a [u8] },
    /// If `condition` holds, sets the key to `value` or removes it. Unless `micros` is 0, the value
    /// expires after so many.
    Write { key: &'a [u8], condition: Condition<'a>, value: Option<&'a [u8]>, micros: u64 },
    /// Adds `by` to the decimal integer that the key holds, and keeps its expiry. A missing key counts as 0.
    Increment { key: &'a [u8], by: i64 },
    /// Reads the keys from `key` on, or only those `after` it, up to but not including `end`. It stops
    /// at `count` keys, or once it has `bytes`.
    Scan { key: &'a [u8], after: bool, end: Option<&'a [u8]>, count: u32, bytes: u32 },
}

/// Why a command is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidCommand {
    /// The key is too long.
    #[error("the key has {0} bytes, and the limit is {KEY_BYTES}")]
    Key(usize),
    /// A value is too long.
    #[error("the value has {0} bytes, and the limit is {VALUE_BYTES}")]
    Value(usize),
    /// A transaction has too many steps.
    #[error("the transaction has {0} steps, and the limit is {TRANSACTION_STEPS}")]
    Steps(usize),
    /// The bytes are not a command.
    #[error("the bytes are not a key-value command")]
    Malformed,
}

impl<'a> Command<'a> {
    /// The key.
    pub fn key(&self) -> &'a [u8] {
        let (Self::Get { key }
        | Self::Put { key, .. }
        | Self::Delete { key }
        | Self::Write { key, .. }
        | Self::Increment { key, .. }
        | Self::Scan { key, .. }) = self;
        key
    }

    /// Its bytes, if it is within the limits.
    pub fn encode(&self) -> Result<Vec<u8>, InvalidCommand> {
        self.check()?;
        let key = self.key();
        let start = |kind, rest: &[&[u8]]| {
            let mut bytes =
                Vec::with_capacity(3 + key.len() + rest.iter().map(|part| part.len()).sum::<usize>());
            bytes.push(kind);
            bytes.extend_from_slice(&(key.len() as u16).to_le_bytes());
            bytes.extend_from_slice(key);
            for part in rest.iter() {
                bytes.extend_from_slice(part);
            }
            bytes
        };
        Ok(match *self {
            Self::Get { .. } => start(GET, &[]),
            Self::Put { value, .. } => start(PUT, &[value]),
            Self::Delete { .. } => start(DELETE, &[]),
            Self::Write { condition, value, micros, .. } => {
                let mut bytes = start(WRITE, &[&micros.to_le_bytes()]);
                put_optional(&mut bytes, value);
                match condition {
                    Condition::Always => bytes.push(0),
                    Condition::Absent => bytes.push(1),
                    Condition::Version(version) => bytes.extend([2].iter().chain(&version.0.to_le_bytes())),
                    Condition::Value(value) => bytes.extend([3].iter().chain(value)),
                }
                bytes
            }
            Self::Increment { by, .. } => start(INCREMENT, &[&by.to_le_bytes()]),
            Self::Scan { after, end, count, bytes, .. } => {
                let mut bytes = start(SCAN, &[&[after.into()], &count.to_le_bytes(), &bytes.to_le_bytes()]);
                put_optional(&mut bytes, end);
                bytes
            }
        })
    }

    /// The command in `bytes`, which it borrows.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, InvalidCommand> {
        let command = Self::parse(bytes).ok_or(InvalidCommand::Malformed)?;
        command.check().map(|()| command)
    }

    /// Whether `bytes` are about a single key, if they are a command at all. It reads only their first byte.
    pub(crate) fn is_for_one_key(bytes: &[u8]) -> bool {
        matches!(bytes.first(), Some(&(GET | PUT | DELETE | WRITE | INCREMENT)))
    }

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[kind, low, high], rest) = bytes.split_first_chunk()?;
        let (key, mut rest) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        let rest = &mut rest;
        let command = match kind {
            GET => Self::Get { key },
            PUT => Self::Put { key, value: std::mem::take(rest) },
            DELETE => Self::Delete { key },
            WRITE => {
                let (micros, value) = (take_u64(rest)?, take_optional(rest)?);
                let condition = match rest.split_off_first()? {
                    0 => Condition::Always,
                    1 => Condition::Absent,
                    2 => Condition::Version(Version(take_u64(rest)?)),
                    3 => Condition::Value(std::mem::take(rest)),
                    _ => return None,
                };
                Self::Write { key, condition, value, micros }
            }
            INCREMENT => Self::Increment { key, by: take_u64(rest)? as i64 },
            SCAN => {
                let after = *rest.split_off_first().filter(|&&flag| flag <= 1)? == 1;
                Self::Scan {
                    key,
                    after,
                    count: take_u32(rest)?,
                    bytes: take_u32(rest)?,
                    end: take_optional(rest)?,
                }
            }
            _ => return None,
        };
        rest.is_empty().then_some(command)
    }

    fn check(&self) -> Result<(), InvalidCommand> {
        let length = |bytes: Option<&[u8]>| bytes.map_or(0, <[u8]>::len);
        let (other_key, longest_value) = match *self {
            Self::Put { value, .. } => (0, value.len()),
            Self::Write { condition: Condition::Value(old), value, .. } => (0, old.len().max(length(value))),
            Self::Write { value, .. } => (0, length(value)),
            Self::Scan { end, .. } => (length(end), 0),
            Self::Get { .. } | Self::Delete { .. } | Self::Increment { .. } => (0, 0),
        };
        check_lengths(self.key().len().max(other_key), longest_value)
    }
}

pub(crate) fn check_lengths(key: usize, value: usize) -> Result<(), InvalidCommand> {
    match (key, value) {
        (..=KEY_BYTES, ..=VALUE_BYTES) => Ok(()),
        (..=KEY_BYTES, size) => Err(InvalidCommand::Value(size)),
        (size, _) => Err(InvalidCommand::Key(size)),
    }
}
