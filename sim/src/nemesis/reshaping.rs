//! An operator who splits groups, and changes replicas, zones and roles, among the other faults.

use loggos_client::admin::Goal;
use loggos_core::{Mode, Version};
use loggos_paxos::map::Profile;

use super::{change, fault::may_end};
use crate::{
    Death, Fired, World,
    check::Verdict,
    plan::{pick, zone},
};

/// More would only make a run slow.
const MOST_GROUPS: u32 = 8;

/// Adds the clients that follow logs through splits.
pub(crate) fn add_followers(world: &mut World) {
    let route = world.rng().u32(..MOST_GROUPS);
    match world.rng().u8(..3) {
        0 => world.add_rewinding_subscriber(route),
        _ => world.add_watcher(),
    };
}

/// Sets a goal, and lets it get under way, so that the next fault strikes in the middle of it.
pub(crate) fn act(world: &mut World) -> Verdict {
    let is_upgraded = world.version().cluster > Version::FIRST.cluster && !world.is_being_upgraded();
    let Some(map) = world.map().filter(|_| is_upgraded && world.plan.mode != Mode::Summer) else {
        return Ok(());
    };
    let (doubled, is_splitting) =
        (map.routing().doubled_groups(), map.groups() > map.routing().doubled_groups());
    let outsider = (0..world.plan.nodes())
        .find(|&node| world.number(node).is_none() && world.exit_reason(node).is_none());
    match (world.rng().u8(..10), outsider) {
        (0..3, Some(node)) => {
            world.start(node)?;
            change(world, Goal::Add(world.address(node)));
        }
        (0..6, _) if 2 * doubled <= MOST_GROUPS || is_splitting => change(world, Goal::Groups(2 * doubled)),
        (0..8, _) if world.is_whole() => {
            let replicas = pick(world.rng(), [1, 2, 3, 3, 3, 4, 5]);
            world.count(Fired::ReplicasAsked);
            change(world, Goal::Replicas(replicas));
        }
        (8, _) => {
            let zone = pick(world.rng(), [None, Some(0), Some(1)]).map(zone);
            change(world, Goal::LeaderZone(zone));
        }
        _ => restart_elsewhere(world)?,
    }
    let moment = pick(world.rng(), [4, 12, 100]) * (world.plan.latency + world.plan.disk_latency);
    let moment = world.up_to(moment);
    world.run_for(moment)
}

/// Does what `status` says if every node has come to be read-only.
pub(crate) fn heal(world: &mut World) -> Verdict {
    let is_staying = |&node: &usize| {
        world.map().and_then(|map| map.node(&world.address(node).name)).is_some_and(|entry| !entry.is_leaving)
    };
    let staying = Vec::from_iter((0..world.plan.nodes()).filter(is_staying));
    let is_stuck = staying.iter().all(|&node| world.plan.profile_of(node).is_read_only);
    let Some(&node) = staying.last().filter(|_| is_stuck) else { return Ok(()) };
    world.crash(node, Death::Kill);
    world.set_profile(node, Profile::default());
    world.start(node)
}

/// Restarts a node in another zone, or in the other role.
fn restart_elsewhere(world: &mut World) -> Verdict {
    let node = world.random_index(world.plan.nodes());
    if !may_end(node, world) {
        return Ok(());
    }
    let mut profile = world.plan.profile_of(node);
    if world.rng().bool() {
        profile.zone = Some(zone(world.random_index(3)));
    } else if world.is_whole() && world.plan.mode == Mode::ForcedLog {
        profile.is_read_only ^= true;
    }
    (0..world.plan.founders).for_each(|node| world.set_joining(node));
    world.count(Fired::Rezoned);
    world.crash(node, Death::Kill);
    world.set_profile(node, profile);
    world.start(node)
}
