//! An operator who installs new programs, upgrades the cluster too early or on time, and goes back to old
//! programs too late or on time.

use std::time::Duration;

use loggos_client::admin::{Goal, Step};
use loggos_core::Mode;

use super::fault::may_end;
use crate::{
    Build, Death, Fired, World,
    check::{Promise, Verdict},
    history::Action,
    plan::pick,
};

pub(crate) fn pick_client_build(world: &mut World) {
    world.plan.client_build = pick(world.rng(), [Build::Release1, Build::Next, Build::Next]);
}

/// Takes a step or two, mostly forwards.
pub(crate) fn act(world: &mut World) -> Verdict {
    let nodes = world.plan.nodes();
    let newest = *world.plan.builds.iter().max().expect("there is a node");
    let is_level = world.plan.builds.iter().all(|&build| build == newest);
    let is_upgraded = world.version() == newest.support().newest();
    match world.rng().u8(..8) {
        0 => go_back(world)?,
        1 => {}
        _ if is_level && !is_upgraded => {}
        _ => {
            let later =
                if newest == Build::Release1 && world.rng().bool() { Build::Current } else { Build::Next };
            let (first, count) = (world.rng().usize(..nodes), world.rng().usize(1..=nodes));
            let behind = (first..first + nodes).map(|node| node % nodes);
            let behind = behind.filter(|&node| is_level || world.plan.builds[node] < newest);
            for node in Vec::from_iter(behind.take(count)) {
                install(node, if is_level { later } else { newest }, world)?;
            }
            return Ok(());
        }
    }
    // The next fault then strikes while the request is on its way, or its slots are.
    world.set_goal(Some(Goal::Upgrade));
    let moment = world.up_to((world.plan.latency + world.plan.disk_latency) * 2);
    world.run_for(moment)?;
    if world.rng().u8(..6) == 0 { go_back(world) } else { Ok(()) }
}

/// Restarts a node with `build`, if it may be ended.
fn install(node: usize, build: Build, world: &mut World) -> Verdict {
    let was_up = world.is_up(node);
    if world.plan.builds[node] == build || (was_up && !may_end(node, world)) {
        return Ok(());
    }
    world.plan.builds[node] = build;
    if !was_up {
        return Ok(());
    }
    if world.rng().bool() {
        world.stop(node)?;
    } else {
        world.crash(node, Death::PowerCut);
    }
    // The first start converts the files.
    if world.rng().u8(..3) == 0 {
        let changes = world.rng().u32(..12);
        world.start_and_cut_power(node, changes)?;
    }
    world.start(node)
}

fn go_back(world: &mut World) -> Verdict {
    let node = world.random_index(world.plan.nodes());
    let build = pick(world.rng(), [Build::Release1, Build::Current]);
    // A winter node that is shut out while it votes is one more loss of memory, which nobody has allowed for.
    let is_risky = world.plan.mode == Mode::Winter && (world.map().is_none() || world.is_being_upgraded());
    let needs_wipe = build == Build::Release1 && world.plan.mode == Mode::ForcedLog;
    if build >= world.plan.builds[node] || is_risky || (needs_wipe && !world.can_spare(&[node])) {
        return Ok(());
    }
    if needs_wipe {
        world.wipe(node);
        world.plan.builds[node] = build;
        world.start(node)?;
    }
    install(node, build, world)?;
    if world.plan.builds[node] == build {
        world.count(Fired::Downgraded);
    }
    Ok(())
}

/// Ends the operator's goal, and gives the newest program to each node that an upgrade may have left behind.
pub(crate) fn heal(world: &mut World) -> Verdict {
    world.set_goal(None);
    // A client of release 1 cannot follow a split.
    if !world.plan.profiles.is_empty() {
        world.plan.client_build = Build::Next;
    }
    for node in 0..world.plan.nodes() {
        if !world.plan.builds[node].runs(world.requested_version()) {
            world.plan.builds[node] = Build::Next;
            world.crash(node, Death::Kill);
        }
    }
    Ok(())
}

/// Completes the upgrade of a cluster that is well, and makes a call that needs it. In winter, where not
/// every node can be restarted, that is only if all have the newest program already.
pub(crate) fn finish(world: &mut World) -> Verdict {
    let nodes = Vec::from_iter((0..world.plan.nodes()).filter(|&node| world.number(node).is_some()));
    let is_ready = |world: &World, node| world.is_up(node) && world.plan.builds[node] == Build::Next;
    if world.plan.mode == Mode::Winter && !nodes.iter().all(|&node| is_ready(world, node)) {
        return Ok(());
    }
    for &node in &nodes {
        install(node, Build::Next, world)?;
        world.mend_disk(node);
        world.start(node)?;
    }
    // A name that was removed and added again needs an empty directory.
    world.run_for(world.plan.limits.link.silence * 2)?;
    for node in nodes {
        if world.exit_reason(node).is_some_and(|reason| reason.contains("was removed")) {
            world.wipe(node);
            world.start(node)?;
        }
    }
    let outcome = world.pursue(Goal::Upgrade)?;
    Promise::Liveness.require(outcome == Ok(Step::Done), || format!("the upgrade ended as {outcome:?}"))?;

    (world.plan.client_build, world.plan.timeout) = (Build::Next, Duration::from_secs(30));
    let (client, key) = (world.add_patient_client(), world.spare_key(0));
    let call = world.call_in_version(client, 2, key, Action::Get);
    world.wait_for(call)?;
    Promise::Liveness.require(world.last_error(client).is_none(), || {
        format!("a call after the upgrade failed: {:?}", world.last_error(client))
    })
}
