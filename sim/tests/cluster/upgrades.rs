//! Nodes and clients of different releases, and upgrades.

use loggos_client::{
    Cause, Error,
    admin::{Goal, Step},
};
use loggos_core::{Mode, Version};
use sim::{Build, Death, Fired, Machines};

use crate::*;

/// Three nodes and three groups, in each mode, and with state machines on their own files.
fn plans(build: Build) -> [Plan; 4] {
    let calm = Plan::calm(3);
    let (winter, durable) =
        (Plan { mode: Mode::Winter, ..calm.clone() }, Plan { machines: Machines::Durable, ..calm.clone() });
    [calm, winter, durable, Plan::calm_summer(3)].map(|plan| Plan {
        groups: 3,
        builds: vec![build; 3],
        client_build: build,
        ..plan
    })
}

fn install(world: &mut World, node: usize, build: Build) -> Verdict {
    world.stop(node)?;
    world.plan.builds[node] = build;
    world.start(node)?;
    (0..world.plan.nodes()).try_for_each(|node| await_ready(world, node, SECOND * 20))
}

fn write_in_version_2(world: &mut World) -> Result<Result<(), Error>, Violation> {
    world.plan.client_build = Build::Next;
    let (client, key) = (world.add_patient_client(), world.spare_key(0));
    let call = world.call_in_version(client, 2, key, Action::Put(2));
    world.wait_for(call)?;
    Ok(world.last_error(client).cloned().map_or(Ok(()), Err))
}

#[test]
fn u1_a_rolling_upgrade_from_release_1_fails_no_call_of_its_clients() -> Verdict {
    for plan in plans(Build::Release1) {
        let mut world = busy(plan, 1)?;
        (0..3).try_for_each(|node| install(&mut world, node, Build::Next))?;
        assert_eq!(world.version(), Version::FIRST);
        assert_eq!(world.pursue(Goal::Upgrade)?, Ok(Step::Done));
        assert_eq!((world.version(), world.tally()[Fired::Upgraded]), (Build::Next.support().newest(), 4));
        // Each now starts from a log, or a snapshot, that has the upgrade in it.
        (0..3).try_for_each(|node| install(&mut world, node, Build::Next))?;
        assert_eq!(failed_calls(&world), 0, "{:?}", world.plan.mode);
        assert!(world.tally()[Fired::OldCommand] > 0);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn u1_founders_of_different_releases_start_at_the_oldest_and_others_at_the_newest() -> Verdict {
    for oldest in [Build::Release1, Build::Current, Build::Next] {
        let mut world = busy(Plan { builds: vec![Build::Next, oldest, Build::Next], ..Plan::calm(3) }, 1)?;
        assert_eq!(world.version(), oldest.support().newest());
        assert_eq!(write_in_version_2(&mut world)?.is_ok(), oldest == Build::Next);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn u1_a_drained_node_of_release_1_and_one_whose_clock_is_off_agree_on_a_leader() -> Verdict {
    let builds = vec![Build::Current, Build::Current, Build::Release1];
    let mut world = World::founded(Plan { builds, groups: 3, ..Plan::calm(3) }, 1)?;
    assert_eq!(world.pursue(Goal::Drain("n3".into()))?, Ok(Step::Done));
    world.set_clock_error(0, 3600);
    world.run_for(2 * SECOND)?;
    assert_eq!([0, 1, 2].map(|group| world.leader(group)), [Some(1); 3]);
    world.crash(1, sim::Death::Kill);
    world.run_until("elections", 2 * SECOND, |world| (0..3).all(|group| world.leader(group).is_some()))
}

#[test]
fn u1_a_node_goes_back_before_the_upgrade_and_is_refused_after_it() -> Verdict {
    let mut world = busy(Plan { builds: vec![Build::Current; 3], ..Plan::calm(3) }, 1)?;
    [Build::Next, Build::Current].into_iter().try_for_each(|build| install(&mut world, 0, build))?;
    (0..3).try_for_each(|node| install(&mut world, node, Build::Next))?;
    assert_eq!(world.pursue(Goal::Upgrade)?, Ok(Step::Done));

    for is_wiped in [false, true] {
        world.stop(0)?;
        if is_wiped {
            world.wipe(0);
        }
        world.plan.builds[0] = Build::Current;
        world.start(0)?;
        world.run_for(SECOND * 5)?;
        let exit_reason = world.exit_reason(0).unwrap();
        assert!(exit_reason.contains("versions up to 1, and version 2 is in use"), "{exit_reason}");
        install(&mut world, 0, Build::Next)?;
    }
    world.finish()
}

#[test]
fn u2_a_new_command_is_refused_until_the_upgrade_and_that_until_every_node_is_ready() -> Verdict {
    for plan in [Build::Release1, Build::Current].into_iter().flat_map(plans) {
        let mut world = busy(plan, 2)?;
        for node in 0..3 {
            let refusal = write_in_version_2(&mut world)?;
            assert!(
                matches!(
                    refusal,
                    Err(Error::DidNotHappen(Cause::NeedsUpgrade { needed: 2, current: 1, .. }))
                ),
                "{refusal:?}"
            );
            if node > 0 {
                let refusal = world.pursue(Goal::Upgrade)?.unwrap_err();
                assert!(refusal.contains("n3 runs") && !refusal.contains("n1"), "{refusal}");
            }
            install(&mut world, node, Build::Next)?;
        }
        assert!(write_in_version_2(&mut world)?.is_err());
        world.pause(2);
        assert!(world.pursue(Goal::Upgrade)?.unwrap_err().contains("n3 is down"));
        world.resume(2);
        assert_eq!(world.pursue(Goal::Upgrade)?, Ok(Step::Done));
        assert_eq!(write_in_version_2(&mut world)?, Ok(()));
        world.finish()?;
    }
    Ok(())
}

/// A leader that can read a delete, and two followers that cannot, once it has acknowledged one.
fn with_unreadable_delete(plan: Plan) -> Result<World, Violation> {
    let mut world =
        World::founded(Plan { builds: vec![Build::Current, Build::Faulty, Build::Faulty], ..plan }, 1)?;
    let client = world.add_patient_client();
    assert_eq!(world.leader(0), Some(0));
    assert_eq!(world.call_and_wait(client, 0, Action::Put(1))?, Outcome::Done);
    assert_eq!(world.call_and_wait(client, 0, Action::Delete)?, Outcome::Done);
    world.run_for(SECOND)?;
    Ok(world)
}

#[test]
fn u2_a_replica_that_cannot_read_a_chosen_command_stops_and_loses_nothing() -> Verdict {
    let plans = [Machines::Inline, Machines::Slow, Machines::Durable]
        .map(|machines| Plan { machines, ..Plan::calm(3) });
    for plan in plans.into_iter().chain([Plan::calm_summer(3)]) {
        let mut world = with_unreadable_delete(plan)?;
        world.crash(0, Death::PowerCut);
        for node in [1, 2] {
            let exit_reason = world.exit_reason(node).unwrap();
            assert!(
                exit_reason.contains("group 0 stops at slot 2") && exit_reason.contains("version 1"),
                "{exit_reason}"
            );
            world.plan.builds[node] = Build::Current;
            world.start(node)?;
        }
        world.finish()?;
    }
    Ok(())
}

#[test]
fn u2_in_winter_such_a_replica_goes_on_voting_so_that_nodes_can_be_restarted_in_turn() -> Verdict {
    let mut world = with_unreadable_delete(Plan { mode: Mode::Winter, ..Plan::calm(3) })?;
    assert!([1, 2].into_iter().all(|node| world.is_up(node) && !world.is_ready(node)));
    assert_writes_flow(&mut world)?;
    for node in [1, 2, 0] {
        world.stop(node)?;
        world.plan.builds[node] = Build::Current;
        world.start(node)?;
        await_ready(&mut world, node, SECOND * 20)?;
    }
    world.finish()
}

#[test]
fn u2_such_a_replica_cannot_be_made_to_lead() -> Verdict {
    let mut world = with_unreadable_delete(Plan { mode: Mode::Winter, ..Plan::calm(3) })?;
    world.set_draining(1, false);
    world.set_draining(0, true);
    world.run_for(SECOND * 5)?;
    assert_eq!(world.leader(0), Some(0));
    assert_writes_flow(&mut world)
}

#[test]
fn a_power_cut_at_any_step_of_the_first_start_loses_nothing() -> Verdict {
    for changes in 0.. {
        let mut world =
            busy(Plan { builds: vec![Build::Release1], shards: vec![2], groups: 2, ..Plan::calm(1) }, 1)?;
        world.crash(0, Death::PowerCut);
        world.plan.builds[0] = Build::Next;
        world.start_and_cut_power(0, changes)?;
        let has_started = world.is_up(0);
        world.start(0)?;
        world.finish()?;
        if has_started {
            assert!(changes > 4 && world.tally()[Fired::Converted] == 1);
            break;
        }
    }
    Ok(())
}
