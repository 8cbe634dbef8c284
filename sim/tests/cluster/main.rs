//! Whole simulated clusters: steered by hand through each fault, counted, and left to fixed seeds.

mod clocks;
mod congestion;
mod counts;
mod disks;
mod gathering;
mod history;
mod machines;
mod maintenance;
mod membership;
mod network;
mod processes;
mod recovery;
mod repair;
mod reshaping;
mod seeds;
mod summer;
mod timeouts;
mod transactions;
mod turns;
mod upgrades;

use std::time::Duration;

use loggos_kv::{
    internal,
    internal::{Output, Program},
};
use sim::{
    Plan, World,
    check::{Verdict, Violation},
    history::{Action, Outcome},
};

const SECOND: Duration = Duration::from_secs(1);

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn busy(plan: Plan, seed: u64) -> Result<World, Violation> {
    let mut world = World::founded(plan, seed)?;
    world.add_busy_client(4, ms(20));
    world.run_for(SECOND)?;
    Ok(world)
}

fn run(world: &mut World, program: Program) -> Result<Vec<Output>, Violation> {
    let teller = world.add_teller();
    world.start_program(teller, program, None);
    match world.await_teller(teller)? {
        Some(Ok(internal::TxnOutcome::Ran(outputs))) => Ok(outputs),
        other => panic!("it ended as {other:?}"),
    }
}

/// The leader of the first group, and the other nodes.
fn roles(world: &World) -> (usize, Vec<usize>) {
    let leader = world.leader(0).expect("the group has a leader");
    (leader, (0..world.plan.nodes()).filter(|&node| node != leader).collect())
}

/// Asserts that a new client's write is acknowledged.
fn assert_writes_flow(world: &mut World) -> Verdict {
    let (client, key) = (world.add_patient_client(), world.spare_key(0));
    assert_eq!(world.call_and_wait(client, key, Action::Put(1))?, Outcome::Done);
    Ok(())
}

/// How often `fired` fires while `act` runs.
fn count(
    world: &mut World,
    fired: sim::Fired,
    act: impl FnOnce(&mut World) -> Verdict,
) -> Result<u64, Violation> {
    let before = world.tally()[fired];
    act(world)?;
    Ok(world.tally()[fired] - before)
}

fn failed_calls(world: &World) -> u64 {
    world.tally()[sim::Fired::DidNotHappen] + world.tally()[sim::Fired::OutcomeUnknown]
}

/// Lets time pass until a node votes in all its groups.
fn await_ready(world: &mut World, node: usize, limit: Duration) -> Verdict {
    let end = world.now() + limit;
    while !world.is_ready(node) {
        assert!(world.now() < end, "n{} is not ready within {limit:?}", node + 1);
        world.run_for(ms(10))?;
    }
    Ok(())
}
