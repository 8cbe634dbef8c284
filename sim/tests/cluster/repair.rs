//! Rot that is repaired, disks that go back in time, and files that follow the state and the release.

use loggos::shard::{ScrubLimits, ShardLimits};
use loggos_kv::internal::Command;
use loggos_storage::{Inspection, inspect};
use sim::{Build, Death, Fired};

use crate::{
    disks::{SEGMENT, disk_bytes, tight},
    *,
};

/// Sets a key of `group` to a value that is found nowhere else.
fn put(world: &mut World, client: usize, group: u32, value: &str) -> Verdict {
    let mut keys = (0..)
        .map(|number| format!("{}-{number}", value.len() + usize::from(value.as_bytes()[value.len() - 1])));
    let key = keys
        .find(|key| loggos_kv::route(key.as_bytes()) % u64::from(world.plan.groups) == u64::from(group))
        .unwrap();
    world.ask(client, Command::Put { key: key.as_bytes(), value: value.as_bytes() }).map(drop)
}

/// Flips a bit wherever the files with this `ending` hold `text`.
fn flip(world: &mut World, node: usize, ending: &str, text: &str) {
    let flips = world.tamper(node, |disk| {
        let files = disk.files.iter_mut().filter(|(name, _)| name.ends_with(ending));
        let flip = |file: &mut Vec<u8>| {
            file.windows(text.len()).position(|it| it == text.as_bytes()).map(|at| file[at] ^= 1)
        };
        files.filter_map(|(_, file)| flip(file)).count()
    });
    assert!(flips > 0, "no {ending} holds {text}");
}

fn is_flawless(found: Inspection) -> bool {
    found.files.iter().all(|file| file.verdict.is_ok() && (file.is_history || file.flaws.is_empty()))
}

fn restart_all(world: &mut World) -> Verdict {
    (0..world.plan.nodes()).for_each(|node| world.crash(node, Death::PowerCut));
    (0..world.plan.nodes()).try_for_each(|node| world.start(node))
}

#[test]
fn d10_a_slot_that_has_rotted_on_all_nodes_but_one_is_all_that_is_copied() -> Verdict {
    // With little memory, the good copy must be read from the log.
    for log_bytes in [1 << 20, 500] {
        let mut plan = Plan::calm(3);
        (plan.limits.log_bytes, plan.limits.wal.retention.least_bytes) = (log_bytes, usize::MAX);
        let mut world = World::founded(plan, 1)?;
        let client = world.add_patient_client();
        for value in 0..30 {
            put(&mut world, client, 0, &format!("value {value:02}"))?;
        }
        world.run_for(SECOND)?;
        for (node, values) in [["05", "10"], ["10", "15"], ["15", "05"]].into_iter().enumerate() {
            values.iter().for_each(|value| flip(&mut world, node, ".wal", &format!("value {value}")));
        }
        let pages = count(&mut world, Fired::CatchUp, |world| {
            restart_all(world)?;
            (0..3).try_for_each(|node| await_ready(world, node, 3 * SECOND))
        })?;
        let tally = world.tally();
        assert!(
            (6..=12).contains(&pages) && tally[Fired::SetAside] + tally[Fired::Installed] == 0,
            "{pages} pages"
        );
        assert_eq!(tally[Fired::ReadForRepair] > 0, log_bytes == 500);

        world.run_for(2 * SECOND)?;
        assert!((0..3).all(|node| is_flawless(world.tamper(node, |disk| inspect(disk).unwrap()))));
        let files = world.tamper(0, |disk| inspect(disk).unwrap().files);
        assert!(files.iter().any(|file| file.is_history && !file.flaws.is_empty()), "{files:?}");
        world.finish()?;
    }
    Ok(())
}

#[test]
fn d10_a_damaged_snapshot_costs_its_own_group_alone() -> Verdict {
    let mut world = World::founded(Plan { groups: 2, ..tight(3) }, 1)?;
    let client = world.add_patient_client();
    put(&mut world, client, 0, "in group 0")?;
    put(&mut world, client, 1, "in group 1")?;
    let busy = world.add_busy_client(4, ms(20));
    world.run_for(2 * SECOND)?;
    world.retire(busy);
    world.run_for(SECOND)?;
    for (node, text) in [(0, "in group 0"), (1, "in group 0"), (2, "in group 1")] {
        flip(&mut world, node, ".snapshot", text);
    }
    let installed = count(&mut world, Fired::Installed, |world| {
        restart_all(world)?;
        (0..3).try_for_each(|node| await_ready(world, node, 5 * SECOND))
    })?;
    assert_eq!((installed, world.tally()[Fired::SetAside]), (3, 0));
    world.finish()
}

#[test]
fn d10_with_no_good_copy_only_that_group_stops_and_it_goes_on_once_one_is_back() -> Verdict {
    let mut world = World::founded(Plan { groups: 2, ..tight(3) }, 1)?;
    let client = world.add_patient_client();
    put(&mut world, client, 0, "precious")?;
    world.run_for(SECOND)?;
    (0..2).for_each(|node| flip(&mut world, node, ".wal", "precious"));
    restart_all(&mut world)?;
    world.crash(2, Death::Kill);

    // The other group turns the log over many times, and the gap outlives that and a restart.
    let key = world.spare_key(1);
    for value in 0..300 {
        assert_eq!(world.call_and_wait(client, key, Action::Put(value))?, Outcome::Done);
    }
    assert!(disk_bytes(&world, 0) < 8 * SEGMENT);
    restart_all(&mut world)?;
    world.crash(2, Death::Kill);
    world.run_for(3 * SECOND)?;
    let status = world.status().unwrap();
    assert_eq!((&status.groups[0].leader, status.groups[0].damaged.len()), (&None, 2));
    assert!(status.groups[1].leader.is_some() && status.groups[1].damaged.is_empty());

    world.start(2)?;
    (0..3).try_for_each(|node| await_ready(&mut world, node, 5 * SECOND))?;
    world.finish()
}

#[test]
fn d10_the_scrub_rids_running_nodes_of_rot_with_nothing_copied() -> Verdict {
    for seed in 0..10 {
        let scrub = ScrubLimits { rest: SECOND, pause: ms(0), ..ScrubLimits::default() };
        let limits = ShardLimits { scrub, idle_housekeeping: ms(50), ..tight(3).limits };
        let mut world = World::founded(Plan { groups: 2, limits, ..tight(3) }, seed)?;
        let busy = world.add_busy_client(4, ms(20));
        world.run_for(SECOND)?;
        world.retire(busy);
        world.run_for(SECOND)?;
        assert!(world.rot_everywhere(30) > 10 && world.tally()[Fired::RotFound] == 0);
        world.run_for(5 * SECOND)?;
        assert!(
            (0..3).all(|node| is_flawless(world.tamper(node, |disk| inspect(disk).unwrap()))),
            "seed {seed}"
        );
        assert_eq!(world.tally()[Fired::RepairAsked] + world.tally()[Fired::Installed], 0);
        restart_all(&mut world)?;
        world.finish()?;
    }
    Ok(())
}

#[test]
fn d11_an_older_copy_is_noticed_whether_or_not_the_node_has_restarted_since() -> Verdict {
    for (node, restarts) in [(0, false), (1, false), (0, true)] {
        let mut world = busy(Plan::calm(3), 1)?;
        assert!(world.roll_back(node, 3 * SECOND, restarts)?);
        await_ready(&mut world, node, 5 * SECOND)?;
        assert_eq!(world.tally()[Fired::SetAside], 1);
        world.crash(2, Death::Kill);
        world.finish()?;
    }
    Ok(())
}

#[test]
fn d12_the_disk_shrinks_with_the_state() -> Verdict {
    let limits = ShardLimits { tidy_after: 2 * SECOND, chunk_bytes: 1 << 20, ..tight(1).limits };
    let mut world = World::founded(Plan { groups: 3, limits, ..tight(1) }, 1)?;
    let (client, value) = (world.add_patient_client(), [7; 20_000]);
    for key in 0..200u8 {
        world.ask(client, Command::Put { key: &[key], value: &value })?;
    }
    assert!(disk_bytes(&world, 0) > 200 * value.len());
    for key in 10..200u8 {
        world.ask(client, Command::Delete { key: &[key] })?;
    }
    world.run_for(5 * SECOND)?;
    assert!(
        disk_bytes(&world, 0) < 2 * 10 * value.len() + 4 * SEGMENT,
        "{:?}",
        Vec::from_iter(world.files(0))
    );
    world.finish()
}

#[test]
fn release_1s_files_are_converted_wherever_the_power_fails() -> Verdict {
    for changes in 0..40 {
        let plan =
            Plan { groups: 3, builds: vec![Build::Release1], client_build: Build::Release1, ..tight(1) };
        let mut world = World::founded(
            Plan { limits: ShardLimits { chunk_bytes: 1 << 20, ..plan.limits.clone() }, ..plan },
            changes.into(),
        )?;
        let busy = world.add_busy_client(4, ms(20));
        world.run_for(SECOND)?;
        world.retire(busy);
        world.crash(0, Death::PowerCut);
        world.plan.builds[0] = Build::Current;
        // The start makes the first 10 changes or so, and the snapshots that follow it the rest.
        world.start_and_cut_power(0, changes)?;
        world.fail_disk(0, changes.saturating_sub(10));
        world.run_for(2 * SECOND)?;
        world.crash(0, Death::PowerCut);
        world.start(0)?;
        world.finish()?;
        world.run_for(2 * SECOND)?;
        world.tamper(0, |disk| {
            for file in inspect(disk)
                .unwrap()
                .files
                .iter()
                .filter(|file| file.verdict.as_deref().unwrap() != "not in use")
            {
                assert_eq!(disk.files[&file.name][8], 2, "the format of {}", file.name);
            }
        });
    }
    Ok(())
}
