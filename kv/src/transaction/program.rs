//! What a transaction does. Logs hold these types, so each can only gain variants, at its end.

use std::fmt;

use bytes::Bytes;
use loggos_core::{GroupId, Routing};
use serde::{Deserialize, Serialize};

use crate::{
    TRANSACTION_BYTES, TRANSACTION_STEPS, Version,
    command::{InvalidCommand, check_lengths},
    key::group_of,
};

/// Conditions, and the steps to take if all of them hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    /// Keys, and what must be true of each.
    pub conditions: Vec<(Bytes, Test)>,
    /// Each sees the effects of those before it.
    pub steps: Vec<Step>,
    /// Whether a step that fails only has that as its output. Otherwise nothing is done.
    pub is_lenient: bool,
    /// The bytes that it may read and compute, if that is to be less than the limit.
    pub room: u32,
}

/// One thing to do with one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step(pub Bytes, pub Action);

/// What a key must hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Test {
    /// Nothing.
    Absent,
    /// What the write of this version left.
    Version(Version),
    /// This value.
    Value(Bytes),
    /// What it held at this [mark](Action::Mark), with no change in between.
    Unchanged(Version),
}

/// What a step does. One that needs a value and finds none gives [`Output::Nothing`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Action {
    /// Gives the stored value.
    Get,
    /// Gives its version and expiry, with an empty value.
    Look,
    /// Gives the value's length.
    Length,
    /// Gives the last version of the key's group, from before the program.
    Mark,
    /// Leaves out the next `steps`, if the key `is_present` or is not.
    SkipIf { is_present: bool, steps: u32 },
    /// Sets the value.
    Put(Bytes, Expiry),
    /// Removes it.
    Delete,
    /// Changes its expiry.
    Expire(Expiry, Only),
    /// Adds to the integer, and gives the sum.
    Increment(i64),
    /// Adds this text's fraction, and gives the stored value.
    IncrementFraction(Bytes),
    /// Writes `bytes` at an `offset`, padding with zeros, or else at the end. Gives the new length.
    Splice { offset: Option<u64>, bytes: Bytes },
    /// Moves the value and its expiry to this other key.
    Rename(Bytes),
    /// Gives the number of all keys. It has no key of its own.
    Count,
    /// Gives all keys that start with its key.
    List,
    /// Removes all keys. It has no key of its own.
    Clear,
}

/// When a key is to go, in microseconds by the log's time. If that has passed, it goes at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// Not at all.
    Never,
    /// As before.
    Kept,
    /// So long from now.
    In(u64),
    /// Then.
    At(u64),
}

impl Expiry {
    /// The time that it sets, if it is written `now` and sets any.
    pub(crate) fn end(self, now: u64) -> Option<u64> {
        match self {
            Self::In(lifetime) => Some(now.saturating_add(lifetime)),
            Self::At(end) => Some(end),
            Self::Never | Self::Kept => None,
        }
    }
}

/// What must be true for an expiry to be changed. No expiry counts as later than any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Only {
    /// Whether the key has one already.
    pub if_expires: Option<bool>,
    /// Whether the new one is later than the old, or else earlier.
    pub if_later: Option<bool>,
}

/// What one step gave.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the fields are those of an entry")]
pub enum Output {
    /// It found no key, did not apply, or was left out.
    Nothing,
    /// It made its change.
    Done,
    /// What the key holds. What this transaction wrote has version 0.
    Found { value: Bytes, version: Version, expiry: Option<u64> },
    /// A sum, a length or a count.
    Number(i64),
    /// See [`Action::Mark`].
    Mark(Version),
    /// Keys, in their order.
    Keys(Vec<Bytes>),
    /// It changed nothing.
    Failed(Fault),
}

/// Why a step, or a whole program, fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "`reason` has each in words")]
pub enum Fault {
    NotAnInteger,
    Overflow,
    NotAFraction,
    NotFinite,
    ValueTooLong,
    TooLarge,
}

/// The part of a group that a program touches.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Scope {
    /// In their order, each once.
    Keys(Vec<Bytes>),
    Group,
}

impl Fault {
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::NotAnInteger => "the value is not a 64-bit decimal integer",
            Self::Overflow => "the increment would overflow",
            Self::NotAFraction => "the value is not a number",
            Self::NotFinite => "the sum would not be finite",
            Self::ValueTooLong => "the value would be over the limit of 1048576 bytes",
            Self::TooLarge => "the transaction carries, reads and computes more than 3000000 bytes",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason())
    }
}

impl Step {
    /// The keys that it names. One that is about all keys names none.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let other = if let Action::Rename(to) = &self.1 { Some(to) } else { None };
        Some(&self.0).filter(|_| !self.is_about_all()).into_iter().chain(other)
    }

    /// Whether it concerns every group.
    pub fn is_about_all(&self) -> bool {
        matches!(self.1, Action::Count | Action::List | Action::Clear)
    }

    /// The bytes that it carries besides its key.
    pub fn payload(&self) -> &[u8] {
        match &self.1 {
            Action::Put(bytes, _)
            | Action::IncrementFraction(bytes)
            | Action::Splice { bytes, .. }
            | Action::Rename(bytes) => bytes,
            _ => &[],
        }
    }

    /// Checks the lengths of its keys and its value.
    pub fn check(&self) -> Result<(), InvalidCommand> {
        self.keys().try_for_each(|key| check_pair(key, &[]))?;
        check_pair(&self.0, self.payload())
    }

    /// Whether it can add to the store's size. A key that expires is kept twice.
    pub(super) fn may_grow(&self) -> bool {
        use Action::*;
        match &self.1 {
            Put(..) | Increment(_) | IncrementFraction(_) | Splice { .. } => true,
            Rename(to) => to.len() > self.0.len(),
            Expire(Expiry::Never | Expiry::Kept | Expiry::In(0), _) => false,
            Expire(_, only) => only.if_expires != Some(true),
            Get | Look | Length | Mark | SkipIf { .. } | Delete | Count | List | Clear => false,
        }
    }

    /// Whether what it does is the same whatever its key holds.
    pub(super) fn is_blind(&self) -> bool {
        matches!(self.1, Action::Put(_, expiry) if expiry != Expiry::Kept)
    }

    fn is_read(&self) -> bool {
        use Action::*;
        matches!(self.1, Get | Look | Length | Mark | SkipIf { .. } | Count | List)
    }
}

impl Default for Program {
    fn default() -> Self {
        Self { conditions: Vec::new(), steps: Vec::new(), is_lenient: false, room: u32::MAX }
    }
}

impl Program {
    /// The keys that it names, some more than once.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.conditions.iter().map(|(key, _)| key).chain(self.steps.iter().flat_map(Step::keys))
    }

    /// Whether it concerns every group.
    pub fn is_about_all(&self) -> bool {
        self.steps.iter().any(Step::is_about_all)
    }

    pub(crate) fn length(&self) -> usize {
        self.conditions.len() + self.steps.len()
    }

    pub(crate) fn is_read(&self) -> bool {
        self.steps.iter().all(Step::is_read)
    }

    /// Its group, if it needs only one.
    pub(crate) fn group(&self, routing: Routing) -> Option<GroupId> {
        let mut touched = self.keys().map(|key| group_of(key, routing));
        let first = touched.next().unwrap_or(GroupId(0));
        (routing.groups() == 1 || (!self.is_about_all() && touched.all(|group| group == first)))
            .then_some(first)
    }

    pub(crate) fn scope(&self) -> Scope {
        if self.is_about_all() {
            return Scope::Group;
        }
        let mut keys = Vec::with_capacity(self.length());
        keys.extend(self.keys().cloned());
        keys.sort_unstable();
        keys.dedup();
        Scope::Keys(keys)
    }

    /// The bytes that it may read and compute, unless it is too large as it stands.
    pub(crate) fn allowance(&self) -> Option<usize> {
        let size = postcard::serialize_with_flavor(self, postcard::ser_flavors::Size::default()).ok()?;
        Some(TRANSACTION_BYTES.checked_sub(size)?.min(self.room as usize))
    }

    pub(crate) fn check(&self) -> Result<(), InvalidCommand> {
        // A probe has a step for each key, and a step may name two.
        if self.length() > 2 * TRANSACTION_STEPS + 1 {
            return Err(InvalidCommand::Steps(self.length()));
        }
        self.steps.iter().try_for_each(Step::check)?;
        self.conditions.iter().try_for_each(|(key, test)| {
            check_pair(key, if let Test::Value(value) = test { value } else { &[] })
        })
    }
}

impl FromIterator<Step> for Program {
    fn from_iter<I: IntoIterator<Item = Step>>(steps: I) -> Self {
        Self { steps: steps.into_iter().collect(), ..Self::default() }
    }
}

pub(crate) fn check_pair(key: &[u8], value: &[u8]) -> Result<(), InvalidCommand> {
    check_lengths(key.len(), value.len())
}
