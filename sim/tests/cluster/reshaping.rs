//! Groups that are split, replicas that change, zones, reads at followers, and backups of any state machine.

use loggos_client::admin::{Goal, Step};
use loggos_core::Mode;
use loggos_kv::internal::{Command, Reply};
use loggos_paxos::map::Profile;
use sim::{Build, Death, Fired, Machines, NetworkFaults};

use crate::*;

fn reach(world: &mut World, goal: Goal) -> Verdict {
    assert_eq!(world.pursue(goal)?, Ok(Step::Done));
    Ok(())
}

fn add(world: &mut World, node: usize) -> Verdict {
    world.start(node)?;
    world.pursue(Goal::Add(world.address(node)))?.unwrap();
    await_ready(world, node, 5 * SECOND)?;
    reach(world, Goal::Add(world.address(node)))
}

#[test]
fn one_node_grows_to_six_in_three_zones_and_loses_one_without_failing_a_call() -> Verdict {
    for mode in [Mode::ForcedLog, Mode::Winter] {
        let profiles =
            (0..6).map(|node| (node, Profile { zone: Some(format!("z{}", node % 3)), is_read_only: false }));
        let plan = Plan { mode, founders: 1, replicas: 1, groups: 3, keys: 100, ..Plan::calm(6) };
        let mut world = World::founded(Plan { profiles: profiles.collect(), ..plan }, 1)?;
        let client = world.add_busy_client(4, ms(20));
        world.add_watcher();
        world.add_busy_teller(ms(30), false);
        (1..6).try_for_each(|node| add(&mut world, node))?;
        assert_eq!(world.status().unwrap().critical_zones().len(), 3);
        reach(&mut world, Goal::Replicas(3))?;
        reach(&mut world, Goal::Groups(12))?;
        assert_eq!(world.status().unwrap().warnings(), [""; 0]);
        [0, 3].into_iter().for_each(|node| world.crash(node, Death::PowerCut));
        world.run_for(3 * SECOND)?;
        assert_eq!(
            [Fired::Split, Fired::LaneAdded, Fired::TransactionFailed].map(|it| world.tally()[it]),
            [9, 9, 0]
        );
        assert_eq!(world.last_error(client), None);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_split_survives_a_power_cut_on_any_nodes_at_any_moment() -> Verdict {
    for seed in 0..60 {
        let mut world = busy(Plan { keys: 20, ..Plan::calm(3) }, seed)?;
        world.add_subscriber(1);
        world.set_goal(Some(Goal::Groups(2)));
        world.run_until("the map", 5 * SECOND, |world| world.routing().groups() == 2)?;
        world.run_for(Duration::from_micros(seed * seed * 10))?;
        (0..=seed as usize % 3).for_each(|node| world.crash(node, Death::PowerCut));
        world.run_for(ms(seed % 2 * 600))?;
        (0..3).try_for_each(|node| world.start(node))?;
        world.run_for(SECOND)?;
        reach(&mut world, Goal::Groups(2))?;
        world.finish()?;
    }
    Ok(())
}

/// If the parent's files gave the moved keys up before the child's had them, no other node could make up for it.
#[test]
fn a_lone_node_whose_machines_keep_their_own_files_survives_a_power_cut_at_any_moment_of_a_split() -> Verdict
{
    for seed in 0..60 {
        let mut plan = Plan { machines: Machines::Durable, replicas: 1, keys: 20, ..Plan::calm(1) };
        plan.limits.commit_after = Duration::ZERO;
        let mut world = busy(plan, seed)?;
        world.set_goal(Some(Goal::Groups(2)));
        world.run_until("the split", 5 * SECOND, |world| world.tally()[Fired::Split] > 0)?;
        world.run_for(Duration::from_micros(seed * 50))?;
        world.crash(0, Death::PowerCut);
        world.start(0)?;
        world.run_for(SECOND)?;
        reach(&mut world, Goal::Groups(2))?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_write_whose_reply_was_lost_before_a_split_is_not_run_again_by_the_child() -> Verdict {
    let mut plan = Plan { keys: 0, ..Plan::calm(3) };
    (plan.client_limits.resend, plan.timeout) = (3 * SECOND, 30 * SECOND);
    let mut world = World::founded(plan, 1)?;
    let client = world.add_client();
    world.call_and_wait(client, 100, Action::Put(1))?;
    let calls = Vec::from_iter((0..8).map(|key| world.call(client, key, Action::Put(2))));
    world.run_until("the writes", SECOND, |world| world.tally()[Fired::Command] == 9)?;
    world.lose_replies_in_transit();
    reach(&mut world, Goal::Groups(2))?;
    for call in calls {
        assert_eq!(world.wait_for(call)?, Outcome::Done);
    }
    assert_eq!(world.tally()[Fired::Command], 9);
    world.finish()
}

#[test]
fn a_node_that_was_away_for_several_splits_catches_up() -> Verdict {
    for (seed, away) in [(1, 0), (2, 20)] {
        let mut plan = Plan { keys: 40, shards: vec![1, 2, 3], ..Plan::calm(3) };
        plan.limits.log_bytes = 20_000;
        let mut world = busy(plan, seed)?;
        world.crash(2, Death::PowerCut);
        reach(&mut world, Goal::Groups(8))?;
        world.run_for(away * SECOND)?;
        world.start(2)?;
        await_ready(&mut world, 2, 10 * SECOND)?;
        world.crash(0, Death::PowerCut);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_cluster_whose_nodes_are_all_read_only_goes_on_serving_and_says_what_to_do() -> Verdict {
    let mut world = World::founded(Plan::calm(3), 1)?;
    for node in 0..3 {
        world.stop(node)?;
        world.set_profile(node, Profile { zone: None, is_read_only: true });
        world.start(node)?;
        world.run_for(3 * SECOND)?;
    }
    assert!(world.status().unwrap().warnings().concat().contains("every node is read-only"));
    assert_writes_flow(&mut world)
}

#[test]
fn a_client_of_release_1_is_refused_in_words_after_a_split() -> Verdict {
    let mut world = World::founded(Plan { client_build: Build::Release1, ..Plan::calm(3) }, 1)?;
    let early = world.add_client();
    assert_eq!(world.call_and_wait(early, 1, Action::Put(1))?, Outcome::Done);
    reach(&mut world, Goal::Groups(2))?;
    for client in [early, world.add_client()] {
        for (key, action) in (0..4).flat_map(|key| [(key, Action::Get), (key, Action::Put(2))]) {
            assert_eq!(world.call_and_wait(client, key, action)?, Outcome::DidNotHappen);
            let refusal = world.last_error(client).unwrap().to_string();
            assert!(refusal.contains("split"), "{refusal}");
        }
    }
    world.plan.client_build = Build::Current;
    world.finish()
}

#[test]
fn what_cannot_be_done_is_refused_and_changes_nothing() -> Verdict {
    for (plan, goal, words) in [
        (Plan::calm_summer(2), Goal::Groups(2), "summer"),
        (Plan { builds: vec![Build::Release1; 3], ..Plan::calm(3) }, Goal::Replicas(1), "loggos upgrade"),
        (Plan { groups: 2, ..Plan::calm(3) }, Goal::Groups(1), "never merged"),
        (Plan::calm(3), Goal::Replicas(0), "1 to"),
    ] {
        let mut world = World::founded(plan, 1)?;
        let refusal = world.pursue(goal)?.unwrap_err();
        assert!(refusal.contains(words) && world.tally()[Fired::NewMap] == 0, "{refusal}");
    }
    let mut world = World::founded(Plan { groups: 3, ..Plan::calm(3) }, 1)?;
    world.crash(2, Death::Kill);
    assert!(world.pursue(Goal::Replicas(1))?.unwrap_err().contains("would have no majority (down: n3)"));
    Ok(())
}

#[test]
fn more_replicas_do_not_wait_for_a_node_that_is_down() -> Verdict {
    let mut world = busy(Plan { founders: 3, replicas: 3, groups: 4, ..Plan::calm(4) }, 1)?;
    assert_eq!(world.pursue(Goal::Add(world.address(3)))?, Ok(Step::NotStarted));
    reach(&mut world, Goal::Replicas(4))?;
    world.start(3)?;
    world.finish()
}

#[test]
fn a_follower_that_is_cut_off_from_its_leader_answers_no_read() -> Verdict {
    let mut world = World::founded(Plan { reads_nearby: true, ..Plan::calm(3) }, 1)?;
    for _ in 0..6 {
        world.add_busy_client(2, ms(10));
    }
    for node in (0..3).cycle().take(6) {
        assert!(count(&mut world, Fired::ReadIndex, |world| world.run_for(2 * SECOND))? > 0);
        world.partition(&[node]);
        world.run_for(SECOND)?;
        world.heal_network();
    }
    assert_eq!(world.tally()[Fired::DidNotHappen], 0);
    world.finish()
}

#[test]
fn a_recovery_in_the_middle_of_a_split_keeps_every_key() -> Verdict {
    for seed in 0..40 {
        let mut world = World::founded(Plan { keys: 8, ..Plan::calm(3) }, seed)?;
        let client = world.add_client();
        for key in 0..8 {
            world.call_and_wait(client, key, Action::Put(key as i64 + 1))?;
        }
        world.run_for(SECOND)?;
        world.set_goal(Some(Goal::Groups(2)));
        world.run_until("the map", 5 * SECOND, |world| world.routing().groups() == 2)?;
        world.run_for(Duration::from_micros(seed * 300))?;
        world.set_goal(None);
        (1..3).for_each(|node| world.crash(node, Death::PowerCut));
        world.run_for(SECOND)?;
        let recovery = world.plan_recovery().unwrap();
        assert!(recovery.emptied.is_empty());
        reach(&mut world, Goal::Recover(recovery))?;
        reach(&mut world, Goal::Groups(2))?;
        let client = world.add_patient_client();
        for key in 0..8 {
            assert_eq!(world.call_and_wait(client, key, Action::Get)?, Outcome::Saw(Some(key as i64 + 1)));
        }
    }
    Ok(())
}

/// Recovers on the last node. Then writes each key at once, and demands that it had one of these `values`, and keeps the new.
fn recover_on_last(world: &mut World, values: std::ops::RangeInclusive<i64>) -> Verdict {
    world.set_goal(None);
    (0..2).for_each(|node| world.crash(node, Death::PowerCut));
    world.crash(2, Death::PowerCut);
    world.start(2)?;
    world.heal_network();
    world.run_for(SECOND)?;
    let recovery = world.plan_recovery().unwrap();
    assert_eq!(recovery.emptied, []);
    world.accept_loss();
    world.set_goal(Some(Goal::Recover(recovery)));
    world.run_until("the new map", 5 * SECOND, |world| world.map().unwrap().epoch.generation == 1)?;
    let (client, keys) = (world.add_patient_client(), 0..world.plan.keys);
    let increments = Vec::from_iter(keys.clone().map(|key| world.call(client, key, Action::Increment)));
    let sums: Vec<_> = increments.into_iter().map(|call| world.wait_for(call)).collect::<Result<_, _>>()?;
    world.run_for(2 * SECOND)?;
    for (key, sum) in keys.zip(sums) {
        let Outcome::Became(sum) = sum else { panic!("key {key} gave {sum:?}") };
        assert!(values.contains(&(sum - 1)), "key {key} had {}", sum - 1);
        assert_eq!(world.call_and_wait(client, key, Action::Get)?, Outcome::Saw(Some(sum)));
    }
    Ok(())
}

#[test]
fn a_recovery_on_a_node_that_has_missed_splits_keeps_the_keys_that_it_has() -> Verdict {
    for (seed, shards) in [(1, 1), (2, 3)] {
        let mut world = World::founded(Plan { keys: 16, shards: vec![shards; 3], ..Plan::calm(3) }, seed)?;
        let client = world.add_client();
        (0..16).try_for_each(|key| world.call_and_wait(client, key, Action::Increment).map(drop))?;
        world.run_for(SECOND)?;
        world.crash(2, Death::PowerCut);
        reach(&mut world, Goal::Groups(4))?;
        world.start(2)?;
        world.run_until("the map", 5 * SECOND, |world| world.replica(2, 3).is_some())?;
        assert!(world.replica(2, 1).unwrap().is_unborn());
        recover_on_last(&mut world, 1..=1)?;
    }
    Ok(())
}

#[test]
fn a_recovery_on_a_node_that_has_a_child_and_lags_in_its_parent_loses_no_later_write() -> Verdict {
    let mut reached = 0;
    for seed in 0..20 {
        let mut plan = Plan { keys: 16, ..Plan::calm(3) };
        (plan.limits.log_bytes, plan.limits.chunk_bytes, plan.limits.wal.segment_bytes) = (500, 300, 32_768);
        plan.limits.wal.bytes = 32_768;
        let mut world = World::founded(plan, seed)?;
        let client = world.add_client();
        (0..16).try_for_each(|key| world.call_and_wait(client, key, Action::Increment).map(drop))?;
        world.run_for(SECOND)?;
        world.crash(2, Death::PowerCut);
        // Enough for the log to be compacted, so that both groups need a snapshot.
        (0..200).try_for_each(|_| world.call_and_wait(client, 100, Action::Put(1)).map(drop))?;
        world.set_goal(Some(Goal::Groups(2)));
        world.run_until("the child", 5 * SECOND, |world| world.leader(1).is_some())?;
        world.set_goal(None);
        world.start(2)?;
        world.run_until("a snapshot", 5 * SECOND, |world| world.tally()[Fired::Installed] > 0)?;
        if world.replica(2, 0).unwrap().chosen().0 < 200 {
            reached += 1;
            recover_on_last(&mut world, 1..=1)?;
        }
    }
    assert!(reached > 0);
    Ok(())
}

/// Does `work` again and again until it succeeds, while nodes lose power in turn.
fn despite_faults<T>(
    world: &mut World,
    seed: u64,
    start: impl Fn(&mut World, usize),
    outcome: impl Fn(&mut World, usize) -> Result<Option<T>, Violation>,
) -> Result<T, Violation> {
    world.plan.network_faults =
        NetworkFaults { loss: 0.02, duplication: 0.05, reordering: 0.05, delay: ms(100) };
    for _ in 0..10 {
        let teller = world.add_teller();
        start(world, teller);
        for node in 0..3 {
            world.run_for(ms(seed % 10 * 7))?;
            world.crash(node, Death::PowerCut);
            world.start(node)?;
        }
        if let Some(result) = outcome(world, teller)? {
            return Ok(result);
        }
    }
    panic!("it failed ten times");
}

#[test]
fn a_backup_of_snapshots_is_taken_and_restored_under_faults() -> Verdict {
    let kinds = [Machines::Inline, Machines::SlowToSnapshot, Machines::Slow, Machines::Durable];
    for (seed, machines) in (0..40).zip(kinds.into_iter().cycle()) {
        let mut plan = Plan { groups: 2, machines, timeout: 30 * SECOND, ..Plan::calm(3) };
        plan.limits.chunk_bytes = 1000;
        let (mut old, value) = (busy(plan.clone(), seed)?, [7; 500]);
        let client = old.add_patient_client();
        for key in 0..20 {
            old.ask(client, Command::Put { key: &[key], value: &value })?;
        }
        let file = despite_faults(&mut old, seed, World::start_export, World::await_backup)?;

        let mut new = World::founded(plan, seed)?;
        let restored = |world: &mut World, teller| Ok(world.await_teller(teller)?.and_then(Result::ok));
        despite_faults(&mut new, seed, |world, teller| world.start_import(teller, file.clone()), restored)?;
        (0..3).for_each(|node| new.crash(node, Death::PowerCut));
        (0..3).try_for_each(|node| new.start(node))?;
        let client = new.add_patient_client();
        for key in 0..20 {
            let reply = new.ask(client, Command::Get { key: &[key] })?;
            assert!(matches!(Reply::decode(&reply), Some(Reply::Found(held)) if held.value == value));
        }
        new.verify()?;
    }
    Ok(())
}
