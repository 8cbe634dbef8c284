//! One seed's run: load under faults, then calm.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use fastrand::Rng;

use crate::{
    NetworkFaults, Plan, Software, Tally, World,
    check::{Promise, Violation},
    liveness,
    nemesis::{LAG, Nemesis, reshaping, upgrades},
    plan::millis,
};

/// How long faults go on for, in simulated time.
const FAULT_PHASE: Duration = Duration::from_secs(12);

/// A run that kept every promise.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// A hash of every frame. The same seed gives the same one.
    pub digest: u64,
    /// What fired.
    pub tally: Tally,
    /// The share of the liveness bound that was used.
    pub liveness: f64,
}

/// Whether a seed's cluster is in summer mode, as one in four are.
pub fn is_summer(seed: u64) -> bool {
    matches!(seed % 8, 5 | 7)
}

/// Whether a seed's only faults are slow links, as one in sixteen's are. Nothing then needs to be sent twice.
fn is_congested(seed: u64, software: Software) -> bool {
    seed % 16 == 10 && software == Software::Current
}

/// Whether a seed's operator splits groups and changes replicas, zones and roles, as one in three's do. Its clients
/// may also read from followers.
fn is_reshaped(seed: u64, software: Software) -> bool {
    seed % 3 == 1 && software != Software::Release1 && !is_congested(seed, software)
}

/// Runs the cluster, the load and the faults that `seed` picks. With `trace`, prints all that happens.
pub fn run_seed(seed: u64, trace: bool) -> Result<Report, Violation> {
    run_seed_with(seed, Software::of(seed), trace)
}

/// The same, with this software whatever the seed.
pub fn run_seed_with(seed: u64, software: Software, trace: bool) -> Result<Report, Violation> {
    let mut rng = Rng::with_seed(seed);
    let plan = if is_summer(seed) { Plan::random_summer(&mut rng) } else { Plan::random(&mut rng) };
    let plan = if is_reshaped(seed, software) { plan.reshapable(&mut rng) } else { plan };
    let mut world = World::new(plan.with(software, &mut rng), rng.u64(..));
    world.set_traced(trace);
    if trace {
        println!("{:#?}", world.plan);
    }
    let liveness = catch_unwind(AssertUnwindSafe(|| faults_then_calm(&mut world, seed, software)))
        .unwrap_or_else(|panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(Promise::NoPanic.broken(text.unwrap_or("a panic")))
        })
        .inspect_err(|_| world.trace_replicas())?;
    Ok(Report { digest: world.digest(), tally: world.tally().clone(), liveness })
}

fn faults_then_calm(world: &mut World, seed: u64, software: Software) -> Result<f64, Violation> {
    let (has_maintenance, is_mixed) = (seed.is_multiple_of(7), software == Software::Mixed);
    let (is_congested, is_reshaped) = (is_congested(seed, software), is_reshaped(seed, software));
    if is_congested {
        world.plan.network_faults = NetworkFaults::default();
    }
    let mut nemesis = if is_congested { Nemesis::congesting() } else { Nemesis::new(world) };
    for node in 0..world.plan.founders {
        world.start(node)?;
    }
    nemesis.disturb_founding(world)?;
    let head_start = millis(world.rng(), [100, 300, 2000, 2000]);
    let head_start = world.up_to(head_start);
    world.run_for(head_start)?;

    let add_client = |world: &mut World| {
        if is_mixed {
            upgrades::pick_client_build(world);
        }
        let (width, think) = (world.rng().usize(1..=6), millis(world.rng(), [30, 100, 200]));
        world.add_busy_client(width, think)
    };
    let mut clients = Vec::from_iter((0..world.rng().usize(2..=4)).map(|_| add_client(world)));
    let group = world.random_group();
    match world.rng().u8(..6) {
        0 => {
            world.add_expiring_writer(Duration::from_millis(500));
            world.add_stale_reader();
        }
        1 => {
            world.add_expiring_writer(Duration::from_millis(500));
            world.add_rewinding_subscriber(group);
        }
        2 => {
            world.add_rewinding_subscriber(group);
        }
        _ if nemesis.sets_clocks() => {
            world.add_expiring_writer(Duration::from_millis(500));
        }
        _ => {}
    }
    if is_reshaped {
        reshaping::add_followers(world);
    }
    if (world.plan.groups > 1 || is_reshaped) && world.rng().u8(..3) > 0 {
        let (think, is_frail) = (millis(world.rng(), [30, 200]), world.rng().u8(..3) > 0);
        for _ in 0..world.rng().u8(2..=4) {
            world.add_busy_teller(think, is_frail);
        }
    }
    world.set_maintenance(has_maintenance);
    while world.now() < FAULT_PHASE {
        if is_mixed {
            upgrades::act(world)?;
        }
        if is_reshaped {
            reshaping::act(world)?;
        }
        nemesis.act(world)?;
        if world.rng().u8(..4) == 0 {
            world.retire(clients.remove(0));
            clients.push(add_client(world));
        }
    }

    // Its empty slots would pass for progress.
    world.set_maintenance(false);
    // A frame that is still held back is a fault that has not ended.
    let lingering = world.plan.network_faults.delay.max(world.disk_stall_left()).max(LAG);
    world.speed_network_up();
    world.plan.network_faults = NetworkFaults::default();
    world.run_for(lingering)?;
    if is_mixed {
        upgrades::heal(world)?;
    }
    if is_reshaped {
        reshaping::heal(world)?;
    }
    nemesis.heal(world)?;
    let liveness = liveness::demand_progress(world)?;
    if is_mixed {
        upgrades::finish(world)?;
    }
    world.finish()?;
    world.check_expiry()?;
    if is_congested {
        world.check_traffic()?;
    }
    if has_maintenance {
        world.verify()?;
    }
    Ok(liveness)
}
