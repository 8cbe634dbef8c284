//! The place of a watch, and its text.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use loggos_client::{Cause, ClusterId, Error, Layout, ParseError, Position, Slot};
use loggos_core::parse_error;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::invalid;

/// How far a [`Watch`](crate::Watch) has come. It can be stored as text, and parsed again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    cluster: ClusterId,
    /// For each group that the watch follows. Their number says which groups it knows to have been split.
    pub(super) positions: Vec<Position>,
    /// A hash of the prefix and the number of groups at the founding. Release 1's cursors have none.
    scope: Option<u64>,
}

impl Cursor {
    pub(super) fn new(layout: Layout, prefix: &[u8], positions: Vec<Position>) -> Self {
        let scope = Some(xxh3_64_with_seed(prefix, layout.routing().first_groups().into()));
        Self { cluster: layout.cluster, positions, scope }
    }

    /// The same for a watch on `prefix` that can follow so many `groups`, if it can be of that.
    pub(super) fn fit(
        self,
        layout: Layout,
        prefix: &[u8],
        groups: RangeInclusive<usize>,
    ) -> Result<Self, Error> {
        if self.cluster != layout.cluster {
            return Err(Error::DidNotHappen(Cause::ClusterChanged(self.cluster, layout.cluster)));
        }
        // Release 1 knows of no splits.
        let groups = if self.scope.is_some() { groups } else { *groups.start()..=*groups.start() };
        let fitted = Self::new(layout, prefix, self.positions);
        if !groups.contains(&fitted.positions.len())
            || self.scope.is_some_and(|scope| Some(scope) != fitted.scope)
        {
            return Err(invalid("the cursor is of a watch on another prefix"));
        }
        Ok(fitted)
    }

    /// Its text as release 1 writes it.
    fn place(&self) -> String {
        let positions = self.positions.iter().map(|Position { slot, index }| format!("-{slot}.{index}"));
        format!("{}{}", self.cluster, String::from_iter(positions))
    }

    fn parse_place(text: &str, scope: Option<u64>) -> Option<Self> {
        let position = |text: &str| {
            let (slot, index) = text.split_once('.')?;
            Some(Position {
                slot: Slot(slot.parse().ok().filter(|&slot| slot > 0)?),
                index: index.parse().ok()?,
            })
        };
        let (cluster, positions) = text.split_once('-')?;
        let cluster = ClusterId(u128::from_str_radix(cluster, 16).ok()?);
        Some(Self { cluster, positions: positions.split('-').map(position).collect::<Option<_>>()?, scope })
    }
}

/// The scope, a checksum and the place. A changed position would skip changes unnoticed. The checksum comes before
/// the place, or a text that was cut short could pass for one of release 1.
impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place();
        if let Some(scope) = self.scope {
            write!(f, "{scope:016x}_{:08x}_", xxh3_64_with_seed(place.as_bytes(), scope) as u32)?;
        }
        f.write_str(&place)
    }
}

impl FromStr for Cursor {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let checked = |scope, place| {
            let cursor = Self::parse_place(place, Some(u64::from_str_radix(scope, 16).ok()?))?;
            (cursor.to_string() == text).then_some(cursor)
        };
        let cursor = match Vec::from_iter(text.split('_'))[..] {
            [place] => Self::parse_place(place, None),
            [scope, _checksum, place] => checked(scope, place),
            _ => None,
        };
        cursor.ok_or(parse_error("the cursor of a watch, whole and unchanged"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_that_is_cut_short_or_changed_in_one_place_is_refused() {
        let positions = vec![Position { slot: Slot(12), index: 3 }, Position { slot: Slot(450), index: 67 }];
        let cursor = Cursor { cluster: ClusterId(0xabc), positions, scope: Some(0xdef) };
        let text = cursor.to_string();
        assert_eq!(text.parse().ok(), Some(cursor));
        for at in 0..text.len() {
            let (before, after) = (&text[..at], &text[at + 1..]);
            let changed = "09f._-".chars().map(|other| format!("{before}{other}{after}"));
            for garbled in changed.chain([before.to_owned()]).filter(|garbled| *garbled != text) {
                assert!(garbled.parse::<Cursor>().is_err(), "{garbled}");
            }
        }
    }
}
