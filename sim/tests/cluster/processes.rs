//! Faults of processes and clocks.

use loggos::shard::ShardLimits;
use loggos_client::internal::ClientLimits;
use loggos_paxos::ProtocolLimits;
use sim::{Death, Fired, Plan};

use crate::*;

#[test]
fn p1_d1_all_boot_unaided_after_losing_power_at_any_instant_of_a_write() -> Verdict {
    let mut torn = 0;
    for seed in 0..60 {
        let mut world = World::founded(Plan::calm(3), seed)?;
        world.add_busy_client(16, ms(1));
        world.run_for(ms(20) + Duration::from_micros(seed * 137))?;
        for node in 0..3 {
            world.crash(node, if seed % 4 == node as u64 { Death::Kill } else { Death::PowerCut });
            world.start_and_cut_power(node, seed as u32 % 4)?;
        }
        (0..3).try_for_each(|node| world.start(node))?;
        world.finish()?;
        torn += world.tally()[Fired::TornWrite];
    }
    assert!(torn > 0);
    Ok(())
}

#[test]
fn p1_founding_resumes_after_a_power_cut_at_any_instant() -> Verdict {
    for moment in 0..80 {
        let mut world = World::new(Plan::calm(3), moment);
        (0..3).try_for_each(|node| world.start(node))?;
        world.run_for(Duration::from_micros(moment * 100))?;
        for node in (0..3).filter(|node| moment % 2 == 0 || moment % 3 == *node as u64) {
            world.crash(node, Death::PowerCut);
            world.start(node)?;
        }
        assert_writes_flow(&mut world)?;
        world.finish()?;
        assert_eq!(world.tally()[Fired::Joined], 0);
    }
    Ok(())
}

#[test]
fn p2_a_retry_after_the_leaders_death_gets_the_first_reply_and_applies_nothing() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    let (client, (leader, _)) = (world.add_client(), roles(&world));
    assert_eq!(world.call_and_wait(client, 0, Action::Increment)?, Outcome::Became(1));

    let call = world.call(client, 0, Action::Increment);
    world.run_until("the commit", SECOND, |world| world.tally()[Fired::Command] == 2)?;
    world.lose_replies_in_transit();
    world.crash(leader, Death::Kill);
    assert_eq!(world.wait_for(call)?, Outcome::Became(2));
    assert_eq!((world.tally()[Fired::Repeated], world.tally()[Fired::Command]), (1, 2));
    world.finish()
}

#[test]
fn p3_a_leader_paused_past_its_lease_never_answers_from_its_old_state() -> Verdict {
    let patient = ClientLimits { patience: 5 * SECOND, resend: 5 * SECOND, ..ClientLimits::default() };
    let mut world = World::founded(Plan { client_limits: patient, ..Plan::calm(3) }, 1)?;
    let (reader, (leader, others)) = (world.add_client(), roles(&world));
    world.call_and_wait(reader, 1, Action::Put(1))?;

    // Cut off too, so that nothing but its own clock can warn it.
    world.pause(leader);
    world.partition(&[leader]);
    world
        .run_until("an election", SECOND, |world| world.leader(0).is_some_and(|new| others.contains(&new)))?;
    let writer = world.add_client();
    assert_eq!(world.call_and_wait(writer, 1, Action::Put(2))?, Outcome::Done);
    let read = world.call(reader, 1, Action::Get);
    world.run_for(ms(10))?;
    assert!(world.replica(leader, 0).unwrap().leading().is_some(), "it still believes that it leads");
    world.resume(leader);
    assert_eq!(world.wait_for(read)?, Outcome::Saw(Some(2)));
    world.heal_network();
    world.finish()
}

#[test]
fn p4_a_follower_that_restarts_honours_the_lease_that_it_granted() -> Verdict {
    let long_lease = ShardLimits {
        protocol: ProtocolLimits { lease: 3 * SECOND, ..ProtocolLimits::default() }.into(),
        ..Plan::calm(3).limits
    };
    let mut world = World::founded(Plan { limits: long_lease, ..Plan::calm(3) }, 1)?;
    let (leader, others) = roles(&world);
    world.cut(leader, others[1]);
    world.run_for(4 * SECOND)?;

    // Paused, the leader cannot notice and resign: its lease rests on the restarted node alone.
    world.pause(leader);
    world.crash(others[0], Death::Kill);
    world.start(others[0])?;
    world.run_for(2 * SECOND)?;
    assert!(world.holds_lease(leader, 0) && world.leader(0) == Some(leader));
    world.run_until("an election", 2 * SECOND, |world| world.leader(0) != Some(leader))?;
    world.resume(leader);
    world.heal_network();
    world.finish()
}

#[test]
fn p5_clock_jumps_and_drift_cause_no_election_but_hand_overs_and_no_stale_read() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    let (leader, others) = roles(&world);
    world.add_busy_client(4, ms(20));
    let elections = count(&mut world, Fired::Election, |world| {
        for (error, share) in [(3600, 1.0), (0, -1.0), (-3600, -1.0)] {
            world.set_clock_error(leader, error);
            world.drift(leader, share);
            others.iter().for_each(|&node| world.drift(node, -share));
            world.run_for(3 * SECOND)?;
        }
        Ok(())
    })?;
    // It hands over as its clock goes wrong, takes the group back, and hands over again.
    assert_eq!((elections, failed_calls(&world)), (3, 0));

    // The slowest leader against the fastest followers.
    let (leader, others) = roles(&world);
    world.drift(leader, -1.0);
    others.iter().for_each(|&node| world.drift(node, 1.0));
    world.run_for(SECOND)?;
    assert_eq!(world.leader(0), Some(leader));
    world.pause(leader);
    world.run_until("an election", SECOND, |world| world.leader(0) != Some(leader))?;
    world.resume(leader);
    world.finish()
}

#[test]
fn p6_a_node_that_keeps_crashing_stops_being_given_leadership() -> Verdict {
    let mut world = World::founded(Plan { groups: 3, ..Plan::calm(3) }, 1)?;
    world.add_busy_client(4, ms(20));
    let leads = |world: &World| (0..3).any(|group| world.leader(group) == Some(0));
    assert!(leads(&world));
    for _ in 0..8 {
        world.crash(0, Death::Kill);
        world.start(0)?;
        // Each life is long enough for a node with a clean record to be handed its groups.
        for _ in 0..50 {
            world.run_for(ms(100))?;
            assert!(!leads(&world));
        }
    }
    assert_eq!(world.tally()[Fired::DidNotHappen] + world.tally()[Fired::OutcomeUnknown], 0);
    world.run_until("forgiveness", 70 * SECOND, leads)?;
    world.finish()
}

#[test]
fn leaders_spread_evenly_and_return_without_failing_a_call() -> Verdict {
    let mut world =
        World::founded(Plan { groups: 12, keys: 50, shards: vec![1, 2, 3], ..Plan::calm(3) }.spread(), 1)?;
    let spread = |world: &World| {
        [0, 1, 2].map(|node| (0..12).filter(|&group| world.leader(group) == Some(node)).count())
    };
    assert_eq!(spread(&world), [4, 4, 4]);
    world.add_busy_client(8, ms(20));
    world.crash(1, Death::Kill);
    world.run_until("a failover", SECOND, |world| spread(world) == [6, 0, 6])?;
    world.start(1)?;
    world.run_until("the hand-over", 20 * SECOND, |world| spread(world) == [4, 4, 4])?;
    assert_eq!(world.tally()[Fired::HandOver], 4);
    world.finish()?;
    assert_eq!(world.tally()[Fired::DidNotHappen] + world.tally()[Fired::OutcomeUnknown], 0);
    Ok(())
}
