//! The place of a watch, and its text.

use std::{fmt, str::FromStr};

use loggos_client::{Cause, ClusterId, Error, Layout, ParseError, Position, Slot};
use loggos_core::parse_error;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::invalid;

/// How far a [`Watch`](crate::Watch) has come. It can be stored as text, and parsed again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    cluster: ClusterId,
    /// For each group that the watch follows.
    pub(super) positions: Vec<Position>,
    /// A hash of the prefix and the number of groups. Release 1's cursors have none.
    scope: Option<u64>,
}

impl Cursor {
    pub(super) fn new(layout: Layout, prefix: &[u8], positions: Vec<Position>) -> Self {
        Self {
            cluster: layout.cluster,
            positions,
            scope: Some(xxh3_64_with_seed(prefix, layout.groups.into())),
        }
    }

    /// The same for a watch on `prefix` that follows so many `groups`, if it can be of that.
    pub(super) fn fit(self, layout: Layout, prefix: &[u8], groups: usize) -> Result<Self, Error> {
        if self.cluster != layout.cluster {
            return Err(Error::DidNotHappen(Cause::ClusterChanged(self.cluster, layout.cluster)));
        }
        let fitted = Self::new(layout, prefix, self.positions);
        if fitted.positions.len() != groups || self.scope.is_some_and(|scope| Some(scope) != fitted.scope) {
            return Err(invalid("the cursor is of a watch on another prefix"));
        }
        Ok(fitted)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.cluster)?;
        self.positions.iter().try_for_each(|Position { slot, index }| write!(f, "-{slot}.{index}"))?;
        self.scope.map_or(Ok(()), |scope| write!(f, "_{scope:016x}"))
    }
}

impl FromStr for Cursor {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let position = |text: &str| {
            let (slot, index) = text.split_once('.')?;
            Some(Position {
                slot: Slot(slot.parse().ok().filter(|&slot| slot > 0)?),
                index: index.parse().ok()?,
            })
        };
        let parse = |(cluster, rest): (&str, &str)| {
            let (positions, scope) = match rest.split_once('_') {
                Some((positions, scope)) => (positions, Some(u64::from_str_radix(scope, 16).ok()?)),
                None => (rest, None),
            };
            let cluster = ClusterId(u128::from_str_radix(cluster, 16).ok()?);
            Some(Self {
                cluster,
                positions: positions.split('-').map(position).collect::<Option<_>>()?,
                scope,
            })
        };
        text.split_once('-').and_then(parse).ok_or(parse_error("the cursor of a watch"))
    }
}
