//! What one wave of writes costs, with one write for each of many groups.

mod lockstep;

use lockstep::{Cost, Lockstep};
use loggos::Leaders;

const GROUPS: u32 = 96;

/// The cheapest of some waves, since a log in memory must grow now and then.
fn cost(cluster: &mut Lockstep, groups: u32) -> Cost {
    (0..12).map(|_| cluster.wave(groups)).min_by_key(|cost| cost.allocations).unwrap()
}

#[test]
fn with_gathered_leaders_many_groups_take_the_frames_and_synced_writes_of_one() {
    let mut cluster = Lockstep::new(GROUPS, Leaders::Auto);
    assert_eq!(cluster.led(), [96, 0, 0]);
    for groups in [1, GROUPS] {
        let Cost { frames, synced_writes, .. } = cost(&mut cluster, groups);
        // The calls, accepts to two followers, their votes, and the replies. Each node syncs once.
        assert_eq!((frames, synced_writes), (6, 3), "for {groups} groups");
    }
}

#[test]
fn with_spread_leaders_each_leader_takes_those_frames_and_a_node_syncs_twice() {
    let mut cluster = Lockstep::new(GROUPS, Leaders::Spread);
    assert_eq!(cluster.led(), [32; 3]);
    let Cost { frames, synced_writes, .. } = cost(&mut cluster, GROUPS);
    assert_eq!((frames, synced_writes), (18, 6));
}

#[test]
fn a_slot_takes_few_allocations() {
    let mut cluster = Lockstep::new(GROUPS, Leaders::Auto);
    let [half, all] = [GROUPS / 2, GROUPS].map(|groups| cost(&mut cluster, groups).allocations);
    // They are nearly all for the commands and the replies, which each node keeps in buffers of their own.
    assert_eq!((all - half) / u64::from(GROUPS / 2), 17, "for the client and three nodes together");
}
