//! Election time-outs other than the default, and nodes that differ in them.

use sim::{Death, Fired, Pace};

use crate::*;

fn with_timeouts(millis: [u64; 3]) -> Plan {
    Plan { election_timeouts: millis.map(ms).into_iter().enumerate().collect(), ..Plan::calm(3) }
}

#[test]
fn with_100_ms_writes_resume_within_150_ms_of_the_leaders_death() -> Verdict {
    for seed in 0..10 {
        let mut world = World::founded(with_timeouts([100; 3]), seed)?;
        let flood = world.add_flood(Pace::InFlight(1), 10, 9);
        world.run_for(SECOND + ms(7 * seed))?;
        world.crash(roles(&world).0, Death::Kill);
        world.run_for(SECOND)?;
        let report = world.take_flood_report(flood);
        let longest = report.done.into_iter().max().unwrap();
        assert!(report.errors.is_empty() && (ms(80)..ms(150)).contains(&longest), "seed {seed}: {longest:?}");
    }
    Ok(())
}

#[test]
fn at_a_round_trip_of_300_ms_only_a_longer_timeout_keeps_the_lease() -> Verdict {
    for (timeout, keeps_lease) in [(300, false), (1000, true)] {
        let mut world = World::founded(with_timeouts([timeout; 3]), 1)?;
        (0..3).for_each(|node| world.lag(node, ms(140), ms(160)));
        world.run_for(5 * SECOND)?;
        world.add_busy_client(4, ms(20));
        let before = [Fired::Election, Fired::QuorumRead].map(|fired| world.tally()[fired]);
        world.run_for(30 * SECOND)?;
        let after = [Fired::Election, Fired::QuorumRead].map(|fired| world.tally()[fired]);
        assert_eq!(after == before, keeps_lease);
        assert!(!keeps_lease || (world.tally()[Fired::Read] > 50 && failed_calls(&world) == 0));
        world.speed_network_up();
        world.finish()?;
    }
    Ok(())
}

#[test]
fn nodes_with_the_shortest_and_the_longest_timeout_keep_one_leader_and_its_lease() -> Verdict {
    for timeouts in [[10_000, 100, 100], [100, 10_000, 10_000]] {
        let mut plan = with_timeouts(timeouts);
        plan.limits.crowd = 1;
        let mut world = World::founded(plan, 1)?;
        world.run_for(20 * SECOND)?;
        let elections = world.tally()[Fired::Election];
        for _ in 0..1000 {
            world.run_for(ms(7))?;
            assert!(world.holds_lease(0, 0));
        }
        assert_eq!(world.tally()[Fired::Election], elections);
        world.finish()?;
    }
    Ok(())
}

/// The leader's lease rests on one follower, which restarts. The checker of leases sees the rest.
#[test]
fn a_node_that_restarts_with_a_shorter_timeout_waits_out_the_lease_that_it_granted() -> Verdict {
    let mut world = World::founded(with_timeouts([6000, 6000, 100]), 1)?;
    world.run_until("the first node's lease", 30 * SECOND, |world| world.holds_lease(0, 0))?;
    world.cut(0, 2);
    world.run_for(SECOND)?;
    world.partition(&[0]);
    world.plan.election_timeouts.insert(1, ms(100));
    for _ in 0..2 {
        world.crash(1, Death::PowerCut);
        world.start(1)?;
        world.run_for(SECOND)?;
    }
    assert!(world.holds_lease(0, 0) && world.leader(0) == Some(0));
    world.run_until("a new leader", 6 * SECOND, |world| world.leader(0) != Some(0))?;

    // By now that lease is over, and no later start need wait for it.
    world.heal_network();
    world.run_for(5 * SECOND)?;
    world.crash(1, Death::PowerCut);
    world.start(1)?;
    await_ready(&mut world, 1, SECOND)?;
    world.finish()
}

#[test]
fn a_rolling_restart_changes_the_timeout_and_fails_no_call() -> Verdict {
    let mut world = busy(Plan { groups: 3, ..Plan::calm(3) }, 1)?;
    for timeout in [2000, 100] {
        for node in 0..3 {
            world.plan.election_timeouts.insert(node, ms(timeout));
            world.stop(node)?;
            world.start(node)?;
            await_ready(&mut world, node, 5 * SECOND)?;
        }
        let status = world.status().unwrap();
        assert!(status.nodes.iter().all(|node| node.election_timeout == Some(ms(timeout))));
    }
    assert_eq!(failed_calls(&world), 0);
    world.finish()
}
