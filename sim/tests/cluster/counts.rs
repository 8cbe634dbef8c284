//! What a write and a read cost.

use loggos_core::{Mode, Reads};
use loggos_paxos::Tuning;
use sim::{Fired, Plan};

use crate::*;

const CALLS: u64 = 10;

/// The forced writes on all disks, and the messages between nodes, that one `action` costs.
///
/// Each call is made just after the last has settled, all between two ticks, so that no idle
/// leader's lone decision is counted.
fn cost(plan: Plan, action: Action) -> Result<(u64, u64), Violation> {
    let quick = Duration::from_micros(10);
    let mut world = World::founded(Plan { latency: quick, disk_latency: quick, ..plan }, 1)?;
    let client = world.add_client();
    world.call_and_wait(client, 1, Action::Put(0))?;
    let announced = world.tally()[Fired::PeerMessage] + 2 * (world.plan.nodes() as u64 - 1);
    world.run_until("the leader's tick", SECOND, |world| world.tally()[Fired::PeerMessage] >= announced)?;
    world.run_for(ms(2))?;

    let before = world.tally().clone();
    for _ in 0..CALLS {
        assert_ne!(world.call_and_wait(client, 1, action)?, Outcome::Unknown);
        world.run_for(ms(1))?;
    }
    let [writes, messages] =
        [Fired::LogWrite, Fired::PeerMessage].map(|fired| world.tally()[fired] - before[fired]);
    assert_eq!((writes % CALLS, messages % CALLS), (0, 0), "the calls did not all cost the same");
    Ok((writes / CALLS, messages / CALLS))
}

/// To each of two followers, and back.
const ROUND_TRIP: u64 = 4;
/// One on each of three acceptors.
const FORCED_WRITE: u64 = 3;

#[test]
fn a_stable_slot_takes_one_round_trip_and_one_forced_write_per_acceptor() {
    assert_eq!(cost(Plan::calm(3), Action::Put(1)), Ok((FORCED_WRITE, ROUND_TRIP)));
}

/// On two nodes, since with a third the slowest may get both phases into one write.
#[test]
fn with_the_fast_path_off_it_takes_two_of_each() -> Verdict {
    let fast = cost(Plan::calm(2), Action::Put(1))?;
    let regular = cost(
        Plan { tuning: Tuning { fast_path: false, ..Tuning::default() }, ..Plan::calm(2) },
        Action::Put(1),
    )?;
    assert_eq!((fast, regular), ((2, 2), (4, 4)));
    Ok(())
}

#[test]
fn in_winter_it_takes_one_round_trip_and_no_write() {
    assert_eq!(cost(Plan { mode: Mode::Winter, ..Plan::calm(3) }, Action::Put(1)), Ok((0, ROUND_TRIP)));
}

#[test]
fn a_lease_read_sends_no_peer_message_and_a_quorum_read_one_round() {
    assert_eq!(cost(Plan::calm(3), Action::Get), Ok((0, 0)));
    let plan = Plan { tuning: Tuning { reads: Reads::Quorum, ..Tuning::default() }, ..Plan::calm(3) };
    assert_eq!(cost(plan, Action::Get), Ok((0, ROUND_TRIP)));
}

#[test]
fn concurrent_calls_share_slots_and_groups_share_writes() -> Verdict {
    let mut world = World::founded(Plan { groups: 12, keys: 100, disk_latency: ms(10), ..Plan::calm(1) }, 1)?;
    let client = world.add_client();
    world.call_and_wait(client, 0, Action::Get)?;
    let writes = count(&mut world, Fired::LogWrite, |world| {
        let calls = Vec::from_iter((0..100).map(|key| world.call(client, key, Action::Put(1))));
        calls.into_iter().try_for_each(|call| world.wait_for(call).map(drop))
    })?;
    assert!((0..12).all(|group| world.chosen(group).0 == 1));
    assert!(writes <= 2, "twelve slots took {writes} writes");
    Ok(())
}

#[test]
fn idle_groups_send_nothing_and_write_nothing_with_a_node_down_too() -> Verdict {
    let mut world = World::founded(Plan { groups: 100, ..Plan::calm(3) }, 1)?;
    for _ in 0..2 {
        let before = world.tally().clone();
        world.run_for(5 * SECOND)?;
        assert_eq!(*world.tally(), before);
        world.crash(2, sim::Death::Kill);
        world.run_for(3 * SECOND)?;
    }
    Ok(())
}
