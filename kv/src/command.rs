//! Commands, and their bytes: a kind, the key's length (`u16`), the key, and what the kind needs.
//! Integers are little-endian. Logs hold these bytes, so a kind's layout never changes.

/// The longest key.
pub const KEY_BYTES: usize = 4096;
/// The longest value.
pub const VALUE_BYTES: usize = 1 << 20;

const GET: u8 = 1;
const PUT: u8 = 2;
const DELETE: u8 = 3;
const SWAP: u8 = 4;
const INCREMENT: u8 = 5;
/// In place of a length: there is no value.
const ABSENT: u32 = u32::MAX;

/// One operation on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Command<'a> {
    /// Reads the key.
    Get { key: &'a [u8] },
    /// Sets the key to `value`.
    Put { key: &'a [u8], value: &'a [u8] },
    /// Removes the key.
    Delete { key: &'a [u8] },
    /// Sets the key to `new` if it holds `expected`. `None` stands for no value, in both.
    CompareAndSwap { key: &'a [u8], expected: Option<&'a [u8]>, new: Option<&'a [u8]> },
    /// Adds `by` to the decimal integer that the key holds. A missing key counts as 0.
    Increment { key: &'a [u8], by: i64 },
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
        | Self::CompareAndSwap { key, .. }
        | Self::Increment { key, .. }) = self;
        key
    }

    /// Its bytes, if it is within the limits.
    pub fn encode(&self) -> Result<Vec<u8>, InvalidCommand> {
        self.check()?;
        let key = self.key();
        let join = |kind, rest: &[&[u8]]| {
            let mut bytes =
                Vec::with_capacity(3 + key.len() + rest.iter().map(|part| part.len()).sum::<usize>());
            bytes.push(kind);
            bytes.extend_from_slice(&(key.len() as u16).to_le_bytes());
            bytes.extend_from_slice(key);
            rest.iter().for_each(|part| bytes.extend_from_slice(part));
            bytes
        };
        let length = |value: Option<&[u8]>| value.map_or(ABSENT, |value| value.len() as u32).to_le_bytes();
        Ok(match *self {
            Self::Get { .. } => join(GET, &[]),
            Self::Put { value, .. } => join(PUT, &[value]),
            Self::Delete { .. } => join(DELETE, &[]),
            Self::CompareAndSwap { expected, new, .. } => join(
                SWAP,
                &[&length(expected), expected.unwrap_or_default(), &length(new), new.unwrap_or_default()],
            ),
            Self::Increment { by, .. } => join(INCREMENT, &[&by.to_le_bytes()]),
        })
    }

    /// The command in `bytes`, which it borrows.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, InvalidCommand> {
        let command = Self::parse(bytes).ok_or(InvalidCommand::Malformed)?;
        command.check().map(|()| command)
    }

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[kind, low, high], rest) = bytes.split_first_chunk()?;
        let (key, mut rest) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        let command = match kind {
            GET => Self::Get { key },
            PUT => return Some(Self::Put { key, value: rest }),
            DELETE => Self::Delete { key },
            SWAP => Self::CompareAndSwap { key, expected: optional(&mut rest)?, new: optional(&mut rest)? },
            INCREMENT => return Some(Self::Increment { key, by: i64::from_le_bytes(rest.try_into().ok()?) }),
            _ => return None,
        };
        rest.is_empty().then_some(command)
    }

    fn check(&self) -> Result<(), InvalidCommand> {
        let longest_value = match *self {
            Self::Put { value, .. } => value.len(),
            Self::CompareAndSwap { expected, new, .. } => {
                expected.map_or(0, <[u8]>::len).max(new.map_or(0, <[u8]>::len))
            }
            Self::Get { .. } | Self::Delete { .. } | Self::Increment { .. } => 0,
        };
        match (self.key().len(), longest_value) {
            (..=KEY_BYTES, ..=VALUE_BYTES) => Ok(()),
            (..=KEY_BYTES, size) => Err(InvalidCommand::Value(size)),
            (size, _) => Err(InvalidCommand::Key(size)),
        }
    }
}

fn optional<'a>(rest: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) {
        ABSENT => Some(None),
        length => rest.split_off(..length as usize).map(Some),
    }
}
