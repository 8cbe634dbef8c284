//! Random faults.

mod fault;
pub(crate) mod reshaping;
mod summer;
pub(crate) mod upgrades;

use std::time::Duration;

use fault::{CONGESTION, FAULTS, Fault, SUMMER_FAULTS, may_end};
use loggos_client::admin::Goal;
use loggos_core::Mode;

use crate::{
    Death, Fired, Machines, World,
    check::Verdict,
    plan::{millis, pick},
};

/// The most that a slow node's frames are held back.
pub(crate) const LAG: Duration = Duration::from_millis(120);
/// The longest election time-out that a node is given.
const LONG_TIMEOUT: Duration = Duration::from_millis(900);

/// Each run has its own few kinds of fault, at its own pace. With all kinds at once, runs would be
/// alike, and too broken to get anywhere interesting.
pub(crate) struct Nemesis {
    faults: Vec<Fault>,
    pace: Duration,
    /// Once a clock has been set: the only node whose clock is, if there is one.
    wrong_clock: Option<Option<usize>>,
}

impl Nemesis {
    /// It must be made before the nodes start.
    pub(crate) fn new(world: &mut World) -> Self {
        let (is_summer, rng) = (world.plan.mode == Mode::Summer, world.rng());
        let draw = |rng: &mut _| {
            if is_summer { pick(rng, SUMMER_FAULTS) } else { pick(rng, FAULTS) }
        };
        let faults = Vec::from_iter((0..rng.usize(2..10)).map(|_| draw(rng)));
        let pace = millis(rng, [150, 500, 500, 1000]);
        if faults.iter().any(|fault| matches!(fault, Fault::Ambush)) && rng.bool() {
            // The node that restarts in an ambush then comes back with a shorter lease than it has granted.
            world.plan.election_timeouts = (0..world.plan.nodes()).map(|node| (node, LONG_TIMEOUT)).collect();
        }
        Self { faults, pace, wrong_clock: None }
    }

    /// One that only slows the network.
    pub(crate) fn congesting() -> Self {
        Self { faults: CONGESTION.into(), pace: Duration::from_secs(1), wrong_clock: None }
    }

    /// Whether wrong clocks are among its faults.
    pub(crate) fn sets_clocks(&self) -> bool {
        self.faults.iter().any(|fault| matches!(fault, Fault::Clocks))
    }

    /// Now and then, restarts a node in the few moments that founding takes.
    pub(crate) fn disturb_founding(&mut self, world: &mut World) -> Verdict {
        let (victim, moment) = (world.random_index(world.plan.founders), world.up_to(world.plan.latency * 5));
        if world.rng().u8(..4) == 0 && may_end(victim, world) {
            world.run_for(moment)?;
            world.crash(victim, Death::PowerCut);
            world.start(victim)?;
        }
        Ok(())
    }

    /// Does some harm, lets time pass, and mends some of what is broken.
    pub(crate) fn act(&mut self, world: &mut World) -> Verdict {
        let fault = self.faults[world.rng().usize(..self.faults.len())];
        self.inject(fault, world)?;
        self.wait(world)?;
        if world.rng().u8(..3) > 0 {
            world.heal_network();
        }
        if world.rng().u8(..3) == 0 {
            world.speed_network_up();
        }
        summer::mend_some(world);
        for node in 0..world.plan.nodes() {
            match world.rng().u8(..10) {
                0..3 => {}
                3 => {
                    let changes = world.rng().u32(..12);
                    world.start_and_cut_power(node, changes)?;
                }
                _ => {
                    world.resume(node);
                    world.mend_disk(node);
                    world.start(node)?;
                }
            }
        }
        // A spell of calm, or little would ever be committed.
        self.wait(world)?;
        self.wait(world)
    }

    /// Mends everything, except perhaps a minority, which stays down.
    pub(crate) fn heal(&mut self, world: &mut World) -> Verdict {
        if world.plan.mode == Mode::Summer {
            return summer::heal(world);
        }
        let nodes = world.plan.nodes();
        // A failure that is already on its way to a node is let happen first.
        for node in 0..nodes {
            world.resume(node);
            world.spare_disk(node);
        }
        world.run_for(Duration::from_millis(1))?;
        world.heal_network();
        // Founding needs all nodes.
        let may_stay_down =
            (0..world.plan.groups).any(|group| world.chosen(group).0 > 0) && world.rng().bool();
        let mut down = Vec::new();
        for node in 0..nodes {
            world.mend_disk(node);
            let with_it = [&down[..], &[node]].concat();
            if may_stay_down && !world.is_up(node) && world.can_spare(&with_it) {
                down = with_it;
            } else {
                world.start(node)?;
                world.mend_disk(node);
                world.start(node)?;
            }
        }
        Ok(())
    }

    fn inject(&mut self, fault: Fault, world: &mut World) -> Verdict {
        let nodes = world.plan.nodes();
        let (group, anyone, other) =
            (world.random_group(), world.rng().usize(..nodes), world.rng().usize(..nodes));
        let victim = world.leader(group).filter(|_| world.rng().u8(..3) > 0).unwrap_or(anyone);
        let death = pick(world.rng(), [Death::Kill, Death::PowerCut, Death::PowerCut]);
        match fault {
            Fault::Partition => world.partition(&[victim, other][..if nodes > 3 { 2 } else { 1 }]),
            Fault::CutLink if victim != other => {
                world.count(Fired::PartialPartition);
                world.cut(victim, other);
            }
            Fault::CutOneWay if victim != other => {
                world.count(Fired::OneWayPartition);
                if world.rng().bool() {
                    world.cut_one_way(victim, other)
                } else {
                    world.cut_one_way(other, victim)
                }
            }
            Fault::Relocate => world.relocate(victim),
            Fault::Throttle => {
                // Heartbeats alone take some 20,000 bytes a second.
                let (rate, is_alone) = (pick(world.rng(), [40_000, 80_000, 300_000]), world.rng().bool());
                (0..nodes)
                    .filter(|&node| node == victim || !is_alone)
                    .for_each(|node| world.throttle(node, rate));
            }
            Fault::Lag => world.lag(victim, LAG / 3, LAG),
            Fault::Retime if may_end(victim, world) => {
                world.crash(victim, death);
                world.count(Fired::Retimed);
                let timeout = pick(world.rng(), [LONG_TIMEOUT / 9, LONG_TIMEOUT / 3, LONG_TIMEOUT]);
                world.plan.election_timeouts.insert(victim, timeout);
                world.start(victim)?;
            }
            Fault::Crash if may_end(victim, world) => {
                let patience = millis(world.rng(), [0, 200]);
                world.await_disk_request(victim, patience)?;
                if !may_end(victim, world) {
                    return Ok(());
                }
                world.crash(victim, death);
                if world.rng().u8(..3) == 0 {
                    world.start(victim)?;
                }
            }
            Fault::Stop if may_end(victim, world) => world.stop(victim)?,
            Fault::Blackout if world.plan.mode != Mode::Winter => {
                world.count(Fired::Blackout);
                (0..nodes).for_each(|node| world.crash(node, Death::PowerCut));
            }
            Fault::Pause => world.pause(victim),
            Fault::Clocks => {
                for node in 0..nodes {
                    let share = if node == victim { -1.0 } else { pick(world.rng(), [1.0, 0.3]) };
                    world.drift(node, share);
                }
                self.set_clocks(victim, world);
            }
            Fault::DiskStall => {
                let span = world.up_to(self.pace * 2);
                if world.plan.machines != Machines::Inline && world.rng().bool() {
                    world.stall_machines(victim, span)
                } else {
                    world.stall_disk(victim, span)
                }
            }
            Fault::DiskFull => world.fill_disk(victim),
            Fault::DiskError if world.plan.mode == Mode::ForcedLog => {
                let changes = world.rng().u32(..5);
                world.fail_disk(victim, changes);
            }
            Fault::Rot | Fault::RotEverywhere if is_for_state(victim, world) => {
                let span = world.up_to(self.pace);
                world.rot_state(victim, group, span)?;
            }
            Fault::Rot if world.plan.mode == Mode::ForcedLog && world.map().is_some() => {
                if world.rng().bool() {
                    world.stop(victim)?
                } else {
                    world.crash(victim, Death::PowerCut)
                }
                // If a promise may be lost, a node that holds the only copies refuses to start, and is mended. Any
                // other starts afresh.
                if world.can_spare(&[victim]) {
                    world.rot(victim, "");
                } else if world.has_single_copies() {
                    world.rot_alone(victim);
                }
                world.start(victim)?;
            }
            Fault::RotEverywhere if world.plan.mode == Mode::ForcedLog => {
                self.rot_everywhere(victim, world)?
            }
            Fault::Rollback => {
                let (span, restarts) = (world.up_to(self.pace * 2), world.rng().bool());
                world.roll_back(victim, span, restarts)?;
            }
            Fault::Reshard if may_end(victim, world) => {
                world.crash(victim, death);
                world.plan.shards[victim] = world.rng().u16(1..=3);
                let changes = world.rng().u32(..60);
                world.start_and_cut_power(victim, changes)?;
            }
            Fault::Wipe if world.can_spare(&[victim]) => {
                world.wipe(victim);
                if world.rng().bool() {
                    world.start(victim)?;
                }
            }
            Fault::Add if world.map().is_some() => {
                let node = (0..nodes).find(|&node| world.number(node).is_none()).unwrap_or(anyone);
                if world.number(node).is_none() && world.exit_reason(node).is_some() {
                    world.wipe(node);
                }
                world.start(node)?;
                change(world, Goal::Add(world.address(node)));
            }
            Fault::Remove if world.map().is_some() => {
                let leaving = (0..nodes).find(|&node| {
                    world
                        .map()
                        .and_then(|map| map.node(&world.address(node).name))
                        .is_some_and(|entry| entry.is_leaving)
                });
                let name = world.address(leaving.unwrap_or(victim)).name;
                let may_shrink = world.rng().u8(..4) == 0 && world.is_whole();
                change(world, if may_shrink { Goal::Shrink(name) } else { Goal::Remove(name) });
            }
            Fault::Drain => {
                let (name, undo) = (world.address(victim).name, world.rng().u8(..3) == 0);
                world.set_goal(Some(if undo { Goal::Undrain(name) } else { Goal::Drain(name) }));
            }
            Fault::Ambush if nodes > 1 => {
                let ally = (victim + 1) % nodes;
                (1..=nodes / 2).for_each(|distance| world.cut(victim, (victim + nodes - distance) % nodes));
                world.run_for(world.plan.limits_of(victim).protocol.lease * 3 / 2)?;
                world.partition(&[victim]);
                if may_end(ally, world) {
                    world.stop(ally)?;
                    // Its lease of before must be waited out all the same.
                    world.plan.election_timeouts.remove(&ally);
                    world.start(ally)?;
                }
            }
            Fault::Shared(fault) => summer::inject(fault, victim, self.pace, world),
            _ => {}
        }
        Ok(())
    }

    /// Mostly all nodes then lose power, and otherwise the rot is left for the scrub to find.
    fn rot_everywhere(&self, victim: usize, world: &mut World) -> Verdict {
        let nodes = world.plan.nodes();
        if world.rng().bool() {
            // Entries are left undecided, and on only some of the voters, with a seal behind them.
            world.partition(&[(victim + 1) % nodes]);
            self.wait(world)?;
            world.await_disk_request(victim, self.pace)?;
            (0..nodes).for_each(|node| world.partition(&[node]));
            world.run_for(world.plan.limits.seal_after * 2 + world.plan.disk_latency)?;
        }
        let is_cut = world.rng().u8(..4) > 0;
        (0..nodes).filter(|_| is_cut).for_each(|node| world.crash(node, Death::PowerCut));
        let attempts = pick(world.rng(), [3, 10, 30]);
        world.rot_everywhere(attempts);
        world.heal_network();
        (0..nodes).filter(|&node| is_cut && node != victim).try_for_each(|node| world.start(node))
    }

    /// In half of the runs one clock goes ahead and back again, and in the others all may be anything.
    fn set_clocks(&mut self, victim: usize, world: &mut World) {
        let (hour, years) = (3600, 300_000_000);
        if let Some(node) = *self.wrong_clock.get_or_insert_with(|| world.rng().bool().then_some(victim)) {
            let error = if world.clock_error(node) == 0 { pick(world.rng(), [hour, years]) } else { 0 };
            return world.set_clock_error(node, error);
        }
        for node in 0..world.plan.nodes() {
            let error = pick(world.rng(), [-years, -hour, 0, 0, hour, hour, years]);
            world.set_clock_error(node, error);
        }
    }

    fn wait(&self, world: &mut World) -> Verdict {
        let span = world.up_to(self.pace);
        world.run_for(span)
    }
}

/// Once the map changes, the founders are no longer a majority of anything, and if all of them came
/// back blank they would found another cluster. So from then on they are started with `--join`.
fn change(world: &mut World, goal: Goal) {
    if world.plan.founders < 3 || !matches!(goal, Goal::Add(_)) {
        (0..world.plan.founders).for_each(|node| world.set_joining(node));
    }
    world.set_goal(Some(goal));
}

/// Whether rot is to strike a state machine's own files, as it does half of the time where it can.
fn is_for_state(victim: usize, world: &mut World) -> bool {
    world.plan.machines == Machines::Durable
        && world.map().is_some()
        && world.can_spare(&[victim])
        && world.rng().bool()
}
