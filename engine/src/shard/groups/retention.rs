//! How much of the applied log a shard keeps in memory, for followers and subscribers that are behind.

use loggos_core::{Instant, StateMachine};

use super::group::Group;

/// For followers that are catching up, the logs in memory may grow to this many times their budget.
const FOR_LAGGARDS: usize = 4;

/// Keeps the logs of `groups` within `budget`. The longest give way first. Returns whether they are too long
/// all the same, because slow state machines have yet to apply them.
pub(super) fn trim<M: StateMachine>(groups: &mut [Group<M>], budget: usize, now: Instant) -> bool {
    for (budget, for_laggards) in [(budget, true), (budget * FOR_LAGGARDS, false)] {
        let sizes = groups.iter().map(Group::history_bytes);
        if sizes.clone().sum::<usize>() > budget {
            let cap = fair_cap(sizes.collect(), budget);
            for group in &mut *groups {
                group.trim(cap, for_laggards, now);
            }
        }
    }
    groups.iter().map(Group::history_bytes).sum::<usize>() > budget * FOR_LAGGARDS
}

/// The highest cap under which `sizes` add up to no more than `budget`.
fn fair_cap(mut sizes: Vec<usize>, mut budget: usize) -> usize {
    sizes.sort_unstable();
    for (index, &size) in sizes.iter().enumerate() {
        let share = budget / (sizes.len() - index);
        if size > share {
            return share;
        }
        budget -= size;
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_busy_group_gets_what_the_quiet_ones_leave() {
        assert_eq!(super::fair_cap(vec![500, 0, 10, 70], 100), 45);
    }
}
