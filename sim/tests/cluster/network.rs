//! Faults of the network.

use loggos_client::{Cause, Error};
use sim::{Death, Fired, NetworkFaults, Plan};

use crate::*;

/// Lets the cluster adjust, then asserts that it takes writes under one unchanging leader.
fn assert_one_stable_leader(world: &mut World) -> Verdict {
    world.run_for(4 * SECOND)?;
    let elections = count(world, Fired::Election, |world| {
        (0..10).try_for_each(|_| assert_writes_flow(world).and_then(|()| world.run_for(2 * SECOND)))
    })?;
    assert_eq!(elections, 0);
    Ok(())
}

#[test]
fn n1_there_is_progress_under_loss_duplication_reordering_and_delay() -> Verdict {
    let mut world = World::founded(Plan { groups: 3, keys: 20, ..Plan::calm(5) }, 1)?;
    world.plan.network_faults =
        NetworkFaults { loss: 0.1, duplication: 0.1, reordering: 0.1, delay: ms(300) };
    world.add_busy_client(16, ms(20));
    for _ in 0..5 {
        assert!(count(&mut world, Fired::Command, |world| world.run_for(6 * SECOND))? > 20);
    }
    assert!([Fired::Loss, Fired::Duplicate, Fired::Reorder].iter().all(|&fault| world.tally()[fault] > 100));
    world.plan.network_faults = NetworkFaults::default();
    world.finish()
}

#[test]
fn n2_any_one_link_cut_either_way_or_both_leaves_one_stable_leader() -> Verdict {
    for cuts in
        [&[(0, 1)][..], &[(1, 0)], &[(0, 1), (1, 0)], &[(1, 2), (2, 1)], &[(0, 1), (0, 2)], &[(1, 0), (2, 0)]]
    {
        let mut world = World::founded(Plan { groups: 3, ..Plan::calm(3) }, 1)?;
        cuts.iter().for_each(|&(from, to)| world.cut_one_way(from, to));
        assert_one_stable_leader(&mut world)?;
        world.heal_network();
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n2_five_replicas_that_reach_only_a_lagging_hub_elect_it() -> Verdict {
    let mut world = World::founded(Plan::calm(5), 1)?;
    let hub = roles(&world).1[3];
    world.partition(&[hub]);
    world.add_busy_client(4, ms(20));
    world.run_for(2 * SECOND)?;
    assert!(world.replica(hub, 0).unwrap().chosen().0 + 50 < world.chosen(0).0);

    world.heal_network();
    let spokes = || (0..5).filter(|&node| node != hub);
    spokes().for_each(|a| spokes().filter(|&b| b != a).for_each(|b| world.cut(a, b)));
    assert_one_stable_leader(&mut world)?;
    assert_eq!(world.leader(0), Some(hub));
    world.finish()
}

#[test]
fn n3_a_follower_that_was_cut_off_deposes_nobody() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    let follower = roles(&world).1[0];
    world.add_busy_client(4, ms(20));
    let elections = count(&mut world, Fired::Election, |world| {
        for span in [ms(400), SECOND, 10 * SECOND] {
            world.partition(&[follower]);
            world.run_for(span)?;
            assert!(world.replica(follower, 0).unwrap().chosen() < world.chosen(0));
            world.heal_network();
            world.run_for(3 * SECOND)?;
        }
        world.finish()
    })?;
    assert_eq!(elections, 0);
    Ok(())
}

#[test]
fn n4_with_no_majority_the_error_is_prompt_and_names_the_missing() -> Verdict {
    let mut world = World::founded(Plan { timeout: 60 * SECOND, ..Plan::calm(3) }, 1)?;
    let client = world.add_client();
    for node in [1, 2] {
        world.crash(node, Death::Kill);
    }
    world.run_for(SECOND)?;

    let start = world.now();
    let logged =
        count(&mut world, Fired::LogWrite, |world| world.call_and_wait(client, 1, Action::Put(1)).map(drop))?;
    assert_eq!(
        world.last_error(client),
        Some(&Error::DidNotHappen(Cause::NoQuorum(vec!["n2".into(), "n3".into()])))
    );
    assert!(world.now() - start < 3 * SECOND);
    assert_eq!(logged, 0, "the survivor holds on to nothing");

    world.start(2)?;
    assert_writes_flow(&mut world)?;
    world.finish()
}

#[test]
fn n5_a_node_whose_name_did_not_resolve_is_found_again() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    world.add_busy_client(4, ms(20));
    // While the others' names resolve, it dials them.
    world.relocate(2);
    world.run_for(2 * SECOND)?;
    assert!(world.replica(2, 0).unwrap().chosen().0 + 10 > world.chosen(0).0);
    (0..3).for_each(|node| world.relocate(node));
    world.run_for(SECOND)?;
    let chosen = world.chosen(0);
    world.run_for(5 * SECOND)?;
    assert_eq!(world.chosen(0), chosen);
    world.heal_network();
    world.crash(1, Death::Kill);
    assert_writes_flow(&mut world)?;
    world.finish()
}

#[test]
fn n4_a_client_that_was_told_of_no_majority_gives_its_next_call_a_chance() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    let client = world.add_client();
    for node in [1, 2] {
        world.crash(node, Death::Kill);
    }
    world.run_for(SECOND)?;
    assert_eq!(world.call_and_wait(client, 1, Action::Put(1))?, Outcome::DidNotHappen);
    world.start(1)?;
    world.run_for(2 * SECOND)?;
    assert_eq!(world.call_and_wait(client, 1, Action::Put(2))?, Outcome::Done);
    Ok(())
}
