//! Transactions, steered through what random seeds reach only by luck.

use bytes::Bytes;
use loggos_kv::internal::{Action, Expiry, Output, Program, Step, TxnOutcome};
use sim::{
    CallerFault, Death, Fired, Machines, Plan, World,
    check::{Verdict, Violation},
};

use crate::{SECOND, count, ms, run};

fn world(seed: u64) -> Result<World, Violation> {
    World::founded(Plan { groups: 3, ..Plan::calm(3) }, seed)
}

/// One in each group.
fn keys() -> [Bytes; 3] {
    let names = || (0..).map(|number| Bytes::from(format!("key{number}")));
    [0, 1, 2].map(|group| names().find(|key| loggos_kv::route(key) % 3 == group).unwrap())
}

fn on_all(action: Action) -> Program {
    keys().map(|key| Step(key, action.clone())).into_iter().collect()
}

#[test]
fn within_one_group_it_is_one_command_and_a_read_across_groups_is_none() -> Verdict {
    let world = &mut world(1)?;
    let tagged = ["{a}1", "{a}2", "{a}3"].map(|key| Step(key.into(), Action::Increment(1)));
    assert_eq!(count(world, Fired::Command, |world| run(world, Program::from_iter(tagged)).map(drop))?, 1);
    assert_eq!(count(world, Fired::Command, |world| run(world, on_all(Action::Get)).map(drop))?, 0);
    world.finish()
}

/// Its calls are: begin, two prepares, commit, three finishes, forget.
#[test]
fn whoever_meets_a_dead_callers_transaction_finishes_it_and_a_sweep_leaves_nothing() -> Verdict {
    for calls in 1..8 {
        let world = &mut world(calls.into())?;
        let teller = world.add_teller();
        world.start_program(teller, on_all(Action::Increment(10)), Some((calls, CallerFault::Death)));
        world.await_teller(teller)?;
        world.run_for(ms(100))?;
        world.crash(world.leader(calls % 3).unwrap(), Death::PowerCut);
        let expected = [Output::Number(if calls < 4 { 1 } else { 11 })];
        for key in keys() {
            assert_eq!(run(world, Program::from_iter([Step(key, Action::Increment(1))]))?, expected);
        }
        assert_eq!(world.tally()[Fired::AbortedByOther], u64::from(calls < 4));
        assert_eq!([world.sweep()?, world.sweep()?], [Some((calls == 7).into()), Some(0)]);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_caller_that_wakes_after_its_clean_up_cannot_commit_and_starts_again() -> Verdict {
    let world = &mut world(1)?;
    let teller = world.add_teller();
    world.start_program(teller, on_all(Action::Increment(10)), Some((3, CallerFault::Freeze(3 * SECOND))));
    world.run_for(ms(100))?;
    assert_eq!(run(world, on_all(Action::Increment(1)))?, vec![Output::Number(1); 3]);
    assert_eq!(world.await_teller(teller)?, Some(Ok(TxnOutcome::Ran(vec![Output::Number(11); 3]))));
    assert_eq!(world.tally()[Fired::LateCommit], 1);
    world.finish()
}

#[test]
fn a_caller_that_waits_for_seconds_is_not_taken_for_dead() -> Verdict {
    let world = &mut World::founded(Plan { groups: 3, machines: Machines::Slow, ..Plan::calm(3) }, 1)?;
    let (teller, coordinator) = (world.add_teller(), (loggos_kv::route(&keys()[0]) >> 32) as u32 % 3);
    world.stall_machines(world.leader((coordinator + 1) % 3).unwrap(), 3 * SECOND);
    world.start_program(teller, on_all(Action::Increment(10)), None);
    world.run_for(ms(100))?;
    let (start, held) = (world.now(), Step(keys()[coordinator as usize].clone(), Action::Increment(1)));
    assert_eq!(run(world, Program::from_iter([held]))?, [Output::Number(11)]);
    assert!(world.now() > start + 2 * SECOND && world.tally()[Fired::AbortedByOther] == 0);
    world.finish()
}

#[test]
fn lifetimes_count_from_the_last_vote_however_long_ago_the_first_was() -> Verdict {
    let world = &mut world(1)?;
    let teller = world.add_teller();
    let lease = on_all(Action::Put("v".into(), Expiry::In(500_000)));
    world.start_program(teller, lease, Some((1, CallerFault::Freeze(ms(800)))));
    world.await_teller(teller)?;
    let found = run(world, on_all(Action::Look))?;
    let expiries = Vec::from_iter(
        found.iter().filter_map(|it| if let Output::Found { expiry, .. } = it { *expiry } else { None }),
    );
    assert_eq!(expiries, [expiries[0]; 3]);
    world.finish()
}

#[test]
fn a_flush_is_whole_or_absent_wherever_its_caller_dies() -> Verdict {
    for calls in 1..8 {
        let world = &mut world(calls.into())?;
        run(world, on_all(Action::Put("v".into(), Expiry::Never)))?;
        let (teller, all) = (world.add_teller(), |action| Program::from_iter([Step(Bytes::new(), action)]));
        world.start_program(teller, all(Action::Clear), Some((calls, CallerFault::Death)));
        world.await_teller(teller)?;
        world.run_for(ms(100))?;
        let leader = world.leader(calls % 3).unwrap();
        world.crash(leader, Death::PowerCut);
        world.start(leader)?;
        assert_eq!(run(world, all(Action::Count))?, [Output::Number(if calls < 4 { 3 } else { 0 })]);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn twenty_tellers_on_a_few_keys_all_get_their_turn() -> Verdict {
    let plan =
        Plan { groups: 3, latency: ms(10), disk_latency: ms(20), timeout: 60 * SECOND, ..Plan::calm(3) };
    let world = &mut World::founded(plan, 1)?;
    (0..20).for_each(|_| _ = world.add_busy_teller(ms(0), false));
    world.run_for(40 * SECOND)?;
    world.run_until("an overtaken call", 120 * SECOND, |world| world.tally()[Fired::Reserved] > 0)?;
    let tally = world.tally();
    assert_eq!((tally[Fired::TransactionFailed], tally[Fired::AbortedByOther]), (0, 0));
    assert!(tally[Fired::Queued] > 50 && tally[Fired::Audit] > 20, "{tally:?}");
    world.finish()
}

/// Every other teller has its reply at the commit. The bank's books show if a later call misses those writes.
#[test]
fn a_reply_at_the_commit_holds_though_tellers_die_and_leaders_crash() -> Verdict {
    for seed in 1..=4 {
        let world = &mut world(seed)?;
        for _ in 0..4 {
            world.add_busy_teller(ms(5), true);
        }
        for group in [0, 1, 2, 0, 1, 2] {
            world.run_for(4 * SECOND)?;
            if let Some(leader) = world.leader(group) {
                world.crash(leader, Death::PowerCut);
                world.run_for(SECOND)?;
                world.start(leader)?;
            }
        }
        let tally = world.tally();
        assert!(tally[Fired::TellerDied] > 0 && tally[Fired::TransactionCommitted] > 20, "{tally:?}");
        world.finish()?;
    }
    Ok(())
}
