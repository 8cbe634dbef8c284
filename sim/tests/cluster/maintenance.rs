//! Backups, restores and verification, steered through what random seeds reach only by luck.

use loggos_kv::internal::{Action, Expiry, Program, Step, Write, read_backup};
use sim::{
    CallerFault, Death, Fired, Machines, NetworkFaults, Plan, World,
    check::{Verdict, Violation},
};

use crate::{SECOND, count, ms, run};

/// A cluster with twenty keys, of which some expire.
fn stocked(groups: u32) -> Result<World, Violation> {
    let mut world = World::founded(Plan { groups, ..Plan::calm(3) }, 1)?;
    let put = |number: u64| {
        let expiry = if number.is_multiple_of(3) { Expiry::In(1 << 50) } else { Expiry::Never };
        Step(format!("key{number}").into(), Action::Put(number.to_string().into(), expiry))
    };
    run(&mut world, (0..20).map(put).collect())?;
    Ok(world)
}

fn back_up(world: &mut World) -> Result<Option<Vec<u8>>, Violation> {
    let teller = world.add_teller();
    world.start_backup(teller);
    world.await_backup(teller)
}

/// How it ended, unless its caller died.
fn restore(
    world: &mut World,
    file: &[u8],
    fault: Option<(u32, CallerFault)>,
) -> Result<Option<Result<(), String>>, Violation> {
    let teller = world.add_teller();
    world.start_restore(teller, file.into(), fault);
    Ok(world.await_teller(teller)?.map(|ending| ending.map(drop).map_err(|error| error.to_string())))
}

fn pairs(file: &[u8]) -> Vec<Write> {
    let mut pairs = read_backup(file).unwrap();
    pairs.sort_by(|a, b| a.key.cmp(&b.key));
    pairs
}

#[test]
fn a_backup_shows_its_moment_through_a_flush_and_the_death_of_a_leader() -> Verdict {
    let world = &mut stocked(3)?;
    let (before, teller) = (back_up(world)?.unwrap(), world.add_teller());
    // Its calls are: begin, two prepares, three freezes, commit, three finishes, and then pages.
    world.set_caller_fault(teller, Some((12, CallerFault::Freeze(SECOND * 3))));
    world.plan.timeout = SECOND * 10;
    world.start_backup(teller);
    world.run_for(SECOND)?;
    run(world, Program::from_iter([Step("".into(), Action::Clear)]))?;
    world.crash(world.leader(2).unwrap(), Death::PowerCut);
    assert_eq!(pairs(&world.await_backup(teller)?.unwrap()), pairs(&before));
    assert_eq!((pairs(&before).len(), pairs(&back_up(world)?.unwrap()).len()), (20, 0));
    world.finish()
}

#[test]
fn a_backup_that_is_silent_for_too_long_fails_and_a_dead_one_holds_nobody_up() -> Verdict {
    for calls in 1..14 {
        let world = &mut stocked(3)?;
        let teller = world.add_teller();
        world.set_caller_fault(teller, Some((calls, CallerFault::Death)));
        world.start_backup(teller);
        assert_eq!(world.await_backup(teller)?, None);
        assert_eq!(pairs(&back_up(world)?.unwrap()).len(), 20);
        world.finish()?;
    }

    let world = &mut stocked(3)?;
    let teller = world.add_teller();
    world.set_caller_fault(teller, Some((12, CallerFault::Freeze(SECOND * 70))));
    world.start_backup(teller);
    world.run_for(SECOND * 65)?;
    run(world, Program::from_iter([Step("".into(), Action::Clear)]))?;
    assert_eq!(world.await_backup(teller)?, None);
    world.finish()
}

#[test]
fn a_restore_that_is_cut_off_anywhere_is_finished_by_the_next_on_a_bad_network() -> Verdict {
    let file = back_up(&mut stocked(3)?)?.unwrap();
    let other = back_up(&mut stocked(2)?)?.unwrap();
    let mut interrupted = 0;
    for calls in (0..).step_by(2) {
        let world = &mut World::founded(Plan { groups: 4, ..Plan::calm(5) }, calls.into())?;
        world.plan.network_faults =
            NetworkFaults { loss: 0.02, duplication: 0.05, reordering: 0.05, delay: ms(50) };
        world.plan.timeout = SECOND * 30;
        let first = restore(world, &file, Some((calls, CallerFault::Death)))?;
        world.crash(world.leader(0).unwrap_or(0), Death::PowerCut);
        let found = back_up(world)?;
        match found.is_none().then(|| restore(world, &other, None)).transpose()?.flatten() {
            Some(Err(refusal)) => {
                assert!(refusal.contains("unfinished restore"), "{refusal}");
                interrupted += 1;
            }
            // The first had yet to find the cluster empty, and so to make it its own.
            Some(Ok(())) => {
                assert_eq!((pairs(&back_up(world)?.unwrap()), interrupted), (pairs(&other), 0));
                continue;
            }
            None => {}
        }
        if found.is_none_or(|found| pairs(&found).is_empty()) {
            assert_eq!(restore(world, &file, None)?, Some(Ok(())));
        }
        assert!(restore(world, &file, None)?.unwrap().unwrap_err().contains("holds 20 keys"));
        assert_eq!(pairs(&back_up(world)?.unwrap()), pairs(&file), "after {calls} calls");
        world.plan.network_faults = NetworkFaults::default();
        world.finish()?;
        if first.is_some() {
            break;
        }
    }
    assert!(interrupted > 5);
    Ok(())
}

#[test]
fn replicas_are_verified_under_load_and_an_idle_cluster_logs_nothing_for_it() -> Verdict {
    for machines in [Machines::Inline, Machines::Slow, Machines::Durable] {
        let world = &mut World::founded(Plan { groups: 3, machines, ..Plan::calm(3) }, 2)?;
        assert_eq!(count(world, Fired::LogWrite, World::verify)?, 0);
        let client = world.add_busy_client(8, ms(1));
        world.run_for(SECOND)?;
        world.verify()?;
        world.crash(0, Death::PowerCut);
        world.verify()?;
        world.retire(client);
        assert_eq!(world.tally()[Fired::Verified], 3);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_restore_that_was_thought_dead_overwrites_nothing_and_claims_no_success_after_a_flush() -> Verdict {
    let file = back_up(&mut stocked(3)?)?.unwrap();
    let mut displaced = 0;
    for (calls, action) in
        (0..60).zip([Action::Clear, Action::Put("new".into(), Expiry::Never)].iter().cycle())
    {
        let world = &mut World::founded(Plan { groups: 3, ..Plan::calm(3) }, calls.into())?;
        world.plan.timeout = SECOND * 30;
        let sleeper = world.add_teller();
        world.start_restore(sleeper, file.clone(), Some((calls, CallerFault::Freeze(SECOND * 10))));
        world.run_for(SECOND)?;
        let has_begun = back_up(world)?.is_none();
        if *action != Action::Clear {
            restore(world, &file, None)?;
        }
        run(world, Program::from_iter([Step("key19".into(), action.clone())]))?;
        let before = pairs(&back_up(world)?.unwrap());
        let ending = world.await_teller(sleeper)?.unwrap();
        if has_begun {
            assert_eq!(pairs(&back_up(world)?.unwrap()), before, "after {calls} calls: {ending:?}");
            displaced += u32::from(ending.is_err_and(|error| error.to_string().contains("has taken over")));
        }
    }
    assert!(displaced > 20, "{displaced}");
    Ok(())
}
