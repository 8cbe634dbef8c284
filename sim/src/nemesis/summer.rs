//! Random faults on shared disks.

use std::time::Duration;

use super::fault::DiskFault;
use crate::{World, check::Verdict};

pub(super) fn inject(fault: DiskFault, victim: usize, pace: Duration, world: &mut World) {
    let (nodes, disks) = (world.plan.nodes(), world.plan.disks);
    let (disk, scope) = (world.rng().usize(..disks), world.rng().u8(..3));
    let span = world.up_to(pace * 4);
    match (fault, scope) {
        (DiskFault::Hide, 0) => world.hide_disk(disk, 0..nodes),
        (DiskFault::Hide, 1) => (0..=disk).for_each(|disk| world.hide_disk(disk, [victim])),
        (DiskFault::Hide, _) => (0..nodes).for_each(|node| world.hide_disk((disk + node) % disks, [node])),
        (DiskFault::Stall, 0) => (0..nodes).for_each(|node| world.stall_shared_disk(disk, node, span)),
        (DiskFault::Stall, 1) => (0..disks).for_each(|disk| world.stall_shared_disk(disk, victim, span)),
        (DiskFault::Stall, _) => {
            let lane = world.rng().usize(..2);
            world.stall_lane(disk, lane, victim, span)
        }
        (DiskFault::Full, _) => world.fill_shared_disk(disk),
        (DiskFault::Error, _) => {
            for disk in 0..=disk {
                let calls = world.rng().u32(..30);
                world.fail_shared_disk(disk, calls);
            }
        }
        (DiskFault::Rot, _) if world.can_spare_disk(disk) => {
            for _ in 0..=scope {
                world.rot_shared_disk(disk);
            }
        }
        (DiskFault::Replace, _) if world.can_spare_disk(disk) => world.replace_disk(disk),
        (DiskFault::Rot | DiskFault::Replace, _) => {}
    }
}

pub(super) fn mend_some(world: &mut World) {
    for disk in 0..world.plan.disks {
        if world.rng().u8(..4) > 0 {
            world.mend_shared_disk(disk);
        }
    }
}

/// Mends everything, except perhaps one disk, and any nodes but one.
pub(super) fn heal(world: &mut World) -> Verdict {
    let (nodes, disk) = (world.plan.nodes(), world.random_index(world.plan.disks));
    (0..world.plan.disks).for_each(|disk| world.mend_shared_disk(disk));
    let survivor = world.rng().usize(..nodes);
    for node in 0..nodes {
        world.resume(node);
        if node == survivor || world.rng().bool() {
            world.start(node)?;
        }
    }
    if world.rng().bool() && world.can_spare_disk(disk) {
        world.hide_disk(disk, 0..nodes);
    }
    Ok(())
}
