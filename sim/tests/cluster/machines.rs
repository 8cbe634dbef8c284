//! State machines that are slow, keep their own files, or have alarms; and their subscribers.

use loggos::shard::ShardLimits;
use loggos_kv::{
    Condition,
    internal::{Command, Reply},
};
use loggos_paxos::ProtocolLimits;
use loggos_storage::WalLimits;
use sim::{Death, Fired, Machines, Plan};

use crate::*;

#[test]
fn a_slow_machine_costs_no_leadership_and_holds_memory_within_bounds() -> Verdict {
    for machines in [Machines::Slow, Machines::Durable] {
        // A follower that is stuck is still sent one window of pages.
        let protocol = ProtocolLimits { page_bytes: 8 << 10, ..ProtocolLimits::default() }.into();
        let limits =
            ShardLimits { protocol, log_bytes: 16 << 10, follower_bytes: 16 << 10, ..Plan::calm(3).limits };
        let mut world = World::founded(Plan { machines, limits, keys: 40, ..Plan::calm(3) }, 1)?;
        let (leader, others) = roles(&world);
        world.add_busy_client(8, ms(10));
        let elections = count(&mut world, Fired::Election, |world| {
            world.stall_machines(leader, 3 * SECOND);
            world.run_for(4 * SECOND)?;
            world.stall_machines(others[0], 10 * SECOND);
            assert!(count(world, Fired::Command, |world| world.run_for(9 * SECOND))? > 3000);
            assert!(world.held_bytes(others[0]) < 128 << 10, "{}", world.held_bytes(others[0]));
            world.run_for(3 * SECOND)
        })?;
        assert_eq!((elections, failed_calls(&world)), (0, 0));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_machine_with_its_own_files_is_given_only_what_follows_its_last_commit() -> Verdict {
    for seed in 0..20 {
        let mut world =
            World::founded(Plan { machines: Machines::Durable, keys: 40, ..Plan::calm(1) }, seed)?;
        world.add_busy_client(8, ms(10));
        world.run_for(5 * SECOND + ms(53 * seed))?;
        world.crash(0, Death::PowerCut);
        let replayed = count(&mut world, Fired::Applied, |world| world.start(0))?;
        assert!(replayed * 4 < world.tally()[Fired::Command] && world.tally()[Fired::Resumed] == 1);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_machine_whose_files_are_gone_gets_its_state_from_a_peer() -> Verdict {
    let limits = ShardLimits {
        wal: WalLimits {
            segment_bytes: 64 << 10,
            bytes: 128 << 10,
            group_bytes: 0,
            ..Plan::calm(3).limits.wal
        },

        log_bytes: 16 << 10,
        ..Plan::calm(3).limits
    };
    let mut world =
        World::founded(Plan { machines: Machines::Durable, limits, keys: 40, ..Plan::calm(3) }, 1)?;
    world.add_busy_client(8, ms(10));
    world.run_for(3 * SECOND)?;
    world.stop(1)?;
    world.rot(1, "state-0-0").unwrap();
    world.start(1)?;
    await_ready(&mut world, 1, 5 * SECOND)?;
    assert!(world.tally()[Fired::SetAside] == 0 && world.tally()[Fired::Installed] > 0);
    world.finish()
}

#[test]
fn a_machine_that_cannot_read_its_files_lets_no_reply_out_and_is_rebuilt_while_its_node_runs() -> Verdict {
    let mut wrong_replies = 0;
    for seed in 0..12 {
        let limits = ShardLimits { log_bytes: 16 << 10, ..Plan::calm(3).limits };
        let plan = Plan { machines: Machines::Durable, groups: 2, limits, keys: 40, ..Plan::calm(3) };
        let mut world = World::founded(plan, seed)?;
        let client = world.add_busy_client(8, ms(10));
        world.run_for(3 * SECOND)?;
        // The leader or a follower, and with nothing to do or under load.
        let victim = (world.leader(0).unwrap() + seed as usize % 2) % 3;
        if seed % 3 == 0 {
            world.retire(client);
            world.run_for(SECOND)?;
        }
        while !world.rot_state(victim, 0, ms(200))? {
            world.run_for(ms(1))?;
        }
        world.run_until("a snapshot", 5 * SECOND, |world| world.tally()[Fired::Installed] > 0)?;
        await_ready(&mut world, victim, 5 * SECOND)?;
        assert!(world.is_up(victim) && world.tally()[Fired::SetAside] == 0);
        assert_eq!((world.tally()[Fired::Installed], failed_calls(&world)), (1, 0));
        wrong_replies += world.tally()[Fired::WrongReply];
        world.finish()?;
    }
    assert!(wrong_replies > 0);
    Ok(())
}

#[test]
fn a_start_that_finds_a_machines_files_damaged_sets_only_those_aside() -> Verdict {
    let plan = Plan { machines: Machines::Durable, groups: 2, ..Plan::calm(3) };
    let mut world = World::founded(plan, 0)?;
    world.add_busy_client(8, ms(10));
    world.run_for(2 * SECOND)?;
    while !world.rot_state(1, 0, Duration::ZERO)? {
        world.run_for(ms(1))?;
    }
    world.crash(1, Death::Kill);
    world.start(1)?;
    await_ready(&mut world, 1, 5 * SECOND)?;
    assert_eq!(world.tally()[Fired::SetAside], 0);
    world.finish()
}

#[test]
fn a_key_is_read_until_its_time_and_never_after_even_across_a_change_of_leader() -> Verdict {
    for (seed, machines) in (0..12).zip([Machines::Inline, Machines::Slow].into_iter().cycle()) {
        let mut world = World::founded(Plan { machines, ..Plan::calm(3) }, seed)?;
        let (client, key, lifetime) = (world.add_client(), &b"brief"[..], SECOND + ms(7 * seed));
        let sent = world.now();
        world.ask(
            client,
            Command::Write {
                key,
                condition: Condition::Always,
                value: Some(b""),
                micros: lifetime.as_micros() as u64,
            },
        )?;
        let written = world.now();
        if seed >= 6 {
            world.crash(roles(&world).0, Death::Kill);
        }
        while world.now() < written + 2 * lifetime {
            let asked = world.now();
            let is_there = Reply::decode(&world.ask(client, Command::Get { key })?) != Some(Reply::Absent);
            assert!(if is_there { asked < written + lifetime } else { world.now() > sent + lifetime });
        }
        assert_eq!(world.tally()[Fired::Woken], 1);
    }
    Ok(())
}

#[test]
fn a_subscriber_misses_and_repeats_nothing_while_leaders_die_and_requests_are_chosen_twice() -> Verdict {
    let mut world = World::founded(Plan { keys: 40, ..Plan::calm(3) }, 1)?;
    let busy = [world.add_busy_client(8, ms(10)), world.add_expiring_writer(ms(200))];
    world.add_subscriber(0);
    for _ in 0..10 {
        world.run_for(SECOND)?;
        let (leader, _) = roles(&world);
        world.lose_replies_in_transit();
        world.crash(leader, Death::PowerCut);
        world.start(leader)?;
    }
    for client in busy {
        world.retire(client);
    }
    world.run_for(5 * SECOND)?;
    let tally = world.tally();
    assert!(tally[Fired::Repeated] > 0 && tally[Fired::Woken] > 0 && tally[Fired::FeedCompacted] == 0);
    assert_eq!(tally[Fired::Broadcast], tally[Fired::Command] + tally[Fired::Woken]);
    world.finish()
}

#[test]
fn replies_that_there_is_no_room_to_keep_are_asked_for_again() -> Verdict {
    let limits = ShardLimits { round_bytes: 1, ..Plan::calm(3).limits };
    let mut world = World::founded(Plan { limits, keys: 40, ..Plan::calm(3) }, 1)?;
    (0..4).for_each(|_| _ = world.add_busy_client(2, ms(5)));
    world.add_subscriber(0);
    world.run_for(2 * SECOND)?;
    assert!(world.tally()[Fired::Interrupted] > 0 && world.tally()[Fired::FeedCompacted] > 0);
    world.finish()?;
    assert_eq!(failed_calls(&world), 0);
    Ok(())
}
