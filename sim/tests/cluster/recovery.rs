//! Going on from the survivors. They include the leader, so nothing may be lost.

use loggos_client::admin::{Goal, Step};
use loggos_core::Mode;
use sim::{Death, Fired, NetworkFaults, Plan};

use crate::*;

/// A busy cluster of five whose followers die, all but `spared` of them.
fn stricken(mode: Mode, spared: usize, seed: u64) -> Result<(World, Vec<usize>), Violation> {
    let mut world = World::founded(Plan { mode, shards: vec![1, 2, 1, 2, 1], ..Plan::calm(5) }, seed)?;
    world.add_busy_client(8, ms(10));
    world.run_for(ms(300 + seed))?;
    let victims = roles(&world).1.split_off(spared);
    victims.iter().for_each(|&node| world.crash(node, Death::Kill));
    Ok((world, victims))
}

#[test]
fn a_recovery_keeps_all_that_survivors_hold_through_network_faults_and_power_cuts() -> Verdict {
    for seed in 0..40 {
        let (mut world, victims) = stricken(Mode::ForcedLog, seed as usize % 2, seed)?;
        let (old, recovery) = (world.map().unwrap().cluster, world.plan_recovery().unwrap());
        assert_eq!((recovery.fenced.len(), recovery.at_risk.len()), (victims.len(), 1));
        world.plan.network_faults =
            NetworkFaults { loss: 0.03, duplication: 0.03, reordering: 0.03, delay: ms(100) };

        // The operator goes away after the first request. Whoever has it passes it on.
        world.set_goal(Some(Goal::Recover(recovery)));
        world.run_until("the new id", SECOND, |world| world.map().unwrap().cluster != old)?;
        world.set_goal(None);
        world.run_for(ms(seed * seed / 2))?;
        for node in (0..5).filter(|node| !victims.contains(node)) {
            world.crash(node, Death::PowerCut);
            world.start(node)?;
        }
        world.plan.network_faults = NetworkFaults::default();
        world.run_for(2 * SECOND)?;
        assert_writes_flow(&mut world)?;

        world.start(victims[0])?;
        world.run_until("its end", SECOND, |world| !world.is_up(victims[0]))?;
        assert!(world.exit_reason(victims[0]).unwrap().contains("fenced off"));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn m3_winter_is_recovered_with_its_restarted_nodes() -> Verdict {
    for seed in 0..10 {
        let (mut world, victims) = stricken(Mode::Winter, seed as usize % 2, seed)?;
        victims.iter().try_for_each(|&node| world.start(node))?;
        world.run_for(SECOND)?;
        let recovery = world.plan_recovery().unwrap();
        assert_eq!(recovery.survivors.len(), 5);
        assert_eq!(world.pursue(Goal::Recover(recovery))?, Ok(Step::Done));
        (0..5).try_for_each(|node| await_ready(&mut world, node, 3 * SECOND))?;
        assert_writes_flow(&mut world)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_recovery_is_called_off_if_a_node_returns_before_it_is_confirmed() -> Verdict {
    let (mut world, victims) = stricken(Mode::ForcedLog, 0, 1)?;
    let recovery = world.plan_recovery().unwrap();
    world.start(victims[0])?;
    assert!(world.pursue(Goal::Recover(recovery))?.unwrap_err().contains("has changed"));
    assert_eq!(world.tally()[Fired::NewMap], 0);
    Ok(())
}

#[test]
fn a_recovery_announces_each_group_that_has_moved_away_from_all_survivors() -> Verdict {
    for (replicas, lost) in [(3, &[0, 3, 4][..]), (1, &[3])] {
        let mut world = World::founded(Plan { founders: 3, replicas, groups: 12, ..Plan::calm(5) }, 1)?;
        for node in 3..5 {
            world.start(node)?;
            world.pursue(Goal::Add(world.address(node)))?.unwrap();
        }
        world.run_for(5 * SECOND)?;
        let is_lost = |name: &String| lost.iter().any(|&node| world.address(node).name == *name);
        let groups = world.status().unwrap().groups.into_iter();
        let gone =
            Vec::from_iter(groups.filter(|group| group.voters.iter().all(is_lost)).map(|group| group.id));
        assert!(!gone.is_empty());
        lost.iter().for_each(|&node| world.crash(node, Death::Kill));
        assert_eq!(world.plan_recovery().unwrap().emptied, gone);
    }
    Ok(())
}
