//! When keys expire, by the true time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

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
    due: BTreeMap<Vec<u8>, Duration>,
    /// The one node whose clock has been ahead.
    culprit: Option<usize>,
    /// Each node, with the peers whose last answer to its heartbeat was in release 1's form, which has no time.
    untold: BTreeSet<(usize, usize)>,
    /// Whether the nodes may have had no way to tell a wrong clock from a right one.
    is_excused: bool,
}

impl Expiry {
    /// One clock that is ahead is always outvoted. One that is behind wins a tie, and several may be the
    /// majority.
    pub(crate) fn note_clock_error(&mut self, node: usize, seconds: i64) {
        self.is_excused |= seconds < 0 || (seconds > 0 && *self.culprit.get_or_insert(node) != node);
        // It may stamp a slot before the next answer comes.
        if self.untold.iter().any(|&(asker, _)| Some(asker) == self.culprit) {
            self.note_lone_clock();
        }
    }

    /// Takes note of whether `peer`'s answer to a heartbeat of `asker` can tell the time.
    pub(crate) fn note_answer(&mut self, asker: usize, peer: usize, tells_time: bool) {
        if tells_time {
            self.untold.remove(&(asker, peer));
        } else {
            self.untold.insert((asker, peer));
            self.note_lone_clock();
        }
    }

    /// Takes note that a leader may have had no other clock to compare its own with.
    pub(crate) fn note_lone_clock(&mut self) {
        self.is_excused |= self.culprit.is_some();
    }

    /// Takes what a group has applied for the first time. No key may go early.
    pub(crate) fn check(&mut self, lifetimes: Lifetimes, now: Duration) -> Verdict {
        let keys = match lifetimes {
            Lifetimes::Ended(keys) => keys,
            Lifetimes::Begun(key, lifetime) => {
                self.due.insert(key, now + lifetime);
                return Ok(());
            }
        };
        keys.into_iter().try_for_each(|key| {
            let left = self.due.remove(&key).unwrap_or_default().saturating_sub(now);
            Promise::Expiry.require(left <= SLACK || self.is_excused, || {
                format!("{} has expired with {left:?} to go", key.escape_ascii())
            })
        })
    }

    /// A key that was due before `time`, and is still there.
    pub(crate) fn overdue(&self, time: Duration) -> Option<&[u8]> {
        self.due.iter().find(|&(_, &due)| due < time).map(|(key, _)| &key[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a key may go an hour early right after node 0's clock has jumped, given the answers before that.
    fn is_excused(answers: &[(usize, usize, bool)]) -> bool {
        let (mut expiry, now) = (Expiry::default(), Duration::ZERO);
        answers.iter().for_each(|&(asker, peer, tells_time)| expiry.note_answer(asker, peer, tells_time));
        expiry.check(Lifetimes::Begun(b"key".to_vec(), Duration::from_secs(3600)), now).unwrap();
        expiry.note_clock_error(0, 3600);
        expiry.check(Lifetimes::Ended(vec![b"key".to_vec()]), now).is_ok()
    }

    #[test]
    fn a_jump_is_excused_at_once_on_a_node_whose_peers_do_not_tell_it_the_time() {
        assert!(is_excused(&[(0, 1, false)]));
        assert!(!is_excused(&[(0, 1, true)]));
        assert!(!is_excused(&[(0, 1, false), (0, 1, true)]));
        assert!(!is_excused(&[(2, 1, false)]));
    }
}
