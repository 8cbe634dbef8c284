//! Disks that rot, fail, fill and hang, and the snapshots that keep them from filling.

use loggos::shard::ShardLimits;
use loggos_client::{Cause, Error};
use loggos_core::Mode;
use loggos_paxos::ProtocolLimits;
use loggos_storage::WalLimits;
use sim::{Death, Fired, Plan};

use crate::*;

pub(crate) const SEGMENT: usize = 64 << 10;

/// Limits under which a second of load turns the log over several times.
pub(crate) fn tight(nodes: usize) -> Plan {
    let calm = Plan::calm(nodes);
    let limits = ShardLimits {
        wal: WalLimits {
            segment_bytes: SEGMENT,
            bytes: 2 * SEGMENT,
            group_bytes: 0,
            backlog_bytes: 32 << 10,
            ..calm.limits.wal
        },

        log_bytes: 32 << 10,
        protocol: ProtocolLimits { gap_bytes: 4 << 10, ..ProtocolLimits::default() }.into(),
        queue_bytes: 16 << 10,
        chunk_bytes: 512,
        ..calm.limits.clone()
    };
    Plan { limits, keys: 60, ..calm }
}

pub(crate) fn disk_bytes(world: &World, node: usize) -> usize {
    world.files(node).map(|(_, size)| size).sum()
}

/// Cuts the last file whose name has this `ending` short, so that it loses both copies of something.
fn ruin(world: &mut World, node: usize, ending: &str) -> String {
    let name = world
        .files(node)
        .map(|(name, _)| name)
        .filter(|name| name.ends_with(ending))
        .last()
        .unwrap()
        .to_owned();
    world.cut_short(node, &name);
    name
}

/// Ruins one of a node's files, and asserts that it sets them all aside.
fn assert_sets_aside(world: &mut World, node: usize, ending: &str, changes: u32) -> Verdict {
    world.stop(node)?;
    let (file, earlier) = (ruin(world, node, ending), world.tally()[Fired::SetAside]);
    let before = Vec::from_iter(world.files(node).map(|(name, size)| (format!("damaged-1/{name}"), size)));
    world.start_and_cut_power(node, changes)?;
    world.start(node)?;
    assert_eq!(world.tally()[Fired::SetAside], earlier + 1);
    let is_kept = |(name, size): &(String, usize)| world.files(node).any(|found| found == (name, *size));
    assert!(before.iter().filter(|(name, _)| !name.ends_with(".tmp")).all(is_kept), "after damage to {file}");
    Ok(())
}

#[test]
fn d2_damaged_files_are_set_aside_through_any_power_cut_and_the_node_votes_again() -> Verdict {
    for ending in ["snapshot", "wal", "manifest", "identity"] {
        for changes in 0..16 {
            let mut world = busy(Plan { groups: 2, ..tight(3) }, changes.into())?;
            assert_sets_aside(&mut world, 1, ending, changes)?;
            await_ready(&mut world, 1, 3 * SECOND)?;
            // From here on the cluster depends on its vote.
            world.crash(0, Death::Kill);
            world.finish()?;
            assert_eq!(failed_calls(&world), 0);
        }
    }
    Ok(())
}

#[test]
fn d3_damage_on_a_majority_or_on_the_only_holder_left_gives_no_service() -> Verdict {
    for seed in 0..10 {
        let mut world = busy(tight(3), seed)?;
        // The third node is whole, but lacks the last writes.
        world.crash(2, Death::Kill);
        world.run_for(3 * SECOND)?;
        world.crash(1, Death::Kill);
        assert_sets_aside(&mut world, 0, "0.snapshot", u32::MAX)?;
        if seed % 2 == 0 {
            assert_sets_aside(&mut world, 1, "0.snapshot", u32::MAX)?;
        }
        world.start(2)?;

        let client = world.add_client();
        assert_eq!(world.call_and_wait(client, 0, Action::Get)?, Outcome::DidNotHappen);
        assert!(matches!(world.last_error(client).unwrap().cause(), Cause::NoQuorum(_)));
        if seed % 2 == 1 {
            world.start(1)?;
            world.finish()?;
        }
    }
    Ok(())
}

#[test]
fn d3_a_node_with_the_only_copy_refuses_to_start_until_it_is_mended() -> Verdict {
    let mut world = busy(tight(1), 1)?;
    world.stop(0)?;
    let file = ruin(&mut world, 0, "snapshot");
    world.start(0)?;
    assert!(!world.is_up(0) && world.exit_reason(0).unwrap().contains(&file));
    world.mend_disk(0);
    world.start(0)?;
    world.finish()
}

#[test]
fn d4_after_a_failed_write_nothing_more_is_written_or_acknowledged() -> Verdict {
    for changes in 0..30 {
        let mut world = busy(tight(1), changes.into())?;
        world.fail_disk(0, changes);
        world.run_until("the failure", SECOND, |world| !world.is_up(0))?;
        assert!(world.exit_reason(0).unwrap().contains("the simulated disk failed"));
        assert_eq!(world.tally()[Fired::DiskError], 1);

        // Had the failed write been acknowledged, this would lose it.
        world.crash(0, Death::PowerCut);
        world.start(0)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn d5_a_full_or_hanging_disk_costs_its_node_the_lead_until_it_recovers() -> Verdict {
    for is_full in [true, false] {
        let mut world = busy(tight(3), 1)?;
        let (leader, _) = roles(&world);
        if is_full {
            world.fill_disk(leader)
        } else {
            world.stall_disk(leader, 10 * SECOND)
        }
        world.run_until("a new leader", 3 * SECOND, |world| {
            world.leader(0).is_some_and(|new| new != leader)
        })?;
        assert!(count(&mut world, Fired::Command, |world| world.run_for(5 * SECOND))? > 500);
        assert_eq!(world.tally()[Fired::DiskFull] > 0, is_full);
        assert!(world.is_up(leader) && world.held_bytes(leader) < 256 << 10);

        world.mend_disk(leader);
        world.run_until("its return", 15 * SECOND, |world| world.leader(0) == Some(leader))?;
        world.finish()?;
        assert_eq!(failed_calls(&world), 0);
    }
    Ok(())
}

#[test]
fn d5_a_disk_that_is_always_behind_does_not_starve_the_groups_that_its_node_led() -> Verdict {
    let limits = ShardLimits {
        wal: WalLimits { write_bytes: 512, backlog_bytes: 2048, ..Plan::calm(3).limits.wal },
        ..Plan::calm(3).limits
    };
    let mut world = World::founded(Plan { limits, groups: 3, keys: 30, ..Plan::calm(3) }.spread(), 1)?;
    world.add_busy_client(16, ms(5));
    assert_eq!(world.leader(2), Some(2));
    let chosen = world.chosen(2);
    // Each request is answered well within the time that would count as a hang.
    for _ in 0..60 {
        world.stall_disk(2, ms(100));
        world.run_for(ms(100))?;
    }
    assert!(world.leader(2).is_some_and(|leader| leader != 2) && world.chosen(2).0 > chosen.0 + 100);
    world.finish()
}

#[test]
fn d5_a_start_on_a_full_disk_first_frees_what_it_can() -> Verdict {
    let mut world = busy(Plan { value_size: 200, ..tight(1) }, 1)?;
    let has_draft = |world: &World| world.files(0).any(|(name, _)| name.ends_with("snapshot.tmp"));
    world.run_until("a snapshot under way", 5 * SECOND, has_draft)?;
    world.fill_disk(0);
    world.crash(0, Death::Kill);
    world.start(0)?;
    assert!(!world.is_up(0) && !has_draft(&world));
    world.mend_disk(0);
    world.start(0)?;
    world.finish()
}

#[test]
fn d5_a_stall_of_200_ms_on_any_or_all_disks_causes_no_election() -> Verdict {
    let mut world = busy(Plan::calm(3), 1)?;
    let elections = count(&mut world, Fired::Election, |world| {
        for stalled in [&[0][..], &[1], &[0, 1, 2]] {
            stalled.iter().for_each(|&node| world.stall_disk(node, ms(200)));
            world.run_for(SECOND)?;
        }
        world.finish()
    })?;
    assert_eq!((elections, failed_calls(&world)), (0, 0));
    Ok(())
}

#[test]
fn d6_a_crash_at_any_step_of_saving_sending_or_installing_leaves_one_whole_state() -> Verdict {
    let mut cut_short = 0;
    for (kind, victim) in [("save", 0), ("produce", 0), ("store", 2), ("restore", 2)] {
        for step in 0..16 {
            let mut world = busy(Plan { value_size: 200, ..tight(3) }, step)?;
            world.crash(2, Death::Kill);
            world.run_for(SECOND)?;
            world.start(2)?;
            for _ in 0..if kind == "restore" { 1 } else { 1 + step / 2 % 6 } {
                world.run_until("the last job's end", 5 * SECOND, |world| !world.has_job(victim, kind))?;
                world.run_until(kind, 5 * SECOND, |world| world.has_job(victim, kind))?;
            }
            world.crash(victim, if step % 2 == 0 { Death::PowerCut } else { Death::Kill });
            world.start(victim)?;
            assert!(world.files(victim).all(|(name, _)| !name.ends_with(".tmp")));
            world.finish()?;
            cut_short += world.tally()[Fired::JobCut];
        }
    }
    assert!(cut_short > 0);
    Ok(())
}

#[test]
fn d7_with_a_follower_stopped_or_slow_all_levels_off_and_one_snapshot_brings_it_back() -> Verdict {
    for (mode, is_slow) in [(Mode::ForcedLog, false), (Mode::ForcedLog, true), (Mode::Winter, false)] {
        let mut world = busy(Plan { mode, ..tight(3) }, 1)?;
        if is_slow {
            world.stall_disk(2, 20 * SECOND)
        } else {
            world.pause(2)
        }
        for _ in 0..200 {
            world.run_for(ms(100))?;
            for node in 0..3 {
                assert!(world.held_bytes(node) < 192 << 10 && disk_bytes(&world, node) < 8 * SEGMENT);
            }
        }
        assert!(world.chosen(0).0 > 2000, "the log was many times those bounds");

        world.resume(2);
        let is_level = |world: &World| world.replica(2, 0).unwrap().chosen().0 + 5 >= world.chosen(0).0;
        world.run_until("catching up under load", 3 * SECOND, is_level)?;
        world.run_for(5 * SECOND)?;
        assert_eq!((world.tally()[Fired::Installed], failed_calls(&world)), (1, 0));
        world.finish()?;
    }
    Ok(())
}

#[test]
fn o4_overload_meets_back_pressure_and_throughput_holds() -> Verdict {
    let mut rates = Vec::new();
    for clients in [4, 40] {
        let mut world = World::founded(
            Plan { disk_latency: ms(20), keys: 100_000, timeout: 60 * SECOND, ..tight(3) },
            1,
        )?;
        (0..clients).for_each(|_| _ = world.add_busy_client(50, ms(1)));
        world.run_for(SECOND)?;
        rates.push(count(&mut world, Fired::Command, |world| {
            (0..100)
                .try_for_each(|_| world.run_for(ms(20)).map(|()| assert!(world.held_bytes(0) < 512 << 10)))
        })?);
        assert!(clients == 4 || world.tally()[Fired::Busy] > 0);
        assert_eq!(failed_calls(&world), 0);
        world.check_history()?;
    }
    assert!(rates[1] * 10 >= rates[0] * 9, "{rates:?}");
    Ok(())
}

#[test]
fn an_idle_group_is_saved_once_and_then_pins_no_segment() -> Verdict {
    let mut world = World::founded(Plan { groups: 2, ..tight(1) }, 1)?;
    let (client, idle, hot) = (world.add_client(), world.spare_key(0), world.spare_key(1));
    world.call_and_wait(client, idle, Action::Put(7))?;
    for value in 0..1000 {
        world.call_and_wait(client, hot, Action::Put(value))?;
    }
    assert!(world.tally()[Fired::Recycled] > 40 && disk_bytes(&world, 0) < 8 * SEGMENT);
    world.crash(0, Death::PowerCut);
    world.start(0)?;
    assert_eq!(world.call_and_wait(client, idle, Action::Get)?, Outcome::Saw(Some(7)));
    world.finish()
}

#[test]
fn snapshots_cost_at_most_twice_the_log_however_large_the_state() -> Verdict {
    let chunk_bytes = 4096;
    let limits = ShardLimits { chunk_bytes, ..tight(1).limits };
    let mut world = World::founded(Plan { limits, value_size: 3000, ..tight(1) }, 1)?;
    let client = world.add_client();
    for value in 0..3000 {
        world.call_and_wait(client, 1 + 3 * (value as u64 % 600), Action::Put(value))?;
    }
    // Each write here takes one sector, and a chunk is as large. The state is 14 times `wal_bytes`.
    let (saved, logged) = (world.tally()[Fired::Saved], world.tally()[Fired::LogWrite]);
    assert!(saved > 1000 && saved < 2 * logged, "{saved} chunks for {logged} writes");
    Ok(())
}

#[test]
fn a_change_of_shards_keeps_everything_wherever_the_power_fails() -> Verdict {
    let mut cuts = 0;
    for (from, to) in [(1, 3), (3, 2)] {
        for changes in 0..70 {
            let mut world =
                busy(Plan { groups: 4, shards: vec![from], keys: 12, ..tight(1) }, changes.into())?;
            world.crash(0, Death::Kill);
            world.plan.shards[0] = to;
            world.start_and_cut_power(0, changes)?;
            cuts += u32::from(!world.is_up(0));
            // An interrupted change can be finished, or abandoned.
            world.plan.shards[0] = if changes % 2 == 0 { to } else { from };
            world.start(0)?;
            world.finish()?;
        }
    }
    assert!((40..140).contains(&cuts), "the cuts must cover every step, and there were {cuts}");
    Ok(())
}

#[test]
fn at_its_quota_the_store_refuses_writes_but_serves_reads_and_deletes() -> Verdict {
    let mut world = World::founded(
        Plan { quota: 2000, value_size: 500, groups: 2, shards: vec![2; 3], ..Plan::calm(3) },
        1,
    )?;
    let client = world.add_client();
    for key in [1, 2, 4, 5] {
        assert_eq!(world.call_and_wait(client, key, Action::Put(1))?, Outcome::Done);
    }
    world.run_for(SECOND)?;
    let calls = [(7, Action::Put(1)), (1, Action::Get), (3, Action::Increment), (2, Action::Delete)]
        .map(|(key, action)| world.call(client, key, action));
    let outcomes = calls.into_iter().map(|call| world.wait_for(call)).collect::<Result<Vec<_>, _>>()?;
    assert_eq!(
        outcomes,
        [Outcome::DidNotHappen, Outcome::Saw(Some(1)), Outcome::DidNotHappen, Outcome::Done]
    );
    assert_eq!(world.last_error(client), Some(&Error::DidNotHappen(Cause::OverQuota(2000))));
    world.run_for(SECOND)?;
    assert_eq!(world.call_and_wait(client, 7, Action::Put(1))?, Outcome::Done);
    world.finish()
}
