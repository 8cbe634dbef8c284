//! What a key holds, and its bytes: the version (`u64`), whose top bit says whether a time of expiry
//! (`u64`) follows, and then the value.

use std::borrow::Cow;

use loggos_core::Stamp;
use serde::{Deserialize, Serialize};

use crate::codec::take_u64;

const EXPIRES: u64 = 1 << 63;

/// Tells one write of a key from every other. A later write has a higher one, even after the key was
/// deleted in between, so it can serve as a fencing token. It says nothing about other keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u64);

impl Version {
    pub(crate) const MAX: Self = Self(u64::MAX);
}

/// What a key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredValue<'a> {
    /// The write that made it so.
    pub version: Version,
    /// When it is to be removed, by the log's time.
    pub expiry: Option<Stamp>,
    /// The value.
    pub value: &'a [u8],
}

/// The same, whether it lies in a table or has been read from one.
pub struct Held<'a> {
    /// See [`StoredValue`].
    pub version: Version,
    /// Likewise.
    pub expiry: Option<Stamp>,
    /// The value.
    pub value: Cow<'a, [u8]>,
}

impl<'a> Held<'a> {
    /// Takes the bytes that a table has for a key.
    #[inline]
    pub(crate) fn of(bytes: Cow<'a, [u8]>) -> Self {
        let StoredValue { version, expiry, value } =
            StoredValue::decode(&bytes).expect("a table holds only stored values");
        let head = bytes.len() - value.len();
        let value = match bytes {
            Cow::Borrowed(bytes) => Cow::Borrowed(&bytes[head..]),
            Cow::Owned(mut bytes) => {
                bytes.drain(..head);
                Cow::Owned(bytes)
            }
        };
        Self { version, expiry, value }
    }

    pub(crate) fn as_stored(&self) -> StoredValue<'_> {
        StoredValue { version: self.version, expiry: self.expiry, value: &self.value }
    }
}

impl<'a> From<StoredValue<'a>> for Held<'a> {
    fn from(StoredValue { version, expiry, value }: StoredValue<'a>) -> Self {
        Self { version, expiry, value: value.into() }
    }
}

impl<'a> StoredValue<'a> {
    /// The most bytes that stand before the value.
    pub(crate) const HEAD: usize = 16;

    /// Gives its bytes to `take`, in two parts.
    pub(crate) fn with_parts<R>(self, take: impl FnOnce([&[u8]; 2]) -> R) -> R {
        let mut head = [0; Self::HEAD];
        head[..8].copy_from_slice(&(self.version.0 | self.expiry.map_or(0, |_| EXPIRES)).to_le_bytes());
        head[8..].copy_from_slice(&self.expiry.unwrap_or_default().0.to_le_bytes());
        take([&head[..if self.expiry.is_some() { 16 } else { 8 }], self.value])
    }

    pub(crate) fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let first = take_u64(&mut bytes)?;
        let expiry = if first & EXPIRES == 0 { None } else { Some(Stamp(take_u64(&mut bytes)?)) };
        Some(Self { version: Version(first & !EXPIRES), expiry, value: bytes })
    }
}
