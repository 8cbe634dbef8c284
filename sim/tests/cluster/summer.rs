//! Summer: nodes that hold nothing, on shared disks.

use loggos::shard::ShardLimits;
use loggos_client::{Cause, Error, admin::Goal};
use loggos_storage::WalLimits;
use sim::{Death, Fired, Plan};

use crate::*;

/// A cluster that has been written to for long enough to have snapshots.
fn seasoned(nodes: usize, seed: u64) -> Result<World, Violation> {
    seasoned_on(Plan::calm_summer(nodes), seed)
}

fn seasoned_on(plan: Plan, seed: u64) -> Result<World, Violation> {
    let limits = ShardLimits {
        wal: WalLimits { bytes: 256 << 10, group_bytes: 0, ..WalLimits::default() },
        ..ShardLimits::default()
    };
    let mut world = World::founded(Plan { groups: 2, keys: 64, limits, ..plan }, seed)?;
    world.add_busy_client(4, ms(20));
    world.run_for(SECOND + Duration::from_micros(seed * 337))?;
    Ok(world)
}

#[test]
fn one_node_and_two_disks_are_enough() -> Verdict {
    for seed in 0..9 {
        let (mut world, survivor) = (seasoned(3, seed)?, seed as usize % 3);
        (0..3).filter(|&node| node != survivor).for_each(|node| world.crash(node, Death::PowerCut));
        world.hide_disk(seed as usize / 3, 0..3);
        assert_writes_flow(&mut world)?;
        assert_eq!(failed_calls(&world), 0);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn p1_a_node_with_nothing_starts_from_the_snapshots_and_logs_on_any_two_disks() -> Verdict {
    for seed in 0..9 {
        let mut world = seasoned(2, seed)?;
        (0..2).for_each(|node| world.crash(node, Death::PowerCut));
        world.hide_disk(seed as usize % 3, 0..2);
        world.start(1)?;
        assert!(count(&mut world, Fired::Installed, assert_writes_flow)? > 0);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n4_with_no_majority_of_disks_a_call_names_them_and_service_returns_unaided() -> Verdict {
    let mut world = World::founded(Plan::calm_summer(2), 1)?;
    for disk in [0, 2] {
        world.hide_disk(disk, 0..2);
    }
    world.run_for(SECOND)?;
    let client = world.add_client();
    world.call_and_wait(client, 0, Action::Put(1))?;
    let missing = Error::DidNotHappen(Cause::NoQuorum(vec!["d1".into(), "d3".into()]));
    assert_eq!(world.last_error(client), Some(&missing));
    world.mend_shared_disk(2);
    assert_writes_flow(&mut world)?;
    world.finish()
}

#[test]
fn p3_a_leader_that_is_paused_at_any_call_and_replaced_commits_nothing_and_reads_nothing() -> Verdict {
    for seed in 0..40 {
        let mut world = seasoned(2, seed)?;
        let (old, others) = roles(&world);
        let (reader, key) = (world.add_client(), 0);
        world.call_and_wait(reader, key, Action::Get)?;
        world.pause(old);
        world.run_until("the takeover", 3 * SECOND, |world| world.leader(0) == Some(others[0]))?;
        assert_writes_flow(&mut world)?;

        // From here on only the old leader can answer, and it must first find that it no longer leads.
        world.pause(others[0]);
        let (ballot, chosen) = world.replica(old, 0).map(|it| (it.leading(), it.chosen())).unwrap();
        assert!(ballot.is_some() && chosen < world.chosen(0));
        let read = world.call(reader, key, Action::Get);
        world.run_for(ms(700))?;
        world.resume(old);
        world.run_until("the abdication", ms(100), |world| {
            world.replica(old, 0).unwrap().leading().is_none()
        })?;
        world.resume(others[0]);
        world.wait_for(read)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n2_nodes_that_reach_different_majorities_and_not_each_other_settle_on_one_leader() -> Verdict {
    for seed in 0..10 {
        let mut world = World::new(Plan::calm_summer(3), seed);
        (0..3).try_for_each(|node| world.start(node))?;
        world.run_for(ms(30))?;
        (0..3).for_each(|node| world.hide_disk((node + seed as usize) % 3, [node]));
        (0..3).for_each(|node| world.partition(&[node]));
        assert_writes_flow(&mut world)?;
        world.add_busy_client(4, ms(50));
        assert_eq!(count(&mut world, Fired::Election, |world| world.run_for(20 * SECOND))?, 0);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn d5_a_disk_that_hangs_or_fills_costs_nothing_and_a_short_stall_of_all_no_election() -> Verdict {
    let mut world = seasoned(2, 1)?;
    let elections = count(&mut world, Fired::Election, |world| {
        (0..2).for_each(|node| world.stall_shared_disk(0, node, 10 * SECOND));
        world.run_for(11 * SECOND)?;
        world.fill_shared_disk(1);
        world.run_for(10 * SECOND)?;
        (0..3).for_each(|disk| world.stall_shared_disk(disk, roles(world).0, ms(200)));
        world.run_for(2 * SECOND)
    })?;
    assert_eq!((elections, failed_calls(&world)), (0, 0));
    let used = |disk| world.shared_files(disk).iter().map(|(_, size)| size).sum::<usize>();
    assert!(used(2) < 3 * world.plan.limits.wal.bytes, "{:?}", world.shared_files(2));
    world.finish()
}

#[test]
fn d5_a_disk_on_which_only_snapshots_hang_holds_up_no_start_and_its_log_levels_off() -> Verdict {
    // In some of these, the disk that hangs is the only one with a group's latest snapshot.
    (1..=6).try_for_each(start_with_hanging_snapshots)
}

fn start_with_hanging_snapshots(seed: u64) -> Verdict {
    let mut world = seasoned(1, seed)?;
    world.crash(0, Death::Kill);
    world.stall_lane(0, 1, 0, 60 * SECOND);
    world.start(0)?;
    world.run_for(5 * SECOND)?;
    assert_writes_flow(&mut world)?;
    (0..4).for_each(|_| _ = world.add_busy_client(8, ms(1)));
    world.run_for(3 * SECOND)?;
    let used = |world: &World| world.shared_files(0).iter().map(|(_, size)| size).sum::<usize>();
    let before = used(&world);
    world.run_for(SECOND)?;
    // All that is added is a heartbeat or a decision for each tick and group.
    assert!(used(&world) - before <= 3 * 20 * 4096, "{before}, then {}", used(&world));
    world.finish()
}

#[test]
fn d5_a_hanging_snapshot_of_a_slot_that_no_log_shows_as_chosen_holds_up_no_start() -> Verdict {
    let snapshots = |world: &World| {
        let files = world.shared_files(0).into_iter();
        Vec::from_iter(files.filter(|(name, _)| name.ends_with(".snapshot")).map(|(name, _)| name))
    };
    let mut rebids = 0;
    for delay in 0..10 {
        // The first disk alone takes a checkpoint, and the node dies before it has logged the last decision.
        let mut world = seasoned(2, 2)?;
        world.crash(1, Death::Kill);
        world.run_for(2 * SECOND)?;
        (1..3).for_each(|disk| world.stall_lane(disk, 1, 0, 20 * SECOND));
        let before = snapshots(&world);
        world.run_until("a checkpoint", 20 * SECOND, |world| snapshots(world) != before)?;
        world.run_for(ms(2 * delay))?;
        world.crash(0, Death::Kill);
        world.stall_lane(0, 1, 1, 60 * SECOND);
        let elections = count(&mut world, Fired::Election, |world| {
            world.start(1)?;
            world.run_for(6 * SECOND)
        })?;
        assert_writes_flow(&mut world)?;
        rebids += u32::from(elections > 2);
        world.finish()?;
    }
    assert!(rebids > 0, "the hanging disk never had the latest snapshot");
    Ok(())
}

#[test]
fn d5_a_start_from_one_disk_whose_every_snapshot_call_is_slow_takes_one_election() -> Verdict {
    let mut world = seasoned_on(Plan { disks: 1, ..Plan::calm_summer(1) }, 1)?;
    world.crash(0, Death::Kill);
    let elections = count(&mut world, Fired::Election, |world| {
        world.stall_lane(0, 1, 0, ms(3500));
        world.start(0)?;
        (0..900).try_for_each(|_| {
            world.stall_lane(0, 1, 0, ms(3500));
            world.run_for(ms(100))
        })
    })?;
    assert_eq!(elections, u64::from(world.plan.groups));
    assert_writes_flow(&mut world)?;
    world.finish()
}

#[test]
fn a_snapshot_that_fails_once_at_any_call_of_a_start_is_no_lasting_obstacle() -> Verdict {
    for calls in 0..40 {
        let mut world = seasoned(1, 1)?;
        world.stop(0)?;
        world.hide_disk(2, [0]);
        world.start(0)?;
        world.fail_shared_disk(0, calls);
        world.stall_lane(1, 1, 0, SECOND);
        assert_writes_flow(&mut world)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn m1_all_disks_can_be_replaced_in_turn_under_load() -> Verdict {
    let mut world = seasoned(2, 1)?;
    for disk in 0..3 {
        world.replace_disk(disk);
        assert!(!world.are_disks_whole());
        world.run_until("the swap", 10 * SECOND, World::are_disks_whole)?;
    }
    assert_eq!((world.tally()[Fired::Swapped], failed_calls(&world)), (3 * 3, 0));
    (0..2).for_each(|node| world.crash(node, Death::PowerCut));
    world.hide_disk(0, 0..2);
    world.start(0)?;
    assert_writes_flow(&mut world)?;
    world.finish()
}

#[test]
fn m3_blank_disks_are_no_majority_and_found_nothing_while_one_has_the_cluster() -> Verdict {
    let mut world = seasoned(2, 1)?;
    (0..2).for_each(|node| world.crash(node, Death::Kill));
    (0..2).for_each(|disk| world.replace_disk(disk));
    (0..2).try_for_each(|node| world.start(node))?;
    assert_eq!(count(&mut world, Fired::Election, |world| world.run_for(10 * SECOND))?, 0);
    assert!(world.shared_files(0).is_empty());
    world.check_history()
}

#[test]
fn a_leader_that_is_stopped_makes_way_at_once_and_the_nodes_take_no_orders() -> Verdict {
    let mut world = seasoned(2, 1)?;
    let (old, others) = roles(&world);
    assert!(world.pursue(Goal::Drain(world.address(old).name))?.unwrap_err().contains("does not support"));
    world.stop(old)?;
    world.run_until("the takeover", ms(400), |world| world.leader(0) == Some(others[0]))?;
    world.finish()
}
