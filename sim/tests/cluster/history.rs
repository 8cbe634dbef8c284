//! Reading the log back: for subscribers, and for followers that are behind.

use loggos::shard::ShardLimits;
use loggos_storage::{Retention, WalLimits};
use sim::{Death, Fired};

use crate::{disks::tight, *};

/// Memory holds a small part of a second's load, and so does the log that snapshots have not replaced.
fn retaining(least_bytes: usize) -> Plan {
    let (plan, retention) = (tight(3), Retention { least_bytes, ..Retention::NONE });
    Plan {
        limits: ShardLimits {
            wal: WalLimits { retention, ..plan.limits.wal },
            log_bytes: 8 << 10,
            ..plan.limits.clone()
        },
        ..plan
    }
}

/// Has a subscriber follow the group from its start. The checker sees to it that none is missed or repeated.
fn assert_all_events_are_had(world: &mut World) -> Verdict {
    let events = world.tally()[Fired::Command];
    world.add_subscriber(0);
    world.run_until("all events", 10 * SECOND, |world| world.tally()[Fired::Broadcast] >= events)?;
    assert!(events > 500 && world.tally()[Fired::Saved] > 0);
    assert_eq!(world.tally()[Fired::FeedCompacted], 0);
    world.finish()
}

#[test]
fn o11_history_outlives_a_restart_of_each_node_and_a_power_cut_on_all() -> Verdict {
    for seed in 0..5 {
        let mut world = busy(retaining(usize::MAX), seed)?;
        for nodes in [0..1, 1..2, 2..3, 0..3] {
            nodes.clone().for_each(|node| world.crash(node, Death::PowerCut));
            world.run_for(ms(500))?;
            nodes.clone().try_for_each(|node| world.start(node))?;
            world.run_for(SECOND)?;
        }
        assert_all_events_are_had(&mut world)?;
        assert!(world.tally()[Fired::ReadForSubscribers] > 0);
    }
    Ok(())
}

#[test]
fn o11_a_leader_that_began_from_a_snapshot_gets_older_events_from_its_peers() -> Verdict {
    let mut world = busy(retaining(usize::MAX), 1)?;
    world.run_for(10 * SECOND)?;
    world.wipe(0);
    world.start(0)?;
    world.run_until("its return", 30 * SECOND, |world| world.leader(0) == Some(0))?;
    assert_all_events_are_had(&mut world)?;
    assert!(world.tally()[Fired::Installed] > 0 && world.tally()[Fired::HistoryFromPeer] > 0);
    Ok(())
}

#[test]
fn a_subscriber_beyond_the_retention_is_told_so() -> Verdict {
    let mut world = busy(retaining(100_000), 1)?;
    world.run_for(2 * SECOND)?;
    world.add_subscriber(0);
    world.run_for(SECOND)?;
    assert!(world.tally()[Fired::FeedCompacted] > 0 && world.tally()[Fired::Broadcast] > 0);
    world.finish()
}

#[test]
fn a_follower_catches_up_from_the_log_on_disk_unless_a_snapshot_is_far_smaller() -> Verdict {
    for (away, snapshots) in [(ms(700), 0), (10 * SECOND, 1)] {
        let mut world = busy(retaining(usize::MAX), 1)?;
        world.crash(2, Death::Kill);
        world.run_for(away)?;
        world.start(2)?;
        await_ready(&mut world, 2, 3 * SECOND)?;
        assert_eq!(
            (world.tally()[Fired::Installed], world.tally()[Fired::ReadForCatchUp] > 0),
            (snapshots, snapshots == 0)
        );
        world.finish()?;
    }
    Ok(())
}
