//! Work that is too much for one turn of a shard.

use loggos::shard::ShardLimits;
use loggos_kv::internal::{Action as Act, Command, Expiry, Reply, Step};
use sim::Fired;

use crate::*;

/// Stores so many keys that start with `m`.
fn fill(world: &mut World, keys: u32, expiry: Expiry) -> Verdict {
    let put = |number: u32| Step(format!("m{number}").into(), Act::Put("".into(), expiry));
    (0..keys / 2000)
        .try_for_each(|part| run(world, (part * 2000..(part + 1) * 2000).map(put).collect()).map(drop))
}

#[test]
fn o6_a_heavy_command_runs_off_the_shards_thread_and_a_light_one_does_not() -> Verdict {
    let limits = ShardLimits { turn_work: Duration::from_micros(100), ..Plan::calm(3).limits };
    let mut world = World::founded(Plan { limits, ..Plan::calm(3) }, 1)?;
    fill(&mut world, 4000, Expiry::Never)?;
    world.run_for(SECOND)?;
    let (leader, teller) = (roles(&world).0, world.add_teller());
    let elections = world.tally()[Fired::Election];

    // Only what runs as a job is held up by this.
    world.stall_machines(leader, 3 * SECOND);
    assert_eq!(run(&mut world, Program::from_iter([Step("m1".into(), Act::Length)]))?, [Output::Number(0)]);
    world.start_program(teller, Program::from_iter([Step("m".into(), Act::List)]), None);
    world.run_for(SECOND)?;
    assert!(world.has_job(leader, "run"));
    let ending = world.await_teller(teller)?;
    let Some(Ok(internal::TxnOutcome::Ran(outputs))) = ending else { panic!("it ended as {ending:?}") };
    assert!(matches!(&outputs[..], [Output::Keys(keys)] if keys.len() == 4000));
    assert_eq!(world.tally()[Fired::Election], elections);
    world.finish()
}

#[test]
fn o7_reads_do_not_wait_until_a_mass_of_keys_is_removed_and_see_none_of_them() -> Verdict {
    let mut world = World::founded(Plan { disk_latency: ms(20), ..Plan::calm(3) }, 1)?;
    let (client, due) = (world.add_client(), 10 * SECOND);
    fill(&mut world, 40_000, Expiry::At(1_800_000_000_000_000 + due.as_micros() as u64))?;
    world.ask(client, Command::Put { key: b"other", value: b"" })?;
    world.run_for(due - world.now())?;
    // It is the last in order.
    assert_eq!(Reply::decode(&world.ask(client, Command::Get { key: b"m9999" })?), Some(Reply::Absent));
    assert!(matches!(
        Reply::decode(&world.ask(client, Command::Get { key: b"other" })?),
        Some(Reply::Found(_))
    ));
    let wakes = world.tally()[Fired::Woken];
    assert_eq!(run(&mut world, Program::from_iter([Step("".into(), Act::Count)]))?, [Output::Number(1)]);
    assert!(wakes <= 2 && world.tally()[Fired::Woken] >= 8, "{wakes}");
    world.finish()
}

#[test]
fn o8_small_commands_that_pad_values_cannot_rush_past_the_quota() -> Verdict {
    let mut world = World::founded(Plan { quota: 2_500_000, ..Plan::calm(3) }, 1)?;
    let tellers = [(); 20].map(|()| world.add_teller());
    for teller in tellers {
        let pad = Act::Splice { offset: Some(999_999), bytes: "x".into() };
        world.start_program(teller, Program::from_iter([Step(format!("k{teller}").into(), pad)]), None);
    }
    let mut done = 0;
    for teller in tellers {
        done += usize::from(matches!(world.await_teller(teller)?, Some(Ok(_))));
    }
    assert_eq!((done, world.tally()[Fired::OverQuota]), (3, 17));
    Ok(())
}
