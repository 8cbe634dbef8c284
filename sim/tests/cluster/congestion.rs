//! Links and disks that are slow, and loads that are too much for them.

use loggos_paxos::Tuning;
use sim::{Death, Fired, FloodReport, Machines, Pace};

use crate::*;

const MB: usize = 1_000_000;

fn twelve_groups() -> Plan {
    Plan { groups: 12, ..Plan::calm(3) }
}

fn throttle_all(world: &mut World, bytes_a_second: usize) {
    (0..3).for_each(|node| world.throttle(node, bytes_a_second as u64));
}

fn set_round_trip(world: &mut World, round_trip: Duration) {
    (0..3).for_each(|node| world.lag(node, round_trip / 2, round_trip / 2));
}

/// What becomes of the writes that end in the next `seconds`.
fn watch(world: &mut World, floods: &[usize], seconds: u32) -> Result<FloodReport, Violation> {
    for &flood in floods {
        world.take_flood_report(flood);
    }
    world.run_for(SECOND * seconds)?;
    let mut all = FloodReport::default();
    for FloodReport { done, shed, errors } in floods.iter().map(|&flood| world.take_flood_report(flood)) {
        all.done.extend(done);
        all.shed.extend(shed);
        all.errors.extend(errors);
    }
    Ok(all)
}

fn median(mut spans: Vec<Duration>) -> Duration {
    spans.sort();
    spans[spans.len() / 2]
}

fn led(world: &World, node: usize) -> usize {
    (0..world.plan.groups).filter(|&group| world.leader(group) == Some(node)).count()
}

#[test]
fn n6_large_values_fill_slow_links_with_no_error_and_small_writes_pass() -> Verdict {
    for in_flight in [4, 32] {
        let mut world = World::founded(twelve_groups(), 1)?;
        throttle_all(&mut world, 12_500_000);
        let (large, small) =
            (world.add_flood(Pace::InFlight(in_flight), MB, 24), world.add_flood(Pace::Rate(20), 10, 99));
        world.run_for(6 * SECOND)?;
        let (large, small) = (world.take_flood_report(large), world.take_flood_report(small));
        assert!(large.shed.is_empty() && small.shed.is_empty(), "{large:.1?}");
        assert_eq!([large.errors, small.errors].concat(), []);
        // One node's link carries 6 a second to its two followers, so this takes the leaders spread.
        assert!(large.done.len() >= 6 * 8, "{} of {in_flight}", large.done.len());
        assert!(small.done.len() > 100 && small.done.iter().all(|&took| took < 2 * SECOND));
        world.check_traffic()?;
        world.finish()?;
    }
    Ok(())
}

/// Without their pace, heartbeats would queue for seconds here, and so would the prepares behind them.
#[test]
fn links_that_are_too_slow_even_for_heartbeats_keep_their_leaders() -> Verdict {
    let mut world = World::founded(Plan { shards: vec![3; 3], ..twelve_groups() }, 1)?;
    throttle_all(&mut world, 60_000);
    let flood = world.add_flood(Pace::Rate(10), 10, 99);
    world.run_for(10 * SECOND)?;
    let changes = world.tally()[Fired::LeaderChange];
    assert!(!watch(&mut world, &[flood], 20)?.done.is_empty());
    assert_eq!(world.tally()[Fired::LeaderChange], changes);
    world.speed_network_up();
    world.finish()
}

/// A few writes may run out of time. The ones that take their places do not, so they must not be refused.
#[test]
fn n6_slow_spells_do_not_turn_a_load_that_fits_into_refusals() -> Verdict {
    for seed in 0..3 {
        let mut world = World::founded(twelve_groups().spread(), seed)?;
        throttle_all(&mut world, 2_500_000);
        let flood = world.add_flood(Pace::InFlight(32), MB / 5, 100);
        world.run_for(6 * SECOND)?;
        for _ in 0..3 {
            throttle_all(&mut world, 700_000);
            world.run_for(ms(1500))?;
            throttle_all(&mut world, 2_500_000);
            world.run_for(5 * SECOND)?;
        }
        let FloodReport { shed, errors, .. } = world.take_flood_report(flood);
        assert!(shed.iter().all(|&waited| waited > 2 * SECOND), "{shed:.1?}");
        assert_eq!(errors, []);
        world.finish()?;
    }
    Ok(())
}

/// Offers from half to ten times `capacity` writes of `bytes` a second, from so many clients.
fn assert_no_collapse(
    plan: Plan,
    clients: u32,
    (capacity, bytes): (u32, usize),
    slow_down: fn(&mut World),
) -> Verdict {
    for tenths in [5, 20, 100] {
        let (mut world, offered) = (World::founded(plan.clone(), 1)?, capacity * tenths / 10);
        slow_down(&mut world);
        let floods =
            Vec::from_iter((0..clients).map(|_| world.add_flood(Pace::Rate(offered / clients), bytes, 20)));
        world.run_for(10 * SECOND)?;
        let elections = world.tally()[Fired::Election];
        let (mut shed, mut failed) = (Vec::new(), 0);
        for _ in 0..3 {
            let report = watch(&mut world, &floods, 2)?;
            let rate = report.done.len() as u32 / 2;
            assert!(rate >= offered.min(capacity) * 8 / 10, "{rate} a second of {offered}");
            assert!((0..3).all(|node| world.held_bytes(node) < 48 * MB));
            shed.extend(report.shed);
            failed += report.errors.len() as u32;
        }
        assert!(failed <= capacity / 10, "{failed} writes failed otherwise, at {offered} a second");
        assert_eq!(world.tally()[Fired::Election], elections);
        assert_eq!(shed.is_empty(), tenths < 10);
        assert!(tenths < 100 || median(shed) < ms(50));
        world.check_traffic()?;
        world.speed_network_up();
        world.finish()?;
    }
    Ok(())
}

/// Its requests are so small that it runs out of sequence numbers long before its window is full.
#[test]
fn n7_one_client_with_a_slot_for_each_write_is_refused_at_once_too() -> Verdict {
    let tuning = Tuning { max_batch: 1, pipeline: 1, ..Tuning::default() };
    assert_no_collapse(Plan { tuning, disk_latency: ms(4), ..Plan::calm(3) }, 1, (300, 10), |_| {})
}

/// Together they send more than the leader's window holds, so each is turned away now and then.
#[test]
fn n7_many_clients_of_one_crowded_leader_are_refused_at_once_too() -> Verdict {
    let tuning = Tuning { max_batch: 1, pipeline: 1, ..Tuning::default() };
    let mut world = World::founded(Plan { tuning, disk_latency: ms(1), ..Plan::calm(3) }, 1)?;
    let floods = Vec::from_iter((0..12).map(|_| world.add_flood(Pace::Rate(250), 10, 20)));
    // By then the writes are gone that came before anyone knew the pace.
    world.run_for(14 * SECOND)?;
    let FloodReport { done, shed, errors } = watch(&mut world, &floods, 4)?;
    assert!(world.tally()[Fired::Overloaded] > 0 && done.len() > 4 * 500, "{}", done.len());
    let late = shed.iter().filter(|&&waited| waited > ms(50)).count();
    assert!(late < shed.len() / 10, "{late} of {}", shed.len());
    assert_eq!(errors, []);
    world.finish()
}

/// It leaves more writes waiting than can finish. Sent as their time runs out, they would keep it that way.
#[test]
fn n7_an_interruption_under_overload_leaves_no_lasting_collapse() -> Verdict {
    let tuning = Tuning { max_batch: 1, pipeline: 1, ..Tuning::default() };
    for stall in [ms(900), 6 * SECOND] {
        let mut world = World::founded(Plan { tuning, disk_latency: ms(1), ..Plan::calm(3) }, 1)?;
        let flood = world.add_flood(Pace::Rate(5000), 10, 20);
        world.run_for(5 * SECOND)?;
        let best = watch(&mut world, &[flood], 2)?.done.len();
        (0..3).for_each(|node| world.stall_disk(node, stall));
        world.run_for(stall + SECOND)?;
        for _ in 0..4 {
            let FloodReport { done, errors, .. } = watch(&mut world, &[flood], 2)?;
            assert!(done.len() >= best * 9 / 10, "{} of {best}, after {stall:?}", done.len());
            assert_eq!(errors.first(), None, "after {stall:?}");
        }
        assert!(median(watch(&mut world, &[flood], 1)?.shed) < ms(50));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n7_of_too_much_for_the_links_all_that_they_carry_completes_and_the_rest_is_refused_at_once() -> Verdict {
    [1, 8].into_iter().try_for_each(|clients| {
        assert_no_collapse(twelve_groups().spread(), clients, (320, 4000), |world| {
            throttle_all(world, MB);
            set_round_trip(world, ms(50));
        })
    })
}

#[test]
fn n7_the_same_holds_for_the_disks() -> Verdict {
    let plan = Plan { disk_rate: Some(1_400_000), ..twelve_groups().spread() };
    assert_no_collapse(plan, 1, (320, 4000), |_| {})
}

#[test]
fn n8_a_slow_node_gives_its_groups_away_and_takes_them_back() -> Verdict {
    for plan in [twelve_groups(), twelve_groups().spread()] {
        let mut world = World::founded(plan, 1)?;
        let (flood, slow) = (world.add_flood(Pace::Rate(200), 100, 99), roles(&world).0);
        let (share, name) = (led(&world, slow), world.address(slow).name);
        world.lag(slow, ms(40), ms(120));
        world.run_until("the move", 5 * SECOND, |world| led(world, slow) == 0)?;
        let status = world.status().unwrap();
        let named = status.nodes.iter().filter(|node| node.is_slow).map(|node| &node.address.name);
        assert_eq!(Vec::from_iter(named), [&name]);
        assert!(status.node(&name).unwrap().peers.iter().all(|peer| peer.round_trip > Some(ms(40))));
        world.run_for(SECOND)?;
        assert_eq!(count(&mut world, Fired::Election, |world| world.run_for(20 * SECOND))?, 0);

        world.speed_network_up();
        world.run_until("the return", 6 * SECOND, |world| led(world, slow) == share)?;
        let report = world.take_flood_report(flood);
        assert_eq!((report.errors, report.shed), (Vec::new(), Vec::new()));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn a_group_that_is_stuck_does_not_keep_a_clients_window_from_the_others() -> Verdict {
    let mut world = World::founded(Plan { machines: Machines::Slow, ..twelve_groups().spread() }, 1)?;
    let flood = world.add_flood(Pace::Rate(600), 10_000, 999);
    world.stall_machines(0, 4 * SECOND);
    world.run_for(2 * SECOND)?;
    assert!(watch(&mut world, &[flood], 2)?.done.len() > 2 * 300);
    world.finish()
}

#[test]
fn the_smallest_window_makes_no_write_wait_for_a_resend() -> Verdict {
    let mut plan = Plan::calm(3);
    plan.limits.follower_bytes = 1;
    let resend = plan.limits.protocol.resend;
    let mut world = World::founded(plan, 1)?;
    let flood = world.add_flood(Pace::InFlight(1), 1000, 9);
    world.run_for(SECOND)?;
    let report = watch(&mut world, &[flood], 2)?;
    assert!(report.done.len() > 100 && report.done.iter().all(|&took| took < resend));
    world.finish()
}

/// A cluster with one group of about `megabytes`, and a follower that has just started blank.
fn with_blank_follower(plan: Plan, megabytes: usize) -> Result<(World, usize), Violation> {
    let mut world = World::founded(plan, 1)?;
    let (filler, blank) = (world.add_flood(Pace::InFlight(8), MB / 10, megabytes * 10), roles(&world).1[0]);
    world.run_until("filling", 60 * SECOND, |world| world.tally()[Fired::Command] > megabytes as u64 * 30)?;
    world.retire(filler);
    world.run_for(SECOND)?;
    world.wipe(blank);
    world.start(blank)?;
    Ok((world, blank))
}

/// So much of the log is kept in memory, and little on disk.
fn small_log(log_bytes: usize) -> Plan {
    let mut plan = Plan::calm(3);
    plan.limits.log_bytes = log_bytes;
    plan.limits.wal.bytes = MB;
    plan
}

#[test]
fn n9_a_snapshot_and_the_log_each_fill_a_long_link() -> Verdict {
    // A chunk or a page at a time would take 4 s for the snapshot, and 12 s for the log.
    for (in_memory, on_disk, is_snapshot, limit) in
        [(1, 1, true, ms(2000)), (99, 1, false, ms(3000)), (1, 64, false, ms(3000))]
    {
        let mut plan = small_log(in_memory * MB);
        plan.limits.wal.bytes = on_disk * MB;
        let (mut world, blank) = with_blank_follower(plan, 20)?;
        set_round_trip(&mut world, ms(200));
        let (chosen, limit) = (world.chosen(0), limit + SECOND);
        world.run_until("catching up", limit, |world| {
            world.replica(blank, 0).is_some_and(|it| it.chosen() >= chosen)
        })?;
        world.run_for(ms(10))?;
        assert_eq!(world.tally()[Fired::Installed] > 0, is_snapshot);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n9_a_transfer_outlasts_chunks_or_pages_that_take_longer_than_any_time_out_and_a_new_link() -> Verdict {
    // The state has 3 MB, and the log about 10.
    for (plan, limit, snapshots) in
        [(small_log(MB / 10), 30 * SECOND, 1), (log_on_disk(MB / 10), 55 * SECOND, 0)]
    {
        let (mut world, blank) = with_blank_follower(plan, 3)?;
        throttle_all(&mut world, 200_000);
        world.run_for(8 * SECOND)?;
        world.relocate(blank);
        world.heal_network();
        await_ready(&mut world, blank, limit)?;
        assert_eq!([Fired::Installed, Fired::Discarded].map(|fired| world.tally()[fired]), [snapshots, 0]);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn n9_a_receiver_with_a_long_election_timeout_keeps_a_sender_with_a_short_one_waiting() -> Verdict {
    let (mut world, blank) = with_blank_follower(small_log(MB / 10), 3)?;
    world.crash(blank, Death::Kill);
    world.plan.election_timeouts.insert(blank, 5 * SECOND);
    world.start(blank)?;
    world.run_until("a chunk", 9 * SECOND, |world| world.has_job(blank, "store"))?;
    world.stall_disk(blank, 8 * SECOND);
    await_ready(&mut world, blank, 15 * SECOND)?;
    assert_eq!([Fired::Installed, Fired::Discarded].map(|fired| world.tally()[fired]), [1, 0]);
    world.finish()
}

/// Like `small_log`, but the disk has the whole log, so a follower is sent that.
fn log_on_disk(log_bytes: usize) -> Plan {
    let mut plan = small_log(log_bytes);
    plan.limits.wal.bytes = 64 * MB;
    plan
}

#[test]
fn n10_pages_from_the_disk_give_way_to_one_snapshot_if_the_log_is_recycled_first() -> Verdict {
    let mut plan = log_on_disk(MB / 4);
    plan.limits.protocol =
        loggos_paxos::ProtocolLimits { page_bytes: 50_000, ..*plan.limits.protocol }.into();
    let (mut world, blank) = with_blank_follower(plan, 10)?;
    world.throttle(roles(&world).0, 1_500_000);
    let flood = world.add_flood(Pace::Rate(50), 10_000, 5);
    // It gains half a megabyte a second, and the leader's log reaches its budget within a minute.
    await_ready(&mut world, blank, 80 * SECOND)?;
    assert!(world.tally()[Fired::ReadForCatchUp] > 500);
    assert_eq!(world.tally()[Fired::Installed], 1);
    assert_eq!(world.take_flood_report(flood).errors, []);
    world.finish()
}

#[test]
fn n10_a_snapshot_that_outlasts_the_log_in_memory_is_still_the_only_one() -> Verdict {
    for machines in [Machines::Durable, Machines::Inline] {
        let mut plan = Plan { machines, ..small_log(MB / 4) };
        plan.limits.protocol =
            loggos_paxos::ProtocolLimits { page_bytes: 50_000, ..*plan.limits.protocol }.into();
        let (mut world, blank) = with_blank_follower(plan, 10)?;
        let leader = roles(&world).0;
        // After the other follower's share, the link has little more room than the writes take.
        world.throttle(leader, 1_500_000);
        let flood = world.add_flood(Pace::Rate(50), 10_000, 5);
        for _ in 0..10 {
            world.run_for(SECOND)?;
            assert!(world.held_bytes(leader) < 8 * MB);
        }
        await_ready(&mut world, blank, 40 * SECOND)?;
        assert!(world.tally()[Fired::Unspilled] > 50);
        assert_eq!(world.tally()[Fired::Installed], 1);
        assert_eq!(world.take_flood_report(flood).errors, []);
        world.finish()?;
    }
    Ok(())
}
