//! Random faults.

use std::{collections::BTreeSet, time::Duration};

use loggos_paxos::Mode;

use crate::{
    Death, Fired, World,
    check::Verdict,
    plan::{millis, pick, up_to},
};

#[derive(Clone, Copy)]
enum Fault {
    Partition,
    CutLink,
    CutOneWay,
    Relocate,
    Crash,
    Stop,
    Blackout,
    Pause,
    Clocks,
    DiskStall,
    DiskFull,
    DiskError,
    Rot,
    Reshard,
    /// A leader's lease comes to rest on a bare majority, one of which then restarts.
    Ambush,
}

const FAULTS: [Fault; 17] = {
    use Fault::*;
    [
        Partition, Partition, CutLink, CutOneWay, Relocate, Crash, Crash, Stop, Blackout, Pause, Clocks,
        DiskStall, DiskFull, DiskError, Rot, Reshard, Ambush,
    ]
};

/// Each run has its own few kinds of fault, at its own pace. With all kinds at once, runs would be
/// alike, and too broken to get anywhere interesting.
pub(crate) struct Nemesis {
    faults: Vec<Fault>,
    pace: Duration,
    /// In winter, the nodes that have died. Beyond a minority nothing more would happen.
    lost: BTreeSet<usize>,
}

impl Nemesis {
    pub(crate) fn new(world: &mut World) -> Self {
        let rng = &mut world.rng;
        let faults = (0..rng.usize(2..10)).map(|_| pick(rng, FAULTS)).collect();
        Self { faults, pace: millis(rng, [150, 500, 500, 1000]), lost: BTreeSet::new() }
    }

    /// Now and then, restarts a node in the few moments that founding takes.
    pub(crate) fn disturb_founding(&mut self, world: &mut World) -> Verdict {
        let (victim, moment) =
            (world.rng.usize(..world.plan.nodes()), up_to(&mut world.rng, world.plan.latency * 5));
        if world.rng.u8(..4) == 0 && self.may_lose(victim, world) {
            world.run_for(moment)?;
            world.crash(victim, Death::PowerCut);
            world.start(victim)?;
        }
        Ok(())
    }

    /// Does some harm, lets time pass, and mends some of what is broken.
    pub(crate) fn act(&mut self, world: &mut World) -> Verdict {
        let fault = self.faults[world.rng.usize(..self.faults.len())];
        self.inject(fault, world)?;
        self.wait(world)?;
        if world.rng.u8(..3) > 0 {
            world.heal_network();
        }
        for node in 0..world.plan.nodes() {
            match world.rng.u8(..10) {
                0..3 => {}
                3 => {
                    let changes = world.rng.u32(..12);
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
    pub(crate) fn relent(&mut self, world: &mut World) -> Verdict {
        let nodes = world.plan.nodes();
        // A failure that is already on its way to a node is let happen first.
        for node in 0..nodes {
            world.resume(node);
            world.spare_disk(node);
        }
        world.run_for(Duration::from_millis(1))?;
        world.heal_network();
        // Founding needs all nodes, and in winter the minority that may be lost has been.
        let may_stay_down = world.plan.mode == Mode::ForcedLog
            && (0..world.plan.groups).any(|group| world.chosen(group).0 > 0);
        let mut spare = if may_stay_down && world.rng.bool() { (nodes - 1) / 2 } else { 0 };
        for node in 0..nodes {
            world.mend_disk(node);
            if !world.is_up(node) && spare > 0 {
                spare -= 1;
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
            (world.rng.u32(..world.plan.groups), world.rng.usize(..nodes), world.rng.usize(..nodes));
        let victim = world.leader(group).filter(|_| world.rng.u8(..3) > 0).unwrap_or(anyone);
        let death = pick(&mut world.rng, [Death::Kill, Death::PowerCut, Death::PowerCut]);
        match fault {
            Fault::Partition => world.partition(&[victim, other][..if nodes > 3 { 2 } else { 1 }]),
            Fault::CutLink if victim != other => {
                world.tally.count(Fired::PartialPartition);
                world.cut(victim, other);
            }
            Fault::CutOneWay if victim != other => {
                world.tally.count(Fired::OneWayPartition);
                if world.rng.bool() {
                    world.cut_one_way(victim, other)
                } else {
                    world.cut_one_way(other, victim)
                }
            }
            Fault::Relocate => world.relocate(victim),
            Fault::Crash if self.may_lose(victim, world) => {
                let patience = millis(&mut world.rng, [0, 200]);
                world.await_disk_request(victim, patience)?;
                world.crash(victim, death);
                if world.rng.u8(..3) == 0 {
                    world.start(victim)?;
                }
            }
            Fault::Stop if self.may_lose(victim, world) => world.stop(victim)?,
            Fault::Blackout if world.plan.mode == Mode::ForcedLog => {
                world.tally.count(Fired::Blackout);
                (0..nodes).for_each(|node| world.crash(node, Death::PowerCut));
            }
            Fault::Pause => world.pause(victim),
            Fault::Clocks => {
                for node in 0..nodes {
                    let (share, forwards) = (
                        if node == victim { -1.0 } else { pick(&mut world.rng, [1.0, 0.3]) },
                        world.rng.bool(),
                    );
                    world.drift(node, share);
                    world.jump_wall_clock(node, forwards);
                }
            }
            Fault::DiskStall => {
                let span = up_to(&mut world.rng, self.pace * 2);
                world.stall_disk(victim, span);
            }
            Fault::DiskFull => world.fill_disk(victim),
            Fault::DiskError if world.plan.mode == Mode::ForcedLog => {
                let changes = world.rng.u32(..5);
                world.fail_disk(victim, changes);
            }
            Fault::Rot if world.plan.mode == Mode::ForcedLog => {
                if world.rng.bool() {
                    world.stop(victim)?
                } else {
                    world.crash(victim, Death::PowerCut)
                }
                world.rot(victim, "");
                world.start(victim)?;
            }
            Fault::Reshard if self.may_lose(victim, world) => {
                world.crash(victim, death);
                world.plan.shards[victim] = world.rng.u16(1..=3);
                let changes = world.rng.u32(..60);
                world.start_and_cut_power(victim, changes)?;
            }
            Fault::Ambush if nodes > 1 => {
                let ally = (victim + 1) % nodes;
                (1..=nodes / 2).for_each(|distance| world.cut(victim, (victim + nodes - distance) % nodes));
                world.run_for(world.plan.limits.lease * 3 / 2)?;
                world.partition(&[victim]);
                if self.may_lose(ally, world) {
                    world.stop(ally)?;
                    world.start(ally)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn may_lose(&mut self, node: usize, world: &World) -> bool {
        let has_room = self.lost.len() < (world.plan.nodes() - 1) / 2;
        world.plan.mode == Mode::ForcedLog
            || self.lost.contains(&node)
            || (has_room && self.lost.insert(node))
    }

    fn wait(&self, world: &mut World) -> Verdict {
        let span = up_to(&mut world.rng, self.pace);
        world.run_for(span)
    }
}
