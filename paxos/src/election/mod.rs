//! Weak leader election, in the paper's Spring variant (section 6.2 and appendix B).
//!
//! A shard's [`Detector`] is the paper's Ω. A replica that has lost its leader nominates Ω's
//! choice, and a member stands only once a majority has nominated it (figure 17). So a node that
//! is cut off, or that keeps restarting, deposes nobody. Nothing here matters for safety.

mod detector;
mod heartbeat;

use std::collections::BTreeMap;

pub use detector::{Contact, Detector, Health};
pub use heartbeat::{Claim, Claims, Echo, Heartbeat};

use crate::{Instant, Member, Seat};

/// Nominations are repeated every tick, and count for this many.
const NOMINATION_TICKS: u32 = 3;

/// Who has lately asked this member to lead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Nominations(BTreeMap<Member, Instant>);

impl Nominations {
    /// Counts one, and says whether a majority is now behind this member.
    pub(crate) fn add(&mut self, sender: Member, now: Instant, seat: &Seat) -> bool {
        self.0.retain(|_, &mut at| now <= at + seat.limits.tick * NOMINATION_TICKS);
        self.0.insert(sender, now);
        seat.membership.has_majority(|voter| self.0.contains_key(&voter))
    }
}

/// A group's order of preference among its `count` voters: the index of the one in `place`.
/// First choices rotate with the group, and so do second choices among the groups of one first
/// choice, so leaders spread evenly with all nodes up and with one down.
fn preferred(group: usize, place: usize, count: usize) -> usize {
    let distance = if place == 0 { 0 } else { 1 + (place - 1 + group / count) % (count - 1) };
    (group + distance) % count
}

#[cfg(test)]
mod tests {
    use super::preferred;

    #[test]
    fn leaders_spread_evenly_with_any_one_node_down() {
        for count in [3, 4, 5] {
            for down in (0..count).map(Some).chain([None]) {
                let up = || (0..count).filter(|&index| Some(index) != down);
                let mut led = vec![0; count];
                for group in 0..60 {
                    led[(0..count)
                        .map(|place| preferred(group, place, count))
                        .find(|&index| Some(index) != down)
                        .unwrap()] += 1;
                }
                assert!(up().all(|index| led[index] == 60 / up().count()), "{led:?}");
            }
        }
    }
}
