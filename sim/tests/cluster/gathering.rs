//! Where the leaders are: gathered while that pays, and spread otherwise.

use loggos_client::admin::{Goal, Step};
use sim::{Build, Death, Fired, Plan};

use crate::*;

fn plan(nodes: usize) -> Plan {
    Plan { groups: 12, keys: 24, ..Plan::calm(nodes) }
}

/// How many groups each node leads.
fn led(world: &World) -> Vec<usize> {
    let led_by = |node| (0..world.plan.groups).filter(|&group| world.leader(group) == Some(node)).count();
    (0..world.plan.nodes()).map(led_by).collect()
}

/// Waits until the leaders are so, and asserts that they then stay there.
fn settle(world: &mut World, expected: &[usize]) -> Verdict {
    world.run_until("moving the leaders", 30 * SECOND, |world| led(world) == expected)?;
    world.run_for(SECOND)?;
    assert_eq!(count(world, Fired::Election, |world| world.run_for(15 * SECOND))?, 0);
    assert_eq!(led(world), expected);
    Ok(())
}

#[test]
fn each_shard_has_one_leader_from_the_start_and_the_nodes_take_the_shards_in_turn() -> Verdict {
    for (shards, expected) in [([1, 1, 1], [12, 0, 0]), ([2, 2, 2], [6, 6, 0]), ([4, 1, 3], [6, 3, 3])] {
        let mut world = World::founded(Plan { shards: shards.into(), ..plan(3) }, 1)?;
        settle(&mut world, &expected)?;
        assert_eq!(world.tally()[Fired::HandOver], 0, "with {shards:?} shards");
    }
    Ok(())
}

#[test]
fn they_are_spread_by_the_flag_by_a_node_of_release_1_and_by_more_nodes_than_replicas() -> Verdict {
    let by_release = Plan { builds: vec![Build::Current, Build::Current, Build::Release1], ..plan(3) };
    settle(&mut busy(plan(3).spread(), 1)?, &[4; 3])?;
    settle(&mut busy(by_release, 1)?, &[4; 3])?;
    settle(&mut busy(Plan { replicas: 3, ..plan(4) }, 1)?, &[3; 4])
}

#[test]
fn a_busy_leader_spreads_them_until_the_load_ends_and_no_call_fails() -> Verdict {
    let mut world = World::founded(Plan { turn_cost: ms(1), ..plan(3) }, 1)?;
    settle(&mut world, &[12, 0, 0])?;
    let client = world.add_busy_client(4, ms(5));
    settle(&mut world, &[4; 3])?;
    world.retire(client);
    settle(&mut world, &[12, 0, 0])?;
    assert_eq!(failed_calls(&world), 0);
    Ok(())
}

#[test]
fn n2_a_cut_link_spreads_them_and_starts_no_endless_hand_overs() -> Verdict {
    for (a, b) in [(0, 1), (0, 2), (1, 2)] {
        let mut world = busy(Plan { shards: vec![2; 3], ..plan(3) }, 1)?;
        world.cut(a, b);
        world.run_for(5 * SECOND)?;
        assert_eq!(count(&mut world, Fired::Election, |world| world.run_for(10 * SECOND))?, 0);
        assert_writes_flow(&mut world)?;
        world.heal_network();
        settle(&mut world, &[6, 6, 0])?;
    }
    Ok(())
}

#[test]
fn the_others_share_the_groups_of_a_lost_leader_and_it_gets_them_back() -> Verdict {
    let mut world = busy(plan(3), 1)?;
    world.crash(0, Death::Kill);
    settle(&mut world, &[0, 6, 6])?;
    world.start(0)?;
    settle(&mut world, &[12, 0, 0])
}

#[test]
fn adding_a_node_ends_with_the_leaders_spread_even_if_they_gather_later() -> Verdict {
    let mut world = busy(Plan { founders: 2, replicas: 3, ..plan(3) }, 1)?;
    world.start(2)?;
    world.pursue(Goal::Add(world.address(2)))?.unwrap();
    await_ready(&mut world, 2, 5 * SECOND)?;
    assert_eq!(world.pursue(Goal::Add(world.address(2)))?, Ok(Step::Done));
    assert_eq!(led(&world), [4; 3]);
    settle(&mut world, &[12, 0, 0])
}

#[test]
fn a_busy_group_sends_no_decision_of_its_own() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    world.add_busy_client(4, ms(2));
    world.run_for(SECOND)?;
    assert_eq!(count(&mut world, Fired::LoneDecision, |world| world.run_for(SECOND))?, 0);
    Ok(())
}
