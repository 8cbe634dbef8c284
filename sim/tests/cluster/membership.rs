//! Nodes that lose their memory, join, leave and are drained.

use loggos_client::{
    Cause,
    admin::{Goal, Step},
};
use loggos_core::{Mode, Slot};
use sim::{Death, Fired, NetworkFaults, Plan};

use crate::*;

fn busy(plan: Plan, seed: u64) -> Result<World, Violation> {
    crate::busy(Plan { keys: 40, ..plan }, seed)
}

fn three_of(nodes: usize) -> Plan {
    Plan { founders: 3, replicas: 3, groups: 4, ..Plan::calm(nodes) }
}

fn remove(node: usize) -> Goal {
    Goal::Remove(format!("n{}", node + 1))
}

fn add(world: &mut World, node: usize) -> Verdict {
    world.start(node)?;
    world.pursue(Goal::Add(world.address(node)))?.unwrap();
    await_ready(world, node, 5 * SECOND)?;
    assert_eq!(world.pursue(Goal::Add(world.address(node)))?, Ok(Step::Done));
    Ok(())
}

/// For each node of the map: how many groups it votes in, and how many it leads.
fn load(world: &World) -> Vec<(usize, usize)> {
    let status = world.status().unwrap();
    let of = |name: &String| {
        let votes = status.groups.iter().filter(|group| group.voters.contains(name)).count();
        (votes, status.groups.iter().filter(|group| group.leader.as_ref() == Some(name)).count())
    };
    status.nodes.iter().map(|node| of(&node.address.name)).collect()
}

#[test]
fn m1_a_wiped_node_rejoins_as_a_new_member_whether_or_not_clients_write() -> Verdict {
    for (seed, is_busy) in (0..12).zip([true, false].into_iter().cycle()) {
        let mut world = if is_busy { busy(three_of(3), seed)? } else { World::founded(three_of(3), seed)? };
        let (node, cluster) = (seed as usize % 3, world.map().unwrap().cluster);
        let old = world.replica(node, 0).unwrap().context().me;
        world.wipe(node);
        world.start(node)?;
        await_ready(&mut world, node, 2 * SECOND)?;
        assert!(!world.replica(node, 0).unwrap().context().membership.contains(old));
        assert_eq!(world.status().unwrap().cluster_id, Some(cluster));

        world.crash((node + 1) % 3, Death::Kill);
        assert_writes_flow(&mut world)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn m1_a_wiped_node_does_not_make_a_majority_with_one_that_is_behind() -> Verdict {
    let mut world = World::founded(three_of(3), 1)?;
    let client = world.add_client();
    world.crash(2, Death::Kill);
    assert_eq!(world.call_and_wait(client, 1, Action::Put(7))?, Outcome::Done);
    world.crash(0, Death::Kill);
    world.wipe(1);
    [1, 2].into_iter().try_for_each(|node| world.start(node))?;
    assert_eq!(world.call_and_wait(client, 1, Action::Get)?, Outcome::DidNotHappen);
    world.start(0)?;
    world.finish()
}

#[test]
fn m2_winter_outlives_any_number_of_restarts_in_turn() -> Verdict {
    for (seed, nodes) in [(1, 3), (2, 3), (3, 5)] {
        let mut world = busy(Plan { mode: Mode::Winter, groups: 3, ..Plan::calm(nodes) }, seed)?;
        world.plan.network_faults =
            NetworkFaults { loss: if seed == 1 { 0.0 } else { 0.01 }, ..NetworkFaults::default() };
        for node in (0..nodes).cycle().take(30) {
            world.crash(node, Death::Kill);
            world.start(node)?;
            await_ready(&mut world, node, 10 * SECOND)?;
        }
        assert_eq!(world.tally()[Fired::Joined], 30);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn m3_winter_stops_when_a_majority_is_lost_at_once() -> Verdict {
    let mut world = World::founded(Plan { mode: Mode::Winter, ..three_of(3) }, 1)?;
    let client = world.add_client();
    world.call_and_wait(client, 1, Action::Put(7))?;
    for node in [0, 1] {
        world.crash(node, Death::Kill);
    }
    [0, 1].into_iter().try_for_each(|node| world.start(node))?;
    world.run_for(10 * SECOND)?;
    let asked = world.now();
    assert_eq!(world.call_and_wait(client, 1, Action::Get)?, Outcome::DidNotHappen);
    assert_eq!(world.last_error(client).unwrap().cause(), &Cause::NoQuorum(vec!["n1".into(), "n2".into()]));
    assert!(world.now() < asked + 3 * SECOND && (0..4).all(|group| world.leader(group).is_none()));
    Ok(())
}

#[test]
fn m4_a_change_has_one_outcome_whenever_its_leader_dies_or_is_cut_off() -> Verdict {
    let mut interrupted = 0;
    for seed in 0..120 {
        let mut world = busy(Plan { groups: 1, ..three_of(4) }, seed)?;
        add(&mut world, 3)?;
        let (leader, _) = roles(&world);
        let follower =
            (0..3).find(|&node| node != leader && world.replica(node, 0).unwrap().is_voter()).unwrap();
        world.set_goal(Some(remove(follower)));
        world
            .run_until("the proposal", 5 * SECOND, |world| world.replica(leader, 0).unwrap().is_changing())?;
        world.run_for(Duration::from_micros(seed * seed * 4))?;
        interrupted += u64::from(world.replica(leader, 0).unwrap().is_changing());
        if seed % 2 == 0 {
            world.crash(leader, Death::PowerCut)
        } else {
            world.partition(&[leader])
        }
        assert_writes_flow(&mut world)?;

        world.heal_network();
        world.start(leader)?;
        world.run_for(SECOND)?;
        assert_eq!(world.pursue(remove(follower))?, Ok(Step::Done));
        world.finish()?;
    }
    assert!((30..120).contains(&interrupted), "{interrupted}");
    Ok(())
}

#[test]
fn m4_a_map_that_only_an_isolated_leader_was_given_is_not_adopted() -> Verdict {
    let mut world = busy(three_of(5), 1)?;
    let leader = world.leader(loggos_core::GroupId::MAP.0).unwrap();
    world.partition(&[leader]);
    world.set_goal(Some(Goal::Add(world.address(3))));
    world.run_for(ms(50))?;
    world.set_goal(None);
    world.run_for(SECOND)?;
    assert_eq!(world.pursue(Goal::Add(world.address(4)))?, Ok(Step::NotStarted));
    world.heal_network();
    world.finish()?;
    assert_eq!((world.number(3), world.number(4).is_some()), (None, true));
    Ok(())
}

#[test]
fn m5_a_removed_node_that_comes_back_is_told_and_disturbs_nobody() -> Verdict {
    for mode in [Mode::ForcedLog, Mode::Winter] {
        let mut world = busy(Plan { mode, ..three_of(4) }, 1)?;
        add(&mut world, 3)?;
        // It is paused as a leader, with its lease and its messages still to come.
        world.pause(0);
        assert_eq!(world.pursue(remove(0))?, Ok(Step::Done));
        let elections = count(&mut world, Fired::Election, |world| {
            world.resume(0);
            for _ in 0..2 {
                world.run_until("its end", 3 * SECOND, |world| !world.is_up(0))?;
                assert!(world.exit_reason(0).unwrap().contains("n1 was removed"));
                world.start(0)?;
            }
            world.run_for(SECOND)
        })?;
        assert_eq!(elections, 0);

        world.wipe(0);
        world.set_joining(0);
        add(&mut world, 0)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn three_nodes_grow_to_six_and_the_first_three_leave_without_failing_a_call() -> Verdict {
    for mode in [Mode::ForcedLog, Mode::Winter] {
        let mut world = busy(Plan { mode, groups: 12, shards: vec![1, 2, 1, 3, 1, 2], ..three_of(6) }, 1)?;
        (3..6).try_for_each(|node| add(&mut world, node))?;
        assert_eq!(load(&world), [(6, 2); 6]);
        world.run_for(SECOND)?;
        let holds = |node, group| world.replica(node, group).unwrap().chosen() > Slot(0);
        assert!((0..6).all(|node| (0..12).filter(|&group| holds(node, group)).count() == 6));

        for node in 0..3 {
            assert_eq!(world.pursue(remove(node))?, Ok(Step::Done));
        }
        assert_eq!(load(&world), [(12, 4); 3]);
        // A restart follows the map, though all the nodes that it is told of are gone.
        world.stop(3)?;
        world.start(3)?;
        await_ready(&mut world, 3, 3 * SECOND)?;
        assert_eq!(failed_calls(&world), 0);
    }
    Ok(())
}

#[test]
fn a_group_that_moves_away_and_back_survives_a_power_cut_at_any_moment() -> Verdict {
    for seed in 0..30 {
        let mut world = busy(three_of(4), seed)?;
        add(&mut world, 3)?;
        world.run_until("a deletion", SECOND, |world| world.tally()[Fired::Cleared] > 0)?;
        world.set_goal(Some(remove(3)));
        world.run_for(ms(seed * 20))?;
        (0..4).for_each(|node| world.crash(node, Death::PowerCut));
        (0..4).try_for_each(|node| world.start(node))?;
        world.run_for(SECOND)?;
        assert_eq!(world.pursue(remove(3))?, Ok(Step::Done));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_step_that_would_lose_a_quorum_is_refused_and_changes_nothing() -> Verdict {
    let mut world = busy(three_of(3), 1)?;
    let refusal = |world: &mut World, goal| world.pursue(goal).unwrap().unwrap_err();
    assert!(refusal(&mut world, remove(0)).contains("2 of its 3 replicas"));
    assert!(refusal(&mut world, remove(7)).contains("no node \"n8\""));
    let mut misnamed = world.address(0);
    (misnamed.name, misnamed.port) = ("no name".into(), 1);
    assert!(refusal(&mut world, Goal::Add(misnamed)).contains("no name"));
    world.crash(2, Death::Kill);
    for goal in [Goal::Shrink("n1".into()), Goal::Drain("n1".into())] {
        assert!(refusal(&mut world, goal).contains("would have no majority (down: n3)"));
    }
    assert!(world.plan_recovery().unwrap_err().contains("nothing to recover"));
    assert_eq!(world.tally()[Fired::NewMap], 0);

    assert_eq!(world.pursue(Goal::Shrink("n3".into()))?, Ok(Step::Done));
    assert_eq!(load(&world), [(4, 2); 2]);
    world.finish()
}

#[test]
fn a_drained_or_stopping_node_hands_over_first_and_leads_again_once_it_is_stable() -> Verdict {
    let mut world = busy(Plan { groups: 6, ..three_of(3) }.spread(), 1)?;
    assert_eq!(world.pursue(Goal::Drain("n1".into()))?, Ok(Step::Done));
    world.run_for(5 * SECOND)?;
    assert_eq!(load(&world), [(6, 0), (6, 3), (6, 3)]);
    assert_eq!(world.pursue(Goal::Undrain("n1".into()))?, Ok(Step::Done));
    world.run_for(SECOND)?;
    assert_eq!(load(&world), [(6, 2); 3]);

    for node in 0..3 {
        world.stop(node)?;
        assert!((0..6).all(|group| world.leader(group).is_some()), "a group waits for an election");
        world.start(node)?;
        await_ready(&mut world, node, SECOND)?;
    }
    world.run_for(12 * SECOND)?;
    assert_eq!((load(&world), failed_calls(&world)), (vec![(6, 2); 3], 0));
    world.finish()
}

#[test]
fn steps_that_are_each_safe_are_not_let_add_up_to_a_lost_quorum() -> Verdict {
    let mut world = busy(three_of(4), 1)?;
    assert_eq!(world.pursue(Goal::Drain("n1".into()))?, Ok(Step::Done));
    assert!(world.pursue(Goal::Drain("n2".into()))?.unwrap_err().contains("would have no majority"));

    assert_eq!(world.pursue(Goal::Add(world.address(3)))?, Ok(Step::NotStarted));
    world.set_goal(Some(remove(2)));
    world.run_for(SECOND)?;
    assert!(world.pursue(remove(3))?.unwrap_err().contains("2 of its 3 replicas"));
    Ok(())
}

#[test]
fn an_idle_client_follows_the_map_while_all_its_nodes_are_replaced() -> Verdict {
    let mut world = World::founded(three_of(6), 1)?;
    let client = world.add_client();
    for group in 0..4 {
        world.call_and_wait(client, world.spare_key(group), Action::Put(1))?;
    }
    (3..6).try_for_each(|node| add(&mut world, node))?;
    for node in 0..3 {
        assert_eq!(world.pursue(remove(node))?, Ok(Step::Done));
    }
    world.run_for(SECOND)?;
    assert_eq!(world.call_and_wait(client, 1, Action::Put(2))?, Outcome::Done);
    Ok(())
}

#[test]
fn m1_a_sole_founder_that_has_grown_rejoins_with_its_old_flags() -> Verdict {
    for seed in 0..10 {
        let mut world = busy(Plan { founders: 1, ..three_of(3) }, seed)?;
        (1..3).try_for_each(|node| add(&mut world, node))?;
        world.wipe(0);
        world.run_for(ms(seed * 150))?;
        world.start(0)?;
        await_ready(&mut world, 0, 5 * SECOND)?;
        world.finish()?;
    }
    Ok(())
}
