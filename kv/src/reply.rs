//! Replies, and their bytes: a kind, and what the kind needs.

use std::borrow::Cow;

use crate::{
    Version,
    codec::{put_optional, take_optional, take_u64},
    value::{Held, StoredValue},
};

/// The answer to a [`Command`](crate::command::Command), or the report of an alarm.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply<'a> {
    /// The change was made, and has this version.
    Done(Version),
    /// The key has no value, and nothing was changed.
    Absent,
    /// The key holds this, and nothing was changed.
    Found(StoredValue<'a>),
    /// The key now holds this number.
    Number(i64, Version),
    /// The command could not be carried out, for this reason, and nothing was changed.
    Refused(&'a str),
    /// Keys in their order, each with what it holds, and whether there are more.
    Page(Vec<(&'a [u8], StoredValue<'a>)>, bool),
    /// These keys have expired.
    Expired(Vec<&'a [u8]>, Version),
}

/// The pairs of a [`Reply::Page`].
pub(crate) struct Page<'a> {
    pub(crate) pairs: Vec<(Cow<'a, [u8]>, Held<'a>)>,
    has_more: bool,
}

impl<'a> Page<'a> {
    /// A page of `all`, which ends at `count` pairs or once it has `bytes`. It takes at least one.
    pub(crate) fn of(all: impl Iterator<Item = (Cow<'a, [u8]>, Held<'a>)>, count: u32, bytes: usize) -> Self {
        let (mut pairs, mut room) = (Vec::new(), bytes.max(1));
        for (key, held) in all {
            if room == 0 || pairs.len() >= count.max(1) as usize {
                return Self { pairs, has_more: true };
            }
            room = room.saturating_sub(StoredValue::HEAD + key.len() + held.value.len());
            pairs.push((key, held));
        }
        Self { pairs, has_more: false }
    }

    pub(crate) fn reply(&self) -> Reply<'_> {
        Reply::Page(self.pairs.iter().map(|(key, held)| (&**key, held.as_stored())).collect(), self.has_more)
    }
}

impl<'a> Reply<'a> {
    /// Appends its bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, rest: &[&[u8]]| {
            out.push(kind);
            for part in rest.iter() {
                out.extend_from_slice(part);
            }
        };
        match self {
            Self::Done(version) => put(0, &[&version.0.to_le_bytes()]),
            Self::Absent => put(1, &[]),
            Self::Found(stored) => stored.with_parts(|parts| put(2, &parts)),
            Self::Number(number, version) => put(3, &[&number.to_le_bytes(), &version.0.to_le_bytes()]),
            Self::Refused(reason) => put(4, &[reason.as_bytes()]),
            Self::Page(pairs, has_more) => {
                put(5, &[&[u8::from(*has_more)]]);
                for (key, stored) in pairs {
                    put_optional(out, Some(key));
                    put_optional(out, Some(&stored.with_parts(|parts| parts.concat())));
                }
            }
            Self::Expired(keys, version) => {
                put(6, &[&version.0.to_le_bytes()]);
                for key in keys.iter() {
                    put_optional(out, Some(key));
                }
            }
        }
    }

    /// The reply in `bytes`, which it borrows.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (kind, mut rest) = bytes.split_first()?;
        let reply = match kind {
            0 => Self::Done(Version(take_u64(&mut rest)?)),
            1 => Self::Absent,
            2 => return StoredValue::decode(rest).map(Self::Found),
            3 => Self::Number(take_u64(&mut rest)? as i64, Version(take_u64(&mut rest)?)),
            4 => return str::from_utf8(rest).ok().map(Self::Refused),
            5 => {
                let (has_more, mut pairs) = (rest.split_off_first()? == &1, Vec::new());
                while !rest.is_empty() {
                    pairs
                        .push((take_optional(&mut rest)??, StoredValue::decode(take_optional(&mut rest)??)?));
                }
                Self::Page(pairs, has_more)
            }
            6 => {
                let (version, mut keys) = (Version(take_u64(&mut rest)?), Vec::new());
                while !rest.is_empty() {
                    keys.push(take_optional(&mut rest)??);
                }
                Self::Expired(keys, version)
            }
            _ => return None,
        };
        rest.is_empty().then_some(reply)
    }
}
