//! Wall clocks that are wrong, and when keys expire under them.

use loggos_kv::{
    Condition,
    internal::{Action as Act, Command, Expiry, Reply, Step},
};
use sim::{Death, Fired};

use crate::*;

const HOUR: i64 = 3600;
const YEARS: i64 = 10 * 365 * 24 * HOUR;

fn set(world: &mut World, key: &[u8], lifetime: Duration) -> Verdict {
    let (client, micros) = (world.add_patient_client(), lifetime.as_micros() as u64);
    world
        .ask(client, Command::Write { key, condition: Condition::Always, value: Some(b""), micros })
        .map(drop)
}

fn is_there(world: &mut World, key: &[u8]) -> Result<bool, Violation> {
    let client = world.add_patient_client();
    Ok(Reply::decode(&world.ask(client, Command::Get { key })?) != Some(Reply::Absent))
}

/// Asserts that keys which were set just now for 4 s last that long, whatever `meanwhile` does in the first 3.
fn assert_lifetime(
    world: &mut World,
    keys: &[&[u8]],
    meanwhile: impl FnOnce(&mut World) -> Verdict,
) -> Verdict {
    let start = world.now();
    meanwhile(world)?;
    for (millis, expected) in [(3800, true), (4200, false)] {
        world.run_for(start + ms(millis) - world.now())?;
        for key in keys {
            assert_eq!(is_there(world, key)?, expected, "{} after {millis} ms", key.escape_ascii());
        }
    }
    Ok(())
}

fn named(world: &World) -> Vec<usize> {
    let nodes = world.status().unwrap().nodes;
    (0..nodes.len()).filter(|&node| nodes[node].is_clock_off).collect()
}

fn set_all_clocks(world: &mut World, error: i64) -> Verdict {
    (0..world.plan.nodes()).for_each(|node| world.set_clock_error(node, error));
    world.run_for(SECOND)
}

#[test]
fn p7_a_leader_whose_clock_is_off_is_named_gives_way_and_moves_no_expiry() -> Verdict {
    for (error, is_one_down) in [(8 * HOUR, false), (-8 * HOUR, false), (YEARS, true), (-YEARS, true)] {
        let mut world = busy(Plan::calm(3), 1)?;
        let (leader, others) = roles(&world);
        if is_one_down {
            world.crash(others[1], Death::Kill);
        }
        set(&mut world, b"session", 1800 * SECOND)?;
        set(&mut world, b"before", 4 * SECOND)?;
        assert_lifetime(&mut world, &[b"before"], |world| {
            world.set_clock_error(leader, error);
            Ok(())
        })?;
        assert_eq!((named(&world), world.leader(0)), (vec![leader], Some(others[0])));
        let offset = world.status().unwrap().nodes[leader].clock_offset.unwrap();
        assert!((offset - error as f64).abs() < 0.01, "{offset}");

        set(&mut world, b"during", 4 * SECOND)?;
        assert_lifetime(&mut world, &[b"during"], |world| {
            world.set_clock_error(leader, 0);
            Ok(())
        })?;
        assert_eq!((named(&world), world.leader(0)), (vec![], Some(leader)));
        assert!(is_there(&mut world, b"session")? && world.status().unwrap().groups[0].time_ahead.is_zero());
        assert_eq!(failed_calls(&world), 0);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn p7_a_node_that_boots_with_its_clock_ahead_moves_no_expiry_though_it_must_lead() -> Verdict {
    let mut world = World::founded(Plan::calm(5), 1)?;
    set(&mut world, b"session", 1800 * SECOND)?;
    world.crash(0, Death::PowerCut);
    world.set_clock_error(0, YEARS);
    world.start(0)?;
    // No other node reaches a majority.
    (1..5).for_each(|node| (1..node).for_each(|other| world.cut(node, other)));
    world.run_until("its leadership", 5 * SECOND, |world| world.leader(0) == Some(0))?;
    set(&mut world, b"lock", 4 * SECOND)?;
    assert_lifetime(&mut world, &[b"lock"], |_| Ok(()))?;
    assert!(is_there(&mut world, b"session")? && world.leader(0) == Some(0));
    Ok(())
}

#[test]
fn p7_in_summer_a_leader_whose_clock_jumps_ahead_gives_way_and_moves_no_expiry() -> Verdict {
    let mut world = busy(Plan::calm_summer(2), 1)?;
    let (leader, others) = roles(&world);
    set(&mut world, b"session", 1800 * SECOND)?;
    world.set_clock_error(leader, 8 * HOUR);
    world.run_for(5 * SECOND)?;
    assert_eq!((named(&world), world.leader(0)), (vec![leader], Some(others[0])));
    world.set_clock_error(leader, 0);
    world.run_for(SECOND)?;
    assert!(named(&world).is_empty() && is_there(&mut world, b"session")?);
    world.finish()
}

#[test]
fn p8_after_all_clocks_were_ahead_lifetimes_keep_their_length() -> Verdict {
    for plan in [Plan::calm(1), Plan::calm(3), Plan::calm_summer(2)] {
        let mut world = World::founded(plan, 1)?;
        set_all_clocks(&mut world, 8 * HOUR)?;
        world.run_for(4 * SECOND)?;
        set(&mut world, b"before", 4 * SECOND)?;
        assert_lifetime(&mut world, &[b"before"], |world| set_all_clocks(world, 0))?;
        let ahead = world.status().unwrap().groups[0].time_ahead.as_secs() as i64;
        assert!((8 * HOUR - 1..=8 * HOUR).contains(&ahead) && named(&world).is_empty(), "{ahead}");

        (0..world.plan.nodes()).for_each(|node| world.crash(node, Death::PowerCut));
        (0..world.plan.nodes()).try_for_each(|node| world.start(node))?;
        set(&mut world, b"after", 4 * SECOND)?;
        assert_lifetime(&mut world, &[b"after"], |world| {
            if world.plan.nodes() > 1 {
                world.crash(roles(world).0, Death::Kill);
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn p8_a_follower_that_has_run_on_while_the_log_stood_still_moves_no_expiry_when_it_leads() -> Verdict {
    for plan in [Plan::calm(3), Plan::calm_summer(3)] {
        let mut world = World::founded(plan, 1)?;
        set_all_clocks(&mut world, 8 * HOUR)?;
        world.run_for(4 * SECOND)?;
        set(&mut world, b"before", SECOND)?;
        set_all_clocks(&mut world, 0)?;
        let (leader, others) = roles(&world);
        world.pause(others[1]);
        [leader, others[0]].into_iter().for_each(|node| world.crash(node, Death::Kill));
        world.run_for(20 * SECOND)?;
        [leader, others[0]].into_iter().try_for_each(|node| world.start(node))?;
        set(&mut world, b"between", SECOND)?;
        world.resume(others[1]);
        world.run_for(ms(200))?;
        set(&mut world, b"after", 4 * SECOND)?;
        assert_lifetime(&mut world, &[b"after"], |world| {
            world.run_for(ms(500))?;
            world.crash(leader, Death::Kill);
            world.crash(others[0], Death::Kill);
            if world.plan.disks == 0 {
                world.start(others[0])?;
            }
            world.run_until("its leadership", 2 * SECOND, |world| world.leader(0) == Some(others[1]))
        })?;
    }
    Ok(())
}

#[test]
fn p7_a_follower_whose_steady_clock_runs_fast_moves_no_expiry_when_it_leads() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    let (leader, others) = roles(&world);
    set(&mut world, b"session", 1800 * SECOND)?;
    // As when NTP slews a clock that is behind.
    world.set_clock_error(others[0], -10);
    world.drift(others[0], 1.0);
    let is_right = |world: &World| world.status().unwrap().nodes[others[0]].clock_offset > Some(0.0);
    world.run_for(SECOND)?;
    world.run_until("the end of the slew", 600 * SECOND, is_right)?;
    world.drift(others[0], 0.0);
    world.crash(leader, Death::Kill);
    set(&mut world, b"lock", SECOND)?;
    assert_eq!((world.leader(0), world.status().unwrap().groups[0].time_ahead), (Some(others[0]), ms(0)));
    Ok(())
}

#[test]
fn p8_a_transaction_gives_keys_their_lifetimes_in_a_log_that_is_ahead_and_in_one_that_is_not() -> Verdict {
    [8 * HOUR, 10].into_iter().try_for_each(transact_across_logs)
}

fn transact_across_logs(lead: i64) -> Verdict {
    let mut world = World::founded(Plan { groups: 2, replicas: 3, ..Plan::calm(4) }, 1)?;
    let in_group =
        |group| (0u8..).map(|byte| vec![byte]).filter(move |key| loggos_kv::route(key) % 2 == group);
    let [ahead, right] = [0, 1].map(|group| Vec::from_iter(in_group(group).take(2)));
    set_all_clocks(&mut world, lead)?;
    set(&mut world, &ahead[0], SECOND)?;
    set_all_clocks(&mut world, 0)?;
    let leads = Vec::from_iter(world.status().unwrap().groups.iter().map(|it| !it.time_ahead.is_zero()));
    assert_eq!(leads, [true, false]);
    assert!(world.tally()[Fired::LogAhead] > 0, "the other nodes are told");

    let put = |key: &Vec<u8>| Step(key.clone().into(), Act::Put("".into(), Expiry::In(4_000_000)));
    let rename = Step(right[1].clone().into(), Act::Rename(ahead[1].clone().into()));
    run(&mut world, Program::from_iter([put(&ahead[0]), put(&right[0]), put(&right[1]), rename]))?;
    assert_lifetime(&mut world, &[&ahead[0], &right[0], &ahead[1]], |_| Ok(()))
}
