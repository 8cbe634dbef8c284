//! When keys expire, by the true time.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::GroupId;

use super::{Promise, Verdict};

/// Far more than the clocks of one run can drift apart, and far less than they are set wrong by.
const SLACK: Duration = Duration::from_secs(60);

/// What a command or a wake has done to keys that expire.
pub(crate) enum Lifetimes {
    Begun(Vec<u8>, Duration),
    Ended(Vec<Vec<u8>>),
}

#[derive(Default)]
pub(crate) struct Expiry {
    /// The true time at which each key is due.
    due: BTreeMap<(GroupId, Vec<u8>), Duration>,
    /// The one node whose clock has been ahead.
    culprit: Option<usize>,
    /// Whether the nodes may have had no way to tell a wrong clock from a right one.
    is_excused: bool,
}

impl Expiry {
    /// One clock that is ahead is always outvoted. One that is behind wins a tie, and several may be the
    /// majority.
    pub(crate) fn note_clock_error(&mut self, node: usize, seconds: i64) {
        self.is_excused |= seconds < 0 || (seconds > 0 && *self.culprit.get_or_insert(node) != node);
    }

    /// Takes note that a leader may have had no other clock to compare its own with.
    pub(crate) fn note_lone_clock(&mut self) {
        self.is_excused |= self.culprit.is_some();
    }

    /// Takes what a group has applied for the first time. No key may go early.
    pub(crate) fn check(&mut self, group: GroupId, lifetimes: Lifetimes, now: Duration) -> Verdict {
        let keys = match lifetimes {
            Lifetimes::Ended(keys) => keys,
            Lifetimes::Begun(key, lifetime) => {
                self.due.insert((group, key), now + lifetime);
                return Ok(());
            }
        };
        keys.into_iter().try_for_each(|key| {
            let left = self.due.remove(&(group, key.clone())).unwrap_or_default().saturating_sub(now);
            Promise::Expiry.require(left <= SLACK || self.is_excused, || {
                format!("{} has expired with {left:?} to go", key.escape_ascii())
            })
        })
    }

    /// A key that was due before `time`, and is still there.
    pub(crate) fn overdue(&self, time: Duration) -> Option<&[u8]> {
        self.due.iter().find(|&(_, &due)| due < time).map(|((_, key), _)| &key[..])
    }
}
